"""The package as one part of a process: signals, threads, memory, the terminal and other ranks."""

import gc
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import Mixture, finish, start_python

import rdsmc_ext
from benchmarks.targets import standard
from rdsmc_ext import RDSMC, Param, TemperedSMC

pytestmark = pytest.mark.filterwarnings("ignore:Unreliable")


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["fused", "stepwise"])
def test_ctrl_c_ends_a_kernel_that_would_run_for_days(backend):
    code = f"""
        import os, signal, threading, torch, rdsmc_ext
        from helpers import Mixture
        signal.signal(signal.SIGINT, signal.default_int_handler)
        target = rdsmc_ext.compile_target(Mixture(), backend="{backend}")
        print("ready", flush=True)
        try:
            rdsmc_ext.sample(target, method=rdsmc_ext.RDSMC.paper(n=10**9))
        except KeyboardInterrupt:
            print(rdsmc_ext.sample(target, 10, method=rdsmc_ext.RDSMC.paper(T=2, M=2, n=2)).samples.shape)
    """
    process = start_python(code)
    assert process.stdout.readline() == "ready\n"
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    assert finish(process) == "torch.Size([10, 2])\n"


def test_a_forked_child_does_not_wait_for_its_parents_threads():
    code = """
        import os, signal, torch, rdsmc_ext
        from rdsmc_ext._kernels.problem import Problem
        torch.set_num_threads(2)
        target = rdsmc_ext.compile_target(lambda x: -x[:, 0] ** 2, 1, backend="stepwise")
        # Enough for two of the kernel's tasks, and too little for torch to use its own threads.
        run = lambda: target._bound.backend.solve(Problem(1, chains=16_000, step=0.5)).log_mean
        expected = run()
        if not os.fork():
            signal.alarm(60)
            os._exit(0 if run() == expected else 1)
        print(os.wait()[1])
    """
    assert finish(start_python(code)) == "0\n"


def test_two_threads_sample_at_once():
    def run(seed):
        return rdsmc_ext.sample(
            Mixture(log_z=seed), 500, method=RDSMC(effort=0.02), seed=seed
        ).samples

    before = torch.get_num_threads()
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(run, range(4)))
    assert all(torch.equal(samples, run(seed)) for seed, samples in enumerate(together))
    assert torch.get_num_threads() == before


@pytest.mark.slow
def test_many_calls_leave_nothing_behind():
    def held_after(calls):
        for seed in range(calls):
            rdsmc_ext.sample(Mixture(log_z=seed), 64, method=RDSMC.paper(T=2, M=2, n=1), seed=seed)
        gc.collect()
        return len(gc.get_objects()), len(os.listdir("/dev/fd"))

    (objects, files), (more_objects, more_files) = held_after(10), held_after(30)
    assert more_objects - objects < 30
    assert more_files <= files


def test_no_tensor_is_made_on_torchs_default_device(tmp_path):
    """With "meta" as the default, a forgotten `device=` fails here as it would on a GPU."""
    model, point, small = Mixture(), torch.zeros(3, 2), {"effort": 0.01}
    reference = torch.distributions.Normal(point[0], 3.0)
    curved, named = standard.banana().target, {"a": Param(2, rdsmc_ext.ordered)}
    with torch.device("meta"):
        results = [
            rdsmc_ext.sample(curved, 64, dim=2, checkpoint=tmp_path / "run"),
            rdsmc_ext.sample(
                lambda a: -a @ a,
                64,
                params=named,
                method=RDSMC(init={"a": [0, 1]}, **small),
                backend="eager",
            ),
            *(
                rdsmc_ext.sample(model, 64, method=method)
                for method in (
                    RDSMC(estimator="smc", reference=reference, resampling="multinomial", **small),
                    RDSMC.paper(T=3, M=2, estimator="rejection"),
                    TemperedSMC(**small),
                )
            ),
        ]
        found = rdsmc_ext.estimate(model, point, 0.8, 0.6, M=2, n=1, step_size=0.1)
        outputs = [found.score, rdsmc_ext.resample(point[0]), *(r.draws(2) for r in results)]
        assert all(output.is_cpu for output in outputs)
        assert all("x[0]" in repr(r) or "a[0]" in repr(r) for r in results)


