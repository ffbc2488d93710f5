"""Fits a triangular map for a hierarchy, from Laplace approximations given its hyperparameters.

Each hyperparameter is moved out in both directions until the marginal density has fallen away, as in INLA
(Rue, Martino and Chopin 2009). That reaches further down a neck than any chain. The other
coordinates are turned so that each neck lies along an axis, and their means and log scales are
then regressed on the hyperparameters.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar, cast

import torch
from torch.nn.functional import one_hot, pad

from ..._references.linear import Linear
from ..._references.mixture import Mixture
from ..._references.transported import Composed
from ..._references.triangular import Block, Triangular
from ..._runtime.budget import INSTRUCTIONS, gradient_cost
from ..._runtime.run import Run
from ..._thresholds import (
    ALWAYS_DENSE,
    HYPERPARAMETER_RANGE,
    LARGEST_DENSE_MAP,
    MOST_HYPERPARAMETERS,
    MOST_SHARED,
    VALLEY_DEPTH,
    WEAK_LINK,
)
from .sparse import SparseLaplace, fit_sparse
from .structure import conditional_widths, links, trace_gradient

Tensor = torch.Tensor

_SWEEPS = 3
_STEPS_EACH = 25  # of Newton's, that a hyperparameter's rays take
_MOST_BUDGETS = 1.5  # of instructions, for a dense fit
_MOST_TO_FIND_SCALES = 0.25  # likewise, for the fits that each show one more hidden scale
_NOT_CONCAVE = 3  # times dearer steps, since such a fit needs eigenvectors
_FLATTEST = 0.01  # a curvature, in the last frame
_MOST_STEPS = 12  # along one ray
_LONGEST_STEP = 1.2  # the change of any log scale in one of them
_PROBES = 32
_LARGEST_SHIFT = 2.0  # in sds, of a marginal from the joint mode. Annealing makes up for less
_NECK = 0.05
_IN_A_NECK = 0.4  # variances at a ray's end, over those at the centre


@dataclass(frozen=True)
class _Laplace:
    """The Gaussian mean + z frame + e width, for standard normal z and e, at fixed hyperparameters.

    The frame has a row for each coordinate of the dense core. The other coordinates are leaves,
    which are independent given the core, and only they have a width.
    """

    mean: Tensor
    frame: Tensor
    width: Tensor
    log_volume: Tensor
    log_mass: float = -math.inf

    @functools.cached_property
    def log_scales(self) -> Tensor:
        """Roughly each coordinate's log scale: marginal for the core, and conditional on the core
        for a leaf.
        """
        return self.frame.norm(dim=0, dtype=torch.float64).hypot(self.width).log()

    def newton(self, run: Run) -> _Laplace | None:
        return _newton(run, self)


Point = TypeVar("Point", bound="_Laplace | SparseLaplace")


class LaplaceMap(NamedTuple):
    transport: Composed
    depth: float  # the least factor on any scale over the hyperparameters' range. A neck's is small
    top: SparseLaplace | None = None  # if the map is sparse, the fit at the top of the marginal


def fit_laplace(
    run: Run, x: Tensor, width: Tensor, hyperparameters: list[int], spent: float = 0.0
) -> LaplaceMap | None:
    """Fits the map to one mode's draws, which have a typical one first, given the conditional
    widths there. Fits with fewer hyperparameters have `spent` so many budgets.
    """
    steps = (1.5 * (x - x[0]).abs().median(0).values).maximum(width)[hyperparameters].tolist()
    directions = [
        (hyperparameter, sign * steps[k])
        for k, hyperparameter in enumerate(hyperparameters)
        for sign in (-1, 1)
    ]
    width = width.index_fill(0, x.new_tensor(hyperparameters, dtype=torch.long), 0)
    core, adequate = _core(run, x[0], width, len(hyperparameters))
    if not adequate and (start := SparseLaplace.at(run, x[0], width)):
        return _sparse_map(run, start, directions, hyperparameters)
    if (top := _converged(run, _dense_start(run, x[0], width, core), _MOST_STEPS)) is None:
        return None
    room = len(hyperparameters) < min(MOST_HYPERPARAMETERS, run.dim - 1)
    if room and (missed := _hidden_scale(run, top)) is not None:
        spent += _NOT_CONCAVE * _MOST_STEPS * _budgets_for_a_step(run, len(core))
        if spent > _MOST_TO_FIND_SCALES:
            return None
        return fit_laplace(run, x, width, [*hyperparameters, missed], spent)
    if not (found := _explore(run, top, directions)):
        return None
    base, rays = found
    points = [base, *(point for ray in rays for point in ray)]
    if len(core) + len(hyperparameters) < run.dim:
        fit, depth = _regress_on_hyperparameters(run, points, hyperparameters, core, None)
        return LaplaceMap(Composed([fit]), depth)
    turn, linear = _neck_axes(run, base, [ray[-1] for ray in rays], core)
    fit, depth = _regress_on_hyperparameters(run, points, hyperparameters, core, turn)
    return LaplaceMap(Composed([fit, linear]), depth)


def _hidden_scale(run: Run, fit: _Laplace) -> int | None:
    """A coordinate that sets the others' joint spread, though it hardly changes any one curvature.

    The noise on a smooth series is one. Its marginal lies far from the joint mode, by the slope of
    the log volume.
    """
    frame = fit.frame.double()
    signs = run.random.normal(_PROBES, len(frame) + run.dim).sign()
    probes = signs[:, : len(frame)] @ frame + signs[:, len(frame) :] * fit.width
    slope = trace_gradient(run, fit.mean, probes)
    shifts = (frame @ slope @ frame + fit.width.square() * slope).abs() / fit.log_scales.exp()
    shift, coordinate = shifts.nan_to_num(0, 0, 0).max(0)
    return int(coordinate) if shift > _LARGEST_SHIFT else None


def _explore(
    run: Run, base: Point, directions: list[tuple[int, float]]
) -> tuple[Point, list[list[Point]]] | None:
    """From a converged fit, the top of the hyperparameters' marginal, and a ray in each direction."""
    for _ in range(_SWEEPS):  # of coordinate ascent
        before = base
        for hyperparameter, step in directions:
            top = max([base, *_ray(run, base, hyperparameter, step, 0)], key=lambda p: p.log_mass)
            base = top if top.log_mass > base.log_mass + 1 else base
        if base.log_mass < before.log_mass + 4:
            break
    rays = [_ray(run, base, *direction, HYPERPARAMETER_RANGE) for direction in directions]
    return (base, rays) if all(rays) else None


