"""A result in ArviZ's layout."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._messages import notify, optional
from .._target.mapping import Named
from .derived import as_derived
from .description import Description
from .samples import LONE, applied
from .source import Source

if TYPE_CHECKING:
    from .result import Result

Tensor = torch.Tensor

CHAINS = 4
_LARGEST_UNASKED = 1 << 27  # values in a group that the model supplies by itself


def datatree(
    result: Result,
    log_likelihood: Any,
    posterior_predictive: Any,
    observed_data: Any,
    coords: Mapping[str, Any] | None,
    dims: Mapping[str, Any] | None,
) -> Any:
    xarray = optional("xarray", "arviz")
    rows = result._rows_by_family(CHAINS * math.ceil(len(result.samples) / CHAINS))
    source = result._source
    description = result._description or Description()
    params = {name: values[rows] for name, values in result.params.items()}
    derived = as_derived(result.derived).at(rows)
    coords = {**(source.model.coords if source else description.coords), **(coords or {})}
    dims = {**description.dims, **(dims or {})}
    observed = description.observed if observed_data is None else observed_data
    observed = dict(observed) if hasattr(observed, "keys") else {"y": observed}
    groups = {"posterior": params | derived}
    if source and log_likelihood is None:
        log_likelihood = _supplied("log_likelihood", source, source.model.pointwise, params)
    if posterior_predictive is True:
        posterior_predictive = _simulator(source, params)
    elif posterior_predictive is None and source and not source.model.oracle:  # Pyro's is cheap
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
    for group, data in (("observed_data", observed), ("constant_data", description.constants)):
        if data:
            sets[group] = _dataset(xarray, data, (), coords, dims)
    evidence = {
        "log_marginal_likelihood": result.log_z,
        "log_marginal_likelihood_se": result.log_z_se,
    }
    sets["sample_stats"] = xarray.Dataset(evidence, attrs=facts)
    return xarray.DataTree.from_dict(sets)


def _simulator(source: Source | None, params: Named) -> Callable[..., Named]:
    if source is None or not _size_of(source.model.simulate, params):
        raise ValueError(
            "posterior_predictive=True needs a live PyMC, NumPyro or Pyro model that can draw its data. "
            "Pass a function of one sample instead, or give these draws to your library's own predictive."
        )
    source.check_unchanged()
    return lambda **sample: source.model.simulate(sample)


def _size_of(function: Callable[[Named], Any], params: Named) -> int:
    """How many values a function of one sample would give for all."""
    first = applied(lambda **sample: function(sample), {k: v[:1] for k, v in params.items()}, {}, 0)
    return sum(value.numel() for value in first.values()) * len(next(iter(params.values())))


def _supplied(group: str, source: Source, function: Any, params: Named) -> Any:
    """The model's own function, unless it has nothing to give, or too much."""
    if (size := _size_of(function, params)) > _LARGEST_UNASKED:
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
        array = array.reshape(CHAINS, -1, *array.shape[1:]) if leading else array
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
    return dataset.assign_coords({axis: _index(label) for axis, label in labels.items()})


def _index(labels: Any) -> np.ndarray:
    """NumPy would take tuples for rows, and turn numbers among strings into strings."""
    if isinstance(labels, np.ndarray | range) or hasattr(labels, "to_numpy"):
        return np.asarray(labels)
    kinds = {"number" if isinstance(label, numbers.Real) else type(label) for label in labels}
    if len(kinds) > 1 or any(isinstance(label, tuple) for label in labels):
        return np.fromiter(labels, object, len(labels))
    return np.asarray(list(labels))
