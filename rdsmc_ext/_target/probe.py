"""Finds out, by calling a target, how it wants to be called: dimension, batching, dtype, gradient."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._messages import TargetError, describe
from .broadcasts import FirstBroadcast
from .density import Density, Function, WrongShape, raised_at
from .dispatch import Cast, Guard, MixesWithNumpy
from .forms import Form
from .meter import Meter

_WIDTHS_TRIED = 128
_WIDEST = 20_000
_BY_POINT = 25_000  # elements that torch computes in the time of one call from Python


def trial_points(
    rows: int, density: Density, scales: tuple[float, ...] = (1.0, 0.3)
) -> torch.Tensor:
    """Fixed points at several scales. Every third is positive, as many supports are."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(rows, density.dim, generator=generator, dtype=torch.float64, device="cpu")
    x[::3] = x[::3].abs()
    sizes = x.new_tensor(scales)[torch.arange(rows, device="cpu") % len(scales), None]
    return (x * sizes).to(density.device, density.dtype)


def probe(
    form: Form, dtype: torch.dtype | None, device: torch.device | None, max_calls: float = math.inf
) -> Density:
    """Finds how to call the target. It does so on the CPU, since a wrong shape can send a bad index
    to a GPU, which ends its context.
    """
    held = [] if form.module is None else [*form.module.parameters(), *form.module.buffers()]
    device = device or next((t.device for t in held if not t.is_cpu), None)
    meter = Meter(limit=max_calls)
    cpu = torch.device("cpu")
    if form.oracle is not None:
        return _of_a_library(form, dtype, device or cpu, meter)
    with _buffers_restored(form.module), warnings.catch_warnings(action="ignore"):
        try:
            density, others = _probed(form, dtype, cpu, meter)
        except TargetError as error:
            if device in (None, cpu) or not isinstance(error.__cause__, NotImplementedError):
                raise
            # It has no CPU form.
            return replace(_probed(form, dtype, device, meter)[0], portable=False)
        if (device := device or min(others - {cpu}, key=str, default=cpu)) == cpu:
            return density
        if density.gradient_free:  # how it leaves torch depends on the device
            return _probed(replace(form, dim=density.dim), dtype, device, meter)[0]
        return in_dtype(replace(density, device=device), density.dtype)


def _unprobed(form: Form, dtype: torch.dtype | None, device: torch.device, meter: Meter) -> Density:
    coordinates = form.coordinates
    if coordinates.needs_float64 and dtype == torch.float32:
        raise TargetError(
            "A parameter's range is beyond float32. Pass dtype=torch.float64, or leave dtype out."
        )
    double = coordinates.needs_float64 or torch.get_default_dtype() == torch.float64
    return Density(
        form.function,
        "native",
        form.dim or 0,
        dtype or (torch.float64 if double else torch.float32),
        device,
        coordinates,
        meter=meter,
        module=form.module,
        oracle=form.oracle,
        remote=None if coordinates.extent is None else coordinates.remote,
    )


def _of_a_library(
    form: Form, dtype: torch.dtype | None, device: torch.device, meter: Meter
) -> Density:
    """A translation is known to take one point. All that is in doubt is whether it runs."""
    density = replace(_unprobed(form, dtype or torch.float64, device, meter), batching="vmap")
    if form.obstacle is not None:
        return on_its_library(density, form.obstacle)
    try:
        with warnings.catch_warnings(action="ignore"):
            replace(density, guarded=False).evaluate(trial_points(2, density), False)
            density = _watch(density)[1]
    except Exception as error:
        return on_its_library(density, f"its translation raised {describe(error)}")
    return density


def on_its_library(density: Density, obstacle: str) -> Density:
    """The density with the library's own function in the place of a translation. If that cuts
    long loops short, it is audited in its turn.
    """
    assert density.oracle is not None
    own = replace(
        density,
        function=density.oracle.compiled,
        batching="native",
        cast=False,
        guarded=False,
        elements=max(density.elements, _BY_POINT),
        oracle=density.oracle.more_patient and density.oracle.more_patient(),
        obstacle=density.obstacle or obstacle,
    )
    centre = own.coordinates.draw(8, 0)[:2]
    x = centre.to(own.device, own.dtype) if len(centre) else trial_points(2, own)
    own.values(x)  # which turns an error of the model into one that names the point
    gradient_free = not own.has_gradient(x)
    return replace(own, gradient_free=gradient_free, slow=gradient_free or density.oracle.slow)