def _sparse_map(
    run: Run, start: SparseLaplace, directions: list[tuple[int, float]], hyperparameters: list[int]
) -> LaplaceMap | None:
    """The sparse map's inputs are independent given the hyperparameters, as leaves are."""
    top = _converged(run, start, _MOST_STEPS)
    if not (found := top and _explore(run, top, directions)):
        return None
    points = [found[0], *(point for ray in found[1] for point in ray)]
    sparse = fit_sparse(points, hyperparameters)
    inputs = sparse.inverse(torch.stack([point.mean for point in points]))
    leaves = [
        _Laplace(
            mean, run.zeros(0, run.dim), point.log_scales.exp() * (start.width > 0), run.zeros()
        )
        for mean, point in zip(inputs, points, strict=True)
    ]
    fit, depth = _regress_on_hyperparameters(run, leaves, hyperparameters, sparse.order[:0], None)
    return LaplaceMap(start.pattern.completed([fit, sparse]), depth, found[0])


def leads_to(run: Run, top: SparseLaplace, point: Tensor, width: Tensor) -> bool:
    """Whether the hyperparameters' marginal rises all the way from a point's basin to this top.

    Far down a neck, chains hardly move, and a map is only extrapolated. Newton's method still works.
    """
    free = top.pattern.free
    here = _converged(run, SparseLaplace(point, width * free, top.pattern), _MOST_STEPS)
    way = (top.mean - point) * ~free
    done = 0.0
    step = 1 / _MOST_STEPS
    for _ in range(2 * _MOST_STEPS):
        if here is None or done == 1:
            break
        further = min(1, done + step)
        new = _converged(run, replace(here, mean=here.mean + (further - done) * way), 3)
        if new is None or new.log_mass < here.log_mass - VALLEY_DEPTH:
            return False
        step *= min(1.4, _LONGEST_STEP / max(_change_of_scales(here, new), 1e-3))
        here = new
        done = further
    if here is None or done < 1 or abs(here.log_mass - top.log_mass) > VALLEY_DEPTH:
        return False
    return bool(((here.mean - top.mean) / top.log_scales.exp()).abs().max() < 1)


