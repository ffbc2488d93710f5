"""The public functions: they check their arguments and put the parts together."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from . import _threads
from ._auto.findings import PilotRun
from ._auto.plan import with_bound
from ._auto.request import Request
from ._binding import Target, as_target, bind
from ._call import carry_out
from ._diagnostics import prose
from ._diagnostics.verdict import bound_check
from ._frontends.params import Param
from ._kernels import devices
from ._kernels.bound import Bound
from ._kernels.machine import resample_on
from ._kernels.noise import generator
from ._kernels.ranks import Ranks
from ._kernels.streams import fresh_seed
from ._limits import SECONDS_TO_BIND, OutOfCalls, OutOfTime, overtime, within
from ._messages import check_choice, check_count, check_number, notify
from ._results.result import Result
from ._runtime.progress import showing
from ._runtime.run import Run
from ._settings import RDSMC, Method
from ._smc.estimators import Estimator
from ._smc.paper_proposal import marginal_and_score
from ._smc.particles import clipped
from ._thresholds import FEWEST_EFFECTIVE
from ._torch_names import without_autocast

Tensor = torch.Tensor


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    """Shields a call from the caller's grad mode, autocast and thread count."""
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        without_autocast(),
        _threads.reproducible(),
    ):
        yield


@contextlib.contextmanager
def _released(bound: Bound) -> Iterator[None]:
    """Lifts the limit on calls and ends any pool of processes, both of which last for one call."""
    try:
        yield
    finally:
        bound.density.meter.limit = math.inf
        if bound.density.release:
            bound.density.release()


def _as_tensor(values: Any, dtype: torch.dtype | None = None) -> Tensor:
    """As a tensor. One that is a tensor already stays on its device, whatever torch's default."""
    device = values.device if isinstance(values, Tensor) else None
    return torch.as_tensor(values, dtype=dtype, device=device).detach()


def _check_seed(seed: int | None) -> int | None:
    return None if seed is None else check_count("seed", seed, 0, 2**64 - 1)