def _probed(
    form: Form, dtype: torch.dtype | None, device: torch.device, meter: Meter
) -> tuple[Density, set[torch.device]]:
    """Returns the density, and the devices of the tensors that the target read."""
    density = _first_that_runs(_unprobed(form, dtype, device, meter), form)
    spy, lean = _watch(density)
    if spy.out_of_range and dtype == torch.float32:
        raise TargetError(
            f"The target computes with {spy.out_of_range[0]:g}, which is beyond float32. Pass "
            "dtype=torch.float64, or leave dtype out."
        )
    if (
        dtype is None
        and density.dtype != torch.float64
        and (torch.float64 in spy.dtypes or spy.out_of_range)
    ):
        lean = _watch(lean.cast_to(torch.float64))[1]
    try:
        density = _checked(lean, form)
    except TargetError:  # another branch of it may need the modes
        density = _checked(replace(lean, cast=True, guarded=True), form)
    return _cautious(_on_arrays(_vectorised(_with_gradient(density)), form)), spy.devices


def in_dtype(density: Density, dtype: torch.dtype) -> Density:
    return _cautious(_watch(replace(density, dtype=dtype))[1])


def _cautious(density: Density) -> Density:
    """Keeps both dispatch modes on for a target that vmap cannot run. It may branch in Python, and
    an untried branch may need either.
    """
    return replace(density, cast=True, guarded=True) if density.batching == "loop" else density


def check_rows(density: Density, x: torch.Tensor) -> None:
    """Raises unless each point's value is the same whatever else is in the batch."""
    cut = 2 if density.dim != 2 else 3
    apart = torch.cat([density.values(part) for part in (x[:cut], x[cut:]) if len(part)])
    if (
        not torch.isclose(density.values(x), apart, 1e-3, 1e-2, equal_nan=True).double().mean()
        > 0.8
    ):
        raise TargetError(
            "The target mixes the rows of its batch. Reduce over the last axis only, as in x.sum(-1)."
        )


def check_if_training(density: Density) -> None:
    """Repeats the checks that a module can begin to fail when it is put in training mode."""
    if density.module is None or not any(
        getattr(m, "training", False) for m in density.module.modules()
    ):
        return
    with _buffers_restored(density.module):
        unmetered = replace(density, meter=Meter())
        _check_repeatable(unmetered)
        if density.batching == "native":
            check_rows(unmetered, _batch(density))


def _check_repeatable(density: Density) -> None:
    state = torch.get_rng_state()
    x = _batch(density)
    first = density.values(x[: None if density.batching == "native" else 1])
    if not torch.equal(torch.get_rng_state(), state):  # worth a closer look
        first = density.values(x)
    if not torch.allclose(first, density.values(x[: len(first)]), 1e-5, 1e-5, equal_nan=True):
        raise TargetError(
            "The target gives different values for the same point. Call .eval() on it, and draw no "
            "random numbers in it."
        )


@contextlib.contextmanager
def _buffers_restored(module: torch.nn.Module | None) -> Iterator[None]:
    """Restores a module's buffers. In training mode it updates its running statistics before we can
    refuse it.
    """
    training = module is not None and any(getattr(m, "training", False) for m in module.modules())
    saved = [(b, b.clone()) for b in module.buffers()] if module is not None and training else []
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        for buffer, before in saved:
            if buffer.layout == torch.strided and not torch.allclose(
                buffer, before, 0, 0, equal_nan=True
            ):
                buffer.data.copy_(before)


def _batch(density: Density) -> torch.Tensor:
    """A few trial points. Their number is never the dimension, so that rows cannot be taken for
    coordinates.
    """
    return trial_points(11 if density.dim == 7 else 7, density)


