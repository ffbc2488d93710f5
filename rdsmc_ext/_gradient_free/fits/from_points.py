"""Fits a reference to weighted points without gradients."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch

from ..._references.interface import Reference
from ..._references.mixture import Mixture
from ..._references.transported import Composed, base_of, through
from ..._runtime.run import Run
from ..._target.transport import Transport
from ..._weights import lifted_from_underflow, normalised
from .additive import fit_additive
from .clusters import cluster, held_out, m_step, run_em
from .independent import fit_independent
from .marginal import fit_marginal_to_points, from_the_cube
from .periodic import fit_turn
from .polynomial import fit_polynomial
from .sizes import with_fitted_shares

Tensor = torch.Tensor

_EVENING = 0.7  # the power of its own mass by which a component's points are divided
_SUSPECTS = 48
_MOST_PEAKS = 4
_PEAKS_SHARE = 0.25
_LOG_RADII = (-3.6, -2.4, -1.2, 0.0, 1.2, 2.4, 3.8, 5.4, 7.5)  # over the root of the dimension
_FEW_COMPONENTS = 8  # more can make their own tails, and each size costs time
_GAIN = 0.02  # in nats for each held-out point, for one more map to be preferred


class _Layers(NamedTuple):
    parts: list[Transport]
    y: Tensor  # the points, pulled back through them
    log_det: Tensor

    def price(self, weights: Tensor) -> float:
        """What to take off the held-out points' mean log density in y."""
        weights = weights * held_out(self.y)
        return float(weights @ self.log_det / weights.sum()) + _GAIN * len(self.parts)

    def score(self, weights: Tensor, memberships: Tensor) -> float:
        return run_em(self.y, weights, memberships, 1)[1] - self.price(weights)


def fit_to_points(
    run: Run,
    x: Tensor,
    values: Tensor,
    log_weights: Tensor,
    earlier: Reference,
    most: int,
    final: bool,
) -> Reference:
    """Fits a mixture, through marginal and polynomial maps if they predict held-out points better.

    A mode that is light now may be heavy at a later temperature. So the points are reweighted to
    give each component of the `earlier` fit a nearly equal mass. Until the `final` temperature, the
    components also get nearly equal shares of the draws.
    """
    components = len(base_of(earlier).means)
    true = even = _truncate(normalised(log_weights), run.dim)
    before = x.new_ones(1, len(x))
    if components > 1:
        terms = lifted_from_underflow(earlier.log_terms(x), 1).view(len(x), components, -1)
        before = terms.logsumexp(2).softmax(1).nan_to_num(0).T
        own_mass = (before @ true).clamp(min=1e-4) @ before + 1e-300
        even = _truncate(true / own_mass**_EVENING, run.dim)
    rows, factors = _priority_sample(run, even, most)
    x = x[rows]
    values = values[rows]
    before = before[:, rows].contiguous()
    true, even = (w[rows] * factors / (w[rows] @ factors) for w in (true, even))

    periodic = run.density.coordinates.periodic
    last: list[Transport] = [fit_turn(x, true, list(periodic))] if periodic else []
    options = _candidate_maps(x, true, even, last, run.density.coordinates.standard_prior)
    # A mixture of many components hides what a map could do alone, so the best for each is tried.
    finalists = {
        min(range(len(options)), key=lambda i: -options[i].score(even, own))
        for own in (before[:1] * 0 + 1, before)[: min(2, components)]
    }
    fits = [(options[i], *cluster(run, options[i].y, even, before)) for i in sorted(finalists)]
    (parts, y, _), memberships, _ = max(fits, key=lambda fit: fit[2] - fit[0].price(even))
    masses, means, covariances = m_step(y, memberships * true)
    if not final:
        masses = masses ** (1 - _EVENING) / (masses ** (1 - _EVENING)).sum()
        peaks, spreads = _unfitted_peaks(run, Composed(parts), y, values, means, covariances)
        share = min(_PEAKS_SHARE / max(1, len(peaks)), 1 / len(masses), _PEAKS_SHARE / 2)
        means = torch.cat([means, peaks])
        covariances = torch.cat([covariances, spreads])
        masses = torch.cat([masses, masses.new_full((len(peaks),), share)])
    mixture = Mixture.of(means, covariances, masses).weighted(masses, True)
    mixture = _with_fitted_sizes(mixture, y, even)
    return through(Composed(parts) if parts else None, mixture)


