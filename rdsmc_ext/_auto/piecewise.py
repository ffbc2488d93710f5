"""Samples each piece of a target by itself, and puts the draws together."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from .._diagnostics.cross_checks import CrossChecks
from .._references.partition import Partition
from .._runtime.run import Run
from .._settings import Method
from .._smc.bridge import pool_paths
from .._smc.draws import Draws, ReversePaths, history_row, pick_by_weight
from .._smc.samplers import draw_samples
from .._smc.tempering import Schedule
from .._storage.trees import storable
from .._weights import normalised

_FEWEST = 64  # particles for a piece


@storable("PiecePlan")
@dataclass(frozen=True)
class PiecePlan:
    method: Method
    schedule: Schedule | None
    N: int


def particles_for(shares: list[float], N: int) -> list[int]:
    """Particles go by each piece's share of Z, but a light piece gets enough to be weighed well."""
    even = 1 / len(shares)
    spare = max(0, N - _FEWEST * len(shares))
    sizes = [_FEWEST + int(spare * (0.8 * share + 0.2 * even)) for share in shares]
    sizes[shares.index(max(shares))] += max(0, N - sum(sizes))
    return sizes


def draw_pieces(run: Run, plans: list[PiecePlan], checks: CrossChecks, N: int) -> Draws:
    assert checks.pieces and checks.partition
    run.begin("sampling", len(plans))
    parts = []
    for k, (plan, piece) in enumerate(zip(plans, checks.pieces, strict=True)):
        own_run = run.repetition(f"piece {k}")
        parts.append(_draw_piece(own_run, plan, piece.checks.pooled, checks.partition, k))
        run.progress.show(k + 1)

    total = sum(plan.N for plan in plans)
    log_weights = torch.cat([part.log_weights + math.log(total / len(part.x)) for part in parts])
    x = torch.cat([part.x.double() for part in parts])
    families = torch.cat([part.ancestors * len(parts) + k for k, part in enumerate(parts)])
    if (
        symmetry := checks.partition.symmetry
    ):  # each sample stands for all the cells, and goes to one
        elements = (run.random.uniform(total) * symmetry.order).long()
        x = symmetry.images(run.density.coordinates, x, elements)
        log_weights = log_weights + math.log(symmetry.order)
    if total > N:
        rows, log_weights = pick_by_weight(run, log_weights, N)
        x = x[rows]
        families = families[rows]
    shares = normalised(x.new_tensor([part.log_z for part in parts])).tolist()
    errors = [share * part.error for share, part in zip(shares, parts, strict=True) if share]
    # The history is that of the heaviest piece, and then of the whole.
    main = parts[shares.index(max(shares))]
    last = history_row(run, float(main.rows[-1, 0]), log_weights)
    run.report(
        x, log_weights, None, **({"time": 0.0} if main.axis == "noise" else {"temperature": 1.0})
    )
    return Draws(
        x=x,
        log_weights=log_weights,
        ancestors=families.unique(return_inverse=True)[1],
        rows=torch.cat([main.rows[:-1], last]),
        axis=main.axis,
        known_error=math.hypot(*errors),
        directions=main.directions or {"forward": main.log_weights - main.log_z},
    )


def _draw_piece(
    run: Run, plan: PiecePlan, back: ReversePaths | None, partition: Partition, k: int
) -> Draws:
    """Draws whose weights hold only this piece's share of the mass."""
    draws = draw_samples(run, plan.method, plan.schedule, plan.N)
    draws = replace(
        draws,
        log_weights=draws.log_weights + partition.log_share(run.density.coordinates, k, draws.x),
    )
    return draws if back is None else pool_paths(run, plan.method.reference, draws, back, plan.N)
