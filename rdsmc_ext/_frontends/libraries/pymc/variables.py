"""Settles which of a PyMC model's variables are sampled, and in which coordinates."""

from __future__ import annotations

import math
from typing import Any

from ...._messages import TargetError, describe

_FAMILIES = ("pytensor.tensor.random.basic", "pymc.distributions.continuous")


def prepared(model: Any) -> Any:
    """The model with its discrete variables summed out, and each angle on one period."""
    if _subsamples(model):
        raise TargetError(
            "The model uses a Minibatch or total_size, so it subsamples. Pass all the data."
        )
    if any("Simulator" in type(rv.owner.op).__name__ for rv in model.basic_RVs):
        raise TargetError("The model has a Simulator, so its density is random. Give a likelihood.")
    # PyMC refuses to copy a model that has initial values.
    initial = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(dict.fromkeys(initial))
    try:
        return _on_one_period(_summed_out(model))
    finally:
        model.rvs_to_initial_values.update(initial)


def is_discrete(rv: Any) -> bool:
    return not rv.dtype.startswith("float")


def _summed_out(model: Any) -> Any:
    """A discrete variable that nothing else needs, such as a missing count, sums to 1 by itself."""
    from pytensor.graph import ancestors

    kept = [
        *model.observed_RVs,
        *model.potentials,
        *(v for v in model.free_RVs if not is_discrete(v)),
    ]
    needed = {variable.owner for variable in ancestors(kept)}
    if not (names := [rv.name for rv in model.free_RVs if is_discrete(rv) and rv.owner in needed]):
        return model
    try:
        import pymc_extras

        summed = pymc_extras.marginalize(model, names)
        summed.logp()  # which is where a release that does not suit this PyMC fails
    except Exception as error:
        raise TargetError(
            f"{names} are discrete, and pymc-extras could not sum them out ({describe(error)}). Use "
            "pm.Mixture, or sum them out in the model. Or pip install -U pymc-extras, which also brings "
            "the PyMC that it suits."
        ) from error
    return summed


def _on_one_period(model: Any) -> Any:
    """PyMC lets an angle run over the whole line, which would count each turn."""
    from pymc.distributions.transforms import Interval
    from pymc.model.transform.conditioning import change_value_transforms

    angles = [
        rv for rv, t in model.rvs_to_transforms.items() if getattr(t, "name", "") == "circular"
    ]
    period = Interval(-math.pi, math.pi)
    return change_value_transforms(model, dict.fromkeys(angles, period)) if angles else model


def _subsamples(model: Any) -> bool:
    from pytensor.graph import ancestors

    seen = ancestors([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()])
    return any(v.owner and "Minibatch" in type(v.owner.op).__name__ for v in seen)


def op_of(rv: Any) -> Any:
    """The random op behind a variable, which `pymc.dims` wraps."""
    return getattr(rv.owner.op, "core_op", rv.owner.op)


def is_flat(rv: Any) -> bool:
    return type(op_of(rv)).__name__ in ("FlatRV", "HalfFlatRV")


def is_scalar_family(rv: Any) -> bool:
    """Whether it is of one of PyMC's own univariate families, perhaps truncated."""
    op = getattr(op_of(rv), "base_rv_op", op_of(rv))
    return type(op).__module__ in _FAMILIES and op.ndim_supp == 0


def links_of(transform: Any) -> list[Any]:
    """The transforms that make up a chain."""
    return [] if transform is None else getattr(transform, "transform_list", [transform])


def is_default(rv: Any, parts: list[Any]) -> bool:
    """Whether these transforms leave the whole support within reach."""
    from pymc.distributions.transforms import _default_transform

    if not parts or hasattr(rv.type, "dims"):
        return not parts or type(parts[0]).__name__ in ("LogTransform", "LogOddsTransform")
    default = _default_transform(rv.owner.op, rv)
    # An interval finds its bounds by a function, which a truncated variable makes anew each time.
    first, second = (getattr(getattr(t, "args_fn", 0), "__code__", 0) for t in (default, parts[0]))
    same_bounds = first is second or default is parts[0]
    return len(parts) == 1 and type(default) is type(parts[0]) and same_bounds
