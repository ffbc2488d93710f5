"""What `sample` returns."""

from __future__ import annotations

import html
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch

from .._kernels.noise import generator
from .._messages import check_count, notify, optional
from .._settings import Method
from .._storage import files
from .._storage.trees import storable
from .._weights import systematic
from .algorithm import described
from .checks import Check
from .derived import as_derived
from .description import Description
from .export import datatree
from .modes import Mode
from .samples import LONE, applied
from .source import Source
from .summary import Scalars, Summary, printable, statistics

Tensor = torch.Tensor
_ROWS_SHOWN = 10
_MODES_SHOWN = 6


@storable("Result")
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
        derived: As `params`, for a model's deterministic sites and a NumPy likelihood's blobs. A large
            site is computed each time that it is asked for.
        modes: A row for each mode, from the heaviest down, with its `share` of Z, that share's error
            `share_se`, and the number of `chains` that reached it.
        mode_labels: (N,), each sample's row in `modes`.
        corrections: For each prior that its library leaves unnormalised by a known constant, what was
            added to its log density, and so to `log_z`.
        improper: The priors that make `log_z` no evidence. It is empty if none is known to.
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
    derived: Mapping[str, Tensor] = field(default_factory=dict)
    modes: list[Mode] = field(default_factory=list)
    mode_labels: Tensor | None = None
    corrections: dict[str, float] = field(default_factory=dict)
    improper: list[str] = field(default_factory=list)
    _description: Description | None = None
    _paths: dict[str, Tensor] | None = None  # some log(w / Z) of each direction
    _pieces: list[str] | None = None  # what ran in each, where the target was sampled in pieces
    _source: ClassVar[Source | None] = None  # no field, since it is never stored

    @property
    def ess(self) -> float:
        """The effective sample size of the weights, between 1 and N. `summary` has each parameter's."""
        return float(1 / self.log_weights.exp().square().sum())

    def mean(self) -> Tensor:
        """The weighted mean of `samples`, (d,)."""
        return (self.log_weights.exp() @ self.samples.double()).to(self.samples.dtype)

    def std(self) -> Tensor:
        """The weighted standard deviation of `samples`, (d,)."""
        weights = self.log_weights.exp()
        x = self.samples.double()
        return (weights @ (x - weights @ x).square()).sqrt().to(self.samples.dtype)

    def posterior(
        self, n: int | None = None, *, seed: int | None = None, as_numpy: bool = False
    ) -> dict[str, Any]:
        """`n` equally weighted draws, N by default: each name's (n, *shape) values on its own scale.

        The same result gives the same draws, in the order of `draws`, unless `seed` is changed. With
        `as_numpy` they are arrays, as NumPyro's `Predictive` takes them.
        """
        rows = self._drawn_rows(n, seed)
        found = {name: values[rows] for name, values in self.params.items()}
        found |= as_derived(self.derived).at(rows)
        return {name: v.numpy(force=True) for name, v in found.items()} if as_numpy else found

    def draws(self, n: int | None = None, *, seed: int | None = None) -> Tensor:
        """As `posterior`, but rows of `samples`, which may be unconstrained coordinates."""
        return self.samples[self._drawn_rows(n, seed)]

    def map(self, function: Callable[..., Any]) -> Any:
        """A derived quantity for every sample, (N, ...) and aligned with `log_weights`.

        Args:
            function: Takes one sample by name, or those names that it wants. It returns a tensor,
                an array or a number, or a dict of them, which gives a dict.
        """
        values = applied(function, self.params, self.derived, self.seed)
        return values.get(LONE, values)

    def summary(self, names: Sequence[str] | None = None) -> Summary:
        """A row for each scalar, under the model's own labels and with the free parameters first.

        It holds mean, sd, q5, q50, q95, the Monte Carlo errors mcse and mcse_sd of the first two, and
        ess. `mean_reliable` and `sd_reliable` are False where a tail is too heavy for that figure.

        Args:
            names: Parameters ("z") or single elements ("z[0]"). By default, all that vary, but for
                large derived sites.
        """
        scalars = self._scalars(names)
        table = self._summary(scalars, scalars.chosen(names))
        table.aliases = scalars.aliases
        if names is None:
            table.constants = self._summary(scalars, [k for k in scalars.places if k not in table])
        return table

    def plot(self, names: list[str] | None = None) -> Any:
        """A matplotlib figure: a weighted corner plot, beside the modes' shares, the paths' weights and
        any steps.

        Args:
            names: Parameters ("z") or single elements ("z[0]") to show. By default the first six.
        """
        from .plots import figure

        return figure(self, names)

    def to_datatree(
        self,
        log_likelihood: Any = None,
        posterior_predictive: Any = None,
        observed_data: Any = None,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Any] | None = None,
    ) -> Any:
        """An `xarray.DataTree` in ArviZ's layout. The arguments are those of `to_arviz`."""
        return datatree(self, log_likelihood, posterior_predictive, observed_data, coords, dims)

    def to_arviz(
        self,
        log_likelihood: Any = None,
        posterior_predictive: Any = None,
        observed_data: Any = None,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Any] | None = None,
    ) -> Any:
        """Equally weighted draws: an `InferenceData` before ArviZ 1.0, and then a `DataTree`.

        They come as four chains. Related draws lie side by side in one chain, so R-hat compares
        independent parts of the run, and ArviZ's ESS sees their correlation.

        A model from another library supplies its data, coords and dims. It supplies the log likelihood
        too, as does a likelihood that returns its terms, but not once the result has been saved. False
        leaves a group out.

        Args:
            log_likelihood: From one sample by name, as in `map`, to each observation's log density.
            posterior_predictive: Likewise, to one simulated set of data. With True, a library's model
                simulates by itself.
            observed_data: An array, or a dict of them. A lone array or result is named "y".
            coords: Labels along each named axis.
            dims: The names of each variable's axes.
        """
        arviz = optional("arviz", "arviz")
        tree = self.to_datatree(log_likelihood, posterior_predictive, observed_data, coords, dims)
        if not arviz.__version__.startswith("0."):
            return tree
        return arviz.InferenceData(
            **{name: node.to_dataset() for name, node in tree.children.items()}
        )

    def save(self, path: str | os.PathLike[str], *, keep_large: bool = False) -> None:
        """Writes the result to one file, whole or not at all. `load` reads it.

        Large derived sites are left out with a warning, unless `keep_large` is set.
        """
        large = as_derived(self.derived).on_demand
        stored = replace(self, derived=dict(self.derived)) if large and keep_large else self
        files.write(files.as_path(path), files.encode("result", stored))
        if large and not keep_large:
            notify(
                f"The file leaves out the large sites {large}. Pass keep_large=True to store them."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_source"}

    def __repr__(self) -> str:
        table, notes = self._shown()
        return "\n".join([*self._headlines(), repr(table), *notes])

    def _repr_html_(self) -> str:
        table, notes = self._shown()
        head, foot = (
            "".join(f"<p>{html.escape(line)}</p>" for line in lines)
            for lines in (self._headlines(), notes)
        )
        return f"<div>{head}{table._repr_html_()}{foot}</div>"

    def _headlines(self) -> list[str]:
        verdict = "reliable" if self.reliable else "NOT reliable"
        ran = described(self.method, int(self.history["resampled"].sum()))
        pieces = [f"Piece {k + 1}. {each}" for k, each in enumerate(self._pieces or ())]
        pooled = ["The paths are pooled with as many in reverse"] if self.pooled else []
        ess = Scalars(self.params).least_ess(self.log_weights.exp().cpu(), self._ancestors.cpu())
        digits = 4 if self.log_z_se < 0.001 else 3
        return [
            f"log Z = {self.log_z:.3f} ± {self.log_z_se:.{digits}f}   {verdict}",
            *(f"{line}." for line in (*(pieces or [ran]), *pooled)),
            f"N = {len(self.samples)}, least ESS = {ess:.0f}, on the {self.backend} back end",
        ]

    def _shown(self) -> tuple[Summary, list[str]]:
        scalars = self._scalars(None)
        labels = scalars.chosen(None)
        hidden = len(labels) - _ROWS_SHOWN
        notes = [f"... and {hidden} more in summary()"] if hidden > 0 else []
        derived = as_derived(self.derived)
        if derived.large:
            fate = "computed when asked for" if derived.on_demand else "left out of the file"
            notes.append(f"Large sites, {fate}: {', '.join(map(printable, derived.large))}")
        if len(self.modes) > 1:
            heaviest = self.modes[:_MODES_SHOWN]
            shares = ", ".join(f"{mode.share:.3g} ± {mode.share_se:.1g}" for mode in heaviest)
            more = ", ..." if len(self.modes) > _MODES_SHOWN else ""
            notes.append(f"{len(self.modes)} modes, with the shares {shares}{more}")
        notes += [
            f"log Z includes a correction of {constant:+.4g}, which normalises the prior of {name!r}."
            for name, constant in self.corrections.items()
        ]
        notes += [f"Discarded: {attempt}" for attempt in self.discarded]
        if "search" in self.not_run:
            notes.append(f"Not searched: {self.not_run['search']}.")
        return self._summary(scalars, labels[:_ROWS_SHOWN]), notes + self.warnings

    def _scalars(self, names: Sequence[str] | None) -> Scalars:
        """The parameters, the small derived sites, and any large ones among `names`."""
        derived = as_derived(self.derived)
        wanted = [names] if isinstance(names, str) else names or ()
        large = [k for k in derived.large if any(n == k or n.startswith(f"{k}[") for n in wanted)]
        named = self.params | derived.kept | {name: derived[name] for name in large}
        return Scalars(named, self._description)

    def _summary(self, scalars: Scalars, labels: list[str]) -> Summary:
        weights = self.log_weights.exp().cpu()
        ancestors = self._ancestors.cpu()
        return Summary({label: statistics(scalars[label], weights, ancestors) for label in labels})

    def _rows_by_family(self, count: int) -> Tensor:
        """Equally weighted rows in which relatives stand together, so that an ESS from
        autocorrelation allows for them.
        """
        rows = self._drawn_rows(count, None).cpu().sort().values
        source = generator(rows.device, self.seed, 1)
        places = torch.randperm(len(self.samples), generator=source, device=rows.device)
        return rows[places[self._ancestors.cpu()[rows]].argsort(stable=True)].to(
            self.samples.device
        )

    def _drawn_rows(self, n: int | None, seed: int | None) -> Tensor:
        n = len(self.samples) if n is None else check_count("n", n, 0)
        cpu = torch.device("cpu")
        source = generator(
            cpu, self.seed if seed is None else check_count("seed", seed, 0, 2**64 - 1)
        )
        rows = systematic(
            self.log_weights.cpu(), n, float(torch.rand((), generator=source, device=cpu))
        )
        return rows[torch.randperm(n, generator=source, device=cpu)].to(self.samples.device)


def load(path: str | os.PathLike[str]) -> Result:
    """Reads a file written by `Result.save`, onto the CPU. No code in the file is ever run."""
    file = files.as_path(path)
    result = files.decode("result", file.read_bytes(), file)
    if not isinstance(result, Result):
        raise ValueError(f"{file} is damaged: it holds no result. Restore it from a copy.")
    return result
