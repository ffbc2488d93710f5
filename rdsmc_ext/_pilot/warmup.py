"""Warm-up in windows of growing length, as in Stan, and then the draws that the checks rest on.

After each window the chains are sorted into modes again, and each mode gets a new metric.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from .._backends.problem import Problem
from .._mcmc.chains import Chains, typical_drop
from .._mcmc.ensemble import Trace, best_acceptance, drift, run_chains, split_r_hat
from .._mcmc.steps import Moves
from .._references.interface import Reference, lift
from .._references.laplace import laplace_gaussian
from .._references.mixture.fisher import fit_gaussians, widest_spread
from .._references.mixture.model import Mixture
from .._references.structure import conditional_widths
from .._references.trials import ChainDraws
from .._runtime.budget import few_enough, gradient_cap, gradient_cost, population
from .._runtime.run import Run
from .._thresholds import GOOD_R_HAT, LARGEST_DENSE, NEGLIGIBLE_MASS, SETTLED_R_HAT, SPLIT_R_HAT
from .._weights import log_mean
from .modes import climbing, evenly, group, merged, too_many
from .starts import check_chains

Tensor = torch.Tensor

_TURN = 1.3  # a trajectory's length, in deviations along the widest direction
_FIRST_WINDOW, _WINDOW_GROWTH = 8, 1.6  # moves
_LONGEST_RUN = 1 << 14  # moves in one launch
_EIGH_COST = 40  # times the cube of the axes, for one metric


@dataclass(frozen=True)
class Modes:
    """C chains in each of K modes, and what they have shown so far."""

    chains: Chains  # sorted by mode
    gaussians: Mixture
    log_masses: Tensor  # (K,), from above
    founders: Chains  # the best chain of each mode that there was before warm-up
    least_log_z: float  # a lower bound, which holds whatever becomes of these modes
    promise: float = math.inf  # the largest log mass that any of them may come to
    crowded: bool = False  # there are too many modes to list, so all count as one
    united: bool = False  # they count as one on trial, so none is split off again
    step: float = 0.5
    widest: float = 1.0  # see `Fitted`
    longest: float = math.inf  # trajectory that is still accepted
    misfit: float = math.inf
    r_hat: float = math.inf  # in the last window
    windows: int = 0
    x: Tensor | None = None  # the last window's draws, (K, C, n, d)

    @property
    def settled(self) -> bool:
        return self.windows >= (4 if self.crowded else 2) and (
            self.crowded or self.r_hat < SETTLED_R_HAT
        )

    @property
    def negligible(self) -> bool:
        """Beside mass that is known elsewhere."""
        return self.promise < self.least_log_z - NEGLIGIBLE_MASS

    @property
    def masses(self) -> Tensor:
        return self.log_masses.softmax(0)

    @property
    def length(self) -> float:
        return min(self.longest, _TURN * max(1, self.widest))

    @property
    def moves(self) -> Moves:
        return Moves.of_length(self.step, self.length)

    @property
    def climbing(self) -> bool:
        """Chains on their way to a mode must be free to leave their Gaussian."""
        return climbing(self.chains.rise.view(len(self.log_masses), -1), self.chains.x.shape[1])

    def of(self, k: int) -> tuple[Tensor, Tensor]:
        """One mode's last draws, with the most typical first, and its chains' usual widths."""
        assert self.x is not None
        squares = (
            self.gaussians.whitened(self.x[k].flatten(0, 1), slice(k, k + 1))[0].square().sum(1)
        )
        order = (squares - squares.median()).abs().argsort(stable=True)
        return self.x[k].flatten(0, 1)[order], self.chains.width.chunk(len(self.x))[k].median(
            0
        ).values

    @property
    def z(self) -> Tensor:
        return self.gaussians.whitened(self.chains.x.unflatten(0, (len(self.log_masses), -1)))


def _chains_each(run: Run, modes: int, crowded: bool) -> int:
    """Whole SIMD packs, and enough that R-hat means something."""
    total = population(run, 2000, 32, few_enough(run, 512 if crowded else 64))
    return max(8, total // modes // 8 * 8)


def gathered(run: Run, chains: Chains, mode: Tensor, least_log_z: float) -> Modes:
    """Before any warm-up, from chains that are sorted best first."""
    crowded, founders = too_many(chains, mode), chains[evenly(mode, 1)[:, 0]]
    modes = 1 if crowded else int(mode.max()) + 1
    each = _chains_each(run, modes, crowded)
    if crowded:  # from all levels, since the best few are no fair picture of so many modes
        chains = chains[:: max(1, len(chains) // each)]
        mode = mode.new_zeros(len(chains))
    chains = chains[evenly(mode, each).flatten()]
    centre, width = (v.view(modes, each, -1).median(1).values for v in (chains.x, chains.width))
    unknown = run.zeros(modes)
    return Modes(
        chains,
        Mixture.of(centre, width**2, unknown + 1),
        unknown,
        founders,
        least_log_z,
        crowded=crowded,
    )


def warm_up(run: Run, modes: Modes, share: float, windows: int = 14) -> Modes:
    """Until the chains mix, or this share of the cap is spent."""
    spent = 0.0
    while not modes.settled and (modes.windows < 2 or (spent < share and modes.windows < windows)):
        before = run.tally.calls
        modes = _window(run, modes)
        spent += (run.tally.calls - before) / gradient_cap(run, modes.gaussians.cost)
        check_chains(run, modes.chains)
        run.progress.show(modes.windows)
        if modes.negligible:
            break
    return modes


def united(run: Run, modes: Modes, share: float) -> Modes | None:
    """All as one mode, if their chains then mix. Parts of a curved ridge or a funnel do."""
    chains = modes.chains[run.random.uniform(len(modes.chains)).argsort()]
    one = replace(
        gathered(run, chains, torch.zeros_like(chains.value, dtype=torch.long), modes.least_log_z),
        united=True,
        founders=modes.founders,
    )
    one = warm_up(run, one, share, windows=4)
    if one.r_hat < 2 * SPLIT_R_HAT - 1:
        one = warm_up(run, one, share, windows=8)
    assert one.x is not None
    # No mode of any weight may have lost its chains.
    visits = modes.gaussians.log_terms(one.x[0, :, ::2].flatten(0, 1)).softmax(1).mean(0)
    mixed = (
        one.r_hat < (SETTLED_R_HAT + SPLIT_R_HAT) / 2
        and modes.masses @ (visits < 1e-3).double() < 0.01
    )
    return replace(one, united=False) if mixed else None


def _tuned_moves(run: Run, modes: Modes) -> tuple[Moves, Tensor]:
    """For the present metric, and where the short trajectories that found their step ended."""
    short = Moves(modes.step, 1 if run.density.gradient_free else 3)
    trace = run_chains(run, modes.gaussians, modes.z, short, 1, 10, True, not modes.climbing)
    return _moves_for(run, trace.step, modes.length), trace.z[:, :, -1]


def moves_under(run: Run, reference: Reference, draws: ChainDraws) -> Moves:
    """For a reference that is not the chains' own metric."""
    label, z = lift(run, reference, draws.spread(128)[0])
    problem = Problem(len(z), moves=16, start=z, beta_from=1, step=0.5, jitter=0.5)
    problem = replace(
        problem, acceptance=best_acceptance(run), leapfrogs=1 if run.density.gradient_free else 3
    )
    steps = run.anneal(reference.pose(problem, label)).pick_step
    widest = widest_spread((z - z.median(0).values).nan_to_num(0).clamp(-5, 5)[None])
    moves = _moves_for(run, steps, _TURN * max(1, widest))
    return replace(moves, leapfrogs=min(moves.leapfrogs, 32))