def _change_of_scales(old: Point, new: Point) -> float:
    return float((new.log_scales - old.log_scales).nan_to_num(0).abs().max())


def laplace_gaussian(run: Run, point: Tensor, width: Tensor) -> Mixture | None:
    """The Laplace approximation in all coordinates. In high dimension it costs far less than the
    draws for a dense covariance.
    """
    if run.density.gradient_free:
        return None
    everything = torch.arange(run.dim, device=run.device)
    start = _dense_start(run, point, conditional_widths(run, point, width), everything)
    fit = _converged(run, start, 3)
    if fit is None:
        return None
    try:
        frame = fit.frame.double()
        return Mixture.of(fit.mean[None], (frame.T @ frame)[None], point.new_ones(1))
    except torch.linalg.LinAlgError:
        return None


def _dense_start(run: Run, point: Tensor, width: Tensor, core: Tensor) -> _Laplace:
    frame = (one_hot(core, run.dim) * width).to(run.density.dtype)
    return _Laplace(point, frame, width.index_fill(0, core, 0), run.zeros())


def _converged(run: Run, fit: Point, steps: int) -> Point | None:
    for _ in range(steps):
        new = cast("Point | None", fit.newton(run))
        if new is None or abs(new.log_mass - fit.log_mass) < 1:
            return new
        fit = new
    return fit


def _core(run: Run, point: Tensor, width: Tensor, hyperparameters: int) -> tuple[Tensor, bool]:
    """The coordinates that get a dense covariance: all but the hyperparameters, or in a large model
    just the few that the rest depend on. It also says whether that leaves no link out.
    """
    free = width.nonzero()[:, 0]
    if len(free) <= ALWAYS_DENSE:
        return free, True
    strength = links(run, point, width)
    strongest = strength.topk(MOST_SHARED)
    shared = strongest.indices[strongest.values > 3 * strength.median() + WEAK_LINK]
    sparse = links(run, point, width.index_fill(0, shared, 0)).max() < WEAK_LINK
    work = _STEPS_EACH * hyperparameters * _budgets_for_a_step(run, len(free))
    if sparse or len(free) > LARGEST_DENSE_MAP or work > _MOST_BUDGETS:
        return shared, bool(sparse)
    return free, True


def _budgets_for_a_step(run: Run, core: int) -> float:
    """Of Newton's method, with so many coordinates in the dense core."""
    return (2 * core * gradient_cost(run) + 2 * core**3) / (INSTRUCTIONS * run.effort)


