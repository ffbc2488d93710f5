import os

import pytest
import torch
from emulator import machine as emulator

from rdsmc_ext._kernels import devices


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="cuda runs the kernel tests on a real GPU")


def pytest_collection_modifyitems(items):
    """The longest test starts first, so that no worker idles at the end."""
    items.sort(key=lambda item: item.path.name != "test_simulated_device.py")


@pytest.fixture(scope="session", autouse=True)
def _own_cache_and_threads(tmp_path_factory):
    """Workers share one fresh kernel cache, and take a core each."""
    base = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        base = base.parent
        torch.set_num_threads(1)
    os.environ.setdefault("RDSMC_CACHE_DIR", str(base / "kernels"))


@pytest.fixture
def device(request):
    return request.config.getoption("--device")


@pytest.fixture
def emulated(monkeypatch):
    """Sends CPU tensors through the CUDA back end, with the emulator in place of the driver."""
    machine = emulator.install(monkeypatch)
    monkeypatch.setattr(devices, "machine_for", lambda device: machine)
    return machine


@pytest.fixture(params=["native", "emulated CUDA"])
def any_device(request, device):
    """For test bodies that every machine must pass."""
    if request.param == "native":
        return device
    request.getfixturevalue("emulated")
    return "cpu"