def sample(
    target: Any,
    N: int = 4096,
    *,
    dim: int | None = None,
    params: Mapping[str, Param] | None = None,
    method: Method | None = None,
    seed: int | None = None,
    backend: str = "auto",
    device: Any = None,
    dtype: torch.dtype | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    group: Any = None,
    prior: Mapping[str, Any] | None = None,
    max_calls: int | None = None,
    tolerance: float | None = None,
    init: Any = None,
    callback: Callable[[Any], Any] | None = None,
    max_time: float | None = None,
) -> Result:
    """Draws weighted samples from a log density, and estimates its normalising constant.

    Args:
        target: The log density, which need not be normalised. It maps a batch (B, d) to (B,) or
            (B, 1), or one point (d,) to a scalar. It may be a function, a module, TorchScript, an
            exported program, the path of a saved one, a torch distribution, or a `Target`.
        N: The number of particles.
        dim: The dimension, where the target's `dim`, its `event_shape` or probing cannot tell.
        params: Named parameters. The target then takes one point as keyword arguments, and the
            Jacobian of their constraints is added for it.
        method: `RDSMC()`, `RDSMC.paper()`, `TemperedSMC()`, `AIS()` or `ImportanceSampling()`. By
            default the diffusion runs, tempering where the modes are too many to list, and
            importance sampling where calls are scarce. Only the default may pool both directions
            of annealing; a method that is named estimates Z without bias.
        seed: Repeats a run, and leaves torch's global generator alone. By default one is drawn
            from that generator.
        backend: "fused", "stepwise" or "eager" is used or refused. "auto" takes the first that
            works, and warns if that is not "fused".
        device: Where to run. By default, where the target's tensors are.
        dtype: float32 or float64. By default the target's own, or float64 where float32 cannot
            resolve the density.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
        checkpoint: A file that keeps the run's progress. The same call resumes from it.
        group: A `torch.distributed` process group whose ranks all make this call and share the work.
        prior: Maps each name to a distribution from torch or SciPy, to a number that fixes it, or to
            a function of other names that returns a torch distribution. The target is then the log
            likelihood, or its terms, of one point as keyword arguments, and log Z the evidence.
        max_calls: The most points at which the target may be evaluated, the pilot's included. A
            run that reaches it returns what it has, with the verdict that this deserves.
        tolerance: The standard error of log Z to reach, by repeating the final run. With a
            checkpoint, a tighter one extends a finished run.
        init: An earlier `Result` of the same shape, to refit after a change of data or prior.
            Or points to start from, as (B, d) or by name.
        callback: Called with each set of particles of the final run, the first and last included. Its
            argument has `x`, `log_weights`, `ancestors`, `log_z`, and `time` or `temperature`.
        max_time: Seconds, after which the call ends within a few more. It returns what it has,
            with the verdict that this deserves. With a checkpoint, a later call goes on from there.

    Returns:
        The result. If it is not `reliable`, a warning also says why and what to try next.
    """
    ranks = None if group is None else Ranks(group)
    with _own_settings(), ranks.together() if ranks else contextlib.nullcontext():
        count = check_count("N", N)
        seed = _check_seed(seed)
        if not isinstance(method, Method | None):
            raise TypeError(
                "method must be RDSMC(), RDSMC.paper(), TemperedSMC(), AIS() or "
                f"ImportanceSampling(), not {method!r}"
            )
        if progress is not None and not isinstance(progress, bool):
            raise TypeError(f"progress must be True, False or None, not {progress!r}")
        limit = math.inf if max_calls is None else check_count("max_calls", max_calls, 1, 2**62)
        tolerance = None if tolerance is None else check_number("tolerance", tolerance)
        if tolerance and isinstance(method, RDSMC) and method.variant == "proposal":
            raise ValueError('variant="proposal" has no log Z, so leave out tolerance')
        if tolerance and count < FEWEST_EFFECTIVE:
            raise ValueError(
                f"N={count} is too few to tell an error by, so no tolerance can be met. Raise N to at "
                f"least {FEWEST_EFFECTIVE}; the default is the quickest."
            )
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one step, not {callback!r}")
        seconds = math.inf if max_time is None else check_number("max_time", max_time)
        if ranks and max_time is not None:
            raise ValueError(
                "The ranks of a group have no common clock, so they cannot keep to max_time. Use max_calls."
            )
        request = Request(method, count, tolerance)
        try:
            with within(seconds):
                shown = False if ranks and ranks.rank else progress
                with showing("loading", shown), overtime(SECONDS_TO_BIND):
                    bound = bind(target, dim, params, backend, device, dtype, count, prior, limit)
                with _released(bound):
                    result = carry_out(
                        bound, request, init, callback, seed, progress, checkpoint, ranks
                    )
        except OutOfTime:
            raise TimeoutError(
                f"max_time={max_time} ran out before the target was loaded and a first point drawn. "
                "Allow more time, or call compile_target first."
            ) from None
        except OutOfCalls:
            raise ValueError(
                f"max_calls={max_calls} ran out while the target was still being checked. Allow at "
                "least a few thousand, and pass dim=."
            ) from None
    for message in result.warnings:
        notify(message)
    return result


