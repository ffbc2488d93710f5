"""Which coordinates depend on which, read from finite differences of the gradient."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import torch

from .._runtime.run import Run
from .._thresholds import (
    FEW_HUBS,
    HUB_DEGREE,
    HUB_EFFECT,
    LARGEST_CORE,
    MOST_HUBS,
    MOST_PARENTS,
    MOST_SHARED,
    NEARLY_GAUSSIAN,
    WEAK_LINK,
)

Tensor = torch.Tensor

_VALUES_AT_ONCE = 1 << 21
_LINKS_KEPT = MOST_SHARED + 2 * MOST_PARENTS  # for each coordinate
_CANDIDATES, _POINTS = 256, 2  # for hubs
_NUDGE = 0.3  # in widths


@dataclass(frozen=True)
class Structure:
    """An order of the coordinates in which each has few parents, as in a sparse Cholesky factor."""

    hubs: list[int]  # they set the curvature of many others
    shared: list[int]  # nearly all others depend on them too, but in their means alone
    core: list[int]  # too entangled to take apart
    levels: list[dict[int, list[int]]]  # parents by child. They all lie in earlier parts

    effect: float  # of the first hub on the curvatures

    @property
    def sparse(self) -> bool:
        """Whether most coordinates have few parents."""
        return sum(map(len, self.levels)) > len(self.hubs) + len(self.shared) + len(self.core)

    @property
    def order(self) -> list[int]:
        return [*self.hubs, *self.shared, *self.core, *itertools.chain(*self.levels)]


def conditional_widths(run: Run, point: Tensor, width: Tensor) -> Tensor:
    """From a rough guess, scales in which each row of the Hessian has norm 1 (Ruiz 2001)."""
    base = run.value_and_grad(point[None])[1]
    for _ in range(4):
        nudged = point + _NUDGE * width * run.random.normal(8, run.dim).sign()
        change = (run.value_and_grad(nudged)[1] - base).abs().median(0).values * width / _NUDGE
        width = width * torch.where(change > 0, change.rsqrt().clamp(0.1, 3), 1)
    return width


def find_structure(run: Run, x: Tensor, width: Tensor, settled: bool) -> Structure:
    """From points where the mass is. If they are `settled`, their correlations count too."""
    views = [(x[0], width)]
    if run.dim <= LARGEST_CORE:  # down a funnel's neck, some links are too weak to see
        views.append((usual := x[len(x) // 2], conditional_widths(run, usual, width)))
    degree, links, bend = _links(run, *map(torch.stack, zip(*views, strict=True)))
    hubs, effect = _hubs(run, x, width, degree, settled and len(x) > 2 * run.dim)
    busy = (degree >= max(HUB_DEGREE, run.dim / 4)).nonzero()[:, 0].tolist()
    shared = [node for node in busy if node not in hubs]
    if len(shared) > min(MOST_SHARED, max(2 * MOST_PARENTS, run.dim / 16)):  # too many to repay
        if run.dim <= LARGEST_CORE:
            return Structure(hubs, [], [n for n in range(run.dim) if n not in hubs], [], effect)
        shared = []
    if hubs and len(hubs) + len(shared) <= FEW_HUBS:
        hubs, shared = hubs + shared, []
    apart = {*hubs, *shared}
    graph: dict[int, set[int]] = {node: set() for node in range(run.dim) if node not in apart}
    for node, neighbours in graph.items():
        for other in links[node]:
            if other in graph:
                neighbours.add(other)
                graph[other].add(node)
    levels = _eliminate(graph, bend)
    return Structure(hubs, shared, sorted(graph), levels[::-1], effect)


def _links(run: Run, points: Tensor, widths: Tensor) -> tuple[Tensor, list[list[int]], list[float]]:
    """Each coordinate's degree, its strongest neighbours, and how far from Gaussian it is."""
    base = run.value_and_grad(points)[1][:, None]
    points, widths = points.to(base)[:, None], widths.to(base)
    degrees, links, bends = [], [], []
    for nodes in torch.arange(run.dim, device=run.device).split(_VALUES_AT_ONCE // run.dim + 1):
        rows = torch.arange(len(nodes), device=run.device)
        x = points.repeat(2, 1, len(nodes), 1)
        x[:, :, rows, nodes] += torch.stack([widths[:, nodes], -widths[:, nodes]])
        changes = run.value_and_grad(x.flatten(0, 2))[1].view(x.shape)
        changes = changes.sub_(base).mul_(widths[:, None]).nan_to_num_(0, 0, 0).abs_()
        up, down = changes[:, 0, rows, nodes]
        bends += ((up - down).abs() / (up + down)).nan_to_num(1).tolist()
        strength = changes.amax((0, 1))
        strength[rows, nodes] = 0
        degrees.append(degree := (strength > WEAK_LINK).sum(1))
        strongest = strength.topk(min(int(degree.max()), _LINKS_KEPT)).indices
        links += [row[:n] for row, n in zip(strongest.tolist(), degree.tolist(), strict=True)]
    return torch.cat(degrees), links, bends


def _hubs(
    run: Run, x: Tensor, width: Tensor, degree: Tensor, correlated: bool
) -> tuple[list[int], float]:
    """The coordinates whose usual moves most change the curvature in the others."""
    nodes = degree.topk(min(run.dim, _CANDIDATES)).indices
    nodes = nodes[degree[nodes] >= min(HUB_DEGREE, max(1, run.dim - 1))]
    if not len(nodes):
        return [], 0.0
    offsets = x - x.median(0).values
    spread = torch.maximum(width, 1.5 * offsets.abs().median(0).values)
    own = torch.nn.functional.one_hot(nodes, run.dim).to(x)
    moves, effect = own * spread, run.zeros(len(nodes))
    if correlated:  # the others follow, so that the move stays on the ridge
        offsets = offsets.clamp(-4 * spread, 4 * spread)
        moves = offsets[:, nodes].T @ offsets / (len(x) * spread[nodes, None])
    for point in x[: _POINTS * (4 if correlated else 1)]:
        nudge = _NUDGE * width * run.random.normal(run.dim).sign() * (1 - own)
        four = point + torch.stack([0 * moves, nudge, moves, moves + nudge])
        slopes = run.value_and_grad(four.flatten(0, 1))[1].view(four.shape).double()
        before, after = (slopes[1::2] - slopes[::2]) * width * (1 - own) / _NUDGE
        change = (after - before) / (after.abs() + before.abs()).clamp(min=1)
        effect += change.nan_to_num(0, 0, 0).square().sum(1) / (4 if correlated else 1)
    effect, best = effect.topk(min(MOST_HUBS, len(nodes)))
    return nodes[best[effect > HUB_EFFECT]].tolist(), float(effect[0])


def _eliminate(graph: dict[int, set[int]], bend: list[float]) -> list[dict[int, list[int]]]:
    """Multiple minimum degree (Liu 1985), which takes a chain apart in log2(d) rounds.

    Of two neighbours, the more Gaussian goes first, and so becomes the child.
    """
    levels: list[dict[int, list[int]]] = []
    while True:
        level: dict[int, list[int]] = {}
        touched: set[int] = set()
        ready = [node for node, neighbours in graph.items() if len(neighbours) <= MOST_PARENTS]
        for node in sorted(
            ready, key=lambda n: (max(2, len(graph[n])), bend[n] > NEARLY_GAUSSIAN, n)
        ):
            if node not in touched:
                level[node] = sorted(graph[node])
                touched |= graph[node]
        if not level or len(levels) > 2 * len(bend).bit_length():
            return levels
        for node, parents in level.items():
            del graph[node]
            for parent in parents:
                graph[parent] |= set(parents)
                graph[parent] -= {node, parent}
        levels.append(dict(sorted(level.items())))