def _moves_for(run: Run, steps: Tensor, length: float) -> Moves:
    step = float(steps.quantile(0.4))
    return Moves(step, 1) if run.density.gradient_free else Moves.of_length(step, length)


def _window(run: Run, modes: Modes) -> Modes:
    metrics, (moves, z) = modes.gaussians, _tuned_moves(run, modes)
    count, each = z.shape[:2]
    # An early metric is far from the last, so long trajectories in it would be wasted.
    moves = replace(moves, leapfrogs=min(moves.leapfrogs, 16 * 2**modes.windows))
    size = _FIRST_WINDOW * _WINDOW_GROWTH**modes.windows * (8 if run.density.gradient_free else 1)
    # The metric gets as many axes as cost no more to fit than the window does to run. Each needs
    # two draws from each half of the chains.
    cost = gradient_cost(run)
    work = max(4e8, count * each * size * moves.leapfrogs * (cost + metrics.cost))
    axes = max(2, min(run.dim, int((work / count / _EIGH_COST) ** (1 / 3))))
    most = few_enough(run, 1 << 30, 32) / count / each
    kept = 2 * math.ceil(
        max(4, min(most, max(min(size, 16), min(2 * size, 4.2 * axes / each)))) / 2
    )
    trace = run_chains(
        run, metrics, z, moves, kept, max(1, round(size / kept)), True, not modes.climbing
    )
    step, r_hat, longest = (
        float(trace.step.quantile(0.4)),
        split_r_hat(trace, modes.masses),
        2 * modes.longest,
    )
    if step < moves.step / 3 and moves.leapfrogs > 3:
        # It is their length that gets trajectories rejected, as at a hard boundary.
        step, longest = moves.step, 1.5 * step * moves.leapfrogs

    x = metrics.coloured(trace.z.flatten(1, 2).double()).view(count * each, kept, -1)
    gradient = metrics.gradient_from_white(trace.force.flatten(1, 2).double()).view(x.shape)
    value, centre, last = trace.value.flatten(0, 1), x.mean(1), x[:, -1].clone()
    spread, height = (x - centre[:, None]).abs_().mean(1), run.values(last)
    chains = Chains(last, height, height - modes.chains.value, modes.chains.width, centre, spread)
    rows = _healthy(trace, run.dim)
    if not modes.crowded:
        split = modes.windows > 1 and r_hat > (SPLIT_R_HAT if modes.windows < 6 else SETTLED_R_HAT)
        split &= not modes.united
        rows = _regrouped(run, modes, chains, x, rows, split)
    rows = rows.sort(1).values  # copies of a chain then fall in the same half of the fit
    if len(rows) != count:
        r_hat, (value, gradient) = math.inf, run.value_and_grad(x.flatten(0, 1))
        value, gradient = value.view(x.shape[:2]), gradient.double().view(x.shape)
    x, value, gradient, chains = x[rows], value[rows], gradient[rows], chains[rows.flatten()]

    width = chains.width.view(*rows.shape, -1).median(1).values
    axes = 2 if modes.misfit < 0.1 and len(rows) == count == 1 else axes  # the last metric will do
    few = len(rows) == count == 1 and min(axes, each * kept // 4) < run.dim
    rivals = _rivals(run, modes, x, width) if few else []
    fit = fit_gaussians(x, gradient, width, r_hat < SETTLED_R_HAT, cost / len(rows), axes, rivals)
    # Reciprocal importance sampling (Gelfand and Dey 1994) errs upward, and the plain kind downward.
    gaussians, late = fit.gaussians, slice(kept // 2, None)
    constants, z = (
        gaussians.log_constants + math.log(len(rows)),
        run.random.normal(len(rows), 16, run.dim),
    )
    ratios = (
        value[:, :, late].flatten(1)
        + gaussians.whitened(x[:, :, late].flatten(1, 2)).square().sum(2) / 2
    )
    log_masses = -log_mean(constants - ratios)
    ratios = (
        run.values(gaussians.coloured(z).flatten(0, 1)).view(z.shape[:2]) + z.square().sum(2) / 2
    )
    least = float(log_mean(ratios - constants).max())
    promise = log_masses + 4 * chains.rise.view(rows.shape).median(1).values.clamp(min=0)
    gaussians = (
        fit.gaussians.weighted(log_masses.softmax(0), False) if len(rows) > 1 else fit.gaussians
    )
    modes = replace(
        modes,
        chains=chains,
        gaussians=gaussians,
        log_masses=log_masses,
        least_log_z=max(least, modes.least_log_z),
        x=x,
    )
    modes = replace(
        modes,
        step=step,
        widest=fit.widest,
        longest=longest,
        misfit=fit.misfit,
        r_hat=r_hat,
        windows=modes.windows + 1,
    )
    modes = replace(modes, promise=float(promise.max()))
    return only(
        run,
        modes,
        ((promise >= modes.least_log_z - NEGLIGIBLE_MASS) | (promise == promise.max())).nonzero()[
            :, 0
        ],
    )


def _rivals(run: Run, modes: Modes, x: Tensor, width: Tensor) -> list[Mixture]:
    """For a lone mode whose draws are too few for a dense metric: the last, and once the curvature's."""
    rivals = [modes.gaussians]
    if (
        modes.windows == 1
        and modes.misfit > run.dim / 4
        and run.dim <= LARGEST_DENSE
        and not run.density.gradient_free
    ):
        point = x[0].mean((0, 1))
        rivals += filter(
            None, [laplace_gaussian(run, point, conditional_widths(run, point, width[0]))]
        )
    return rivals


def _regrouped(
    run: Run, modes: Modes, chains: Chains, x: Tensor, rows: Tensor, split: bool
) -> Tensor:
    """The rows (K, C) of each mode. Two may have come together, and with `split` one may be two."""
    before, (count, each) = rows, rows.shape
    if count == 1 and not split:
        return rows
    rows = rows.flatten()
    mode = rows // each
    if split:
        rows = rows[chains.value[rows].argsort(descending=True, stable=True)]
        mode = group(run, chains[rows], rows // each)
        rows, mode = rows[mode >= 0], mode[mode >= 0]
    few = rows[evenly(mode, 8)]
    metrics = modes.gaussians.only(few[:, 0] // each)
    mode = merged(x[:, :: x.shape[1] // 8][few].flatten(1, 2), metrics)[mode]
    if (new := int(mode.max()) + 1) == count and not split:
        return before
    shuffle = run.random.uniform(len(rows)).argsort()
    return rows[shuffle][evenly(mode[shuffle], _chains_each(run, new, False))]


def _healthy(trace: Trace, dim: int) -> Tensor:
    """(K, C) rows: each chain itself, or another of its mode if it is far below them or stuck."""
    level, step = trace.value[:, :, -1], trace.step
    sound = level > level.quantile(0.75, 1, keepdim=True) - typical_drop(dim)
    # The way in from a heavy tail is slow, and so far out a chain would spoil each fit.
    distance = (
        (trace.z[:, :, -2:] - trace.z[:, :, -1:].median(1, keepdim=True).values)
        .abs()
        .amax(3)
        .amin(2)
    )
    sound &= (distance < 5 * distance.median(1, keepdim=True).values) | (
        level > level.median(1, keepdim=True).values
    )
    sound &= step >= step.where(sound, math.nan).nanmedian(1, keepdim=True).values / 8
    order, (count, each) = (~sound).argsort(dim=1, stable=True), level.shape
    own = torch.arange(each, device=level.device)
    rows = own.where(sound, order.gather(1, own % sound.sum(1, keepdim=True).clamp(min=1)))
    return rows + each * torch.arange(count, device=level.device)[:, None]


def only(run: Run, modes: Modes, kept: Tensor) -> Modes:
    """These modes, with the chains of the others shared among them."""
    if len(kept) == (count := len(modes.log_masses)):
        return modes
    assert modes.x is not None
    each = len(modes.chains) // count
    own = torch.arange(_chains_each(run, len(kept), False), device=run.device) % each
    rows = kept[:, None] * each + own

    return replace(
        modes,
        chains=modes.chains[rows.flatten()],
        gaussians=modes.gaussians.only(kept),
        log_masses=modes.log_masses[kept],
        x=modes.x.flatten(0, 1)[rows],
    )


def draw(run: Run, modes: Modes, count: int, share: float) -> tuple[ChainDraws, Moves]:
    """About so many draws by frozen moves. The chains run on until they mix, within a share of the cap."""
    moves, z = _tuned_moves(run, modes)
    moves = (
        Moves.of_length(min(moves.step, modes.step), modes.length) if moves.leapfrogs > 1 else moves
    )
    chains = len(modes.chains)
    affordable = share * gradient_cap(run, modes.gaussians.cost) / (chains * moves.leapfrogs)
    kept = 2 * math.ceil(max(16, min(few_enough(run, count, 16) / chains, affordable / 8)) / 2)
    # R-hat^2 - 1 falls as one over the length of the run.
    excess = (min(modes.r_hat, 3) ** 2 - 1) / (GOOD_R_HAT**2 - 1) * (not modes.crowded)
    length = max(32, excess * _FIRST_WINDOW * _WINDOW_GROWTH ** (modes.windows - 1))
    steps = moves
    while True:
        thin = max(1, round(min(length, affordable, _LONGEST_RUN) / kept))
        trace = run_chains(run, modes.gaussians, z, steps, kept, thin)
        r_hat, z = split_r_hat(trace, modes.masses), trace.z[:, :, -1]
        affordable -= trace.moves * steps.leapfrogs / moves.leapfrogs
        if modes.crowded or r_hat < GOOD_R_HAT or min(affordable, _LONGEST_RUN) < 1.5 * trace.moves:
            break
        before = steps.leapfrogs
        if (
            trace.acceptance.min() < trace.acceptance.median() / 2
        ):  # a chain is held where it is steep
            steps = Moves(steps.step / 2, min(2 * steps.leapfrogs, 4 * moves.leapfrogs))
        length = (
            trace.moves
            * before
            / steps.leapfrogs
            * min(6, 1.5 * (min(r_hat, 3) ** 2 - 1) / (GOOD_R_HAT**2 - 1))
        )
    x = modes.gaussians.coloured(trace.z.flatten(1, 2).double()).view(trace.z.shape)
    run.values(
        x.flatten(0, 2)[trace.value.flatten().argmax(keepdim=True, dim=0)]
    )  # so that it is noted
    if modes.crowded:
        return ChainDraws(x, modes.masses, None, drift(trace)), moves
    shares = (
        modes.gaussians.log_terms(x[:, :, ::8].flatten(0, 2)).softmax(1).view(len(x), -1, len(x))
    )
    return ChainDraws(
        x, modes.masses, r_hat, None, bool(shares.mean(1).diagonal().min() > 0.99)
    ), moves
