"""The tests come in two tiers. `pytest` runs the quick one, and `pytest --tier=slow` the rest."""

import os
from pathlib import Path

import pytest
import shifted_seeds
import torch
from emulator import machine as emulator

from rdsmc_ext._kernels import devices

# These import libraries that the `test` extra does not bring, so the quick tier never opens them.
NEED_EXTRAS = {
    "frontends/test_exactness.py",
    "frontends/test_jax_primitives.py",
    "frontends/test_libraries.py",
    "frontends/test_pyro.py",
    "project/test_benchmarks.py",
    "results/test_after_the_fit.py",
    "results/test_with_libraries.py",
}


def pytest_addoption(parser):
    device = "cuda" if torch.cuda.is_available() else "cpu"
    parser.addoption("--device", default=device, help="by default a GPU, if there is one")
    parser.addoption("--tier", choices=("quick", "slow", "all"), default="quick")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes long, or needs more than the `test` extra")
    shifted_seeds.install()


def needs_extras(path):
    return path.relative_to(Path(__file__).parent).as_posix() in NEED_EXTRAS


def pytest_ignore_collect(collection_path, config):
    return True if config.getoption("--tier") == "quick" and needs_extras(collection_path) else None


def pytest_collection_modifyitems(config, items):
    tier = config.getoption("--tier")
    kept, others = [], []
    for item in items:
        slow = item.get_closest_marker("slow") or needs_extras(item.path)
        (kept if tier in ("all", "slow" if slow else "quick") else others).append(item)
    config.hook.pytest_deselected(items=others)
    # The longest test starts first, so that no worker idles at the end.
    items[:] = sorted(kept, key=lambda item: item.path.name != "test_simulated_device.py")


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