def _watch(density: Density) -> tuple[Cast, Density]:
    """Calls the target once. It returns what that call met, and the density with only the dispatch
    modes that it needs.
    """
    x = _batch(density)[: None if density.batching == "native" else 1]
    with Cast(density.dtype, density.device) as spy, Guard(None) as guard:
        replace(density, cast=False, guarded=False).evaluate(
            x if density.batching == "native" else x[0], False
        )
    spy.out_of_range += guard.out_of_range
    elements = spy.elements // len(x) + density.dim
    elements = max(elements, density.elements)
    return spy, replace(density, cast=spy.was_needed, guarded=guard.used, elements=elements)


def _failure(density: Density, sizes: set[int]) -> Exception | None:
    x = _batch(density)
    with Cast(density.dtype, density.device) as spy:
        try:
            replace(density, cast=False).evaluate(
                x if density.batching == "native" else x[0], False
            )
        except Exception as error:
            return error
        finally:
            sizes |= spy.sizes - {density.dim, len(x)}
    return None


def _first_that_runs(start: Density, form: Form) -> Density:
    """Tries the target on tensors, then on tensors that mix with arrays, then on NumPy arrays."""
    errors: list[Exception] = []
    functions = [form.function, _mixing(form.function)]
    functions += (
        [_padded(form.function, form.rows)]
        if form.rows
        else [lambda x: form.function(x.cpu().numpy())]
    )
    for function in functions:
        batchings: list[Any] = {None: ["native", "loop"], True: ["native"], False: ["loop"]}[
            form.batched
        ]
        for batching in batchings:
            density = replace(start, function=function, batching=batching)
            if dim := _dimension(density, errors):
                return replace(density, dim=dim)
    error = next((e for e in errors if isinstance(e, WrongShape)), errors[0])
    if isinstance(error, WrongShape):
        raise error
    if start.dim:
        tried = f"points of dimension {start.dim}. Mend it, or check dim= and params="
        for batching in batchings:
            _blame_the_point(replace(start, batching=batching))
    else:
        tried = "points of every dimension tried. Mend it, or pass dim= to see its error at the right one"
    raise TargetError(f"The target raised {describe(error)}. It fails on {tried}.") from error


def _blame_the_point(density: Density) -> None:
    """Raises if the target runs at some points, so that it is not their shape that it objects to."""
    points = trial_points(48, density, (1.0, 0.1, 0.3, 10.0))
    failures = []
    for point in points:
        try:
            density.evaluate(point[None] if density.batching == "native" else point, False)
        except Exception as error:
            failures.append((point, error))
    if 0 < len(failures) < len(points):
        raise TargetError(raised_at(*failures[0])) from failures[0][1]


def _dimension(density: Density, errors: list[Exception]) -> int | None:
    sizes: set[int] = set()

    def widths() -> Iterator[int]:
        yield from range(1, _WIDTHS_TRIED + 1)
        near = {size * k + extra for size in sizes for k in (1, 2) for extra in range(4)}
        yield from sorted(width for width in near if _WIDTHS_TRIED < width <= _WIDEST)

    accepted: list[int] = []
    for width in [density.dim] if density.dim else widths():
        if error := _failure(replace(density, dim=width), sizes):
            if not errors or isinstance(error, WrongShape):
                errors.append(error)
            continue
        accepted.append(width)
        if sum(each != 1 for each in accepted) > 1:
            break
    if len(accepted) > 2 or (
        len(accepted) == 2 and (accepted[0] > 1 or not _rules_out_one(density, accepted[1]))
    ):
        raise TargetError(
            f"The target's dimension is ambiguous: it takes points of width {accepted[-2]}, "
            f"{accepted[-1]} and perhaps more. Pass dim=."
        )
    return accepted[-1] if accepted else None