def _candidate_maps(
    x: Tensor, weights: Tensor, even: Tensor, last: list[Transport], cube: bool
) -> list[_Layers]:
    """Stacks of maps that end with `last`, fitted to the points that are not held out.

    A polynomial map may work on the given coordinates, on marginal normal scores, on independent
    components, on the prior's unit cube, or on a flattened sheet. A marginal map may take up what it leaves.
    """
    seen = weights * ~held_out(x)
    alone = torch.ones_like(weights)[None]
    seen = seen / seen.sum()

    def add_layer(fit: Callable[..., Transport | None], stacks: list[_Layers]) -> list[_Layers]:
        found = []
        for layers in stacks:
            if (first := fit(layers.y, seen)) is not None:
                y, log_det = first.pull_back(layers.y)
                # A stray point that a map sends far off must not make a covariance singular.
                y = y.clamp(-1e3, 1e3)
                log_det = layers.log_det + log_det
                found.append(_Layers([first, *layers.parts], y, log_det))
        return [layers for layers in found if (layers.y.sum(1) + layers.log_det).isfinite().all()]

    plain = [_Layers(last, *Composed(last).pull_back(x))]
    turned = add_layer(fit_independent, plain)
    warped = add_layer(fit_marginal_to_points, plain)
    flat = (
        plain
        + warped
        + add_layer(from_the_cube, plain if cube else [])
        + add_layer(fit_additive, plain)
    )
    curved = add_layer(fit_polynomial, flat + turned)
    best = sorted(curved, key=lambda layers: layers.score(even, alone))[-1:]
    return flat + curved + add_layer(fit_marginal_to_points, turned + best)


def _with_fitted_sizes(mixture: Mixture, y: Tensor, weights: Tensor) -> Mixture:
    """Gives the mixture a ladder of sizes whose weights EM has fitted, if the tails are heavy
    enough to need it.
    """
    if len(mixture.means) > _FEW_COMPONENTS:
        return mixture
    dim = y.shape[1]
    masses = mixture.log_weights.logsumexp(1, keepdim=True)
    radii = (y.new_tensor(_LOG_RADII) / math.sqrt(dim)).exp()
    ladder = replace(mixture, radii=radii, log_weights=masses.expand(-1, len(radii)))
    ladder = with_fitted_shares(ladder, y, weights)
    return ladder if weights @ (ladder.log_prob(y) - mixture.log_prob(y)) > 3 * _GAIN else mixture


def _truncate(weights: Tensor, dim: int) -> Tensor:
    """Caps the largest weights, so that a lone point cannot take over a fit (Ionides 2008)."""
    ceiling = float(weights.topk(min(len(weights), 4 + dim)).values[-1])
    weights = weights.clamp(1e-100, max(ceiling, 1e-100))
    return weights / weights.sum()


def _priority_sample(run: Run, weights: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Picks so many rows by priority sampling, with factors for their weights (Duffield, Lund and
    Thorup 2007).
    """
    if len(weights) <= most:
        return torch.arange(len(weights), device=weights.device), torch.ones_like(weights)
    sizes = weights**0.7  # light points keep a better chance, since they shape the tails
    priorities, rows = (sizes / run.random.uniform(len(sizes))).topk(most)
    rows = rows[run.random.uniform(len(rows)).argsort()]
    return rows, (priorities[-1] / sizes[rows]).clamp(min=1)


def _unfitted_peaks(
    run: Run, transport: Transport, y: Tensor, values: Tensor, means: Tensor, covariances: Tensor
) -> tuple[Tensor, Tensor]:
    """New components, on high points from which the way to the nearest component leads downhill.

    That is the hill-valley test (Ursem 1999). It finds a mode long before its weight would.
    """
    if run.meter.left < 4 * _SUSPECTS or len(y) < 4 * _SUSPECTS:
        return means[:0], covariances[:0]

    def log_densities(means: Tensor, covariances: Tensor, y: Tensor) -> Tensor:
        even = Mixture.of(means, covariances, y.new_ones(len(means)))
        return even.log_terms(y) + math.log(len(means))

    log_density, nearest = log_densities(means, covariances, y).max(1)
    ranks = values.argsort().argsort() - log_density.argsort().argsort()
    rows = ranks.where(values > values.median(), -len(y)).topk(_SUSPECTS).indices
    on_the_way = transport.forward(y[rows].lerp(means[nearest[rows]], 0.3))[0]
    found = rows[:0]
    rows = rows[run.kernels.evaluate(on_the_way).value < values[rows]]
    narrower = covariances * 0.5 ** (2 / math.sqrt(run.dim))
    while len(rows) and len(found) < _MOST_PEAKS:  # each new component takes the points near it
        found = torch.cat([found, rows[:1]])
        new = rows[:1]
        rows = rows[1:]
        rows = rows[log_densities(y[new], narrower[nearest[new]], y)[rows, 0] < log_density[rows]]
    return y[found], narrower[nearest[found]]
