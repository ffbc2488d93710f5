"""Fits a triangular map by natural-gradient descent on the reverse KL divergence.

In the map's own coordinates, the gradient of log(target / reference) vanishes at a perfect fit, so
the steps lose their noise as they converge (Roeder, Wu and Duvenaud 2017). The Fisher matrix of a
triangular map is block diagonal, so each step is one small regression for each coordinate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch

from ..._runtime.run import Run
from ..._thresholds import LARGEST_CORE
from ..structure import Structure
from ..transported import seen_through
from .model import Block, Regressors, Triangular

Tensor = torch.Tensor

_RATE = 0.8
_OUTLIER = 3.0  # residuals are clipped at this many times their usual size
_LONGEST_MOVE, _LONGEST_STRETCH = 10.0, 1.0  # in one step: in conditional scales, and in log scale
_WIDEST = 6.0  # half the draws have their hubs up to so many deviations out, to fit the tails
_HUB_GROWTH, _GROWTH = 1.7, 30.0  # of a width in one step. Features do not extrapolate far
_FAINT, _RIDGE, _FIRM = 0.1, 1.0, 10.0  # in draws, on the nonlinear weights
_DRIFT = 0.4  # of the hubs' centre or log spread, at which the features are standardised anew
_MOST_STEPS, _PATIENCE, _AVERAGED = 120, 6, 5
_SETTLED = 0.02  # a variance of log weights that leaves nothing to gain
_SETBACK = 5.0  # nats lost, at which a step is taken back
_VALUES_AT_ONCE = 1 << 20
_SINGLE_FROM = 256  # coordinates in a dense block


def fit_triangular(
    run: Run,
    structure: Structure,
    point: Tensor,
    width: Tensor,
    allowance: float,
    until: Callable[[Triangular], bool] = lambda _: False,
) -> Triangular:
    """From a point where the mass is and its conditional scales, within about `allowance` calls."""
    fit = _independent(structure, point, width)
    count = _count(fit)
    steps = int(min(_MOST_STEPS, max(_AVERAGED, allowance / count - _AVERAGED)))
    best, record, rate, stale, averaged = fit, -math.inf, _RATE, 0, 0
    for step in range(steps + _AVERAGED):
        run.progress.show(step + 1)
        # The last steps average the iterates (Polyak and Juditsky 1992).
        averaged += bool(averaged or stale >= _PATIENCE or step >= steps)
        stepped, log_weights = _step(run, fit, count, min(rate, 1 / (1 + averaged)))
        score = float(log_weights.quantile(0.5, interpolation="lower"))
        if float(log_weights.var()) < _SETTLED or until(fit):
            return fit
        stale = 0 if score > record + 0.05 else stale + 1
        if score < record - _SETBACK:
            stepped, rate = best, rate / 2
        elif score > record - 1:
            best, record = fit, max(record, score)
        if averaged > _AVERAGED:
            break
        fit = stepped
    return best


def _independent(structure: Structure, point: Tensor, width: Tensor) -> Triangular:
    order = torch.tensor(structure.order, device=point.device)
    place = {node: i for i, node in enumerate(structure.order)}
    hubs, core = len(structure.hubs), structure.shared + structure.core
    fit = Triangular(order, hubs, point[order], width[order], [])
    parts: list[tuple[dict[int, list[int]], int]] = [
        ({node: [] for node in structure.hubs}, 0),
        ({node: [] for node in core}, hubs),
    ]
    parts += [(level, hubs + len(structure.shared)) for level in structure.levels]
    for number, (level, leading) in enumerate(parts):
        if not level:
            continue
        most = max(map(len, level.values()))
        rows = [[place[p] for p in own] + [-1] * (most - len(own)) for own in level.values()]
        parents = order.new_tensor(rows).reshape(len(level), most)
        mixed = number < 2 and len(level) <= LARGEST_CORE
        mixing = torch.eye(len(level), dtype=point.dtype, device=point.device) if mixed else None
        curved, zero = len(structure.levels) <= 2, point.new_zeros(())  # deeper, it would compound
        present = (parents >= 0).to(point)
        block = Block(
            parents.clamp(min=0), present, leading, curved, zero, zero, zero, mixing, zero
        )
        shift, offset, log_scale = (
            point.new_zeros(len(level), features.matrix(slice(1), 1).shape[2])
            for features in fit.features(block, fit.centre[None])
        )
        shift[:, 0], log_scale[:, 0] = point[list(level)], width[list(level)].log()
        fit.blocks.append(replace(block, shift=shift, offset=offset, log_scale=log_scale))
    return fit


def extended(run: Run, fit: Triangular, reach: Tensor) -> Triangular:
    """Fitted further, out to these (2, H) ends of the hubs' own coordinates, which stay as they are."""
    for step in range(2 * _AVERAGED):
        ends = reach.clamp(-_WIDEST * 1.25**step, _WIDEST * 1.25**step)
        fit = _step(run, fit, _count(fit), _RATE / max(1, step - _AVERAGED), ends)[0]
    return fit


