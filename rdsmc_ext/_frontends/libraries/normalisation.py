"""Says where a library's prior does not integrate to 1, so that log Z is no evidence.

A scalar family of the library's own, under its default transform, is taken on trust. Any other prior
is checked against its own draws, all of them in the same two passes over the model.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch

from ..._messages import TargetError
from ..._target.mapping import seeded
from ..caveats import Caveat, not_checked, of_potentials, unnormalised
from ..jax.translate import as_tensor
from ..priors.check import DensityCheck
from .bridge import Rows

Tensor = torch.Tensor


def other(name: str) -> str:
    """The name of the input at which a parameter's own term is evaluated."""
    return f"{name} (other)"


def check_prior(
    terms: Rows, draws: Mapping[str, np.ndarray], checked: list[str], potentials: list[str]
) -> list[Caveat]:
    """Returns a caveat for each part of the prior that fails, or that cannot be checked.

    `draws` are free coordinates. `terms` gives the `potentials` there. For each `checked` parameter,
    it gives the log density of the free coordinates `other(name)`, with all else as it was drawn.
    """
    if not checked and not potentials:
        return []
    point = {name: np.nan_to_num(u, nan=0, posinf=0, neginf=0) for name, u in draws.items()}
    point |= {other(name): point[name].copy() for name in checked}
    at_draws = {name: as_tensor(term) for name, term in terms(point).items()}
    caveats = []
    checks = {}
    with seeded(0):
        for name in checked:
            if not (u := as_tensor(draws[name])).numel():  # such as a simplex of one element
                continue
            flat = u.reshape(len(u), -1)
            rounded = _on_a_bound(flat)
            usable = at_draws[name].reshape(len(u), -1).isfinite().all(1) & ~rounded
            if (flat.isnan().any(1) & ~rounded).double().mean() > 0.02:  # outside the support
                caveats.append(unnormalised(name))
            elif (flat == flat[0]).all():
                caveats.append(not_checked(name, "it cannot be drawn from"))
            elif usable.double().mean() > 0.995 and u.nan_to_num(0, 0, 0).abs().max() < 1e150:
                own = _by_element(at_draws[name], u)[usable]
                check = DensityCheck(name, u.nan_to_num(0)[usable], own)
                point[other(name)][usable.numpy()] = check.others.numpy()
                checks[name] = (check, usable)
            else:  # the verdict flags any posterior mass that lies there
                caveats.append(not_checked(name, "some of its draws round onto a bound"))
    at_others = terms(point) if checks else {}
    for name, (check, usable) in checks.items():
        try:
            check.conclude(_by_element(as_tensor(at_others[name])[usable], check.others))
        except TargetError:
            caveats.append(unnormalised(name))
    return caveats + of_potentials({name: at_draws[name] for name in potentials})


def _by_element(term: Tensor, u: Tensor) -> Tensor:
    """The term, summed unless it has one value for each element of the leading axes of `u`."""
    return term if term.shape == u.shape[: term.dim()] else term.reshape(len(term), -1).sum(1)


def _on_a_bound(free: Tensor) -> Tensor:
    """Finds the draws that rounded onto a bound and so are infinite, or that were clipped to one
    value.
    """
    ends = free == torch.stack(free.nan_to_num(0).aminmax(dim=0))[:, None]
    return (free.isinf() | (ends & (ends.sum(1, True) > 1)).any(0)).any(1)
