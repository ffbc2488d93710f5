"""What only the CUDA back end has: its builds, its driver calls, and its barriers."""

import math
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
import torch
from emulator import machine as emulator
from helpers import Mixture, assert_log_z
from torch.overrides import TorchFunctionMode

import rdsmc_ext
from benchmarks.cuda.resources import ARCHITECTURES, resources
from benchmarks.targets import kernel_targets, standard
from kernels.test_resample import weights_with_zeros
from rdsmc_ext import RDSMC, _core
from rdsmc_ext._compiler import nvrtc
from rdsmc_ext._compiler.ir import Unsupported
from rdsmc_ext._kernels import checks, cuda
from rdsmc_ext._kernels.machine import Cpu
from rdsmc_ext._kernels.problem import Problem

needs_nvcc = pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")


def linear_algebra(x):
    m = x[..., :9].reshape(3, 3)
    spd = m @ m.T + torch.eye(3, dtype=x.dtype)
    return torch.linalg.cholesky(spd).sum() + torch.linalg.inv(spd).sum() + x.cos().lgamma().sum()


def cuda_source(case):
    return rdsmc_ext.compile_target(case.target, case.dim, backend="eager").source("cuda")


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_a_small_target_keeps_its_state_in_registers(architecture):
    source = cuda_source(standard.two_mode(2))
    assert "#define RDSMC_STATE_IN_REGISTERS" in source
    assert resources(source, architecture)["rdsmc_ais"].local_bytes == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["funnel 9", "two-mode 64", "cancer"])
def test_a_quarter_of_an_a100s_warps_fit_without_spills(name):
    found = resources(cuda_source(standard.standard_cases(None)[name]), 80)["rdsmc_ais"]
    assert (found.local_bytes, found.occupancy >= 0.25) == (0, True)


@pytest.mark.slow
def test_nvrtc_builds_the_prebuilt_kernels_and_a_large_target():
    assert len(resources(cuda.prebuilt_source(), 80)) == 11
    assert "rdsmc_ais" in resources(cuda_source(standard.Case(linear_algebra, 20)), 80)


OTHER_NVRTCS = sorted(Path(os.environ.get("RDSMC_TEST_NVRTCS", "no folder")).glob("*"))


@pytest.mark.slow
@pytest.mark.parametrize("folder", OTHER_NVRTCS, ids=lambda folder: folder.name)
def test_other_versions_of_nvrtc_finish(folder, monkeypatch):
    source = cuda_source(standard.standard_cases(None)["cancer"])
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(torch.version, "cuda", folder.name)  # with NVRTC 13 installed beside it
    monkeypatch.setattr(nvrtc, "_MOST_SECONDS", 90)
    assert f"release {folder.name}".encode() in nvrtc.compile_image("", 999)[0]
    assert nvrtc.compile_image(source, 80)[0].startswith(b"\x7fELF")


@pytest.mark.slow
def test_a_compile_that_runs_away_ends_in_an_error(monkeypatch):
    monkeypatch.setattr(nvrtc, "_MOST_SECONDS", 0.01)
    with pytest.raises(Unsupported, match="not finished"):
        nvrtc.compile_image(cuda.prebuilt_source(), 80)


@pytest.mark.slow
def test_a_gpu_newer_than_nvrtc_gets_ptx():
    assert b".entry rdsmc_ais" in nvrtc.build_image(cuda_source(standard.banana()), 999)


@needs_nvcc
def test_nvcc_compiles_the_generated_source_alone(tmp_path):
    (tmp_path / "target.cu").write_text(cuda_source(standard.two_mode(2)))
    subprocess.run(
        ["nvcc", "-cubin", "--Werror=all-warnings", "target.cu"], cwd=tmp_path, check=True
    )
    assert (tmp_path / "target.cubin").stat().st_size


