"""A second CPU kernel without the gradient, for importance weights and for tests along lines.

Whether it is used depends on the size of the whole job alone, so slices, ranks and resumed runs get
the same bits.
"""

from __future__ import annotations

from .._compiler.program import Program
from .machine import Loaded, Machine

_WORTH_A_BUILD = 3e9  # instructions that it must save
_IN_ANY_RUN = 8192  # values, which a run takes in many small launches


class ValuesAlone:
    def __init__(self, program: Program, machine: Machine) -> None:
        self._program = program
        self._machine = machine
        self.built: Loaded | None = None

    def kernel_for(self, calls: int) -> Loaded | None:
        """The kernel, if a run that asks for so many values at once repays its build."""
        program = self._program
        if max(calls, _IN_ANY_RUN) * (program.cost - program.value_cost) < _WORTH_A_BUILD:
            return None
        if self.built is None:
            unit = program.without_gradient().unit(self._machine.kind)
            self.built = Loaded(self._machine.load(unit), unit.data, unit.indices)
        return self.built