def compile_target(
    target: Any,
    dim: int | None = None,
    *,
    params: Mapping[str, Param] | None = None,
    backend: str = "auto",
    device: Any = None,
    dtype: torch.dtype | None = None,
    prior: Mapping[str, Any] | None = None,
) -> Target:
    """Binds a target to a back end, building and checking its kernel. The arguments are `sample`'s."""
    with _own_settings(), showing("loading"):
        return as_target(target, bind(target, dim, params, backend, device, dtype, 0, prior))


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the inner chains say about the noised density.

    Attributes:
        log_marginal: (N,), float64. Its exponential is unbiased for the density at each x_t.
        score: (N, d), the gradient of that log density.
        acceptance: The MCMC moves' acceptance rate, or NaN if none was made.
    """

    log_marginal: Tensor
    score: Tensor
    acceptance: float


def _by_row(name: str, given: Any, x: Tensor) -> Any:
    """A positive number, or a column of them."""
    if not (getattr(given, "ndim", 0) or isinstance(given, list | tuple)):
        return check_number(name, given)
    column = _as_tensor(given, torch.float64).to(x.device)
    if column.shape not in ((len(x),), (len(x), 1)) or not ((column > 0) & column.isfinite()).all():
        raise ValueError(f"{name} must be a positive number, or {len(x)} of them: one for each row")
    return column.reshape(-1, 1)


def estimate(
    target: Any,
    x_t: Any,
    alpha: Any,
    sigma: Any,
    *,
    M: int,
    n: int | None = None,
    step_size: float | None = None,
    estimator: str = "ais",
    kernel: str = "mala",
    identity: str = "dsi",
    seed: int | None = None,
    backend: str = "auto",
    proposal: str = "reversed",
    moves: int | None = None,
    leapfrogs: int | None = None,
    clip: float | None = None,
    log_bound: float | None = None,
    max_tries: int | None = None,
    params: Mapping[str, Param] | None = None,
    device: Any = None,
    dtype: torch.dtype | None = None,
) -> Estimate:
    """One inner step: the density and score of x_t = alpha x_0 + sigma noise, for x_0 from the target.

    Args:
        target: As in `sample`.
        x_t: The points, (N, d).
        alpha: The scale of the signal: a number, or one for each row.
        sigma: The scale of the noise, likewise.
        M: Chains for each point.
        n: Annealing levels. "is" and "rejection" make no moves, and ignore it and `step_size`.
        step_size: MALA's h, which proposes `x + h grad + sqrt(2 h) noise`, or HMC's leapfrog step.
        proposal: "reversed" starts chains from N(x_t / alpha, sigma^2 / alpha^2), "centred" at x_t.
        clip: The largest norm of a score. By default there is none.

    The other arguments are those of `RDSMC` and `sample`. The device and dtype follow `x_t` unless
    the target is a `Target`.
    """
    seed = _check_seed(seed)
    check_choice("proposal", proposal, ("reversed", "centred"))
    moving = {
        "n": n,
        "step_size": step_size,
        "kernel": kernel,
        "moves": moves,
        "leapfrogs": leapfrogs,
    }
    if estimator in ("is", "rejection"):
        RDSMC(**moving)  # type: ignore[arg-type]
        moving = {"moves": moves, "leapfrogs": leapfrogs}
    elif estimator in ("ais", "smc") and (n is None or step_size is None):
        raise TypeError(f'estimator="{estimator}" needs n and step_size')
    choices = {
        "estimator": estimator,
        "identity": identity,
        "proposal": proposal,
        "log_bound": log_bound,
    }
    settings = RDSMC.paper(
        M=check_count("M", M),
        clip=math.inf if clip is None else clip,
        max_tries=max_tries,
        **choices,
        **moving,
    )
    if getattr(x_t, "ndim", None) != 2 or not len(x_t):
        given = getattr(x_t, "shape", type(x_t).__name__)
        raise ValueError(f"x_t must be a tensor of shape (N, d) with N > 0, not {given}")
    with _own_settings():
        x = _as_tensor(x_t)
        raw = not isinstance(target, Target)
        dtype = dtype or (torch.float64 if raw and x.dtype == torch.float64 else None)
        device = x.device if device is None and raw and not x.is_cpu else device
        bound = bind(target, x.shape[1] if raw else None, params, backend, device, dtype)
        if not (x := bound.points(x, "x_t")).isfinite().all():
            raise ValueError("x_t holds NaN or infinity")
        alpha = _by_row("alpha", alpha, x)
        sigma = _by_row("sigma", sigma, x)
        run = Run(bound, fresh_seed() if seed is None else seed, may_restart=False)
        settings = with_bound(PilotRun(run), settings)
        run.begin("sampling")
        step = run.zeros() + (settings.step_size or 0.0)
        log_marginal, score, acceptance = marginal_and_score(
            Estimator(run, settings), settings, x.double(), alpha, sigma, step
        )
        for message in (*prose.faults(run), *prose.failures(bound_check(run, settings))):
            notify(message)
    return Estimate(log_marginal, clipped(score, settings.clip).to(x.dtype), float(acceptance))


def resample(log_weights: Any, *, seed: int | None = None) -> Tensor:
    """Systematic resampling.

    Args:
        log_weights: (N,), not necessarily normalised. Minus infinity means zero weight.
        seed: As in `sample`.

    Returns:
        N indices in ascending order. None has zero weight.
    """
    seed = _check_seed(seed)
    try:
        values = _as_tensor(log_weights, torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"log_weights must be a tensor of numbers, not {type(log_weights).__name__}"
        ) from None
    if values.dim() != 1 or not len(values):
        raise ValueError(f"log_weights must have shape (N,) with N > 0, not {tuple(values.shape)}")
    if not math.isfinite(largest := float(values.max())):
        fault = "are all minus infinity" if largest < 0 else "hold NaN or plus infinity"
        raise ValueError(
            f"log_weights {fault}; at least one must be finite, and the rest finite or -inf"
        )
    cpu = torch.device("cpu")
    uniform = torch.rand(
        (),
        generator=None if seed is None else generator(cpu, seed),
        dtype=torch.float64,
        device=cpu,
    )
    return resample_on(devices.machine_for(values.device), values, len(values), float(uniform))
