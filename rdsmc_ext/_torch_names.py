"""Every private or deprecated name of torch that the package uses.

Each is looked up when it is needed. If a release of torch has dropped one, its stand-in loses only
what the comment beside it says. Dispatch modes and the schemas of ops have no stand-in: they are how
torch's own guide to extending it says to watch ops, and the compiler is built on them.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

Tensor = torch.Tensor
Op = Any  # one overload of an ATen op, as a dispatch mode receives it


def _found(path: str, stand_in: Any = None) -> Any:
    """The attribute of torch at this dotted path."""
    try:
        return functools.reduce(getattr, path.split("."), torch)
    except AttributeError:
        return stand_in


class DispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the whole of torch.compile, which takes seconds


def outside_modes() -> contextlib.AbstractContextManager[Any]:
    """Hides ops from the dispatch modes that are on. The stand-in is slower."""
    return _found("utils._python_dispatch._disable_current_modes", contextlib.nullcontext)()


def writes_in_place(op: Op) -> bool:
    return bool(op._schema.is_mutable)


def argument_names(op: Op) -> list[str]:
    return [argument.name for argument in op._schema.arguments]


def decomposition(op: Op, even_if_core: bool) -> Callable[..., Any] | None:
    """Torch's own way to write an op in simpler ones. Without it, such ops run stepwise."""
    try:
        tables = importlib.import_module("torch._decomp")
        if even_if_core or op in tables.core_aten_decompositions():
            return tables.decomposition_table.get(op)
    except (ImportError, AttributeError):
        pass
    return None


def storage_key(tensor: Tensor) -> int:
    """A number that all views of one storage share, for as long as it lives."""
    storage = tensor.untyped_storage()
    return getattr(storage, "_cdata", id(storage))


def version(tensor: Tensor) -> int:
    """How often the tensor was written to. The stand-in misses writes in the midst of one call."""
    return 0 if tensor.is_inference() else getattr(tensor, "_version", 0)


def negation_undone(tensor: Tensor) -> Tensor:
    """The stored values of a lazily negated tensor. Only the tracing of conjugates needs it."""
    return tensor._neg_view()


def all_true() -> Callable[[Tensor], Any]:
    """The function by which torch's distributions test their arguments, and which a guard replaces."""
    return _found("_is_all_true", torch.is_nonzero)


def is_cholesky(function: Any) -> bool:
    return function is torch.linalg.cholesky or getattr(function, "__name__", "") == "cholesky"


def standard_gamma(shape: Tensor) -> Tensor:
    def public(shape: Tensor) -> Tensor:
        return torch.distributions.Gamma(shape, 1.0, validate_args=False).sample()

    return _found("_standard_gamma", public)(shape)


def set_deterministic(enabled: bool, warn_only: bool) -> None:
    """The public function also imports torch.compile, which takes seconds."""
    setter = _found("_C._set_deterministic_algorithms", torch.use_deterministic_algorithms)
    setter(enabled, warn_only=warn_only)


@contextlib.contextmanager
def without_autocast() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextlib.contextmanager
def quiet_vmap() -> Iterator[None]:
    """The user did not ask for vmap, so its remarks on slow ops are not for them."""
    set_enabled = _found("_C._functorch._set_vmap_fallback_warning_enabled", lambda _: None)
    set_enabled(False)
    try:
        yield
    finally:
        set_enabled(True)


# TorchScript is deprecated. Without it, only its own modules are lost.


def unoptimised_scripts() -> contextlib.AbstractContextManager[Any]:
    """TorchScript's optimiser rewrites a warm module, and hides its ops from dispatch modes."""
    return _found("jit.optimized_execution", contextlib.nullcontext)(False)


def is_script(target: Any) -> bool:
    return isinstance(target, _found("jit.ScriptModule", ()))


def load_script(source: Any) -> Any:
    return torch.jit.load(source)