def _newton(run: Run, old: _Laplace) -> _Laplace | None:
    """A step toward the conditional mode. Central differences along the old frame give the curvature."""
    size = len(old.frame)
    leaf = old.width > 0
    dtype = run.density.dtype
    # The matrices are in the run's dtype, since the gradients are no more precise than that.
    mean = old.mean.to(dtype)
    old_width = old.width.to(dtype)
    steps = torch.cat([old.frame, old_width * run.random.normal(2, run.dim).sign().to(dtype)]) / 2
    gradients = run.kernels.value_and_grad(torch.cat([mean - steps, mean + steps, mean[None]]))[1]
    change = gradients[: len(steps)] - gradients[len(steps) : -1]
    stiffness = (change[size:].abs().mean(0) * old_width).where(leaf, 1)
    schur = (change[:size] @ old.frame.T).double()
    frame = old.frame
    if leaf.any():
        coupling = change[:size].double() * old.width
        schur -= coupling / stiffness @ coupling.T
        frame = frame - (coupling / stiffness * old.width).to(dtype)
    if not (schur := (schur + schur.T) / 2).isfinite().all():
        return None
    factor, failed = torch.linalg.cholesky_ex(schur)
    if failed:  # it is not concave, or some direction is still too flat to resolve
        values, vectors = torch.linalg.eigh(schur)
        least = _FLATTEST + 1e-9 * float(values.abs().max())
        factor = torch.linalg.cholesky(vectors * values.abs().clamp(min=least) @ vectors.T)
    frame = torch.linalg.solve_triangular(factor.to(dtype), frame, upper=False)
    log_volume = old.log_volume - factor.diagonal().log().sum() - stiffness.double().log().sum() / 2
    width = old.width / stiffness.sqrt()
    mean = old.mean
    gradient = gradients[-1]
    lengths = mean.new_tensor([0, 1, 0.5, 0.15])[:, None]
    for _ in range(2):  # with a line search
        trials = mean + lengths * (frame @ gradient @ frame + width.square() * gradient)
        values, slopes = run.kernels.value_and_grad(trials)
        best, row = values.max(0)
        mean = trials[row]
        gradient = slopes[row]
    log_mass = float(best + log_volume)
    return _Laplace(mean, frame, width, log_volume, log_mass) if math.isfinite(log_mass) else None


def _ray(run: Run, base: Point, hyperparameter: int, step: float, fall: float) -> list[Point]:
    """Steps a hyperparameter outward, until the marginal density has fallen so far below its top."""
    ray: list[Point] = []
    last = base
    top = base.log_mass
    for _ in range(_MOST_STEPS):
        mean = last.mean.clone()
        mean[hyperparameter] += step
        new = cast("Point | None", replace(last, mean=mean).newton(run))
        if new is None or new.log_mass < top - 3 * HYPERPARAMETER_RANGE:
            if ray or not fall:
                break
            step /= 3
            continue
        change = _change_of_scales(last, new)
        ray.append(last := new)
        top = max(top, new.log_mass)
        step = step * min(1.4, _LONGEST_STEP / max(change, 1e-3))
        if new.log_mass < top - fall:
            break
    return ray


def _neck_axes(
    run: Run, base: _Laplace, ends: list[_Laplace], core: Tensor
) -> tuple[Tensor, Linear]:
    """A matrix that takes offsets from the base's mean to new coordinates, and the map back.

    In the base's whitened space, each deep neck gets the very axes along which it shrinks. They
    need not be orthogonal to another neck's, and a metric later takes up their correlation.
    """
    whiten = torch.linalg.inv(base.frame[:, core].double())
    covariances = [(factor := end.frame[:, core].double() @ whiten).T @ factor for end in ends]
    narrowest = (min(covariances[k : k + 2], key=torch.trace) for k in range(0, len(ends), 2))
    spectra = sorted(map(torch.linalg.eigh, narrowest), key=lambda spectrum: float(spectrum[0][0]))
    axes = whiten[:, :0]
    blend = torch.zeros_like(whiten)
    for k, (values, vectors) in enumerate(spectra):
        both = torch.cat([axes, vectors[:, values < _IN_A_NECK]], 1)
        if values[0] < _NECK and both.shape[1] <= len(core):
            independent = torch.linalg.qr(both, "r").R.diagonal().abs().min() > 0.02
            axes = both if independent else axes
        blend += 0.7**k * (vectors * values.clamp(min=0.1).log()) @ vectors.T
    # The other axes nearly diagonalise what all the hyperparameters do.
    rest = torch.linalg.qr(axes, "complete").Q[:, axes.shape[1] :]
    axes = torch.cat([axes, rest @ torch.linalg.eigh(rest.T @ blend @ rest).eigenvectors], 1)
    turn = torch.eye(run.dim, dtype=whiten.dtype, device=run.device)
    centre = run.zeros(run.dim)
    turn[core[:, None], core] = whiten @ axes
    centre[core] = base.mean[core]
    return turn, Linear(centre, torch.linalg.inv(turn), turn, -turn.slogdet().logabsdet)