def test_the_bar_shows_on_a_terminal_only(capsys, monkeypatch):
    def shown(**options):
        rdsmc_ext.sample(Mixture(), 64, method=RDSMC.paper(T=3, M=2, n=1), seed=0, **options)
        return "sampling" in capsys.readouterr().err

    assert (shown(), shown(progress=True)) == (False, True)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert (shown(), shown(progress=False)) == (True, False)


RANK = """
    import os, sys, warnings, torch, torch.distributed as distributed, rdsmc_ext
    from helpers import Mixture
    from rdsmc_ext import RDSMC, TemperedSMC
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    rank, size, folder = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
    distributed.init_process_group("gloo" if size == 2 else None, init_method=f"file://{folder}/store",
                                   rank=rank, world_size=size)
    group, small = distributed.group.WORLD, RDSMC.paper(T=4, M=3, n=2)

    torch.manual_seed(rank)
    for count, options in (
        (101, {"method": RDSMC(effort=0.01), "checkpoint": f"{folder}/run"}),
        (101, {"method": RDSMC(effort=0.01), "checkpoint": f"{folder}/run"}),
        (1, {"method": small}),
        (101, {"method": small, "backend": "eager" if size == 2 else "stepwise"}),
    ):
        shared = rdsmc_ext.sample(Mixture(), count, group=group, **options)
        alone = rdsmc_ext.sample(Mixture(), count, seed=shared.seed, **{**options, "checkpoint": None})
        slack = 1e-3 * (shared.backend == "stepwise")  # torch rounds by batch size
        assert (shared.samples - alone.samples).abs().max() <= slack
        assert abs(shared.log_z - alone.log_z) <= slack
        print(shared.seed)

    def failure(target, **options):
        try:
            rdsmc_ext.sample(target, 101, dim=2, group=group, method=small, **options)
        except (ValueError, RuntimeError) as error:
            print(str(error)[:21])

    def breaks(x, end):
        if rank == 1 and len(x) > 50:
            end()
        return Mixture()(x)

    def numpy_run(shift, limit=3000):
        target = rdsmc_ext.from_numpy(
            lambda x: (-((x - shift) ** 2).sum(1), 2 * x), [torch.distributions.Normal(0, 1)], vectorized=True
        )
        try:
            result = rdsmc_ext.sample(target, 64, group=group, seed=0, max_calls=limit)
        except (ValueError, RuntimeError):
            return None
        return torch.equal(result.derived["blobs"], 2 * result.samples)

    assert (numpy_run(0), numpy_run(rank), numpy_run(0, 3000 + rank)) == (True, None, None)
    failure(Mixture(scale=1 + (rank == 1)))
    failure(lambda x: breaks(x, lambda: 1 / 0), backend="stepwise")
    sys.stdout.flush()
    failure(lambda x: breaks(x, lambda: os._exit(0)), backend="stepwise")
    sys.stdout.flush()
    os._exit(0)
"""


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3])
def test_ranks_agree_with_one_process_and_share_their_failures(tmp_path, size):
    rdsmc_ext.compile_target(Mixture())
    loopback = "lo" if os.path.exists("/sys/class/net/lo") else "lo0"
    processes = [
        start_python(RANK, rank, size, tmp_path, GLOO_SOCKET_IFNAME=loopback)
        for rank in range(size)
    ]
    outputs = [finish(process).splitlines() for process in processes]
    assert len({tuple(lines[:4]) for lines in outputs}) == 1
    assert outputs[0][0] == outputs[0][1]  # the second call resumed the first
    assert outputs.pop(1)[4:] == ["This rank's target, d", "The target raised Zer"]
    for lines in outputs:
        assert lines[4:] == ["Rank 1 failed, so the"] * 2 + ["Another rank died or "]
