"""A result in ArviZ's layout."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._frontends.interface import Model
from .._messages import notify, optional
from .._target.density import Density
from .._target.mapping import Named
from .._target.meter import Meter
from .samples import LONE, applied

if TYPE_CHECKING:
    from .result import Result

Tensor = torch.Tensor

_LARGEST_UNASKED = 1 << 27  # values in a group that the model supplies by itself


@dataclass(frozen=True)
class Source:
    """The model behind a result, which is never stored. A few values show whether it has changed."""

    model: Model
    density: Density
    x: Tensor
    values: Tensor

    def check_unchanged(self) -> None:
        now = replace(self.density, meter=Meter()).values(self.x).double()
        if not torch.allclose(now, self.values, 1e-5, 0.02):
            raise ValueError(
                "The model's data have changed since this result was made, so its likelihood is another. "
                "Restore them, or pass log_likelihood= and posterior_predictive=, or False for each."
            )


def datatree(
    result: Result,
    log_likelihood: Any,
    posterior_predictive: Any,
    observed_data: Any,
    coords: Mapping[str, Any] | None,
    dims: Mapping[str, Any] | None,
) -> Any:
    xarray = optional("xarray", "arviz")
    rows = result._rows_by_family()
    source = result._source
    params, derived = (
        {k: v[rows] for k, v in part.items()} for part in (result.params, result.derived)
    )
    coords = {**(source.model.coords if source else {}), **(coords or {})}
    dims = {**(source.model.dims if source else {}), **(dims or {})}
    observed = observed_data
    if observed is None:
        observed = source.model.observed() if source else {}
    observed = dict(observed) if hasattr(observed, "keys") else {"y": observed}
    groups = {"posterior": params | derived}
    if source and log_likelihood is None:
        log_likelihood = _supplied("log_likelihood", source, source.model.pointwise, params)
    if source and posterior_predictive is None:
        simulate = source.model.simulate
        posterior_predictive = _supplied("posterior_predictive", source, simulate, params)
    for group, function in (
        ("log_likelihood", log_likelihood),
        ("posterior_predictive", posterior_predictive),
    ):
        if function is not None and function is not False:
            values = applied(function, params, derived, result.seed)
            lone = next(iter(observed)) if len(observed) == 1 else "y"
            groups[group] = {lone if name == LONE else name: v for name, v in values.items()}
    facts = {
        "inference_library": "rdsmc_ext",
        "reliable": int(result.reliable),
        "seed": str(result.seed),
    }
    sets = {
        group: _dataset(xarray, values, ("chain", "draw"), coords, dims).assign_attrs(facts)
        for group, values in groups.items()
    }
    if observed:
        sets["observed_data"] = _dataset(xarray, observed, (), coords, dims)
    evidence = {
        "log_marginal_likelihood": result.log_z,
        "log_marginal_likelihood_se": result.log_z_se,
    }
    stats = {name: ("chain", [value]) for name, value in evidence.items()}
    sets["sample_stats"] = xarray.Dataset(stats, {"chain": [0]}, facts)
    return xarray.DataTree.from_dict(sets)


def _supplied(group: str, source: Source, function: Any, params: Named) -> Any:
    """The model's own function, unless it has nothing to give, or too much."""
    first = applied(lambda **sample: function(sample), {k: v[:1] for k, v in params.items()}, {}, 0)
    size = sum(value.numel() for value in first.values()) * len(next(iter(params.values())))
    if size > _LARGEST_UNASKED:
        notify(f"{group} would hold {size:,} values, so it is left out. Pass a function to get it.")
    if not 0 < size <= _LARGEST_UNASKED:
        return None
    source.check_unchanged()
    return lambda **sample: function(sample)


def _dataset(
    xarray: Any,
    values: Mapping[str, Any],
    leading: tuple[str, ...],
    coords: Mapping[str, Any],
    dims: Mapping[str, Any],
) -> Any:
    variables = {}
    for name, value in values.items():
        if name in ("chain", "draw"):
            raise ValueError(
                f"ArviZ reserves the name {name!r}; call that parameter something else"
            )
        array = value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
        array = array[None] if leading else array
        given = dims.get(name) or ()
        given = [given] if isinstance(given, str) else list(given)
        axes = array.ndim - len(leading)
        if len(given) > axes and leading:  # a likelihood may sum over a last axis of its data
            given = given[:axes]
        if len(given) > axes:
            raise ValueError(f"dims gives {name!r} the axes {given}, but it has {axes}")
        label = str(name).replace("/", "∕")  # noqa: RUF001  A slash would start a path in the tree
        own = [f"{label}_dim_{i}" for i in range(axes)]
        own = [own[i] if i >= len(given) or given[i] is None else given[i] for i in range(axes)]
        variables[label] = ((*leading, *own), array)
    dataset = xarray.Dataset(variables)
    labels = {axis: coords.get(axis, range(size)) for axis, size in dataset.sizes.items()}
    for axis, size in dataset.sizes.items():
        if len(labels[axis]) != size:
            raise ValueError(
                f"coords gives {axis!r} {len(labels[axis])} labels, but its length is {size}"
            )
    return dataset.assign_coords({axis: np.asarray(label) for axis, label in labels.items()})