def _rules_out_one(density: Density, width: int) -> bool:
    """Whether a target that runs at this width, and at width 1 by broadcasting, must mean the former.

    To the shapes, five coordinates around five centres look just like one mean of five data. There is
    no doubt only if the point is the value of a distribution, if it is only divided by scales, or if it
    meets whole rows of a matrix and its coordinates interact, as in a mixture.
    """
    narrow = replace(density, dim=1)
    with FirstBroadcast(width) as seen:
        x = _batch(narrow)
        narrow.evaluate(x if density.batching == "native" else x[0], False)
    if seen.as_a_value or not (seen.divided or seen.against_rows):
        return seen.as_a_value
    wide = replace(density, dim=width)
    first, second = trial_points(24, wide, (1.0, 10.0, 100.0)).chunk(2)
    if not seen.against_rows:  # with no data to centre it, the density is even
        return torch.allclose(wide.values(first), wide.values(-first))
    crossed = (torch.cat([a[:, :1], b[:, 1:]], 1) for a, b in ((first, second), (second, first)))
    a, b, c, d = (wide.values(x).double() for x in (first, second, *crossed))
    return bool(((a + b - c - d).abs() > 1e-4 * (1 + a.abs() + b.abs())).any())


def _checked(density: Density, form: Form) -> Density:
    _check_repeatable(density)
    if density.batching == "loop":
        return density
    try:
        density.values(trial_points(1, density))
    except TargetError:  # a squeeze() in it drops a batch of one
        whole = density.function
        padded = _padded(density.function, len(_batch(density)))
        density = replace(density, function=lambda x: whole(x) if len(x) > 1 else padded(x))
    try:
        check_rows(density, _batch(density))
    except TargetError:
        by_point = replace(density, batching="loop")
        if form.batched or _failure(by_point, set()):
            raise
        return _checked(by_point, form)
    return density


def _with_gradient(density: Density) -> Density:
    x = _batch(density)[: None if density.batching == "native" else 2]
    mixed = replace(density, function=_mixing(density.function), cast=True)
    errors = []
    for candidate in (density, _cautious(density), mixed):
        try:
            return replace(candidate, gradient_free=not candidate.has_gradient(x))
        except Exception as error:
            errors.append(describe(error))
    return replace(density, autograd=False, gradient_free=True, gradient_error=errors[0])


def _vectorised(density: Density) -> Density:
    if density.batching == "loop":
        with contextlib.suppress(Exception):
            mapped = replace(density, batching="vmap")
            x = _batch(density)[:2]
            values = mapped.evaluate(x, True)[0]
            if torch.allclose(values, density.values(x), rtol=1e-3, atol=1e-3, equal_nan=True):
                return mapped
    return density


def _on_arrays(density: Density, form: Form) -> Density:
    """Calls a NumPy function of one point directly. It needs no dispatch mode, which would cost
    more than it does.
    """
    if not (density.gradient_free and density.batching == "loop" and not form.coordinates.named):
        return density

    def function(x: torch.Tensor) -> Any:
        rows = x.detach().cpu().numpy()
        return np.array([form.function(row) for row in rows], np.float64).reshape(len(rows))

    direct = replace(
        density,
        function=function,
        batching="native",
        cast=False,
        guarded=False,
        autograd=False,
        elements=_BY_POINT,
    )
    with contextlib.suppress(Exception):
        x = _batch(density)
        if torch.allclose(direct.evaluate(x, False)[0], density.values(x), 1e-4, 1e-4, True):
            return direct
    return density


def _mixing(function: Function) -> Function:
    def call(x: torch.Tensor) -> Any:
        output = function(x.as_subclass(MixesWithNumpy))
        return output.as_subclass(torch.Tensor) if isinstance(output, MixesWithNumpy) else output

    return call


def _padded(function: Function, rows: int) -> Function:
    """A batched function from one that takes exactly `rows` rows."""

    def call(x: torch.Tensor) -> torch.Tensor:
        if len(x) == 1:  # the compiler computes identical rows once
            return function(x.expand(rows, -1).clone()).mean().reshape(1)
        full = torch.cat([x, x[:1].expand(-len(x) % rows, -1)])
        return torch.cat([function(chunk) for chunk in full.split(rows)])[: len(x)]

    return call