def _regress_on_hyperparameters(
    run: Run, points: list[_Laplace], hyperparameters: list[int], core: Tensor, turn: Tensor | None
) -> tuple[Triangular, float]:
    """Fits each turned coordinate as independent given the hyperparameters.

    With no `turn`, leaves follow the core.
    """
    base = points[0]
    count = len(hyperparameters)
    leaves = base.width.nonzero()[:, 0]
    order = torch.cat([core.new_tensor(hyperparameters), core, leaves])
    means = torch.stack([p.mean for p in points])
    widths = torch.stack([p.width for p in points])
    if turn is None:
        # A leaf follows the core as it does where it is narrowest, since a neck forgives no error.
        least, narrowest = widths[:, leaves].min(0)
        narrowest = narrowest.where(least < base.width[leaves] * math.sqrt(_NECK), 0)
        frames = torch.stack([p.frame for p in points]).double()
        slopes = torch.linalg.solve(frames[..., core], frames[..., leaves])
        slopes = slopes.take_along_dim(narrowest[None, None], 0)[0]

    def to_new_axes(rows: Tensor) -> Tensor:
        if turn is not None:
            return (rows @ turn.to(rows))[:, core].double()
        rows = rows.double()
        return torch.cat([rows[:, core], rows[:, leaves] - rows[:, core] @ slopes], 1)

    variances = torch.stack([to_new_axes(point.frame).square().sum(0) for point in points])
    scales = (variances + widths[:, order[count:]].square()).sqrt()
    centres = to_new_axes(means if turn is None else means - base.mean)
    shift = ((-6 * scales.log()).softmax(0) * centres).sum(0)  # the centre where it is narrowest

    low, high = means[:, hyperparameters].aminmax(dim=0)
    fit = Triangular(order, count, run.zeros(run.dim), run.zeros(run.dim) + 1, [])
    fit.centre[:count] = (high + low) / 2
    fit.spread[:count] = (high - low) / 7

    def add_block(leading: int, *tables: Tensor) -> None:
        """The shift, offset and log scale. Features that join two coordinates get no weight."""
        linear, smooth = fit.features(leading, means[:1, order])
        padded = [
            pad(weights, (0, features.shape[1] - weights.shape[1]))
            for weights, features in zip(tables, (linear, smooth, smooth), strict=True)
        ]
        if len(padded[0]):
            fit.blocks.append(Block(leading, *padded))

    add_block(
        0, base.mean[hyperparameters, None], run.zeros(count, 1), ((high - low) / 8).log()[:, None]
    )
    features = fit.features(count, means[:, order])[1]
    features = features[:, : features.shape[1] - math.comb(count, 2)]
    ridge = run.zeros(features.shape[1]) + 1e-3
    ridge[: 1 + count] = 1e-9
    solver = torch.linalg.solve(features.T @ features + ridge.diag(), features.T)
    tables = shift[:, None], (solver @ ((centres - shift) / scales)).T, (solver @ scales.log()).T
    add_block(count, *(table[: len(core)] for table in tables))
    if turn is None:
        linear = torch.cat([tables[0][len(core) :], run.zeros(len(leaves), count), slopes.T], 1)
        add_block(count + len(core), linear, *(table[len(core) :] for table in tables[1:]))
    return fit, float((scales / scales[0]).min())
