"""The public, frozen settings of each method."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from ._messages import check_choice, check_count, check_number
from ._storage.trees import storable

_CHOICES = {
    "estimator": ("is", "ais", "smc", "rejection"),
    "kernel": ("mala", "hmc"),
    "identity": ("dsi", "tsi", "msi", "blend"),
    "proposal": ("reference", "reversed", "narrowed", "centred"),
    "schedule": ("vp", "ve"),
    "grid": ("uniform", "logsnr"),
    "resampling": ("systematic", "multinomial"),
    "variant": ("smc", "is", "proposal"),
}
_COUNTS = ("T", "M", "n", "moves", "leapfrogs", "max_tries", "max_stages")
_RANGES = {  # low, high, and whether the ends are allowed
    "step_size": (0, math.inf, False),
    "rate_min": (0, 1000, True),
    "rate_max": (0, 1000, False),
    "sigma_max": (0.01, math.inf, False),
    "clip": (1e-300, math.inf, True),
    "log_bound": (-math.inf, math.inf, False),
    "effort": (0.01, 1000, True),
    "ess_threshold": (0, 1, True),
    "resample_from": (0, 1, True),
    "stage_ess": (0, 1, False),
}
Settings = TypeVar("Settings", bound="_Settings")


def _times(grid: Any) -> tuple[float, ...]:
    try:
        times = tuple(map(float, grid.tolist() if hasattr(grid, "tolist") else grid))
    except (TypeError, ValueError):
        raise TypeError(
            f'grid must be "uniform", "logsnr" or a tensor of times, not {grid!r}'
        ) from None
    rising = all(a < b for a, b in itertools.pairwise(times))
    if not (len(times) > 1 and rising and times[0] == 0 and abs(times[-1] - 1) < 1e-6):
        raise ValueError("grid must rise from 0 to 1")
    return times


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_same(first[k], second[k]) for k in first)
    first, second = (v.tolist() if hasattr(v, "tolist") else v for v in (first, second))
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return bool(first == second)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _Settings:
    kernel: str | None = None
    leapfrogs: int | None = None
    moves: int | None = None
    step_size: float | None = None
    adapt: bool | None = None
    init: Any = None
    reference: Any = None
    effort: float | None = None

    def __post_init__(self) -> None:
        for name, value in self._given().items():
            if name == "grid" and not isinstance(value, str):
                object.__setattr__(self, name, _times(value))
            elif name in _CHOICES:
                check_choice(name, value, _CHOICES[name])
            elif name in _COUNTS:
                object.__setattr__(self, name, check_count(name, value))
            elif name in _RANGES:
                low, high, closed = _RANGES[name]
                object.__setattr__(self, name, check_number(name, value, low, high, closed=closed))
        if self.adapt is not None and not isinstance(self.adapt, bool):
            raise TypeError(f"adapt must be True or False, not {self.adapt!r}")
        if self.kernel == "mala" and self.leapfrogs not in (None, 1):
            raise ValueError('leapfrogs belongs to kernel="hmc"; MALA takes one step')

    def _given(self) -> dict[str, Any]:
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}

    def _filled(self: Settings, **defaults: Any) -> Settings:
        return replace(self, **{**defaults, **self._given()})

    def _with_kernel(self: Settings, kernel: str, leapfrogs: int) -> Settings:
        kernel = self.kernel or ("hmc" if self.leapfrogs else kernel)
        return self._filled(kernel=kernel, leapfrogs=leapfrogs if kernel == "hmc" else 1)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Settings) or type(other) is not type(self):
            return NotImplemented
        return _same(self._given(), other._given())

    def __hash__(self) -> int:
        return hash(tuple(item for item in self._given().items() if item[0] != "init"))

    def __repr__(self) -> str:
        def shown(name: str, value: Any) -> str:
            if name in ("init", "score") or isinstance(value, tuple):
                return "..."
            return f"{value:.3g}" if isinstance(value, float) else repr(value)

        given = ", ".join(f"{name}={shown(name, value)}" for name, value in self._given().items())
        return f"{type(self).__name__}({given})"


@storable("RDSMC")
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RDSMC(_Settings):
    """Reverse Diffusion SMC. A pilot chooses whatever is left as None.

    Args:
        T: Diffusion steps.
        M: Inner chains for each particle at each step.
        n: Annealing levels of an inner chain.
        estimator: Of the inner marginal: "is", "ais", "smc" or "rejection".
        kernel: The inner move, "mala" or "hmc".
        leapfrogs: Leapfrog steps of one HMC move.
        moves: MCMC moves at each level.
        step_size: MALA's h, or HMC's leapfrog step, at the first diffusion step. With a reference
            it is in units of the inner proposal's spread.
        adapt: Whether the step size moves toward 75% acceptance between diffusion steps. By
            default only the paper's proposals do so.
        identity: For the score: "dsi", "tsi", "msi", or with a reference their fitted "blend".
        clip: The largest norm of a score. The paper's proposals leave pure noise's score out of it.
        proposal: Where inner chains start: from the fitted "reference", or as in the paper from
            the "reversed" likelihood or "centred" on the particle. "narrowed" is the reversed
            likelihood times a Gaussian about the origin, if chains do better from that. These
            three run no pilot.
        schedule: "vp" or "ve".
        rate_min: The first rate of the "vp" schedule. By default 0.1.
        rate_max: Its last rate. By default 20.
        sigma_max: The largest noise of the "ve" schedule.
        grid: Steps even in time ("uniform") or in log signal-to-noise ratio ("logsnr"). Or a rising
            tensor of times from 0 to 1, which sets T.
        score: `score(x, alpha, sigma)` returns (N, d), and replaces the estimated score in the paper's
            proposal. The weights correct for its errors. It is never stored.
        resampling: "systematic" or "multinomial".
        ess_threshold: Resample when the ESS is below this fraction of N.
        resample_from: Resample only once t / T is at most this.
        variant: "smc", or an ablation: "is" never resamples, and "proposal" also drops the weights.
        log_bound: For "rejection", a bound on the log density (over the reference, if there is one).
        max_tries: For "rejection", the most draws for one particle.
        init: Points (B, d) for chains to start from. With `params`, a dict of values by name.
        reference: A torch Normal, MultivariateNormal or mixture of them, or a
            TransformedDistribution of one, to use in place of the fitted one. Or the `reference` of an
            earlier result's `method`.
        effort: Scales the gradient budget, whose default is 1.
    """

    T: int | None = None
    M: int | None = None
    n: int | None = None
    estimator: str | None = None
    identity: str | None = None
    clip: float | None = None
    proposal: str | None = None
    schedule: str | None = None
    sigma_max: float | None = None
    grid: Any = None
    resampling: str | None = None
    ess_threshold: float | None = None
    resample_from: float | None = None
    variant: str | None = None
    log_bound: float | None = None
    max_tries: int | None = None
    rate_max: float | None = None
    rate_min: float | None = None
    score: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.grid, tuple):
            if self.T not in (None, len(self.grid) - 1):
                raise ValueError(f"grid has {len(self.grid) - 1} steps, so leave out T={self.T}")
            object.__setattr__(self, "T", len(self.grid) - 1)
        if self.score is not None:
            if not callable(self.score):
                raise TypeError(
                    f"score must be a function of x, alpha and sigma, not {self.score!r}"
                )
            object.__setattr__(self, "proposal", self.proposal or "reversed")
        if not (0.1 if self.rate_min is None else self.rate_min) < (self.rate_max or 20):
            raise ValueError("rate_max must exceed rate_min, whose defaults are 20 and 0.1")
        unguided = self.proposal not in (None, "reference")
        rejection = self.estimator == "rejection"
        for applies, names, reason in (
            (unguided, ("reference", "init", "effort"), 'needs proposal="reference"'),
            (not unguided, ("score",), "needs one of the paper's proposals"),
            (not rejection, ("log_bound", "max_tries"), 'needs estimator="rejection"'),
            (self.schedule == "ve", ("rate_min", "rate_max"), 'needs schedule="vp"'),
            (self.schedule != "ve", ("sigma_max",), 'needs schedule="ve"'),
            (
                self.estimator in ("is", "rejection"),
                ("n", "moves", "kernel", "leapfrogs", "step_size", "adapt"),
                f'has no use with estimator="{self.estimator}", which makes no MCMC moves',
            ),
            (
                self.variant in ("is", "proposal"),
                ("resampling", "ess_threshold", "resample_from"),
                f'has no use with variant="{self.variant}", which never resamples',
            ),
        ):
            if applies and (given := [name for name in names if getattr(self, name) is not None]):
                raise ValueError(f"{given[0]} {reason}")
        if unguided and self.identity == "blend":
            raise ValueError('identity="blend" needs proposal="reference"')
        if rejection and self.proposal in ("centred", "narrowed"):
            raise ValueError(
                f'the "{self.proposal}" proposal has no bound for rejection; use proposal="reversed"'
            )
        if rejection and not 2 <= (self.M or 2) <= (self.max_tries or math.inf):
            raise ValueError("rejection needs M between 2 and max_tries")

    @classmethod
    def paper(cls, **overrides: Any) -> RDSMC:
        """The algorithm and settings of Wu et al. (2025), with no pilot.

        That is T=100, M=100 and n=50, AIS by MALA from the reversed likelihood, the DSI score, and
        the VP schedule. Where chains cannot return from so wide a start, it is "narrowed", for which
        the paper changes it by hand. Any argument of `RDSMC` overrides them.
        """
        if overrides.get("proposal") == "reference":
            raise ValueError('the paper has no "reference" proposal; use RDSMC(...) for that')
        usual = "reversed" if overrides.get("estimator") == "rejection" else "narrowed"
        return cls(**{**overrides, "proposal": overrides.get("proposal") or usual})._as_in_paper()

    def _as_in_paper(self) -> RDSMC:
        settings = self._filled(T=100, M=100, estimator="ais", identity="dsi", grid="uniform")
        settings = settings._filled(clip=math.inf if settings.identity == "dsi" else 20.0)
        if settings._makes_moves:
            settings = settings._with_kernel("mala", 10)
            settings = settings._filled(n=50, step_size=0.01 if settings.kernel == "mala" else 0.1)
        return settings._completed(ess_threshold=0.3, resample_from=0.5)

    def _completed(self, ess_threshold: float, resample_from: float) -> RDSMC:
        """With the defaults that follow from the main choices."""
        settings = self._filled(schedule="vp", variant="smc")
        if settings._makes_moves:
            settings = settings._filled(moves=1, adapt=True)
        if settings.estimator == "rejection":
            settings = settings._filled(max_tries=100 * (settings.M or 1))
        if settings.schedule == "ve":
            settings = settings._filled(sigma_max=100.0)
        if settings.variant == "smc":
            settings = settings._filled(
                resampling="systematic", ess_threshold=ess_threshold, resample_from=resample_from
            )
        return settings

    @property
    def _makes_moves(self) -> bool:
        return self.estimator in ("ais", "smc")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _Annealing(_Settings):
    stage_ess: float | None = None
    max_stages: int | None = None


@storable("AIS")
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AIS(_Annealing):
    """Annealed importance sampling from the fitted reference, over temperatures that a pilot run chose.

    Args:
        stage_ess: Each temperature step keeps this fraction of the ESS. Nearer 1 is more careful.
        max_stages: The most temperatures.
        moves: MCMC moves at each temperature.
        kernel: "mala" or "hmc".
        leapfrogs: Leapfrog steps of one HMC move.
        step_size: The first step size, in units of the particles' local width.
        adapt: Whether the pilot run moves the step size toward 75% acceptance between temperatures.
            The final run repeats its steps.
        init: Points for chains to start from, as in `RDSMC`.
        reference: The distribution to start from, as in `RDSMC`.
        effort: Scales the gradient budget.
    """


@storable("TemperedSMC")
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TemperedSMC(_Annealing):
    """Tempered SMC: `AIS` with resampling. It suits targets with very many modes.

    It takes the arguments of `AIS`, and:

    Args:
        resampling: "systematic" or "multinomial".
        ess_threshold: Resample when the ESS is below this fraction of N.
    """

    resampling: str | None = None
    ess_threshold: float | None = None


@storable("ImportanceSampling")
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ImportanceSampling(_Settings):
    """Importance sampling from a fitted reference. It is the default for `from_numpy`.

    Without gradients, the reference is fitted to all the points evaluated so far, over a sequence
    of temperatures. The estimate comes from draws made after the last fit.

    Args:
        M: Draws for each of the N samples. By default enough for an ESS near N.
        init: Points to start from, as in `RDSMC`.
        reference: The distribution to draw from, as in `RDSMC`.
        effort: Scales the points that each fit takes, and so how small a mode it keeps.
    """

    M: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if given := sorted(self._given().keys() - {"M", "init", "reference", "effort"}):
            raise ValueError(f"{given[0]} has no use in importance sampling, which makes no moves")


Method = RDSMC | TemperedSMC | AIS | ImportanceSampling