def _count(fit: Triangular) -> int:
    """Draws for one step: a few for each weight of a regression."""
    dense = max((len(b.mixing) for b in fit.blocks if b.mixing is not None), default=0)
    weights = max(block.shift.shape[1] + block.offset.shape[1] for block in fit.blocks)
    return 2 * max(64, 4 * weights, dense + 32, 2 * dense * bool(fit.hubs))


def _step(
    run: Run, fit: Triangular, count: int, rate: float, reach: Tensor | None = None
) -> tuple[Triangular, Tensor]:
    """The next map, and this one's log weights."""
    y, usual = run.random.normal(count, run.dim), count // 2 if fit.hubs else count
    wide = (y[usual:, : fit.hubs] * 0.6 / max(1, fit.hubs) ** 0.25).tanh()
    y[usual:, : fit.hubs] = wide * (
        _WIDEST if reach is None else reach[1].where(wide > 0, -reach[0])
    )
    value, gradient = seen_through(run, fit, y)
    log_weights = (value + y.square().sum(1) / 2)[:usual]
    live = value.isfinite() & gradient.sum(1).isfinite()
    if (usual := int(live[:usual].sum())) < len(log_weights) // 2:  # it reaches over a boundary
        return _narrowed(fit), log_weights
    y, gradient = y[live], gradient[live]
    x = fit.forward(y)[0][:, fit.order]
    centre = x[:usual].median(0).values
    spread = 1.5 * (x[:usual] - centre).abs().median(0).values
    if reach is not None:  # the knots then spread over all of it
        low, high = x[:, : fit.hubs].aminmax(dim=0)
        centre[: fit.hubs], spread[: fit.hubs] = (high + low) / 2, (high - low) / (2 * _WIDEST - 2)
    drift = torch.maximum(((centre - fit.centre) / spread).abs(), (spread / fit.spread).log().abs())
    if (fit.hubs and drift[: fit.hubs].max() > _DRIFT) or drift.max() > 4 * _DRIFT:
        new, trust = replace(fit, centre=centre, spread=spread), _trust(gradient + y, usual)
        fit = replace(new, blocks=[_restated(fit, new, block, x, trust) for block in fit.blocks])
    blocks = []
    for block, z, slope in zip(fit.blocks, fit.split(y), fit.split(gradient), strict=True):
        features = fit.features(block, x)
        if reach is not None and not block.leading:
            blocks.append(block)
        elif block.mixing is None:
            blocks.append(_separate_steps(block, features, z, slope + z, rate))
        else:
            growth = _HUB_GROWTH if fit.hubs and not block.leading else _GROWTH
            blocks.append(_joint_step(block, features, z, slope, usual, rate, growth))
    return replace(fit, blocks=blocks), log_weights


def _narrowed(fit: Triangular) -> Triangular:
    blocks = [replace(block, log_scale=block.log_scale.clone()) for block in fit.blocks]
    for block in blocks:
        block.log_scale[:, 0] -= math.log(2)
    return replace(fit, blocks=blocks)


def _clipped(residual: Tensor) -> Tensor:
    most = _OUTLIER * residual.abs().mean(0).clamp(min=1)
    most = _OUTLIER * residual.abs().clamp(max=most).mean(0).clamp(min=1)
    return residual.clamp(-most, most)


def _trust(residual: Tensor, usual: int) -> Tensor:
    """(B, 1): a weight for each draw, which is small where the map is far off."""
    size = (residual - residual[:usual].median(0).values).square().mean(1, keepdim=True).sqrt()
    return (_OUTLIER * size[:usual].median().clamp(min=0.3) / size).nan_to_num(0).clamp(max=1)


