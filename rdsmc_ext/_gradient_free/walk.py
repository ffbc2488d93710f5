"""Tempering by moves, for targets whose tails the fitted proposals keep missing.

As in preconditioned Monte Carlo (Karamanis et al. 2022), a population makes Crank-Nicolson moves
in the coordinates that the last fit whitens, and the next fit is made to its states. A move is exact
however poor the fit, so the chains reach what draws from it do not.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import torch

from .._diagnostics.mixing import Trace, split_r_hat
from .._references.interface import Reference, lift
from .._references.transported import Composed, base_of
from .._runtime.run import Run
from .._storage.trees import storable
from .._thresholds import GOOD_R_HAT
from .._weights import ess, invert, largest_with
from .archive import Archive
from .fits.from_points import fit_to_points

Tensor = torch.Tensor

_MOST_ROUNDS = 48  # the last few are always at the target's own temperature
_LAST_ROUNDS = 3
_KEPT = 4  # states of each chain in a round
_MOST_MOVES = 16  # between two kept states
_LAST_CHAINS = 64
_LAST_DRAWS = 4096  # after the last fit. Long chains let R-hat judge them
_MOST_LAST_MOVES = 64
_INDEPENDENT = 0.15  # of the moves, which can cross between modes
_ACCEPTANCE = 0.3
_STAGE_ESS = 0.5
_DRIFT = 3.0  # standard errors of a rise in the log density, which show chains short of equilibrium


@storable("Walk")
@dataclass(frozen=True)
class Walk:
    x: Tensor  # (C, n, d): the chains' kept states. They go on from the last
    values: Tensor  # (C, n)
    proposal: Reference
    beta: float
    step: float = 0.5
    pace: float = 0.1  # a move's mean squared jump, over that between independent draws
    rounds: int = 0
    arrived: int = 0  # rounds in a row at the last temperature, and at equilibrium
    adapts: bool = True  # or else the proposal stays, and the chains make only their last draws
    r_hat: float | None = None  # once the states are the last draws

    @functools.cached_property
    def log_weights(self) -> Tensor:
        return self.values - self.proposal.log_prob(self.x.flatten(0, 1)).view_as(self.values)

    @property
    def states(self) -> tuple[Tensor, Tensor]:
        """All states and their values, so ordered that a fit holds out whole chains."""
        return self.x.transpose(0, 1).flatten(0, 1), self.values.T.flatten()

    @property
    def settled(self) -> bool:
        return not self.adapts or self.arrived >= _LAST_ROUNDS or self.rounds >= _MOST_ROUNDS

    @property
    def finished(self) -> bool:
        return self.r_hat is not None and (self.r_hat < GOOD_R_HAT or self.thin == _MOST_LAST_MOVES)

    @property
    def thin(self) -> int:
        """The moves between two kept states, which take a chain a third of the way to a fresh draw."""
        most = _MOST_MOVES if not self.settled else _MOST_LAST_MOVES
        return math.ceil(min(most, 1 / max(3 * self.pace, 1e-9)))

    @property
    def calls(self) -> int:
        """The calls that the next round will make."""
        return self.thin * (_LAST_DRAWS if self.settled else len(self.x) * _KEPT)


def _move(run: Run, walk: Walk, start: Reference, kept: int, thin: int, adapt: bool) -> Walk:
    """Gives each chain so many new states, under start^(1 - beta) target^beta."""
    base = base_of(walk.proposal)
    transport = walk.proposal.transport or Composed([])
    x = walk.x[:, -1]
    values = walk.values[:, -1]
    step = walk.step
    jumps = run.zeros()
    count = len(x)
    states = []
    y, log_det = transport.pull_back(x)

    def log_ratio(x: Tensor, values: Tensor, terms: Tensor, log_det: Tensor) -> Tensor:
        tempered = values if walk.beta == 1 else start.log_prob(x).lerp(values, walk.beta)
        return tempered + log_det - terms.logsumexp(1)

    log_h = log_ratio(x, values, terms := base.log_terms(y), log_det)
    for move in range(1, kept * thin + 1):
        own, other, kind, size, test = run.random.uniform(5, count)
        label = invert(terms, own[:, None])[:, 0]
        local = kind > _INDEPENDENT
        z = base.to_standard(label, y)
        size = (step * 0.04 ** size.square()).clamp(max=1).where(local, 1)
        new = z * (1 - size**2).sqrt()[:, None] + size[:, None] * run.random.normal(*z.shape)
        trial = base.from_standard(label.where(local, invert(base.label_log_weights, other)), new)
        there, log_det = transport.forward(trial)
        there = there.to(run.density.dtype).double()
        value = run.kernels.evaluate(there).value
        its_terms = base.log_terms(trial)
        ratio = log_ratio(there, value, its_terms, log_det)
        accept = test.log() < ratio - log_h
        x = there.where(accept[:, None], x)
        y = trial.where(accept[:, None], y)
        terms = its_terms.where(accept[:, None], terms)
        values = value.where(accept, values)
        log_h = ratio.where(accept, log_h)
        jumps += ((1 - (1 - size**2).sqrt()) * accept).mean()
        if adapt:
            rate = float((accept & local).sum() / local.sum())
            step = min(1.5, step * math.exp(rate - _ACCEPTANCE))
        if move % thin == 0:
            states.append((x, values))
    x, values = (torch.stack(part, 1) for part in zip(*states, strict=True))
    # The log density is often slower than the average coordinate, as along a funnel.
    memory = float(torch.stack([walk.values[:, -1], values[:, -1]]).corrcoef()[0, 1].nan_to_num(0))
    pace = min(float(jumps), -math.log(min(0.999, max(memory, 1e-9)))) / (kept * thin)
    return replace(walk, x=x, values=values, step=step, pace=pace)


def advance_walk(run: Run, walk: Walk, start: Reference) -> Walk:
    """One round: move, raise the temperature, refit and resample."""
    before = walk.values[:, -1]
    walk = _move(run, walk, start, _KEPT, walk.thin, adapt=True)
    rises = walk.values[:, -1] - before
    behind = bool(rises.mean() > _DRIFT * rises.std() / math.sqrt(len(rises)))
    x, values = walk.states
    log_likelihood = values - start.log_prob(x)
    beta = _next_beta(walk, log_likelihood, behind)
    log_weights = (beta - walk.beta) * log_likelihood
    proposal = fit_to_points(run, x, values, log_weights, walk.proposal, len(x), True)
    rows = _resample(run, log_weights, len(walk.x))
    arrived = 0 if walk.beta < 1 or behind else walk.arrived + 1
    if beta > walk.beta:
        walk = replace(walk, x=x[rows], values=values[rows])
    return replace(walk, proposal=proposal, beta=beta, rounds=walk.rounds + 1, arrived=arrived)


def begin_walk(
    run: Run, archive: Archive, proposal: Reference, beta: float, effective: float
) -> Walk:
    rows = _resample(run, archive.log_weights(beta), 4 * math.ceil(effective / 6))
    return Walk(archive.x[rows], archive.values[rows], proposal, beta)


def _resample(run: Run, log_weights: Tensor, count: int) -> Tensor:
    """Rows (count, 1), in which copies of one point are all held out of a fit, or none is."""
    return run.kernels.resample(log_weights, count).view(4, -1).T.reshape(-1, 1)


def last_states(run: Run, walk: Walk) -> Walk:
    """Runs frozen moves, for states that no fit has seen.

    Chains that mixed poorly have been where the fit is poor. So the next try has a fit to their
    states, and twice as many moves.
    """
    if walk.r_hat is not None:
        walk = replace(walk, pace=walk.pace / 2)
    if walk.r_hat is not None and walk.adapts:
        x, values = walk.states
        proposal = fit_to_points(run, x, values, 0 * values, walk.proposal, len(x), True)
        walk = replace(walk, proposal=proposal)
    rows = run.random.uniform(len(walk.x)).argsort()[:_LAST_CHAINS]
    few = replace(walk, x=walk.x[rows], values=walk.values[rows])
    few = _move(run, few, walk.proposal, _LAST_DRAWS // _LAST_CHAINS, walk.thin, adapt=False)
    return replace(few, pace=walk.pace, r_hat=_r_hat(run, few))


def _r_hat(run: Run, walk: Walk) -> float:
    """R-hat of the log density and the log weight. Chains need not cross between the proposal's
    components, so each component's mean is taken out.
    """
    component = base_of(walk.proposal).component_of(
        lift(run, walk.proposal, walk.x.flatten(0, 1))[0]
    )
    both = torch.stack([walk.values.flatten(), walk.log_weights.flatten()], 1)
    members = (component == component.unique()[:, None]).to(both)
    both = both - members.T @ (members @ both / members.sum(1, keepdim=True))
    both = (both / both.std(0).clamp(min=1e-9)).view(1, *walk.values.shape, 2)
    alike = torch.ones_like(both[..., 0, 0])
    return split_r_hat(Trace(both[..., 0], both[..., 1:], both, alike, alike), alike[0, :1])


def _next_beta(walk: Walk, log_likelihood: Tensor, behind: bool) -> float:
    """The highest that keeps enough of the ESS. It waits for chains that are `behind`, while it can."""
    left = _MOST_ROUNDS - _LAST_ROUNDS - walk.rounds
    least = max(walk.beta, 1e-300) ** (1 - 1 / max(left, 1) if left < _MOST_ROUNDS // 4 else 1)
    if behind or left <= 1:
        return least
    enough = _STAGE_ESS * len(log_likelihood)
    return largest_with(lambda beta: ess((beta - walk.beta) * log_likelihood) > enough, least)