@pytest.mark.parametrize("order", range(3), ids=emulator.ORDERS)
def test_results_equal_the_cpus_in_any_thread_order(request, order):
    log_weights, problem = weights_with_zeros(66_000), Problem(21, chains=70, levels=2, step=0.5)
    on_cpu = rdsmc_ext.compile_target(Mixture())._bound.backend.solve(problem)
    machine = request.getfixturevalue("emulated")
    emulator.driver().emulator_set_order(order)
    assert torch.equal(
        machine.resample(log_weights, 999, 0.2), Cpu().resample(log_weights, 999, 0.2)
    )
    on_gpu = rdsmc_ext.compile_target(Mixture())._bound.backend.solve(problem)
    torch.testing.assert_close(on_gpu.table[:, :-2], on_cpu.table[:, :-2], rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("barrier", range(3))
def test_the_emulator_notices_each_missing_barrier(emulated, barrier):
    # The first is in `Block`, which these kernels do not use.
    parts = cuda.prebuilt_source().replace("__syncthreads();", "", 1).split("__syncthreads();")
    assert len(parts) == 4
    source = "__syncthreads();".join(parts[: barrier + 1]) + "__syncthreads();".join(
        parts[barrier + 1 :]
    )
    emulated._prebuilt = emulated._module(source)
    log_weights, right = weights_with_zeros(70_000) + 40 * torch.linspace(0, 1, 70_000) % 0.05, []
    log_weights[200] = 30  # so that the largest weight must come from another warp
    for order in range(3):
        emulator.driver().emulator_set_order(order)
        for values in (log_weights, weights_with_zeros(70_000)):
            right.append(
                torch.equal(emulated.resample(values, 500, 0.2), Cpu().resample(values, 500, 0.2))
            )
    assert not all(right)


def test_a_whole_run_keeps_to_its_stream_and_closes_its_contexts(emulated):
    before = emulator.driver().emulator_launches()
    result = rdsmc_ext.sample(Mixture(), 1000, method=RDSMC(effort=0.02), seed=0)
    assert result.backend == "fused"
    assert_log_z(result, 1.5, 0.15)
    assert emulator.driver().emulator_launches() > before + 2 * result.method.T
    assert emulator.driver().emulator_last_stream() == emulator.STREAM
    assert emulator.driver().emulator_open_contexts() == 0


def test_a_large_state_lives_in_global_memory(emulated):
    case = standard.two_mode(32)
    target = rdsmc_ext.compile_target(case.target)  # which compares a few chains with torch
    assert target.backend == "fused"
    assert "#define RDSMC_STATE_IN_REGISTERS" not in target.source("cuda")


class HostReads(TorchFunctionMode):
    """Counts the calls that would wait for a GPU."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        waits = (
            "item",
            "__bool__",
            "__float__",
            "__int__",
            "tolist",
            "cpu",
            "numpy",
            "nonzero",
            "tensor",
            "new_tensor",
        )
        # The one host number drawn for resampling never was on the device.
        self.count += function.__name__ in waits and not getattr(args[0], "on_host", False)
        result = function(*args, **(kwargs or {}))
        if function is torch.rand:
            result.on_host = True
        return result


@pytest.mark.parametrize("make", [RDSMC.paper, lambda **settings: RDSMC(effort=0.01, **settings)])
def test_a_diffusion_step_waits_for_the_device_once_at_most(emulated, make):
    target, counts = rdsmc_ext.compile_target(Mixture()), []
    for T in (4, 14):
        queries = emulator.driver().emulator_queries()
        with HostReads() as reads:
            rdsmc_ext.sample(
                target, 500, method=make(T=T, M=4, n=2, ess_threshold=1, resample_from=1), seed=0
            )
        counts.append(reads.count + emulator.driver().emulator_queries() - queries)
    assert 0 < counts[1] - counts[0] <= 10


def test_a_driver_error_is_raised_with_its_name(emulated):
    emulator.driver().emulator_set_failure(700)
    with pytest.raises(RuntimeError, match="cuLaunchKernel failed with CUDA error 700"):
        rdsmc_ext.resample(torch.zeros(5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("V value(0);", "V value(0); point[0] += 1;"),
        ("log_weight_ += log_h_", "log_weight_ -= log_h_"),
    ],
    ids=["target", "annealing"],
)
def test_a_wrong_kernel_is_never_used(emulated, monkeypatch, right, wrong):
    monkeypatch.setattr(
        nvrtc, "build_image", lambda source, _: emulator.build_image(source.replace(right, wrong))
    )
    with pytest.raises(ValueError, match=r"differs from the original|disagrees with torch"):
        rdsmc_ext.compile_target(Mixture(), backend="fused")
    with pytest.warns(UserWarning, match="instead of fused"):
        assert rdsmc_ext.compile_target(Mixture()).backend != "fused"


def test_wrong_resampling_is_an_error_at_first_use(emulated, monkeypatch):
    checks.check_resampling(emulated, torch.device("cpu"))
    monkeypatch.setattr(emulated, "resample", lambda values, draws, _: torch.arange(draws))
    with pytest.raises(Unsupported, match="resampling kernels disagree"):
        checks.check_resampling(emulated, torch.device("cpu"))


def test_weights_that_are_all_zero_stay_in_range(emulated):
    assert (
        emulated.resample(torch.full((300,), -math.inf, dtype=torch.float64), 300, 0.5).max() < 300
    )


def test_missing_cuda_says_what_is_missing():
    with pytest.raises(RuntimeError, match="NVIDIA driver could not be loaded"):
        _core.Gpu("libno-such-driver.so", 0)
    missing = "cuda:99" if torch.cuda.is_available() else "cuda"
    with pytest.raises(
        RuntimeError, match=re.compile("built without CUDA|finds no GPU|only . GPUs")
    ):
        rdsmc_ext.sample(Mixture(), device=missing)


def test_a_few_long_chains_take_many_launches_and_can_be_stopped(emulated, monkeypatch):
    backend = rdsmc_ext.compile_target(lambda x: -x.square().sum(1), 2)._bound.backend
    problem = Problem(3, levels=5, moves=4, leapfrogs=3, step=0.3, acceptance=0.7, thin=2)
    whole = backend.solve(problem)
    emulated.serial_limit = 1000
    before = emulator.driver().emulator_launches()
    parts = backend.solve(problem)
    assert emulator.driver().emulator_launches() - before > 5
    assert all(map(torch.equal, parts.trace(10), whole.trace(10)))

    monkeypatch.setattr(emulated, "pause", lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        backend.solve(Problem(3, levels=10**12))


@pytest.mark.slow
def test_nvrtc_builds_a_block_for_each_chain():
    case = kernel_targets.logistic(100_000, 20)
    source = rdsmc_ext.compile_target(case.target, case.dim, backend="eager").source("cuda")
    assert "#define RDSMC_BLOCK_A_CHAIN" in source
    assert nvrtc.build_image(source, 90)[:4] == b"\x7fELF"