def _chunks(block: Block, rows: int) -> Iterator[tuple[slice, int]]:
    size = len(block.parents)
    chunk = max(1, _VALUES_AT_ONCE // (rows * (block.shift.shape[1] + 2 * block.offset.shape[1])))
    return (
        (slice(begin, begin + chunk), min(chunk, size - begin)) for begin in range(0, size, chunk)
    )


def _separate_steps(
    block: Block, features: Regressors, z: Tensor, residual: Tensor, rate: float
) -> Block:
    """To first order, a residual is the error of the mean, plus 2 z times that of the log scale."""
    _, offset, log_scale = Triangular.conditional(block, features)
    trust = (_clipped(residual) / residual).nan_to_num(1)
    factors = ((-log_scale).exp() * trust, trust, (2 * z + offset) * trust)
    sizes = [weights.shape[1] for weights in (block.shift, block.offset, block.log_scale)]
    residual, steps = residual * trust, []
    for nodes, count in _chunks(block, len(z)):
        parts = zip(features, factors, strict=True)
        design = torch.cat(
            [f.matrix(nodes, count) * by[:, nodes].T[..., None] for f, by in parts], 2
        )
        steps.append(_least_squares(design, residual[:, nodes].T[..., None], sizes[0])[..., 0])
    step = torch.cat(steps)
    shift, move, stretch = (f.times(w) for f, w in zip(features, step.split(sizes, 1), strict=True))
    move = shift * factors[0] + (move + stretch * offset) * trust
    excess = torch.maximum(move.abs() / _LONGEST_MOVE, stretch.abs() / _LONGEST_STRETCH).amax(0)
    shift, move, stretch = (step * (1 / excess).clamp(max=rate).nan_to_num(0)[:, None]).split(
        sizes, 1
    )
    return replace(
        block,
        shift=block.shift + shift,
        offset=block.offset + move,
        log_scale=block.log_scale + stretch,
    )


def _joint_step(
    block: Block,
    features: Regressors,
    z: Tensor,
    slope: Tensor,
    usual: int,
    rate: float,
    growth: float,
) -> Block:
    """Regresses gradients on draws for the mean curvature, which is exact for a Gaussian."""
    assert block.mixing is not None
    size, trust = z.shape[1], _trust(slope + z, usual)
    if size > _SINGLE_FROM:  # these are whitened, so seven digits are enough
        z, slope, trust = z.float(), slope.clamp(-1e15, 1e15).float(), trust.float()
    own = trust[:usual]
    points, slopes = (
        own * (t[:usual] - (own**2).T @ t[:usual] / (own**2).sum()) for t in (z, slope)
    )
    curvature = -_least_squares(points[None], slopes[None], size)[0]
    noise = 2 * float((slopes + points @ curvature).norm()) / max(1, usual - size)
    values, axes = torch.linalg.eigh((curvature + curvature.T) / 2)
    stiffness = values.abs().clamp(min=max(min(noise, 1), growth**-2))
    # What the curvature leaves unexplained moves the mean, by Newton's step.
    residual = (slope @ axes + z @ axes * values) / stiffness
    residual = residual / (residual[:usual].median(0).values.abs() / growth).clamp(min=1)
    stretch = (axes * stiffness ** (-rate / 2) @ axes.T).double()
    residual, z, trust = (residual @ axes.T).double(), z.double(), trust.double()
    offset = Triangular.conditional(block, features)[1]
    smooth, weights, mixing = features[1].shared, block.log_scale, block.mixing @ stretch
    if not block.leading:  # one mean, from the usual draws
        share = trust[:usual] ** 3
        residual = share.T @ residual[:usual] / trust[:usual].square().sum()
        smooth, trust = smooth[:1], torch.ones_like(trust[:1])
    move = rate * residual @ block.mixing.T
    trusted = (smooth * trust)[None]
    if block.leading:
        inverse = torch.linalg.inv(block.mixing)
        fisher = (block.mixing @ block.mixing.T) * (inverse.T @ inverse)
        fisher.diagonal().add_(1)
        asked = torch.linalg.solve(fisher, ((residual @ inverse) * (z @ block.mixing.T)).T).T
        step = rate * _least_squares(trusted, _clipped(asked * trust**2)[None], 1, _FIRM)[0]
        step[0] -= (smooth[:usual] @ step).mean(0)  # the mixing has taken that part
        step = step / ((smooth @ step).abs().amax(0) / _LONGEST_STRETCH).clamp(min=1)
        weights, move = weights + step.T, (offset + move) * (-smooth @ step).exp() - offset
    moves = _least_squares(trusted, (move * trust**2)[None], 1 + block.leading, _FIRM)[0]
    return replace(
        block,
        offset=block.offset + moves.T,
        log_scale=weights,
        mixing=mixing,
        log_det=mixing.slogdet().logabsdet,
    )


def _restated(old: Triangular, new: Triangular, block: Block, x: Tensor, trust: Tensor) -> Block:
    """The block with nearly the same conditionals at x, in the new map's features."""
    shift, offset, log_scale = old.conditional(block, old.features(block, x))
    mean, shifts = shift + log_scale.exp() * offset, block.shift.shape[1]
    of_shift, of_offset, of_scale = new.features(block, x)
    scales, means = [], []
    for nodes, count in _chunks(block, len(x)):
        design, wanted = of_scale.matrix(nodes, count), log_scale[:, nodes].T[..., None]
        scales.append(
            _least_squares(design * trust, wanted * trust, 1 + min(new.hubs, block.leading), _FAINT)
        )
        precision = (-design @ scales[-1]).exp()
        design = torch.cat(
            [of_shift.matrix(nodes, count) * precision, of_offset.matrix(nodes, count)], 2
        )
        wanted = mean[:, nodes].T[..., None] * precision
        means.append(_least_squares(design * trust, wanted * trust, shifts, _FAINT))
    both, weights = torch.cat(means)[..., 0], torch.cat(scales)[..., 0]
    return replace(block, shift=both[:, :shifts], offset=both[:, shifts:], log_scale=weights)


def _least_squares(design: Tensor, wanted: Tensor, free: int, ridge: float = _RIDGE) -> Tensor:
    """With a ridge on all but the first `free` weights."""
    gram = design.mT @ design
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14).add_(1e-200)[:, free:] += ridge
    return torch.linalg.solve_ex(gram, design.mT @ wanted).result.nan_to_num(0, 0, 0)
