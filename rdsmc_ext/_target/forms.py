"""The kinds of object that can be a target, each reduced to a function."""

from __future__ import annotations

import io
import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch.distributions import Distribution, biject_to

from .._messages import TargetError, check_count, describe
from .layout import Layout, Model
from .params import Joint, Param
from .priors.named import Priors

Function = Callable[[Any], Any]


@dataclass(frozen=True)
class Form:
    function: Function
    dim: int | None = None
    layout: Layout | None = None
    batched: bool | None = None  # None until a probe has told
    rows: int | None = None  # a batch size that is known to work
    module: torch.nn.Module | None = None


class Imported:
    """A target made from another library's model."""

    def __init__(self, model: Model) -> None:
        self._model = model


def unwrap(
    target: Any, dim: int | None, params: Mapping[str, Param] | None, prior: Any = None
) -> Form:
    if isinstance(target, Form):
        if params is not None or prior is not None:
            raise ValueError(
                "A from_jax target is a joint density of one vector. Leave out params and prior."
            )
        return _sized(target, dim)
    if isinstance(target, str | os.PathLike):
        target = _load(Path(target))
    if isinstance(target, torch.jit.ScriptModule) and not hasattr(target, "training"):
        # It is frozen. Torch crashes while reporting an error in one, unless it has been reloaded.
        with warnings.catch_warnings(action="ignore"):
            target = torch.jit.load(io.BytesIO(target.save_to_buffer()))
    if (
        not isinstance(target, Distribution | type)
        and hasattr(target, "log_prob")
        and not _runs(target)
    ):
        return replace(
            unwrap(
                target.log_prob,
                dim or (None if params or prior else _declared_dim(target)),
                params,
                prior,
            ),
            module=target if isinstance(target, torch.nn.Module) else None,
        )
    if prior is not None:
        if params is not None or isinstance(target, (Distribution, Imported)):
            raise ValueError(
                "prior= declares the parameters of a log likelihood. Leave it out for a target "
                "that has params= or a prior of its own."
            )
        likelihood = target.module() if type(target).__name__ == "ExportedProgram" else target
        if callable(likelihood):
            return _sized(_of_model(Priors(prior, likelihood), likelihood), dim)
    if isinstance(target, Imported) and params in (None, getattr(target, "params", None)):
        return _sized(_of_model(target._model), dim)
    if params is None and isinstance(own := getattr(target, "params", None), Mapping):
        params = own if own and all(isinstance(p, Param) for p in own.values()) else None
    if isinstance(target, Distribution):
        if params is not None:
            raise ValueError("a distribution brings its own support, so leave out params=")
        form = _from_distribution(target, dim)
    elif type(target).__name__ == "ExportedProgram":
        form = _from_program(target) if params is None else _with_params(target.module(), params)
    elif isinstance(target, torch.Tensor | type) or not callable(target):
        kind = target if isinstance(target, type) else type(target)
        raise TypeError(
            "target must be a function, a module, a torch distribution, an exported program or the "
            f"path of a saved one, not {kind.__name__}"
        )
    elif params is not None:
        form = _with_params(target, params)
    else:
        module = target if isinstance(target, torch.nn.Module) else None
        return Form(target, _declared_dim(target) if dim is None else dim, module=module)
    return _sized(form, dim)


def _sized(form: Form, dim: int | None) -> Form:
    if dim is not None and form.dim not in (None, dim):
        raise ValueError(f"dim={dim}, but the target has {form.dim} free dimensions; leave dim out")
    return form


def _runs(target: Any) -> bool:
    """Whether it can be called. A module without `forward` only seems to."""
    if isinstance(target, torch.nn.Module):
        forward = getattr(target, "forward", None)
        return (
            forward is not None
            and getattr(forward, "__func__", None) is not torch.nn.Module.forward
        )
    return callable(target)


def _load(path: Path) -> Any:
    if not path.is_file():
        raise FileNotFoundError(
            f"no saved target at {path}; pass a file from torch.jit.save or torch.export.save"
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.export.load(path) if path.suffix == ".pt2" else torch.jit.load(path)
    except Exception as error:
        raise TargetError(
            f"{path} is not a saved target ({describe(error)}). Write it with torch.jit.save, or "
            "with torch.export.save under a name that ends in .pt2."
        ) from error


def _declared_dim(target: Any) -> int | None:
    dim = getattr(target, "dim", None)
    if dim is None or callable(dim):
        shape = getattr(target, "event_shape", None)
        return math.prod(shape) if isinstance(shape, tuple | list) else None
    return check_count(
        "the target's dim attribute", dim.item() if isinstance(dim, torch.Tensor) else dim
    )


def _with_params(function: Callable[..., Any], params: Mapping[str, Param]) -> Form:
    return _of_model(Joint(function, params), function)


def _of_model(model: Model, function: Any = None) -> Form:
    layout, module = Layout(model), function if isinstance(function, torch.nn.Module) else None
    return Form(layout.log_density, layout.dim, layout, batched=False, module=module)


def _from_distribution(distribution: Distribution, dim: int | None) -> Form:
    """A batch of distributions counts as their product."""
    shape = tuple(
        n for part in ("batch_shape", "event_shape") for n in getattr(distribution, part, ())
    )
    if not shape and hasattr(distribution, "dim"):  # one of the user's own, which states no shape
        shape = (_declared_dim(distribution) or dim or 1,)
    try:
        support = distribution.support
    except NotImplementedError:
        support = None
    if support is not None and support.is_discrete:
        raise TargetError(
            f"{type(distribution).__name__} is discrete; a target must be a continuous density"
        )
    try:
        thin = support is not None and tuple(biject_to(support).inverse_shape(shape)) != shape
    except NotImplementedError:
        thin = support is not None and support.event_dim == 2
    if (
        thin and support is not None
    ):  # such as a simplex, which has no volume in its own coordinates
        return _with_params(lambda x: distribution.log_prob(x).sum(), {"x": Param(shape, support)})

    def log_density(x: torch.Tensor) -> torch.Tensor:
        value = x.reshape(-1, *shape)
        if support is not None:
            torch._is_all_true(support.check(value))  # the guard makes this a mask
        return distribution.log_prob(value).reshape(len(x), -1).sum(1)

    return Form(log_density, math.prod(shape), batched=True)


def _from_program(program: Any) -> Form:
    inputs = set(program.graph_signature.user_inputs)
    shapes = [node.meta["val"].shape for node in program.graph.nodes if node.name in inputs]
    if len(shapes) != 1 or len(shapes[0]) not in (1, 2):
        raise TargetError(
            "an exported target must take one tensor, (B, d) or (d,), or come with params="
        )
    *batch, dim = (size if isinstance(size, int) else None for size in shapes[0])
    return Form(
        program.module(check_guards=False),
        dim,
        batched=bool(batch),
        rows=batch[0] if batch else None,
    )
