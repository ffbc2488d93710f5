"""Working in a reference's own coordinates: a label for the component, and a whitened point z."""

from __future__ import annotations

from dataclasses import replace

import torch

from .._backends.mixture import Mixture
from .._backends.problem import Problem
from .run import Run
from .weights import draw, invert

Tensor = torch.Tensor


def allocate(run: Run, reference: Mixture, count: int) -> Tensor:
    """Sorted labels in proportion to the components' weights."""
    return draw(run, reference.log_weights.flatten(), count)


def shape_of(reference: Mixture, label: Tensor) -> Tensor:
    return label // len(reference.radii)


def radius_of(reference: Mixture, label: Tensor) -> Tensor:
    return reference.radii[label % len(reference.radii), None]


def around(
    problem: Problem,
    reference: Mixture,
    label: Tensor,
    centre: Tensor | None = None,
    spread: float = 1.0,
) -> Problem:
    """The problem whose whitened point is z = centre + spread e."""
    radius = radius_of(reference, label)
    return replace(
        problem,
        reference=reference,
        label=shape_of(reference, label)[:, None],
        centre=None if centre is None else radius * centre,
        spread=radius * spread,
    )


def in_target_space(reference: Mixture, label: Tensor, z: Tensor) -> Tensor:
    return reference.place(shape_of(reference, label), radius_of(reference, label) * z.double())


def lift(run: Run, reference: Mixture, x: Tensor) -> tuple[Tensor, Tensor]:
    """A label drawn from its posterior given x, and x in that component's coordinates."""
    label = invert(reference.log_terms(x).flatten(1), run.uniform(len(x), 1))[:, 0]
    return label, reference.locate(shape_of(reference, label), x) / radius_of(reference, label)


def refreshed(run: Run, reference: Mixture, x: Tensor) -> Tensor:
    """After a few exact MCMC moves on the target, with steps of several lengths."""
    label, z = lift(run, reference, x)
    order = label.argsort(stable=True)  # neighbouring lanes then share a component
    steps = run.dim**-0.25 * 0.1 ** run.uniform(len(x), 1)
    problem = Problem(
        len(x), moves=4, leapfrogs=3, step=steps, start=z[order], beta_from=1, jitter=0.5
    )
    z[order] = run.anneal(around(problem, reference, label[order])).pick.double()
    return in_target_space(reference, label, z)
