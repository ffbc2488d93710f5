"""The CPU's kernels behind the simulated device, for whole runs that the emulator would take hours over.

Torch still sees only the device, so this tests all the Python around the kernels.
"""

import contextlib
from unittest import mock

import torch

from rdsmc_ext._kernels import devices
from rdsmc_ext._kernels.machine import Cpu


@contextlib.contextmanager
def cpu_kernels():
    """Jobs get the addresses at which the host can reach the device's memory, as in thread.h."""
    address = torch.Tensor.data_ptr

    def reachable(tensor):
        return address(tensor) ^ (tensor.is_cuda and address(tensor) != 0) << 60

    with (
        mock.patch.object(torch.Tensor, "data_ptr", reachable),
        mock.patch.object(devices, "_gpu", lambda index: Cpu()),
        mock.patch.object(devices, "Cuda", Cpu),
    ):
        yield
