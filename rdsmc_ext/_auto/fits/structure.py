"""How the coordinates depend on each other: which are hyperparameters, and which are linked at all."""

from __future__ import annotations

import torch
from torch.nn.functional import one_hot

from ..._runtime.budget import gradient_budget
from ..._runtime.run import Run
from ..._thresholds import HYPERPARAMETER_EFFECT, MOST_HYPERPARAMETERS

Tensor = torch.Tensor

_NUDGE = 0.3  # in widths
_POINTS = 4
_WATCHED = 128  # coordinates, in which a possible hyperparameter's effect is measured
_FEWEST_WATCHED = 48
_SHARE = 0.02  # of the gradient budget, beyond which fewer are watched


def find_hyperparameters(run: Run, x: Tensor, width: Tensor) -> list[int]:
    """The coordinates that set the curvature in others, as a hierarchy's scales do.

    `x` is one mode's draws, with the most typical first. A scale hardly shows where it is large, so
    the search is made at several.
    """
    spread = (x - x[0]).abs().median(0).values
    points = x[:: -(-len(x) // _POINTS)]
    each = [_scale_effects(run, at, conditional_widths(run, at, width), spread) for at in points]
    effects, best = torch.stack(each).amax(0).topk(min(MOST_HYPERPARAMETERS, run.dim - 1))
    return best[effects > HYPERPARAMETER_EFFECT].tolist()


def trace_gradient(run: Run, point: Tensor, probes: Tensor) -> Tensor:
    """Half the gradient of the Hessian's trace, in the units in which these random signs have size 1.

    That is the mean second difference of the gradient along them (Hutchinson 1989).
    """
    steps = _NUDGE * probes
    points = point + torch.cat([steps, -steps, 0 * steps[:1]])
    gradients = run.kernels.value_and_grad(points)[1].double()
    return ((gradients[:-1].mean(0) - gradients[-1]) / _NUDGE**2).nan_to_num(0, 0, 0)


def _scale_effects(run: Run, point: Tensor, width: Tensor, spread: Tensor) -> Tensor:
    """(d,): the summed squared changes of the others' log curvatures, as each moves by two widths.

    The gradient of the Hessian's trace ranks all coordinates at once, and only the leading ones are moved.
    """
    bend = trace_gradient(run, point, width * run.random.normal(64, run.dim).sign()).abs()
    promise = bend * (spread.maximum(width) * width).sqrt()
    candidates = promise.topk(min(run.dim, 2 * MOST_HYPERPARAMETERS)).indices
    others = run.random.uniform(run.dim).index_fill(0, candidates, 2).argsort()[: -len(candidates)]
    affordable = int(_SHARE * gradient_budget(run) / (4 * _POINTS * len(candidates)))
    count = min(_WATCHED, (1 << 17) // run.dim, max(_FEWEST_WATCHED, affordable))
    watched = torch.cat([candidates, others])[: max(32, count)]
    nudges = _NUDGE * width * one_hot(watched, run.dim)
    moves = width * one_hot(candidates, run.dim)
    curvatures = []
    for centres in (point + torch.cat([moves, -moves])).split(max(1, (1 << 19) // nudges.numel())):
        x = centres[:, None, None] + torch.stack([nudges, -nudges])
        slopes = run.kernels.value_and_grad(x.flatten(0, 2))[1].view(x.shape)
        slopes = slopes.take_along_dim(watched.view(1, 1, -1, 1), 3)
        curvatures.append(slopes.diff(dim=1)[:, 0, :, 0])
    up, down = torch.cat(curvatures).double().abs().log().chunk(2)
    changes = (up - down).nan_to_num(0, 0, 0).square()
    own = changes.diagonal().clone()
    changes.fill_diagonal_(0)
    # A group's mean changes the curvature in the one or two scales above it, so those do not count.
    effects = changes.sort(1).values[:, : len(watched) - min(2, (run.dim - 1) // 3)].sum(1)
    # A scale with few children is wide and skewed. Data may hide it here and not further down.
    effects *= run.dim / len(watched) * (1 + 10 * own.clamp(max=4))
    # A child stays out, since the map could not follow its scale down a neck.
    sets = changes[:, : len(own)] > 0.03 * changes.amax(1, keepdim=True)
    # Where data pin a scale's products, it moves by many of its own widths, and so outranks them.
    reach = effects * (spread / width)[candidates].clamp(min=1).square()
    child = (sets & (effects[:, None] > HYPERPARAMETER_EFFECT) & (reach[:, None] > reach)).any(0)
    return run.zeros(run.dim).index_copy(0, candidates, effects * ~child)


def conditional_widths(run: Run, point: Tensor, width: Tensor) -> Tensor:
    """From a rough guess, scales in which each row of the Hessian has norm 1 (Ruiz 2001)."""
    base = run.kernels.value_and_grad(point[None])[1]
    for _ in range(4):
        nudged = point + _NUDGE * width * run.random.normal(8, run.dim).sign()
        change = (
            (run.kernels.value_and_grad(nudged)[1] - base).abs().median(0).values * width / _NUDGE
        )
        width = width * torch.where(change > 0, change.rsqrt().clamp(0.1, 3), 1)
    return width


def links(run: Run, point: Tensor, width: Tensor) -> Tensor:
    """(d,): the norm of each row of the Hessian off its diagonal, in units of these widths.

    Random halves of the coordinates move, and the gradients of the others answer. Coordinates of
    zero width are left out.
    """
    moved = run.random.uniform(32, run.dim) < 0.5
    nudges = _NUDGE * width * run.random.normal(32, run.dim).sign() * moved
    gradients = run.kernels.value_and_grad(torch.cat([point[None], point + nudges]))[1]
    change = (gradients[1:] - gradients[0]).nan_to_num(0, 0, 0) * width * ~moved
    return 2 * change.square().mean(0).sqrt() / _NUDGE
