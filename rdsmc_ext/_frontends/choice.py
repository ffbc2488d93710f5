"""Chooses the front end for whatever was passed as a target."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch.distributions import Distribution

from .._target.forms import (
    Form,
    check_callable,
    declared_dim,
    form_of_function,
    form_of_program,
    has_only_log_prob,
    is_exported,
    opened,
)
from .distribution import form_of_distribution
from .interface import FrontEnd
from .layout import form_of_model
from .params import Joint, Param
from .priors.named import Priors


def form_for(
    target: Any, dim: int | None, params: Mapping[str, Param] | None, prior: Any = None
) -> Form:
    form = _form(opened(target), dim, params, prior)
    if dim is not None and form.dim not in (None, dim):
        raise ValueError(f"dim={dim}, but the target has {form.dim} free dimensions; leave dim out")
    return form


def _form(target: Any, dim: int | None, params: Mapping[str, Param] | None, prior: Any) -> Form:
    if isinstance(target, FrontEnd):
        if params is not None or prior is not None:
            raise ValueError(
                "This target has its own prior and parameters. Leave out prior and params."
            )
        return target.form()
    if has_only_log_prob(target):
        if not (dim or params or prior):
            dim = declared_dim(target)
        module = target if isinstance(target, torch.nn.Module) else None
        return replace(form_for(target.log_prob, dim, params, prior), module=module)
    if prior is not None and (params is not None or isinstance(target, Distribution)):
        raise ValueError(
            "prior= declares the parameters of a log likelihood. Leave it out for a target "
            "that has params= or a prior of its own."
        )
    if prior is None and params is None:
        params = _declared_params(target)
    if isinstance(target, Distribution):
        if params is not None:
            raise ValueError("a distribution brings its own support, so leave out params=")
        return form_of_distribution(target, dim)
    if prior is None and params is None:
        return (
            form_of_program(target, dim) if is_exported(target) else form_of_function(target, dim)
        )

    function = target.module() if is_exported(target) else target
    check_callable(function)
    model = Priors(prior, function) if params is None else Joint(function, params)
    return form_of_model(model, function)


def _declared_params(target: Any) -> Mapping[str, Param] | None:
    """A user's target may carry its `params` as an attribute."""
    own = getattr(target, "params", None)
    if isinstance(own, Mapping) and own and all(isinstance(p, Param) for p in own.values()):
        return own
    return None
