"""What a kernel returns: one record for each particle, which sums up its chains."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch

from .. import _core
from .._weights import invert, normalised

Tensor = torch.Tensor

# The columns of a record, as in csrc/kernels/job.h.
(
    LARGEST,
    SUM,
    SQUARES,
    ACCEPTED,
    LIVE,
    NAN_VALUES,
    BAD_GRADIENTS,
    INFINITE_VALUES,
    KEY,
    PICK_LOG_H,
    PICK_STEP,
) = range(_core.RECORD_SCALARS)


@dataclass(frozen=True)
class Outcome:
    """One record for each particle."""

    table: Tensor
    chains: int
    dim: int

    def _row(self, number: int, count: int = 1) -> Tensor:
        return self.table.narrow(1, _core.RECORD_SCALARS + number * self.dim, count * self.dim)

    @functools.cached_property
    def log_mean(self) -> Tensor:
        """The log of the chains' mean weight, in float64."""
        largest = self.table[:, LARGEST].double()
        return largest + (self.table[:, SUM].double() / self.chains).log()

    @property
    def inverse_ess(self) -> Tensor:
        """The sum of the chains' squared normalised weights."""
        return (self.table[:, SQUARES].double() / self.table[:, SUM].double() ** 2).nan_to_num(1)

    @property
    def relative_variance(self) -> Tensor:
        """The mean weight's variance over its square, from its chains. It is NaN for a single
        chain.
        """
        return (self.chains * self.inverse_ess - 1) / (self.chains - 1)

    @property
    def acceptance(self) -> Tensor:
        """The acceptance rate over all chains that are inside the support, or NaN if none is."""
        return self.table[:, ACCEPTED].double().sum() / self.table[:, LIVE].double().sum()

    @property
    def acceptances(self) -> Tensor:
        """Each particle's own mean acceptance probability, where it has one chain."""
        return self.table[:, ACCEPTED].double()

    @property
    def mean_draw(self) -> Tensor:
        """The weighted mean of the chains' last points e."""
        return self._row(0)

    @property
    def mean_gradient(self) -> Tensor:
        """The weighted mean of the gradient of log h in e."""
        return self._row(1)

    @property
    def pick(self) -> Tensor:
        """One chain's last point, drawn in proportion to weight."""
        return self._row(2)

    @property
    def pick_log_h(self) -> Tensor:
        return self.table[:, PICK_LOG_H].double()

    @property
    def pick_step(self) -> Tensor:
        """(particles, 1): the step that it ended with, or the factor on each coordinate's own."""
        return self.table.narrow(1, PICK_STEP, 1).double()

    @property
    def moments(self) -> tuple[Tensor, ...]:
        """With `own_metric`: the mean and deviation of e, those of the force, and the widths."""
        return self._row(_core.RECORD_ROWS, _core.MOMENT_ROWS).double().split(self.dim, 1)

    def trace(self, kept: int) -> tuple[Tensor, Tensor, Tensor]:
        """Log h (particles, kept), then e and the gradient of log h (particles, kept, d)."""
        states = self.table[:, -kept * (1 + 2 * self.dim) :].unflatten(1, (kept, -1))
        log_h, e, force = states.split([1, self.dim, self.dim], 2)
        return log_h[..., 0].double(), e, force

    @property
    def witness(self) -> Tensor:
        """Where the target was NaN or +inf, for particles that count any such."""
        return self._row(3)

    @property
    def infinite(self) -> Tensor:
        """Whether any of each particle's chains started where the target is plus infinity."""
        return self.table[:, INFINITE_VALUES] > 0

    # The rest serves estimators that weigh single chains themselves.

    @classmethod
    def concatenated(cls, parts: list[Outcome]) -> Outcome:
        return cls(torch.cat([part.table for part in parts]), parts[0].chains, parts[0].dim)

    def merged(self, log_weights: Tensor, uniforms: Tensor) -> Outcome:
        """Merges runs of single-chain records into one record each, by weights (particles, chains).

        The uniforms (particles, 1) choose the picks. `set_estimates` must follow.
        """
        records = self.table.double().view(*log_weights.shape, -1)
        picked = invert(log_weights, uniforms)[:, 0]
        rows = torch.arange(len(records), device=records.device)
        merged = Outcome(records[rows, picked], 1, self.dim)
        weights = normalised(log_weights)[:, :, None]
        draws = self.pick.view(*log_weights.shape, -1)
        gradients = self.mean_gradient.view(*log_weights.shape, -1)
        merged.mean_draw.copy_((weights * draws).sum(1))
        merged.mean_gradient.copy_((weights * gradients).sum(1))
        return merged

    def absorb(self, rows: Tensor, new: Outcome, share: Tensor, uniforms: Tensor) -> None:
        """Merges new records into these rows. Each new one carries its `share` of the weight."""
        old = Outcome(self.table[rows], 1, self.dim)
        swapped = (uniforms < share)[:, None]
        both = Outcome(torch.where(swapped, new.table, old.table), 1, self.dim)
        both.mean_draw.copy_(old.mean_draw.lerp(new.mean_draw, share[:, None]))
        both.mean_gradient.copy_(old.mean_gradient.lerp(new.mean_gradient, share[:, None]))
        self.table[rows] = both.table

    def set_estimates(self, log_means: Tensor) -> None:
        """Gives merged records the log of their mean weight."""
        self.table[:, LARGEST] = log_means
        self.table[:, SUM] = 1
        self.table[:, SQUARES] = 1
        self.table[:, LIVE] = log_means > -math.inf

    def set_acceptances(self, acceptances: Tensor | float) -> None:
        self.table[:, ACCEPTED] = acceptances * self.table[:, LIVE]

    def mean_acceptances(self, chains: int) -> Tensor:
        """The mean acceptance within each run of so many single-chain records."""
        return self.table[:, ACCEPTED].view(-1, chains).mean(1)
