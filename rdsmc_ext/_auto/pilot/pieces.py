"""A piece is a part of the target that is solved by itself: one mode, or a family of alike ones.

It has its own metric, step, trajectory length and perhaps map. It can also say which chains it explains.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from ..._references.interface import Reference
from ..._references.transported import through
from ..._target.transport import Transport
from ..._thresholds import (
    NEARLY_GAUSSIAN,
    ROUGHLY_GAUSSIAN,
    SETTLED_R_HAT,
    UNEXPLAINED,
    VALLEY_DEPTH,
    equilibrium_rise,
)
from ..chains.explorers import Chains, explore, start_at
from ..findings import PilotRun
from ..fits.covering import covering
from ..fits.laplace import leads_to
from .families import MOVES, climb, finish_warm_up, start_warm_up
from .grouping import is_climbing
from .maps import FitMap, Map
from .modes import Modes

Tensor = torch.Tensor

_FRACTIONS = (0.02, 0.1, 0.23, 0.36, 0.5, 0.64, 0.77, 0.9)  # of the way from a chain to a draw
_TAIL = 0.05  # of a mode's mass, which a Cauchy around it is given
_FAR = 1e6  # in a map's coordinates
_MAPPED = 4.0  # in those coordinates, the range of a hyperparameter over which it was fitted
_DRAWS = 256  # of each mode, among which the nearest to a chain is sought


class _Cover(NamedTuple):
    """A fit to a piece's draws, and the range of what it gives at them."""

    fit: Reference
    most_ratio: float  # of the log density over the fit's
    least_log_prob: float

    @classmethod
    def of(cls, fit: Reference, x: Tensor, values: Tensor, margin: float) -> _Cover:
        log_prob = fit.log_prob(x)
        # A few draws may have strayed into another mode, and must not stretch the range over it.
        ratio = (values - log_prob).nan_to_num(-1e300).quantile(0.95)
        least = log_prob.nan_to_num(-1e300).quantile(0.05)
        return cls(fit, float(ratio) + margin, float(least) - margin)

    def tests(self, x: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Whether the fit accounts for each point's density, and whether it lies among the draws too."""
        log_prob = self.fit.log_prob(x)
        covered = values - log_prob <= self.most_ratio
        return covered, covered & (log_prob >= self.least_log_prob)


@dataclass(frozen=True, eq=False)
class Piece:
    run: PilotRun  # in the coordinates of `modes`
    modes: Modes
    plain: Modes  # as they were in the target's own coordinates, before any smooth map
    map: Map | None = None
    open_to_others: bool = False  # whether modes that are found later may join it
    finished: bool = False  # with its warm-up

    @classmethod
    def in_place(
        cls, run: PilotRun, modes: Modes, marginal: Map | None = None, open_to_others: bool = False
    ) -> Piece:
        return cls(run, modes, modes, marginal, open_to_others)

    @classmethod
    def through(cls, run: PilotRun, plain: Modes, found: Map) -> Piece | None:
        """Warms up again in a smooth map's coordinates. None if it leads nowhere with a density."""
        inner = run.through(found.transport)
        before = found.transport.inverse(plain.chains.x[found.covers(plain.chains.x)])
        y = torch.cat([found.near_origins(inner, 32), before])
        if not len(chains := start_at(inner, y, inner.zeros(1) + 2)):
            return None
        chains = explore(inner, explore(inner, chains, MOVES), MOVES)
        modes = finish_warm_up(inner, start_warm_up(inner, *climb(inner, chains)))
        # Chains may have left for modes that the map was not made for.
        return cls(inner, _setting_aside(inner, modes, found.serves(modes)), plain, found)

    @property
    def transport(self) -> Transport | None:
        """From the coordinates of `modes` to the target's."""
        return self.map.transport if self.map and self.map.smooth else None

    @property
    def unlisted(self) -> bool:
        """Whether it stands for more modes than it tells apart."""
        return self.modes.too_many_modes or bool(self.map and self.map.serves_all)

    @functools.cached_property
    def served(self) -> Tensor:
        """(K,): the modes that it answers for. Its chains may stray into others, which need other maps."""
        if self.map and self.map.smooth:
            return self.map.serves(self.modes)
        return torch.ones_like(self.modes.log_masses, dtype=torch.bool)

    @property
    def fit(self) -> Reference:
        """A density like the piece's, with a component for each mode that it tells apart."""
        if self.map and not self.map.smooth:
            return self.map.standard_normals()
        return through(self.transport, self.modes.gaussians)

    def draws(self) -> tuple[Tensor, Tensor]:
        """Some of its draws in the target's coordinates, and the share of its mass that each stands for."""
        y = self._draws[0]
        each = len(y) // len(self.modes)
        return self.to_target(y), self.modes.masses.repeat_interleave(each) / each

    def measured_log_masses(self) -> Tensor:
        """(K,): of its modes. Where chains have not settled, it is by draws of their Gaussian.

        Their own draws would overrate it beyond all use. One that cannot be measured is infinite.
        """
        modes = self.modes
        fits = modes.gaussians.weighted(modes.masses, False)
        label = torch.arange(len(modes), device=self.run.device)
        drawn = self.run.kernels.ais(fits.inner_proposal(label), chains=_DRAWS).log_mean
        found = modes.log_masses.where(modes.r_hats < SETTLED_R_HAT, drawn + fits.log_weights[:, 0])
        return found.where(found.isfinite(), math.inf)

    def with_modes(self, modes: Modes) -> Piece:
        return replace(self, modes=modes, plain=self.plain if self.transport else modes)

    def to_target(self, y: Tensor) -> Tensor:
        return y if self.transport is None else self.transport.forward(y)[0]

    def as_target_chains(self, run: PilotRun, chains: Chains) -> Chains:
        """Its own chains, in the target's coordinates."""
        if self.transport is None:
            return chains
        return start_at(run, self.to_target(chains.x), self.plain.widths.amin(0) / 4)

    def explained(self, run: PilotRun, chains: Chains, patient: bool) -> Tensor:
        """For each chain, the mode that it belongs to, or -1.

        A chain belongs if it looks like one of the draws. Or else no valley may lie between it and the
        nearest draw. One that has stopped climbing must then also be no higher than the fit
        predicts, or it would stand for mass that the draws have missed. If we can be
        `patient`, one that is still climbing belongs nowhere yet.
        """
        y, values = self._own_points(chains.x, chains.value)
        covered, belongs = self._cover.tests(y, values)
        if self._needs_lines:
            belongs = torch.zeros_like(belongs)
        if self._marginal_cover is not None:
            belongs |= self._marginal_cover.tests(y, values)[1]
        if self.modes.too_many_modes:
            return (belongs | covered).long() - 1
        mode = self.modes.gaussians.log_terms(y).nan_to_num(-math.inf).argmax(1)
        transient = covered | self._in_a_tail(y, values, mode)
        transient = transient & ~is_climbing(chains) if patient else transient | is_climbing(chains)
        at_rest = ~is_climbing(chains)
        doubtful = ~belongs & (transient | at_rest if self.transport else transient)
        if len(rows := doubtful.nonzero()[:, 0]):
            belongs[rows] = self._connected(run, chains[rows], y[rows], mode[rows], transient[rows])
        if self.map and self.transport and self.map.hyperparameters:
            belongs |= self._on_the_axis(run, chains, self.map.hyperparameters)
        return mode.where(belongs & self.served[mode], -1)

    def modes_at(self, x: Tensor, values: Tensor) -> Tensor:
        """For each point, the mode among whose draws it lies, or -1. The target is not called."""
        y, values = self._own_points(x, values)
        mode = self.modes.gaussians.log_terms(y).nan_to_num(-math.inf).argmax(1)
        return mode.where(self._cover.tests(y, values)[1] & self.served[mode], -1)

    def excess(self, x: Tensor, values: Tensor) -> Tensor:
        """How far these log densities lie above the most that its fit accounts for."""
        y, values = self._own_points(x, values)
        return values - self._cover.fit.log_prob(y) - self._cover.most_ratio

    @functools.cached_property
    def landmarks(self) -> tuple[Tensor, Tensor]:
        """A typical draw of each mode in the target's coordinates, and the log density there."""
        y, values = (part.unflatten(0, (len(self.modes), -1)) for part in self._draws)
        ratios = values - self._cover.fit.log_prob(y.flatten(0, 1)).view_as(values)
        usual = [(v - v.median(1, True).values).abs() for v in (values, ratios)]
        rows = (usual[0] + usual[1]).nan_to_num(math.inf).argmin(1)
        modes = torch.arange(len(y), device=y.device)
        y, values = y[modes, rows], values[modes, rows]
        if self.transport is None:
            return y, values
        x, log_det = self.transport.forward(y)
        return x, values - log_det

    def _in_a_tail(self, y: Tensor, values: Tensor, mode: Tensor) -> Tensor:
        """Whether the density is so low that even a whole shell at this radius would hold little mass.

        Chains come back from a heavy tail too slowly to be seen climbing.
        """
        gaussians = self.modes.gaussians
        half = (self.run.dim + 1) / 2
        squares = gaussians.squared_distances(y).gather(1, mode[:, None])[:, 0]
        log_peaks = (gaussians.log_constants - gaussians.log_weights)[mode, 0]
        log_cauchy = log_peaks + math.lgamma(half) + half * math.log(2) - math.log(2 * math.pi) / 2
        log_cauchy = log_cauchy - half * squares.log1p()
        return values < self.modes.log_masses[mode] + math.log(_TAIL) + log_cauchy

    def _own_points(self, x: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        if self.transport is None:
            return x, values
        y, log_det = self.transport.pull_back(x)
        # Where the map overflows, it accounts for no density.
        values = (values + log_det).nan_to_num(math.inf).where((y.abs() < _FAR).all(1), math.inf)
        return y.nan_to_num(_FAR).clamp(-_FAR, _FAR), values

    @functools.cached_property
    def _draws(self) -> tuple[Tensor, Tensor]:
        y = self.modes.x.flatten(1, 2)
        y = y[:, :: -(-y.shape[1] // _DRAWS)].flatten(0, 1)
        return y, self.run.values(y)

    @functools.cached_property
    def _cover(self) -> _Cover:
        y, values = self._draws
        if self.modes.too_many_modes:  # the metric is as narrow as one mode, and fits no other
            return _Cover.of(covering(y, y.new_ones(len(y))), y, values, UNEXPLAINED)
        fit = self.modes.gaussians.weighted(self.modes.masses, True)
        return _Cover.of(fit, y, values, UNEXPLAINED)

    @functools.cached_property
    def _needs_lines(self) -> bool:
        """Whether a point that looks like a draw must pass the valley test too.

        Another mode could hide within a poor fit. But the test tells nothing where the piece's own
        draws often fail it.
        """
        if self.modes.too_many_modes or self.modes.divergences.max() < NEARLY_GAUSSIAN:
            return False
        own, others = self._draws[0].unflatten(0, (len(self.modes), -1)).chunk(2, 1)
        mode = torch.arange(len(own), device=own.device).repeat_interleave(own.shape[1])
        own = own.flatten(0, 1)
        clear = _no_valley(self.run, own, self._nearest(own, mode, others))
        return bool(clear.double().mean() > 0.7)

    @functools.cached_property
    def _marginal_cover(self) -> _Cover | None:
        if self.map is None or self.map.smooth:
            return None
        x = self.map.draws(self.run)
        margin = UNEXPLAINED + math.sqrt(self.run.dim)
        return _Cover.of(self.map.standard_normals(), x, self.run.values(x), margin)

    def _connected(
        self, run: PilotRun, chains: Chains, y: Tensor, mode: Tensor, transient: Tensor
    ) -> Tensor:
        nearest = self._nearest(y, mode, self._draws[0].unflatten(0, (len(self.modes), -1)))
        clear = _no_valley(self.run, y, nearest) & (
            (y.abs() < _FAR).all(1) | (self.transport is None)
        )
        if self.transport is None:
            return clear
        # A chain may be held in a neck that the map opens. In the map's coordinates it then leaves.
        if len(rows := (clear & ~transient).nonzero()[:, 0]):
            clear[rows] = self._drawn_in(y[rows])
        if len(rows := (~clear & transient).nonzero()[:, 0]):
            clear[rows] = _no_valley(run, chains.x[rows], self.to_target(nearest[rows]))
        if self.map and self.map.top:
            beyond = y[:, : len(self.map.hyperparameters)].abs().amax(1) > _MAPPED
            doubtful = beyond & ~clear & run.findings.in_sight(chains.value)
            for row in doubtful.nonzero()[:, 0].tolist():
                clear[row] = leads_to(run, self.map.top, chains.x[row], chains.width[row])
        return clear

    def _on_the_axis(self, run: PilotRun, chains: Chains, hyperparameters: list[int]) -> Tensor:
        """Whether chains are so far down its neck that the dtype has only the point on the axis left.

        They cannot move, and seem to hold all the mass of that point's cell. The fit accounts for them
        once their hyperparameters are brought into the range of the draws.
        """
        usual, values = self._hyperparameters_and_values
        found = chains.value > values.max()
        if not found.any():
            return found
        x = chains.x[found]
        margin = equilibrium_rise(run.dim)
        beside = run.values(x * (1 + torch.finfo(run.density.dtype).eps))
        unresolved = beside < chains.value[found] - margin
        x[:, hyperparameters] = x[:, hyperparameters].clamp(usual.amin(0), usual.amax(0))
        pulled_in = run.values(x)
        in_the_neck = (pulled_in > values.median()) & (self.excess(x, pulled_in) < margin)
        return found.masked_scatter(found, unresolved & in_the_neck)

    @functools.cached_property
    def _hyperparameters_and_values(self) -> tuple[Tensor, Tensor]:
        """Of its draws, in the target's coordinates."""
        assert self.map is not None
        x, log_det = self.map.transport.forward(self._draws[0])
        return x[:, self.map.hyperparameters], self._draws[1] - log_det

    def _drawn_in(self, y: Tensor) -> Tensor:
        """Whether chains from these points end up among the draws."""
        inside = self.run.values(y).isfinite()
        chains = start_at(self.run, y[inside], self.run.zeros(1) + 2)
        if len(chains) != inside.sum() or not len(chains):
            return torch.zeros_like(inside)
        chains = explore(self.run, chains, 2 * MOVES)
        return inside.masked_scatter(inside, self._cover.tests(chains.x, chains.value)[0])

    def _nearest(self, y: Tensor, mode: Tensor, draws: Tensor) -> Tensor:
        """For each point, that of its mode's draws (K, n, d) which is nearest in that mode's metric."""
        nearest = torch.empty_like(y)
        for k in mode.unique().tolist():
            own, theirs = (
                self.modes.gaussians.whitened(points, slice(k, k + 1))[0]
                for points in (y[mode == k], draws[k])
            )
            nearest[mode == k] = draws[k][torch.cdist(own, theirs).argmin(1)]
        return nearest


def _no_valley(run: PilotRun, start: Tensor, end: Tensor) -> Tensor:
    """Whether the log density on each line stays above that at its lower end."""
    least = run.values(start).minimum(run.values(end))
    least = least - VALLEY_DEPTH - 1e-5 * least.abs()
    rows = least.isfinite().nonzero()[:, 0]
    # Each point rules some lines out, but a GPU takes them all in the time of one.
    at_once = len(rows) * len(_FRACTIONS) <= run.target.backend.at_once
    for fractions in start.new_tensor(_FRACTIONS).split(len(_FRACTIONS) if at_once else 1):
        if len(rows):
            way = start[rows].lerp(end[rows], fractions[:, None, None])
            rows = rows[(run.values(way.flatten(0, 1)).view(way.shape[:2]) >= least[rows]).all(0)]
    return torch.zeros_like(least, dtype=torch.bool).index_fill(0, rows, True)


def heaviest_piece(
    run: PilotRun, modes: Modes, fit_map: FitMap, others_known: bool, room: int
) -> tuple[Piece, Modes]:
    """Makes a piece of the heaviest of these modes, and of those that can share its launches.

    There is `room` for so many more pieces. It also returns all the modes, as far as they were warmed up.
    """
    # In a hierarchy, more warm-up without its map would be slow and in vain.
    found = None if modes.settled else fit_map(modes, others_known)
    if found and found.smooth and (piece := Piece.through(run, _heaviest(run, modes), found)):
        return piece, modes
    warm = finish_warm_up(run, modes)
    if warm.seem_light(run).all():
        return Piece.in_place(run, warm), warm
    if warm.x is not modes.x or modes.settled:
        found = fit_map(warm, others_known)
    return _piece_of(run, warm, found, room), warm


def _piece_of(run: PilotRun, modes: Modes, found: Map | None, room: int) -> Piece:
    # Where modes are many, those that are only roughly Gaussian gain more by sharing launches.
    gaussian = modes.divergences < (NEARLY_GAUSSIAN if len(modes) <= room else ROUGHLY_GAUSSIAN)
    if modes.too_many_modes or (found and found.serves_all):
        if found and found.smooth and (piece := Piece.through(run, modes, found)):
            return piece
        return Piece.in_place(run, modes, None if found and found.smooth else found)
    if (gaussian.all() and found is None) or (~gaussian).sum() > room:
        return Piece.in_place(run, modes, open_to_others=True)
    if found and found.smooth and (piece := Piece.through(run, _heaviest(run, modes), found)):
        return piece

    heaviest = torch.arange(len(modes), device=run.device) == modes.log_masses.argmax()
    # Modes that touch stay together, where their Gaussians keep them from each other.
    together = modes.clusters == modes.clusters[:, None]
    all_gaussian = (gaussian | ~together).all(1)
    kept = all_gaussian if all_gaussian[heaviest] else together[heaviest][0]
    if not kept.all():
        modes = finish_warm_up(run, modes.apart_from_the_rest(run, kept))
    marginal = found if found and not found.smooth and len(modes) == 1 else None
    alike = marginal is None and bool(all_gaussian[heaviest])
    return Piece.in_place(run, modes, marginal, open_to_others=alike)


def _heaviest(run: PilotRun, modes: Modes) -> Modes:
    return modes.only(run, torch.arange(len(modes), device=run.device) == modes.log_masses.argmax())


def _setting_aside(run: PilotRun, modes: Modes, kept: Tensor) -> Modes:
    if kept.all():
        return modes
    set_aside = modes.set_aside + modes.chains[:: modes.x.shape[1]]
    return finish_warm_up(run, replace(modes.apart_from_the_rest(run, kept), set_aside=set_aside))


def among_the_draws(pieces: list[Piece], x: Tensor, values: Tensor) -> Tensor:
    """Whether each point, at which the log density has that value, looks like a draw of any piece."""
    return torch.stack([piece.modes_at(x, values) >= 0 for piece in pieces]).any(0)


def excess_over(pieces: list[Piece], x: Tensor, values: Tensor) -> Tensor:
    """How far these log densities lie above the most that any piece's fit accounts for."""
    excesses = torch.stack([piece.excess(x, values) for piece in pieces])
    return excesses.nan_to_num(math.inf, math.inf).amin(0)
