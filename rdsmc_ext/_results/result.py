"""What `sample` returns."""

from __future__ import annotations

import html
import itertools
import os
from dataclasses import dataclass, field
from typing import Any

import torch

from .._backends.noise import generator
from .._messages import check_count, optional
from .._settings import Method
from .._storage import files
from .._storage.trees import storable
from .._weights import systematic
from .checks import Check
from .summary import Summary, columns_of, statistics

Tensor = torch.Tensor
_ROWS_SHOWN = 10


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Weighted samples, the evidence, and a verdict on both.

    Attributes:
        samples: (N, d). With `params`, these are the unconstrained coordinates. With
            `from_numpy`, they are the parameters themselves.
        log_weights: (N,), float64, normalised so that their exponentials sum to 1.
        log_z: The log of the normalising constant.
        log_z_se: Its standard error.
        reliable: False if any check failed. `warnings` then says which, and what to try.
        warnings: Everything that the run warned of.
        params: Each parameter's (N, *shape) values, in the user's coordinates. A target without
            named parameters has the one entry "x".
        backend: "fused", "stepwise" or "eager".
        method: The settings of the method that ran, with every choice filled in.
        seed: The seed that repeats this run.
        history: One value for each step, under "noise" (or "beta" for tempering), "ess", "log_z",
            "acceptance", "step_size", "resampled" and "gradients" (so far, the pilot's included).
        calls: At how many points the target was evaluated, the pilot's included.
        checks: The verdict as data. Each has a `name`, `figure`, `threshold` and `passed`.
        not_run: The main checks that did not apply to this run, each with the reason.
        pooled: Whether log Z pools annealing in both directions. Otherwise its exponential is
            unbiased for Z. Only the default method pools.
        discarded: For each earlier attempt of this call, what it ran and why it was given up.
    """

    samples: Tensor
    log_weights: Tensor
    log_z: float
    log_z_se: float
    reliable: bool
    warnings: list[str]
    params: dict[str, Tensor]
    backend: str
    method: Method
    seed: int
    history: dict[str, Tensor]
    _ancestors: Tensor
    calls: int = 0
    checks: list[Check] = field(default_factory=list)
    not_run: dict[str, str] = field(default_factory=dict)
    pooled: bool = False
    discarded: list[str] = field(default_factory=list)

    @property
    def ess(self) -> float:
        """The effective sample size of the weights, between 1 and N."""
        return float(1 / self.log_weights.exp().square().sum())

    def mean(self) -> Tensor:
        """The weighted mean of `samples`, (d,)."""
        return (self.log_weights.exp() @ self.samples.double()).to(self.samples.dtype)

    def std(self) -> Tensor:
        """The weighted standard deviation of `samples`, (d,)."""
        weights, x = self.log_weights.exp(), self.samples.double()
        return (weights @ (x - weights @ x).square()).sqrt().to(self.samples.dtype)

    def draws(self, n: int | None = None, *, seed: int | None = None) -> Tensor:
        """`n` equally weighted rows of `samples`, N by default, in random order.

        The same result gives the same draws, unless `seed` is changed.
        """
        return self.samples[self._drawn_rows(n, seed)]

    def summary(self) -> Summary:
        """For each scalar by name: mean, sd, q5, q50, q95, and the mean's Monte Carlo error mcse."""
        return self._summary(None)

    def plot(self, names: list[str] | None = None) -> Any:
        """A matplotlib figure: a weighted corner plot beside the run's diagnostics.

        Args:
            names: Parameters ("z") or single elements ("z[0]") to show. By default the first six.
        """
        from .plots import figure

        return figure(self, names)

    def to_datatree(self) -> Any:
        """An `xarray.DataTree` in ArviZ's layout, with N equally weighted draws as one chain."""
        xarray, rows = optional("xarray", "arviz"), self._drawn_rows(None, None)
        variables = {
            name: (
                ("chain", "draw", *(f"{name}_dim_{i}" for i in range(values.dim() - 1))),
                values[rows][None].cpu().numpy(),
            )
            for name, values in self.params.items()
        }
        if clash := {"chain", "draw"} & set(variables):
            raise ValueError(
                f"ArviZ reserves the name {clash.pop()!r}; call that parameter something else"
            )
        facts = {
            "inference_library": "rdsmc_ext",
            "reliable": int(self.reliable),
            "seed": str(self.seed),
        }
        posterior = xarray.Dataset(variables, attrs=facts)
        posterior = posterior.assign_coords(
            {name: range(size) for name, size in posterior.sizes.items()}
        )
        evidence = {
            "log_marginal_likelihood": self.log_z,
            "log_marginal_likelihood_se": self.log_z_se,
        }
        stats = xarray.Dataset(
            {k: ("chain", [v]) for k, v in evidence.items()}, {"chain": [0]}, facts
        )
        return xarray.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})

    def to_arviz(self) -> Any:
        """The same as the installed ArviZ reads it: an `InferenceData` before 1.0, then a `DataTree`."""
        arviz, tree = optional("arviz", "arviz"), self.to_datatree()
        if not arviz.__version__.startswith("0."):
            return tree
        return arviz.InferenceData(
            **{name: node.to_dataset() for name, node in tree.children.items()}
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the result to one file, whole or not at all. `load` reads it."""
        files.write(files.as_path(path), files.encode("result", self))

    def __repr__(self) -> str:
        return "\n".join([*self._headlines(), repr(self._summary(_ROWS_SHOWN)), *self._footnotes()])

    def _repr_html_(self) -> str:
        head, foot = (
            "".join(f"<p>{html.escape(line)}</p>" for line in lines)
            for lines in (self._headlines(), self._footnotes())
        )
        return f"<div>{head}{self._summary(_ROWS_SHOWN)._repr_html_()}{foot}</div>"

    def _headlines(self) -> list[str]:
        verdict, method = (
            "reliable" if self.reliable else "NOT reliable",
            type(self.method).__name__,
        )
        return [
            f"log Z = {self.log_z:.3f} ± {self.log_z_se:.3f}   {verdict}",
            f"{method} on {self.backend}: N = {len(self.samples)}, ESS = {self.ess:.0f}",
        ]

    def _footnotes(self) -> list[str]:
        hidden = sum(values[0].numel() for values in self.params.values()) - _ROWS_SHOWN
        discarded = [f"Discarded: {attempt}" for attempt in self.discarded]
        return [f"... and {hidden} more in summary()"] * (hidden > 0) + discarded + self.warnings

    def _summary(self, most: int | None) -> Summary:
        weights, ancestors = self.log_weights.exp().cpu(), self._ancestors.cpu()
        columns = itertools.islice(columns_of(self.params), most)
        return Summary({name: statistics(values, weights, ancestors) for name, values in columns})

    def _drawn_rows(self, n: int | None, seed: int | None) -> Tensor:
        n = len(self.samples) if n is None else check_count("n", n, 0)
        cpu = torch.device("cpu")
        source = generator(
            cpu, self.seed if seed is None else check_count("seed", seed, 0, 2**64 - 1)
        )
        rows = systematic(
            None, self.log_weights.cpu(), n, float(torch.rand((), generator=source, device=cpu))
        )
        return rows[torch.randperm(n, generator=source, device=cpu)].to(self.samples.device)


def load(path: str | os.PathLike[str]) -> Result:
    """Reads a file written by `Result.save`, onto the CPU. No code in the file is ever run."""
    file = files.as_path(path)
    result = files.decode("result", file.read_bytes(), file)
    if not isinstance(result, Result):
        raise ValueError(f"{file} is damaged: it holds no result. Restore it from a copy.")
    return result
