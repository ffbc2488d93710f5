"""An incomplete Cholesky factorisation of a sparse precision matrix, in a few parallel levels.

Each level eliminates coordinates that have no strong link to each other (Saad 1996), which on a chain
is cyclic reduction. The pattern is chosen once, and then serves any matrix with those entries.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch

Tensor = torch.Tensor

_MOST_PARENTS = 12  # beside the shared coordinates
_MOST_LEVELS = 20
_WEAK = 0.02  # a partial correlation that is dropped
_SMALLEST_PIVOT = 1e-9  # of its diagonal entry


class _Level(NamedTuple):
    """Rows with fewer parents are padded with their first parent, and with the entry that is 0."""

    own: Tensor  # (n,)
    parents: Tensor  # (n, m)
    links: Tensor  # (n, m): the entries that join the two
    fill: Tensor  # (n, m, m): the entries among the parents, with those of one triangle void


class Factor(NamedTuple):
    """Given its parents, a coordinate has the mean `weights . parents` and the precision `pivots`."""

    weights: list[Tensor]
    pivots: Tensor  # (d,)


@dataclass(frozen=True)
class Elimination:
    """A matrix is a vector of entries: the diagonal, the given links, the fill, a 0 and a void one."""

    levels: list[_Level]  # in the order of elimination
    dim: int
    entries: int

    @classmethod
    def of(cls, pairs: Tensor, values: Tensor, shared: list[int], dim: int) -> Elimination:
        """For links (n, 2) with these values and a unit diagonal. `shared` coordinates go last."""
        graph = _Graph(pairs.tolist(), values.tolist(), shared, dim)
        levels: list[dict[int, list[int]]] = []
        while len(levels) < _MOST_LEVELS and (chosen := graph.independent_set()):
            levels.append({node: graph.eliminate(node) for node in chosen})
        graph.drop_all_but_shared_links()
        for chosen in (graph.independent_set(), *([node] for node in shared[:-1])):
            levels.append({node: graph.eliminate(node) for node in chosen})
        levels = [{node: parents for node, parents in level.items() if parents} for level in levels]
        zero = dim + len(graph.entries)
        tables = [graph.tables(level, zero, pairs) for level in levels if level]
        return cls(tables, dim, zero + 2)

    def factor(self, diagonal: Tensor, links: Tensor) -> Factor:
        """A direction of negative curvature is taken to have as much positive curvature."""
        entries = diagonal.new_zeros(self.entries)
        entries[: self.dim + len(links)] = torch.cat([diagonal, links])

        def pivots(rows: Tensor | slice) -> Tensor:
            return entries[rows].abs().maximum(_SMALLEST_PIVOT * diagonal[rows])

        weights = []
        for level in self.levels:
            row = entries[level.links]
            weights.append(-row / pivots(level.own)[:, None])
            update = weights[-1][:, :, None] * row[:, None]
            entries.index_add_(0, level.fill.flatten(), update.flatten())
        return Factor(weights, pivots(slice(self.dim)))

    def solve(self, factor: Factor, right: Tensor) -> Tensor:
        x = right.clone()
        steps = list(zip(self.levels, factor.weights, strict=True))
        for level, weights in steps:
            x.index_add_(0, level.parents.flatten(), (weights * x[level.own, None]).flatten())
        x /= factor.pivots
        for level, weights in reversed(steps):
            x[level.own] += (weights * x[level.parents]).sum(1)
        return x


class _Graph:
    """The matrix that is left, while the pattern is being chosen."""

    def __init__(
        self, pairs: list[list[int]], values: list[float], shared: list[int], dim: int
    ) -> None:
        self.entries = {(min(pair), max(pair)): dim + k for k, pair in enumerate(pairs)}
        self._dim = dim
        self._parents: dict[int, list[int]] = {}  # of the last independent set
        self._shared = set(shared)
        self._diagonal = [1.0] * dim
        self._links: dict[int, dict[int, float]] = {node: {} for node in range(dim)}
        for (one, other), value in zip(pairs, values, strict=True):
            self._links[one][other] = self._links[other][one] = value

    def _strong(self, node: int) -> list[int]:
        """Its neighbours that count, from the strongest down. The shared ones are left out."""
        strengths = {
            other: value**2 / max(abs(self._diagonal[node] * self._diagonal[other]), 1e-300)
            for other, value in self._links[node].items()
            if other not in self._shared
        }
        ranked = sorted(strengths, key=strengths.__getitem__, reverse=True)
        return [other for other in ranked[:_MOST_PARENTS] if strengths[other] > _WEAK**2]

    def independent_set(self) -> list[int]:
        """Those with few neighbours are taken first, since they make the least fill."""
        strong = {node: self._strong(node) for node in self._links if node not in self._shared}
        chosen: dict[int, None] = {}
        barred: set[int] = set()
        for node in sorted(strong, key=lambda node: len(strong[node])):
            if node not in barred and not any(other in chosen for other in strong[node]):
                chosen[node] = None
                barred.update(strong[node])
        for node in chosen:  # so that none becomes another's parent
            self._unlink(node, [other for other in self._links[node] if other in chosen])
        self._parents = {node: strong[node] for node in chosen}
        return list(chosen)

    def drop_all_but_shared_links(self) -> None:
        for node in self._links.keys() - self._shared:
            self._unlink(node, self._links[node].keys() - self._shared)

    def _unlink(self, node: int, others: Iterable[int]) -> None:
        for other in list(others):
            del self._links[node][other], self._links[other][node]

    def eliminate(self, node: int) -> list[int]:
        """Returns its parents."""
        row = dict(self._links[node])
        parents = [*self._parents.get(node, ()), *(other for other in row if other in self._shared)]
        self._unlink(node, row)
        del self._links[node]
        pivot = max(abs(self._diagonal[node]), _SMALLEST_PIVOT)
        for parent in parents:
            self._diagonal[parent] -= row[parent] ** 2 / pivot
        for one, other in itertools.combinations(sorted(parents), 2):
            value = self._links[one].get(other, 0) - row[one] * row[other] / pivot
            self._links[one][other] = self._links[other][one] = value
            self.entries.setdefault((one, other), self._dim + len(self.entries))
        return parents

    def tables(self, level: dict[int, list[int]], zero: int, like: Tensor) -> _Level:
        width = max(map(len, level.values()))
        void = zero + 1
        parents, links, fill = [], [], []
        for node, own in level.items():
            padding = width - len(own)
            parents.append(own + [own[0]] * padding)
            links.append([self.entries[min(node, k), max(node, k)] for k in own] + [zero] * padding)
            rows = [[j if j == k else self.entries.get((j, k), void) for k in own] for j in own]
            fill.append([row + [void] * padding for row in rows] + [[void] * width] * padding)
        return _Level(*map(like.new_tensor, (list(level), parents, links, fill)))
