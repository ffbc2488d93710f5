"""Fits a reference to weighted points without gradients."""

from __future__ import annotations

import math

import torch

from .._runtime.run import Run
from .._target.transport import Transport
from .._weights import normalised
from .interface import Reference
from .mixture.clusters import clustered, m_step
from .mixture.model import Mixture
from .periodic import fit_turn
from .polynomial import fit_polynomial
from .transported import Composed, Transported, pull_back

Tensor = torch.Tensor

_EVENING = 0.7  # the power of its own mass by which a component's points are divided
_SUSPECTS, _MOST_PEAKS = 48, 4
_PEAKS_SHARE = 0.25


def fit_to_points(
    run: Run,
    x: Tensor,
    values: Tensor,
    log_weights: Tensor,
    earlier: Reference,
    most: int,
    final: bool,
) -> Reference:
    """A mixture, through a polynomial map if that predicts held-out points better.

    A mode that is light now may be heavy at a later temperature. So each component of the `earlier`
    fit gets a nearly even say, and until the `final` temperature a nearly even share of the draws.
    """
    shapes = len(getattr(earlier, "base", earlier).means)  # type: ignore[union-attr]
    true = even = _truncated(normalised(log_weights), run.dim)
    before = x.new_ones(1, len(x))
    if shapes > 1:
        terms = earlier.log_terms(x).view(len(x), shapes, -1)
        before = (
            terms.clamp(min=terms.amax((1, 2), True) - 80).logsumexp(2).softmax(1).nan_to_num(0).T
        )
        even = _truncated(
            true / ((before @ true).clamp(min=1e-4) @ before + 1e-300) ** _EVENING, run.dim
        )
    rows, factors = _thinned(run, even, most)
    x, values, before = x[rows], values[rows], before[:, rows].contiguous()
    true, even = (w[rows] * factors / (w[rows] @ factors) for w in (true, even))

    periodic = getattr(run.density.layout, "periodic", [])
    maps: list[Transport] = [fit_turn(x, true, periodic)] if periodic else []
    options, held = [maps], torch.arange(len(x), device=x.device) % 4 == 0
    if curve := fit_polynomial(Composed(maps).inverse(x), true * ~held / (true * ~held).sum()):
        options.append([curve, *maps])
    fits = []
    for parts in options:
        y, log_det = pull_back(Composed(parts), x)
        memberships, score = clustered(run, y, even, before)
        fits.append(
            (score - float(even[held] @ log_det[held] / even[held].sum()), parts, y, memberships)
        )
    _, parts, y, memberships = max(fits, key=lambda fit: fit[0])
    masses, means, covariances = m_step(y, memberships * true)
    if not final:
        masses = masses ** (1 - _EVENING) / (masses ** (1 - _EVENING)).sum()
        peaks, spreads = _unfitted_peaks(run, Composed(parts), y, values, means, covariances)
        share = min(_PEAKS_SHARE / max(1, len(peaks)), 1 / len(masses), _PEAKS_SHARE / 2)
        means, covariances = torch.cat([means, peaks]), torch.cat([covariances, spreads])
        masses = torch.cat([masses, masses.new_full((len(peaks),), share)])
    mixture = Mixture.of(means, covariances, masses).weighted(masses, True)
    return Transported(Composed(parts), mixture) if parts else mixture


def _truncated(weights: Tensor, dim: int) -> Tensor:
    """So that a lone point cannot take over a fit (Ionides 2008)."""
    ceiling = float(weights.topk(min(len(weights), 4 + dim)).values[-1])
    weights = weights.clamp(1e-100, max(ceiling, 1e-100))
    return weights / weights.sum()


def _thinned(run: Run, weights: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Rows in random order, and factors for their weights (Duffield, Lund and Thorup 2007)."""
    sizes = weights**0.7  # light points keep a better chance, since they shape the tails
    priorities, rows = (sizes / run.random.uniform(len(sizes))).topk(min(most, len(sizes)))
    rows = rows[run.random.uniform(len(rows)).argsort()]
    return rows, (priorities[-1] * (len(sizes) > most) / sizes[rows]).clamp(min=1)


def _unfitted_peaks(
    run: Run, transport: Transport, y: Tensor, values: Tensor, means: Tensor, covariances: Tensor
) -> tuple[Tensor, Tensor]:
    """New components, on high points from which the way to the nearest component leads downhill.

    That is the hill-valley test (Ursem 1999). It finds a mode long before its weight would.
    """
    if run.meter.left < 4 * _SUSPECTS or len(y) < 4 * _SUSPECTS:
        return means[:0], covariances[:0]

    def log_densities(means: Tensor, covariances: Tensor, y: Tensor) -> Tensor:
        return Mixture.of(means, covariances, y.new_ones(len(means))).log_terms(y) + math.log(
            len(means)
        )

    log_density, nearest = log_densities(means, covariances, y).max(1)
    ranks = values.argsort().argsort() - log_density.argsort().argsort()
    rows = ranks.where(values > values.median(), -len(y)).topk(_SUSPECTS).indices
    lower = (
        run.evaluate(transport.forward(y[rows].lerp(means[nearest[rows]], 0.3))[0])[0]
        < values[rows]
    )
    narrower, found = covariances * 0.5 ** (2 / math.sqrt(run.dim)), []  # type: ignore[var-annotated]
    for row in rows[lower].tolist():
        if not found or (
            len(found) < _MOST_PEAKS
            and log_densities(y[found], narrower[nearest[found]], y[row, None]).max()
            < log_density[row]
        ):
            found.append(row)
    return y[found], narrower[nearest[found]]
