"""Groups scouts into basins, gives each a fair share of chains, and lets them settle there."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import torch

from .._mcmc.scouts import Scouts, explore, hmc, next_step_factor, typical_drop
from .._references.mixture.gaussians import Gaussian, best_fit, fit, mixture_of
from .._runtime.run import Run
from .._target.transport import Transport
from .._thresholds import (
    ALWAYS_DENSE,
    CHORD_SLACK,
    FAR_TAIL,
    MOST_BASINS,
    SAME_PLACE,
    UNPLACED_SCOUTS,
)

Tensor = torch.Tensor


@dataclass(frozen=True)
class Survey:
    """Scouts, sorted by basin, and a Gaussian for each basin."""

    scouts: Scouts
    basin: Tensor
    parts: list[Gaussian]
    log_mass_bounds: Tensor  # from above, for each basin
    crowded: bool  # there were too many basins to tell apart, so all count as one
    rising: bool  # the best basin was still gaining height when scouting ended
    transport: Transport | None = None  # the scouts and Gaussians stand in its coordinates

    def mass_fractions(self, tolerance: float = 0.0) -> Tensor:
        """How much mass each scout may stand for. Basins this near the best count as equal to it."""
        claims = (self.log_mass_bounds - self.log_mass_bounds.max() + tolerance).clamp(max=0).exp()
        return (claims / claims.sum() / torch.bincount(self.basin))[self.basin]


def settle(run: Run, scouts: Scouts, count: int, most: int) -> Survey:
    """Alternates grouping with moves in each basin's own dense metric, until no basin is climbing."""
    for settling in range(most):
        basin, crowded = _partition(run, scouts)
        if not crowded:
            basin = _merged(run, scouts, basin)
            scouts = _reined_in(run, scouts, basin)
        scouts, basin = _rebalance(scouts, basin, crowded, count)
        before = _by_basin(scouts.value, basin)
        scouts = _mix(run, scouts, basin, crowded)
        rise = _by_basin(scouts.value, basin) - before
        noise = 4 * (run.dim / torch.bincount(basin)).sqrt()
        log_mass = before + rise + _by_basin(scouts.width.log().sum(1), basin)
        # At first, a basin far below counts if it climbs fast. Later it is only a straggler.
        promise = log_mass + 2 * rise * (settling < 2)
        climbing = (rise > 1 + 2 * noise) & (promise > log_mass.max() - 3)
        if settling and not climbing.any():
            break
    parts, bounds = [], []
    for own in (scouts[basin == k] for k in range(int(basin.max()) + 1)):
        x, gradient, even, width = own.to_fit(run)
        parts.append(best_fit(x, gradient, even, width))
        # By Gibbs' inequality, the mean of log(target / q) bounds the log mass for any Gaussian q.
        fits = (parts[-1], fit(x, None, even, False, width))
        bounds.append(min((own.value - q.log_prob(own.x)).mean() for q in fits))
    # Latecomers that have only drawn level with a settled basin show no endless climb.
    height, drop = before + rise, typical_drop(run.dim)
    level = (height - height[log_mass.argmax()]).abs() < drop
    rising = bool((rise[level] > drop).all())
    return Survey(scouts, basin, parts, torch.stack(bounds), crowded, rising)


def _by_basin(values: Tensor, basin: Tensor) -> Tensor:
    return torch.stack([part.median() for part in values.split(torch.bincount(basin).tolist())])


def _partition(run: Run, scouts: Scouts) -> tuple[Tensor, bool]:
    """The highest chain not yet placed leads a basin: all that are connected to it.

    Chains left over are -1.
    """
    basin = torch.full_like(scouts.value, -1, dtype=torch.long)
    left = scouts.value.argsort(descending=True, stable=True)
    for number in range(MOST_BASINS):
        leader, others = scouts[left[:1]], scouts[left]
        joins = _connected(run, leader, others, [0.5])
        joins[0] = False
        if len(rows := joins.nonzero()[:, 0]):
            joins[rows] = _connected(run, leader, others[rows], [0.15, 0.85])
        joins[0] = True
        basin[left[joins]], left = number, left[~joins]
        if not len(left):
            return basin, False
    real = scouts.log_mass > scouts.log_mass.quantile(0.75) - typical_drop(run.dim)
    crowded = bool(real[left].sum() > UNPLACED_SCOUTS * real.sum())
    return (real.long() - 1 if crowded else basin), crowded


def _connected(run: Run, leader: Scouts, others: Scouts, fractions: list[float]) -> Tensor:
    """Whether the log density keeps up with each chord from the leader, this far along it.

    Heavy tails sag below a chord. So a chain of like height and width need only meet no valley.
    """
    along, value = leader.x.new_tensor(fractions)[:, None], others.value
    between = run.values(leader.x.lerp(others.x, along[..., None]).flatten(0, 1))
    alike = (others.width / leader.width).log().mean(1).abs() < math.log(2)
    alike &= value > leader.value - typical_drop(run.dim)
    chord = leader.value.lerp(value, along)
    floor = torch.where(alike, (chord - CHORD_SLACK).minimum(value), chord - CHORD_SLACK)
    return (between.view(len(along), -1) >= floor - 1e-5 * value.abs()).all(0)


def _medians(values: Tensor, basin: Tensor) -> Tensor:
    return torch.stack([values[basin == k].median(0).values for k in range(int(basin.max()) + 1)])


