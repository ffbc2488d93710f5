"""Reads the sites of a Pyro trace."""

from __future__ import annotations

from typing import Any

import torch
from torch import distributions as D

from ..._messages import TargetError
from ..._target.dispatch import tensors_in
from ..._torch_names import DispatchMode, storage_key
from ..params import Param
from ..priors.laws import support_of
from ..transforms import constrainer_for

Tensor = torch.Tensor


def parts_of(site: dict[str, Any]) -> tuple[Any, int, Any]:
    """The bare distribution, how many of its batch axes belong to the event, and the mask over it."""
    fn = site["fn"]
    axes = 0
    mask = True if site["mask"] is None else site["mask"]
    while True:
        if type(fn).__name__ == "MaskedDistribution":
            mask = False if mask is False or fn._mask is False else mask & fn._mask
        elif isinstance(fn, D.Independent):
            axes += (more := fn.reinterpreted_batch_ndims)
            mask = mask[(..., *[None] * more)] if isinstance(mask, Tensor) else mask
        else:
            return fn, axes, mask
        fn = fn.base_dist


def kind_of(site: dict[str, Any]) -> str:
    if site["is_observed"]:
        return "derived" if site["infer"].get("_deterministic") else "observed"
    fn = parts_of(site)[0]
    if type(fn).__name__ == "Delta":
        return "fixed"
    if not fn.support.is_discrete:
        return "continuous"
    return "enumerated" if site["fn"].has_enumerate_support else "missing"


def is_flat_family(site: dict[str, Any]) -> bool:
    return type(parts_of(site)[0]).__name__ == "ImproperUniform"


def unmasked(site: dict[str, Any], values: Tensor) -> Tensor:
    """The rows of an observed site that count."""
    _, axes, mask = parts_of(site)
    shape = site["value"].shape
    if axes or not isinstance(mask, Tensor):
        return values
    mask = mask.expand(shape[: len(shape) - site["fn"].event_dim])
    return values[mask] if values.shape[: mask.dim()] == mask.shape else values


def batch_axes(site: dict[str, Any]) -> int:
    plates = [-frame.dim for frame in site["cond_indep_stack"] if frame.vectorized]
    own = torch.as_tensor(site["value"]).dim() - site["fn"].event_dim
    mask = site["mask"].dim() if isinstance(site["mask"], Tensor) else 0
    return max(own, len(site["fn"].batch_shape), mask, *plates)


def param_of(site: dict[str, Any], other: dict[str, Any], walled: bool) -> Param:
    """A site as a `Param`. A support that is seen to move is left to the density, as a hard
    boundary.
    """
    shape = tuple(site["value"].shape)
    supports = [support_of(parts_of(s)[0]) for s in (site, other)]
    try:
        param = Param(shape, supports[0])
    except ValueError as error:
        raise TargetError(f"The site {site['name']!r} cannot be sampled: {error}") from None
    free = site["value"].new_ones(constrainer_for(supports[0]).free_shape(shape))
    fixed = torch.equal(*(constrainer_for(support).constrain(free)[0] for support in supports))
    return param if fixed and not walled else Param(shape)


class Taint(DispatchMode):
    """Follows one tensor into all that is computed from it."""

    def __init__(self, source: Tensor) -> None:
        super().__init__()
        self._reached = {storage_key(source): source}
        self.leaked = False

    def reaches(self, tree: Any) -> bool:
        return any(storage_key(t) in self._reached for t in tensors_in(tree))

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if self.reaches((args, kwargs)):
            self.leaked |= not (outputs := tensors_in(result))
            self._reached |= {storage_key(t): t for t in outputs}
        return result
