"""Takes out of a scan all that is no part of its recurrence (loop fission).

What a step computes from its own inputs alone comes before the loop, and what nothing carries on
comes after it, both for all steps at once. A carry that only adds up terms becomes a sum. A loop that
then reads only data is run once, when the model is loaded.
"""

from __future__ import annotations

import collections
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._messages import optional
from .equations import alone, scan_groups

_FEWEST_STEPS = 16
_CONTROL = ("scan", "while", "cond")

Values = dict[Any, Any]  # by variable


def split_scan(equation: Any) -> Any:
    """A jaxpr that gives what this scan does with a shorter loop, or None if there is none."""
    closed = equation.params["jaxpr"]
    body = getattr(closed, "jaxpr", closed)
    if equation.params["length"] < _FEWEST_STEPS or body.effects or _has_control(body):
        return None
    parts = _Parts(equation)
    if not (parts.before or parts.after or parts.sums):
        return None
    jax = optional("jax", "jax")
    like = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    split = jax.make_jaxpr(parts.run)(*like)
    prune = optional("jax.interpreters.partial_eval", "jax").dce_jaxpr
    pruned = prune(split.jaxpr, [True] * len(split.jaxpr.outvars), instantiate=True)[0]
    return optional("jax.extend.core", "jax").ClosedJaxpr(pruned, split.consts)


def _has_control(jaxpr: Any) -> bool:
    """Under vmap, such a body would need a condition for each step."""
    inner = optional("jax.extend.core", "jax").subjaxprs(jaxpr)
    return any(e.primitive.name in _CONTROL for e in jaxpr.eqns) or any(map(_has_control, inner))


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not hasattr(atom, "val")]


def _read(values: Values, atom: Any) -> Any:
    return np.asarray(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]


def _evaluate(equations: Sequence[Any], values: Values) -> Values:
    values = dict(values)
    for equation in equations:
        results = alone(equation)(*(_read(values, atom) for atom in equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return values


def _reads(equations: Sequence[Any], results: Iterable[Any] = ()) -> list[Any]:
    atoms = [*(atom for equation in equations for atom in equation.invars), *results]
    return list(dict.fromkeys(_variables(atoms)))


class _Parts:
    """A scan's equations, sorted by when they can run."""

    def __init__(self, equation: Any) -> None:
        self._params = equation.params
        closed = self._params["jaxpr"]
        self._body = body = getattr(closed, "jaxpr", closed)
        self._consts = dict(zip(body.constvars, getattr(closed, "consts", ()), strict=True))
        first, count = scan_groups(self._params)
        self._carries = dict(zip(body.invars[first : first + count], body.outvars, strict=False))
        self._scanned = body.invars[first + count :]
        self._stacked = body.outvars[count:]
        self.sums = {old: new for old, new in self._carries.items() if self._only_adds(old, new)}
        self._carried = {old: new for old, new in self._carries.items() if old not in self.sums}

        needed = set(_variables(self._carried.values()))
        for each in reversed(body.eqns):
            if needed.intersection(each.outvars):
                needed.update(_variables(each.invars))
        varying = set(self._scanned)
        recurrent = set(self._carried)
        self.invariant: list[Any] = []
        self.before: list[Any] = []
        self.inside: list[Any] = []
        self.after: list[Any] = []
        for each in body.eqns:
            reads = _variables(each.invars)
            if recurrent.intersection(reads):
                recurrent.update(each.outvars)
                (self.inside if needed.intersection(each.outvars) else self.after).append(each)
            elif varying.intersection(reads):
                varying.update(each.outvars)
                self.before.append(each)
            else:
                self.invariant.append(each)

    def _only_adds(self, old: Any, new: Any) -> bool:
        """Whether a carry passes through nothing but additions, whose results nothing else reads."""
        body = self._body
        if hasattr(new, "val") or str(old.aval.dtype) != "float64":
            return False
        atoms = [*(atom for each in body.eqns for atom in each.invars), *body.outvars]
        uses = collections.Counter(_variables(atoms))
        link = old
        for each in body.eqns:
            places = [k for k, atom in enumerate(each.invars) if atom is link]
            if not places:
                continue
            name = each.primitive.name
            if uses[link] > 1 or not (name == "add" or (name == "sub" and places == [0])):
                return False
            link = each.outvars[0]
        return link is new and uses[link] == 1 and link.aval.shape == old.aval.shape

    def run(self, *operands: Any) -> list[Any]:
        jax = optional("jax", "jax")
        given = dict(zip(self._body.invars, operands, strict=True))
        rows = {variable: given[variable] for variable in self._scanned}
        shared = {v: x for v, x in given.items() if v not in rows and v not in self._carries}
        shared |= {old: jax.numpy.zeros_like(given[old]) for old in self.sums}
        shared = _evaluate(self.invariant, self._consts | shared)
        results = [*self._stacked, *self.sums.values()]

        early = [variable for each in self.before for variable in each.outvars]
        rows |= zip(early, self._for_all_steps(self.before, shared, rows, early), strict=True)
        last, kept = self._loop(given, shared, rows, _reads(self.after, results))
        found = self._for_all_steps(self.after, shared, rows | kept, results)
        for old, terms in zip(self.sums, found[len(self._stacked) :], strict=True):
            last[old] = given[old] + terms.sum(0)
        return [*(last[old] for old in self._carries), *found[: len(self._stacked)]]

    def _for_all_steps(
        self, equations: list[Any], shared: Values, rows: Values, results: list[Any]
    ) -> list[Any]:
        read = [variable for variable in _reads(equations, results) if variable in rows]

        def step(row: list[Any]) -> list[Any]:
            values = _evaluate(equations, shared | dict(zip(read, row, strict=True)))
            return [_read(values, atom) for atom in results]

        mapped = optional("jax", "jax").vmap(step, axis_size=self._params["length"])
        return list(mapped([rows[variable] for variable in read]))

    def _loop(
        self, given: Values, shared: Values, rows: Values, wanted: list[Any]
    ) -> tuple[Values, Values]:
        """The last carries, and each step's values of those `wanted` variables that the loop has."""
        carried = self._carried
        if not carried:
            return {}, {}
        read = [variable for variable in _reads(self.inside, carried.values()) if variable in rows]
        kept = [variable for variable in wanted if variable not in rows and variable not in shared]
        made_later = {variable for each in self.after for variable in each.outvars}
        kept = [variable for variable in kept if variable not in made_later]

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            own = dict(zip([*carried, *read], [*carry, *row], strict=True))
            values = _evaluate(self.inside, shared | own)
            return [_read(values, new) for new in carried.values()], [values[v] for v in kept]

        last, stacked = optional("jax.lax", "jax").scan(
            step,
            [given[old] for old in carried],
            [rows[variable] for variable in read],
            self._params["length"],
            self._params["reverse"],
        )
        return dict(zip(carried, last, strict=True)), dict(zip(kept, stacked, strict=True))
