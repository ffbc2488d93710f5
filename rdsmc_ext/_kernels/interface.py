"""The kernels by name: `ais`, `hmc`, `evaluate` and `resample`.

All but the last pack their arguments into one `Problem`, which a single kernel solves. Each launch
takes the next random stream, is counted, and is shared among the ranks.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch

from .._limits import OutOfCalls
from .._storage.trees import digest
from .._target.blobs import Seen, aligned
from .._target.transport import Transport
from .._threads import chosen, for_the_target
from .._weights import invert
from .bound import Bound
from .counts import Counts
from .inner import NO_MOVES, AnnealingPath, InnerProposal, Moves
from .journal import Journal
from .machine import resample_on
from .outcome import KEY, Outcome
from .problem import Backend, Problem
from .ranks import Ranks
from .streams import Streams

Tensor = torch.Tensor


_SLICE = 1e10  # instructions for each thread, which take about a second
_PACK = 32  # chains in the widest pack


class Kernels:
    def __init__(
        self,
        target: Bound,
        random: Streams,
        ranks: Ranks | None = None,
        after_launch: Callable[[int], None] | None = None,
    ) -> None:
        """`after_launch` is told how many calls have been made so far."""
        self.journal: Journal | None = None
        self.target = target
        self.random = random
        self.counts = Counts(target.density.dim, target.density.device)
        self._ranks = ranks
        self._for_the_host = False
        self._after_launch = after_launch
        # By each transport's id, the target bound through it, since to bind compiles a kernel.
        self._transported: dict[int, tuple[Transport, Bound]] = {}

    def ais(
        self,
        proposal: InnerProposal,
        path: AnnealingPath = NO_MOVES,
        chains: int = 1,
        start: Tensor | None = None,
        *,
        scored: bool = False,
    ) -> Outcome:
        """Annealed importance sampling, with so many chains for each particle.

        Chains start from draws of the proposal, or at the points e in `start`. If they make no
        moves, the outcome's gradients mean something only if it is to be `scored`.
        """
        values_only = not (scored or path.moves_per_level)
        return self._launch(
            replace(_problem(proposal, path, chains, start), values_only=values_only)
        )

    def hmc(
        self,
        proposal: InnerProposal,
        start: Tensor,
        moves: Moves,
        count: int,
        beta: float = 1.0,
        *,
        thin: int = 0,
        acceptance: float = 0.0,
        target_alone: bool = False,
    ) -> Outcome:
        """Makes `count` moves on N(0, I) h^beta, with one chain for each particle.

        Args:
            thin: If not 0, `Outcome.trace` has the state after every so many moves.
            acceptance: If not 0, each chain adapts its step toward this rate.
            target_alone: Sample target^beta itself. The proposal then only sets the metric.
        """
        problem = _problem(proposal, AnnealingPath(1, count, moves, beta, beta), 1, start)
        return self._launch(replace(problem, thin=thin, acceptance=acceptance, bare=target_alone))

    def adaptive_hmc(
        self, x: Tensor, moves: Moves, count: int, beta: float, acceptance: float, forgetting: float
    ) -> Outcome:
        """HMC on target^beta from the points x, in which each chain fits its own diagonal metric.

        `moves.step` holds the first widths, (B, d). A new point has at least the weight `forgetting`
        in the moments behind the metric. csrc/kernels/warmup.h has the adaptation.
        """
        problem = _problem(InnerProposal(len(x)), AnnealingPath(1, count, moves, beta, beta), 1, x)
        problem = replace(problem, bare=True, own_metric=True, forgetting=forgetting)
        all_starts = (x, torch.as_tensor(moves.step))
        return self._launch(replace(problem, acceptance=acceptance, all_starts=all_starts))

    def steepest_draws(self, proposal: InnerProposal, draws: int, by_weight: bool) -> Steepest:
        """Picks that of each particle's draws which has the largest 1 + |gradient|^2.

        With `by_weight`, the gradient is that of log h, and h is a factor too. In h, the reference's
        `largest_log_term` then stands for its density, whose exponentials would take half the time.
        """
        problem = _problem(proposal, AnnealingPath(beta_to=float(by_weight)), draws, None)
        outcome = self._launch(replace(problem, steepest=True, bare=not by_weight))
        return Steepest(outcome.pick, outcome.pick_log_h, outcome.table[:, KEY].double())

    def evaluate(self, x: Tensor) -> Evaluation:
        """The target at these points, shared among the ranks and with its faults counted."""
        outcome = self._launch(Problem(len(x), moves=0, start=x, beta_to=0, bare=True))
        return Evaluation(outcome.pick_log_h, outcome.mean_gradient.double(), outcome.infinite)

    def evaluate_with_blobs(self, x: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The log density, and whatever a NumPy likelihood returned beside it."""
        density = self.target.density
        seen = Seen()
        density.listeners.append(seen)
        try:
            values = self.evaluate(x).value
        finally:
            density.listeners.pop()
        if self._ranks and density.costly:
            seen = self._ranks.merge_dicts(seen)
        return values, aligned(seen, x, values)

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A lighter `evaluate`, on this rank alone. The gradient is left as the target gave it."""
        density = self.target.density
        self.counts.calls += len(x)
        with for_the_target():
            value, gradient = self.target.backend.value_and_grad(
                x.to(density.device, density.dtype)
            )
        if self._for_the_host:  # in one transfer
            both = torch.cat([value[:, None], gradient], 1).cpu()
            value, gradient = both[:, 0], both[:, 1:]
        return _finite(value), gradient

    def values(self, x: Tensor) -> Tensor:
        """Likewise, without the gradient."""
        density = self.target.density
        self.counts.calls += len(x)
        with for_the_target():
            value = self.target.backend.values(x.to(density.device, density.dtype))
        return _finite(value.cpu() if self._for_the_host else value)

    def resample(self, log_weights: Tensor, draws: int, scheme: str | None = None) -> Tensor:
        """Draws sorted indices in proportion to the weights. The default scheme is systematic."""
        if scheme == "multinomial":
            return invert(log_weights, self.random.uniform(draws).sort().values)
        machine = None if self._for_the_host else self.target.machine
        return resample_on(machine, log_weights, draws, self.random.host_uniform())

    def through(self, transport: Transport | None) -> Kernels:
        """The kernels of the target in the coordinates of a transport. They share these counts."""
        if transport is None:
            return self
        if id(transport) not in self._transported:
            self._transported[id(transport)] = (transport, self._bound_through(transport))
        other = copy.copy(self)
        other.target = self._transported[id(transport)][1]
        other._transported = {}
        return other

    def _bound_through(self, transport: Transport) -> Bound:
        """A map that the pilot fitted on the host has its kernel already."""
        if self.target.density.device.type != "cpu" and not hasattr(transport, "_code"):
            for known, bound in self._transported.values():
                if not hasattr(known, "_code") and digest(known) == digest(transport):
                    return bound
        return self.target.through(transport)

    def for_the_host(self) -> Kernels:
        """The same kernels and counts, which take and give tensors on the CPU."""
        other = copy.copy(self)
        other.random = self.random.on(torch.device("cpu"))
        other._for_the_host = True
        return other

    def verify(self, samples: Tensor) -> None:
        """Checks the target's kernel at the samples."""
        self.target.verify(samples, self.counts.nan_at)

    def verify_maps(self) -> None:
        """Likewise each kernel that ran through a map, at the ends of its own chains."""
        density = self.target.density
        meter = density.meter
        calls = meter.calls  # a resumed run may know of fewer maps, and must count the same
        for chains in self.counts.mapped.values():
            target = self.through(chains.problem.transport).target
            y = chains.points().to(density.device, density.dtype)
            if len(y) and target.backend.name == "fused":
                target.verify(y, y[:0])
            meter.calls = calls

    def with_streams(self, random: Streams) -> Kernels:
        """The same kernels and counts, with other random numbers and nobody to tell of launches."""
        other = copy.copy(self)
        other.random = random
        other._after_launch = None
        return other

    def _launch(self, problem: Problem) -> Outcome:
        problem = replace(problem, seed=self.random.seed, stream=self.random.advance())
        backend = self.through(problem.transport).target.backend
        meter = self.target.density.meter
        if self._for_the_host and backend.name == "eager":  # the others upload what they need
            problem = problem.to(self.target.density.device)
        if problem.calls > meter.left:
            raise OutOfCalls
        if self._ranks is None:
            outcome = self._in_slices(backend, problem)
        else:  # every rank counts the whole, so that all reach the limit together
            before = meter.calls
            outcome = self._ranks.solve(backend, problem)
            meter.calls = before + problem.calls
            if self._after_launch:
                self._after_launch(meter.calls)
        self.counts.calls += problem.calls
        if self._for_the_host:
            outcome = replace(outcome, table=outcome.table.cpu())
        if self.counts.watching:
            self.counts.note_faults(problem, outcome)
        return outcome

    def _in_slices(self, backend: Backend, problem: Problem) -> Outcome:
        """Cuts a long launch into slices, if a journal or a progress bar is to follow it."""
        followed = self.journal is not None or self._after_launch is not None
        if not followed or self.target.density.costly:  # whose batches are kept and shown already
            return backend.solve(problem)
        each = backend.cost * problem.chains * problem.evaluations
        unit = max(backend.granule(problem), _PACK * chosen(), backend.at_once)
        unit -= unit % backend.granule(problem)
        size = unit * math.ceil(_SLICE * chosen() / each / unit)
        parts = [
            self._solve(backend, problem.slice(begin, begin + size))
            for begin in range(0, problem.particles, size)
        ]
        return parts[0] if len(parts) == 1 else Outcome.concatenated(parts)

    def _solve(self, backend: Backend, problem: Problem) -> Outcome:
        density = self.target.density
        calls = density.meter.calls + problem.calls
        if self.journal is None:
            outcome = backend.solve(problem)
        else:
            like = torch.empty(1, density.dim, dtype=density.dtype, device=density.device)
            outcome = self.journal.outcome(problem, like, lambda: backend.solve(problem))
            density.meter.calls = calls
        if self._after_launch:
            self._after_launch(density.meter.calls)
        return outcome


