"""Torch's process-wide modes during a call. All are put back afterwards."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import torch
import torch.utils.deterministic

from ._torch_names import set_deterministic

# A GPU's median may report either of two equal rows, and nothing here uses that index.
warnings.filterwarnings(
    "ignore", ".*(deterministic implementation|Deterministic behavior)", module="rdsmc_ext"
)

_MATRIX_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


@contextlib.contextmanager
def exact_and_repeatable() -> Iterator[None]:
    """No TF32, whose error would be taken for a kernel's, and no sum in an order that varies.

    cuDNN is off too. Its convolutions use TF32, and its RNNs have no gradient in eval mode.
    """
    with contextlib.ExitStack() as stack:
        _without_tf32(stack)
        _set(stack, torch.backends.cudnn, "enabled", False)
        enabled = torch.are_deterministic_algorithms_enabled()
        stack.callback(
            set_deterministic, enabled, torch.is_deterministic_algorithms_warn_only_enabled()
        )
        if not enabled:  # its filling of new tensors would only cost time
            _set(stack, torch.utils.deterministic, "fill_uninitialized_memory", False)
        set_deterministic(enabled or torch.backends.cuda.is_built(), warn_only=True)
        yield


@contextlib.contextmanager
def in_plain_ops() -> Iterator[None]:
    """For a trace. MKL-DNN would run an LSTM as one op, which has no rule."""
    with contextlib.ExitStack() as stack:
        if torch.backends.mkldnn.enabled:
            _set(stack, torch.backends.mkldnn, "enabled", False)
        yield


def _set(stack: contextlib.ExitStack, owner: Any, name: str, value: Any) -> None:
    stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def _without_tf32(stack: contextlib.ExitStack) -> None:
    """Torch has an old and a new switch, and a target that reads one raises if the two disagree."""
    precisions = [backend.fp32_precision for backend in _MATRIX_BACKENDS]
    if set(precisions) <= {"none", "ieee"}:
        return
    for backend, precision in zip(_MATRIX_BACKENDS, precisions, strict=True):
        stack.callback(setattr, backend, "fp32_precision", precision)
    with contextlib.suppress(RuntimeError):  # they disagree already, so the old one is as at first
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")