def _merged(run: Run, scouts: Scouts, basin: Tensor) -> Tensor:
    """Basins that agree in most coordinates are one, seen from places in its heavy tails.

    Unless a valley lies between them: two modes may differ in a single coordinate.
    """
    centre, log_width = _medians(scouts.x, basin), _medians(scouts.width.log(), basin)
    apart = ((centre[:, None] - centre).abs() / log_width.exp()).nan_to_num(math.inf)
    unlike = (log_width[:, None] - log_width).mean(2).abs()
    same = (apart.quantile(0.75, 2, interpolation="higher") < SAME_PLACE) & (unlike < math.log(2))
    if len(pairs := same.tril(-1).nonzero()):
        along = torch.linspace(0, 1, 7, dtype=centre.dtype, device=run.device)[:, None, None]
        path = centre[pairs[:, 0]].lerp(centre[pairs[:, 1]], along)
        values = torch.stack([run.values(points) for points in path])
        same[pairs[:, 0], pairs[:, 1]] = values.amin(0) > values[[0, -1]].amin(0) - CHORD_SLACK
    first = same.long().argmax(1)
    return torch.where(basin < 0, basin, first[first].unique(return_inverse=True)[1][basin])


def _reined_in(run: Run, scouts: Scouts, basin: Tensor) -> Scouts:
    """Chains come in from a heavy tail so slowly that they would spoil each fit. This brings them."""
    centre = _medians(scouts.x, basin)[basin]
    spread = _medians((scouts.x - centre).abs(), basin).maximum(_medians(scouts.width, basin))
    x = scouts.x.clamp(centre - FAR_TAIL * spread[basin], centre + FAR_TAIL * spread[basin])
    if not len(rows := (x != scouts.x).any(1).nonzero()[:, 0]):
        return scouts
    nearer = Scouts(x[rows], *run.evaluate(x[rows]), _medians(scouts.width, basin)[basin[rows]])
    taken = nearer.value > scouts.value[rows]
    places = torch.arange(len(x), device=x.device)
    places[rows[taken]] = len(x) + taken.nonzero()[:, 0]
    return (scouts + nearer)[places]


def _rebalance(scouts: Scouts, basin: Tensor, crowded: bool, count: int) -> tuple[Scouts, Tensor]:
    """Drops each basin's stragglers, and copies the rest until the basins are about equally full."""
    groups = [(basin == number).nonzero()[:, 0] for number in range(int(basin.max()) + 1)]
    if not crowded:
        groups = [rows[_leading(scouts[rows])] for rows in groups]
    log_mass = scouts.log_mass
    heights = torch.stack([log_mass[rows].median() for rows in groups])
    claims = torch.where(heights > heights.max() - typical_drop(scouts.x.shape[1]), 1.0, 0.1)
    sizes = (count * claims / claims.sum()).long().clamp(min=4).tolist()
    picks = [
        rows[torch.arange(size, device=rows.device) % len(rows)]
        for rows, size in zip(groups, sizes, strict=True)
    ]
    numbers = torch.arange(len(sizes), device=basin.device)
    return scouts[torch.cat(picks)], numbers.repeat_interleave(
        torch.tensor(sizes, device=basin.device)
    )


def _leading(scouts: Scouts) -> Tensor:
    """The chains that are level with the best. While all are still on their way in, the first few."""
    dim = scouts.x.shape[1]
    level = (scouts.value >= scouts.value.max() - typical_drop(dim)).nonzero()[:, 0]
    few = min(len(scouts) // 2, 4 * dim + 8)
    return scouts.value.topk(few).indices if len(level) < min(few, len(scouts) // 8) else level


def _looks_correlated(scouts: Scouts) -> bool:
    """Whether a dense metric may repay its d^2 cost: an eigenvalue stands out from sampling noise."""
    count, dim = scouts.x.shape
    if dim <= ALWAYS_DENSE:
        return True
    if count <= dim + 2:
        return False
    both = torch.stack([scouts.x, scouts.gradient])
    standard = ((both - both.mean(1, keepdim=True)) / both.std(1, keepdim=True)).nan_to_num(0, 0, 0)
    largest = torch.linalg.eigvalsh(standard.mT @ standard / count).max()
    return bool(largest > 1.5 * (1 + (dim / count) ** 0.5) ** 2)


def _mix(run: Run, scouts: Scouts, basin: Tensor, crowded: bool) -> Scouts:
    if crowded:  # one metric cannot suit many modes
        return explore(run, scouts, 15)
    sizes = torch.bincount(basin).tolist()
    scouts = explore(run, scouts, 3)  # so that copies part ways
    step_factor = torch.full_like(scouts.x[:, :1], run.dim**-0.25)
    for _ in range(2):
        parts = []
        for begin, end in itertools.pairwise([0, *itertools.accumulate(sizes)]):
            x, gradient, even, width = (own := scouts[begin:end]).to_fit(run)
            metric = fit(x, gradient, even, _looks_correlated(own), width)
            parts.append(replace(metric, mean=x.mean(0)))
        metrics = mixture_of(parts, scouts.value.new_ones(len(parts)))
        z = metrics.locate(basin, scouts.x)
        for _ in range(5):
            problem = replace(hmc(run, len(z)), start=z, step=step_factor)
            outcome = run.anneal(metrics.pose(problem, basin))
            z, step_factor = outcome.pick, next_step_factor(step_factor, outcome).clamp(max=1.2)
        x = metrics.place(basin, z.double())
        value, gradient = run.evaluate(x)
        moved = value.isfinite()  # rounding can carry a point over a boundary
        x = torch.where(moved[:, None], x, scouts.x)
        gradient = torch.where(moved[:, None], gradient, scouts.gradient)
        scouts = Scouts(x, torch.where(moved, value, scouts.value), gradient, scouts.width)
    return scouts