class Steepest(NamedTuple):
    e: Tensor
    log_h: Tensor
    score: Tensor  # the log of what it has the largest of


class Evaluation(NamedTuple):
    value: Tensor  # in float64, and minus infinity wherever the target is not finite
    gradient: Tensor  # in float64, and zero wherever it is not finite
    infinite: Tensor  # whether the target was plus infinity


def _finite(value: Tensor) -> Tensor:
    """In float64, and minus infinity wherever it is not finite."""
    return value.double().nan_to_num(-math.inf, -math.inf, -math.inf)


def _problem(
    proposal: InnerProposal, path: AnnealingPath, chains: int, start: Tensor | None
) -> Problem:
    return Problem(
        particles=proposal.particles,
        first_particle=proposal.first_particle,
        centre=proposal.centre,
        spread=proposal.spread,
        tilt=proposal.tilt,
        reference=proposal.mixture,
        label=proposal.component,
        transport=proposal.transport,
        chains=chains,
        start=start,
        levels=path.levels,
        moves=path.moves_per_level,
        beta_from=path.beta_from,
        beta_to=path.beta_to,
        eased=path.eased,
        step=path.moves.step,
        leapfrogs=path.moves.leapfrogs,
        jitter=path.moves.jitter,
        short_steps=path.moves.short_steps,
    )
