"""From a torch device to the machine that runs kernels there."""

from __future__ import annotations

import functools
from typing import Any

import torch

from .. import _core
from .._compiler.ir import Unsupported
from .._messages import notify
from .checks import check_resampling
from .cuda import Cuda
from .machine import Cpu, Machine


def parse_device(device: Any) -> torch.device:
    try:
        parsed = torch.device(device)
    except (RuntimeError, TypeError):
        if not isinstance(device, int):
            raise ValueError(
                f'device must be like "cpu", "cuda" or "cuda:1", not {device!r}'
            ) from None
        parsed = torch.device("cuda", device)
    if parsed.type != "cuda":
        try:
            torch.zeros(1, dtype=torch.float64, device=parsed).item()
        except Exception as error:
            raise ValueError(
                f'torch cannot compute in float64 on {parsed}; use device="cpu"'
            ) from error
        return torch.empty(0, device=parsed).device
    if not torch.backends.cuda.is_built():
        missing = f"torch {torch.__version__} was built without CUDA; install a CUDA build of torch"
    elif not torch.cuda.is_available():
        missing = "torch finds no GPU; check the NVIDIA driver and CUDA_VISIBLE_DEVICES"
    elif (parsed.index or 0) >= torch.cuda.device_count():
        missing = f"there are only {torch.cuda.device_count()} GPUs; choose one of them"
    else:
        return torch.device(
            "cuda", torch.cuda.current_device() if parsed.index is None else parsed.index
        )
    raise RuntimeError(f'device="{parsed}" was asked for, but {missing}, or use device="cpu".')


@functools.cache
def _gpu(index: int) -> Cuda | str:
    """The machine for a GPU, or else the reason why its kernels cannot be used."""
    try:
        gpu = _core.Gpu("libcuda.so.1", index)
        machine = Cuda(gpu, lambda: torch.cuda.current_stream(index).cuda_stream)
        check_resampling(machine, torch.device("cuda", index))
    except (Unsupported, RuntimeError) as error:
        return str(error)
    return machine


def machine_for(device: torch.device) -> Machine | None:
    """The machine that runs kernels on this device, or None if there are none for it."""
    if device.type == "cuda" and torch.version.cuda:
        if isinstance(found := _gpu(device.index), Cuda):
            return found
        notify(f"No kernel can run on {device}, so torch does all the work: {found}")
        return None
    return Cpu() if device.type == "cpu" else None
