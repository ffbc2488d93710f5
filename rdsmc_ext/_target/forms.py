"""The kinds of object that can be a target, each reduced to a function."""

from __future__ import annotations

import io
import math
import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch.distributions import Distribution

from .._messages import TargetError, check_count, describe
from .._torch_names import is_script, load_script
from .coordinates import Coordinates
from .density import Density, Function
from .oracle import Oracle


@dataclass(frozen=True)
class Form:
    """A target as a function, with what is known of it before it has been called."""

    function: Function
    dim: int | None = None
    coordinates: Coordinates = field(default_factory=Coordinates)
    batched: bool | None = None  # None until a probe has told
    rows: int | None = None  # a batch size that is known to work
    module: torch.nn.Module | None = None
    density: Density | None = None  # if it is known already, and too costly to probe
    oracle: Oracle | None = None  # if the function is translated from another library
    obstacle: str | None = None  # why that failed, in which case the function is not to be called


def opened(target: Any) -> Any:
    """Loads a target that is given by its path, and reloads one that is frozen."""
    if isinstance(target, str | os.PathLike):
        target = _load(Path(target))
    if is_script(target) and not hasattr(target, "training"):
        # It is frozen. Torch crashes while reporting an error in one, unless it has been reloaded.
        with warnings.catch_warnings(action="ignore"):
            target = load_script(io.BytesIO(target.save_to_buffer()))
    return target


def is_exported(target: Any) -> bool:
    return type(target).__name__ == "ExportedProgram"  # to import torch.export takes a while


def has_only_log_prob(target: Any) -> bool:
    """Whether its `log_prob` method is the density. A module without `forward` only seems callable."""
    if isinstance(target, Distribution | type) or not hasattr(target, "log_prob"):
        return False
    if isinstance(target, torch.nn.Module):
        forward = getattr(target, "forward", None)
        return forward is None or getattr(forward, "__func__", None) is torch.nn.Module.forward
    return not callable(target)


def check_callable(target: Any) -> None:
    if isinstance(target, torch.Tensor | type) or not callable(target):
        kind = target if isinstance(target, type) else type(target)
        raise TypeError(
            "target must be a function, a module, a torch distribution, an exported program or the "
            f"path of a saved one, not {kind.__name__}"
        )


def form_of_function(function: Any, dim: int | None) -> Form:
    """The form of a Python function, a module or TorchScript."""
    check_callable(function)
    module = function if isinstance(function, torch.nn.Module) else None
    return Form(function, declared_dim(function) if dim is None else dim, module=module)


def _load(path: Path) -> Any:
    if not path.is_file():
        raise FileNotFoundError(
            f"no saved target at {path}; pass a file from torch.jit.save or torch.export.save"
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.export.load(path) if path.suffix == ".pt2" else load_script(path)
    except Exception as error:
        raise TargetError(
            f"{path} is not a saved target ({describe(error)}). Write it with torch.jit.save, or "
            "with torch.export.save under a name that ends in .pt2."
        ) from error


def declared_dim(target: Any) -> int | None:
    dim = getattr(target, "dim", None)
    if dim is None or callable(dim):
        shape = getattr(target, "event_shape", None)
        return math.prod(shape) if isinstance(shape, tuple | list) else None
    return check_count(
        "the target's dim attribute", dim.item() if isinstance(dim, torch.Tensor) else dim
    )


def form_of_program(program: Any, given_dim: int | None) -> Form:
    inputs = set(program.graph_signature.user_inputs)
    shapes = [node.meta["val"].shape for node in program.graph.nodes if node.name in inputs]
    if len(shapes) != 1 or len(shapes[0]) not in (1, 2):
        raise TargetError(
            "an exported target must take one tensor, (B, d) or (d,), or come with params="
        )
    *batch, dim = (size if isinstance(size, int) else None for size in shapes[0])
    return Form(
        program.module(check_guards=False),
        dim or given_dim,
        batched=bool(batch),
        rows=batch[0] if batch else None,
    )
