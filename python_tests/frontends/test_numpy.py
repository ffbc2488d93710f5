"""`from_numpy`, importance sampling, pools, and limits on calls."""

import functools
import math
import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import tqdm
from helpers import assert_log_z, assert_share, start_python
from scipy import special, stats
from torch import distributions as D

import rdsmc_ext
from benchmarks.auto import modes
from benchmarks.gradient_free import costly, published
from benchmarks.targets.hard_targets import normal
from rdsmc_ext import AIS, RDSMC, ImportanceSampling, TemperedSMC, from_numpy, sample
from rdsmc_ext._gradient_free import basins

BOX = [stats.uniform(-10, 20)] * 2
LOG_Z = math.log(2 * math.pi / 400)


def bell(x):
    return -(x @ x) / 2


class Counted:
    def __init__(self, function, fails_at=None, error=ArithmeticError):
        self.function, self.points, self.fails_at, self.error = function, [], fails_at, error

    def __call__(self, x):
        if len(self.points) == self.fails_at:
            raise self.error("the solver diverged")
        self.points.append(tuple(x.tolist()))
        return self.function(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [costly.eggbox, lambda: costly.modes(9), lambda: costly.rosenbrock(10)],
    ids=["eggbox", "unequal modes", "rosenbrock"],
)
def test_curved_and_multimodal_problems(build):
    problem = build()
    function = Counted(problem.log_likelihood)
    result = sample(from_numpy(function, problem.prior), seed=0)
    assert (type(result.method), result.warnings) == (ImportanceSampling, [])
    assert_log_z(result, problem.log_z, 0.02)
    assert result.calls == len(function.points) < 50_000


@pytest.mark.parametrize("make", [published.unequal, published.sinusoid])
def test_a_narrow_mode_whose_first_draws_rank_low(make):
    problem = make(np.random.default_rng(0))
    result = published.solve(problem, 0)
    assert result.warnings == []
    assert_log_z(result, problem.log_z)
    assert next(check.figure for check in result.checks if check.name == "search") <= 0.002


@pytest.mark.slow
def test_two_large_basins_that_the_first_climbs_passed_by():
    problem = published.scattered(np.random.default_rng(5108))
    assert_log_z(published.solve(problem, 5108), problem.log_z)


@pytest.mark.slow
def test_known_tops_do_not_hide_a_mode_that_was_not_climbed(monkeypatch):
    climb = basins.tops_above
    monkeypatch.setattr(
        basins, "tops_above", lambda run, at, x, *rest: climb(run, at, x[:12], *rest)
    )
    problem = costly.eggbox()
    assert_log_z(sample(from_numpy(problem.log_likelihood, problem.prior), seed=0), problem.log_z)


def test_a_search_that_had_no_calls_is_listed_as_not_run():
    with pytest.warns(UserWarning, match="Raise max_calls"):
        result = sample(from_numpy(bell, BOX), 256, max_calls=2000, seed=0)
    assert [check.name for check in result.checks if not check.passed] == ["finished"]
    assert "search" not in {check.name for check in result.checks}
    assert "calls ran out" in result.not_run["search"] and "Not searched" in str(result)


@pytest.mark.slow
def test_the_search_goes_on_past_eight_hills():
    result, log_z = modes.KINDS["NumPy hills"](0)
    assert result.reliable
    assert_log_z(result, log_z)


def test_priors_of_every_kind_by_name():
    prior = {
        "a": D.Gamma(2.0, 1e3),
        "p": D.Dirichlet(torch.ones(3)),
        "u": D.Uniform(0, 2),
        "s": stats.halfcauchy(scale=1e40),
        "m": D.Normal(1.0, 2.0),
    }

    def function(x):
        assert x.dtype == np.float64 and x.shape == (7,) and (x[:6] > 0).all()
        return math.log(x[0] * x[1] * x[4])

    result = sample(from_numpy(function, prior), seed=0)
    assert_log_z(result, math.log(2e-3 / 3))
    assert result.params["p"].shape == (4096, 3)
    assert torch.equal(result.samples[:, 4], result.params["u"])
    assert_share(result, result.params["s"] > 1e40, 0.5)


def test_a_transform_for_one_point_is_not_given_a_batch():
    def transform(u):
        u[0], u[1] = 20 * u[0] - 10, 20 * u[1] - 10
        return u

    target = from_numpy(lambda x: -(x**2).sum(1) / 2, transform, names=["a", "b"], vectorized=True)
    result = sample(target, seed=0)
    assert list(result.params) == ["a", "b"]
    assert_log_z(result, LOG_Z)


def test_a_mode_on_the_seam_of_a_periodic_parameter_is_whole():
    prior = {f"angle {i}": stats.uniform(0, 2 * math.pi) for i in range(5)}
    target = from_numpy(lambda x: 30 * np.cos(x).sum(), prior, periodic=["angle 0", 1, 2, 3, -1])
    result = sample(target, seed=0)
    assert_log_z(result, 5 * math.log(special.i0(30)), 0.01)
    assert_share(result, result.samples[:, 0] < math.pi, 0.5)


@pytest.mark.parametrize("outside", [-math.inf, -1e300])
def test_a_small_plateau(outside):
    target = from_numpy(lambda x: 0.0 if x @ x < 0.25 else outside, BOX)
    assert_log_z(sample(target, seed=0), math.log(math.pi / 4 / 400))


def test_a_posterior_beyond_the_cube_is_flagged():
    target = from_numpy(lambda x: -50 * (x[0] - 12) ** 2, special.ndtri, dim=1)
    with pytest.warns(UserWarning, match="Unreliable"):
        assert not sample(target, seed=0).reliable


def test_with_gradients_it_draws_from_the_pilots_reference(tmp_path):
    result = sample(normal, dim=50, method=ImportanceSampling(), seed=0)
    assert (type(result.method), result.reliable) == (ImportanceSampling, True)
    assert_log_z(result, 0)
    result.save(tmp_path / "result")
    assert rdsmc_ext.load(tmp_path / "result").method == result.method


@pytest.mark.filterwarnings("ignore:Unreliable")
@pytest.mark.parametrize("limit", [1, 300, 3000])
def test_a_limit_on_a_numpy_likelihood(limit):
    function = Counted(lambda x: 1e2 * bell(x))
    result = sample(from_numpy(function, BOX), max_calls=limit, seed=0)
    assert result.calls == len(function.points) <= limit
    assert result.reliable == (limit == 3000)
    if result.reliable:
        assert_log_z(result, LOG_Z - math.log(1e2), 0.05)


@pytest.mark.filterwarnings("ignore:Unreliable")
@pytest.mark.parametrize("limit", [20_000, 600_000])
@pytest.mark.parametrize("method", [None, RDSMC(), RDSMC.paper(), TemperedSMC(), AIS()])
def test_a_limit_holds_for_any_method(method, limit):
    calls = 0

    def target(x):
        nonlocal calls
        calls += len(x)
        return normal(x, 3)

    result = sample(target, dim=3, method=method, max_calls=limit, backend="stepwise", seed=0)
    assert result.calls == calls <= limit
    if result.reliable:
        assert_log_z(result, 0)
    else:
        assert method is not None and "max_calls" in result.warnings[0]


def test_a_raw_numpy_function_gets_arrays_and_a_pointer():
    kinds = []

    def function(x):
        kinds.append(type(x))
        return -np.sum(np.asarray(x) ** 2) / 2

    with pytest.warns(UserWarning, match="from_numpy"):
        result = sample(function, dim=2, max_calls=30_000, seed=0)
    assert set(kinds[-3000:]) == {np.ndarray}
    assert_log_z(result, math.log(2 * math.pi))


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_pool():
    import distributed

    def run(function, pool):
        return sample(from_numpy(function, BOX, pool=pool), 256, max_calls=2000, seed=0)

    alone = run(bell, None)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        others = [run(lambda x: bell(x), 3), run(bell, pool)]
    with distributed.Client(n_workers=2, processes=False, dashboard_address=None) as client:
        others.append(run(bell, client))
    assert all(torch.equal(other.samples, alone.samples) for other in others)
    assert not multiprocessing.active_children()


def deadly(x):
    return os._exit(1) if x[0] > 9.9 else bell(x)


@pytest.mark.slow
@pytest.mark.parametrize("own", [True, False])
def test_a_dead_worker_is_an_error(own):
    with (
        multiprocessing.get_context("fork").Pool(2) as pool,
        pytest.raises(ValueError, match="died"),
    ):
        sample(from_numpy(deadly, BOX, pool=2 if own else pool), seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("fails_at", [3000, 7000])
@pytest.mark.parametrize("error", [ArithmeticError, KeyboardInterrupt])
def test_a_resumed_run_loses_one_batch_at_most(tmp_path, error, fails_at):
    whole, broken, resumed = Counted(bell), Counted(bell, fails_at, error), Counted(bell)
    expected = sample(from_numpy(whole, BOX), seed=0)
    with pytest.raises((ValueError, KeyboardInterrupt)) as caught:
        sample(from_numpy(broken, BOX), seed=0, checkpoint=tmp_path / "run")
    assert error is KeyboardInterrupt or f"{whole.points[fails_at][0]:.17g}" in str(caught.value)
    with pytest.raises(ValueError, match="another likelihood"):
        sample(from_numpy(lambda x: bell(x - 1), BOX), checkpoint=tmp_path / "run")
    result = sample(from_numpy(resumed, BOX), checkpoint=tmp_path / "run")
    assert (result.log_z, result.calls) == (expected.log_z, expected.calls)
    assert len(set(broken.points) & set(resumed.points)) <= 816


def test_a_kill_leaves_no_worker_and_a_checkpoint(tmp_path):
    code = """
        import os, signal, sys, rdsmc_ext
        from frontends import test_numpy
        def function(x):
            if os.path.exists(sys.argv[1]) and os.path.getsize(sys.argv[1]) > 50_000:
                os.kill(int(os.environ["PARENT"]), signal.SIGKILL)
            return test_numpy.bell(x)
        os.environ["PARENT"] = str(os.getpid())
        target = rdsmc_ext.from_numpy(function, test_numpy.BOX, pool=2)
        rdsmc_ext.sample(target, seed=0, checkpoint=sys.argv[1])
    """
    process = start_python(code, tmp_path / "run")
    process.communicate(timeout=120)  # a worker that lived on would hold the pipes open
    assert process.returncode == -signal.SIGKILL
    function = Counted(bell)
    result = sample(from_numpy(function, BOX), checkpoint=tmp_path / "run")
    assert len(function.points) < result.calls - 1000
    assert_log_z(result, LOG_Z)


def test_a_higher_limit_resumes(tmp_path):
    target = from_numpy(lambda x: 1e8 * bell(x), BOX)
    with pytest.warns(UserWarning, match="Raise max_calls"):
        sample(target, max_calls=400, seed=0, checkpoint=tmp_path / "run")
    result = sample(target, checkpoint=tmp_path / "run")
    assert result.reliable
    assert_log_z(result, LOG_Z - math.log(1e8))


@pytest.mark.filterwarnings("ignore:Unreliable")
@pytest.mark.parametrize("limit", [300, 1500])
def test_raising_the_limit_continues_and_keeping_it_repeats(tmp_path, limit):
    target, options = (
        from_numpy(lambda x: 100 * bell(x), BOX),
        {"checkpoint": tmp_path / "run", "seed": 0},
    )
    first, again = (sample(target, max_calls=limit, **options) for _ in range(2))
    result = sample(target, max_calls=20_000, **options)
    assert first.log_z == again.log_z and result.reliable and result.ess > 2000
    assert_log_z(result, LOG_Z - math.log(100))


@pytest.mark.filterwarnings("ignore:Unreliable")
def test_a_run_that_was_cut_short_gives_the_same_answer_again(tmp_path):
    options = {"method": RDSMC(M=200), "max_calls": 600_000, "checkpoint": tmp_path / "run"}
    first, again = (sample(normal, dim=3, seed=0, **options) for _ in range(2))
    assert "ran into max_calls" in first.discarded[0]
    assert (first.log_z, first.calls) == (again.log_z, again.calls)


@pytest.mark.filterwarnings("ignore:Unreliable")
def test_threads_that_share_a_target_count_apart():
    target = rdsmc_ext.compile_target(normal, 3)

    def calls(limit):
        return sample(target, max_calls=limit, seed=0).calls

    limits = [20_000, None, 500_000]
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(calls, limits)) == list(map(calls, limits))


def test_too_many_parameters_are_refused_before_any_call():
    with pytest.raises(ValueError, match=r"up to 200 parameters.*PyTorch or JAX"):
        sample(from_numpy(lambda x: 1 / 0, special.ndtri, dim=1000))


def test_the_bar_shows_calls_and_log_z(capsys, monkeypatch):
    monkeypatch.setattr("tqdm.auto.tqdm", functools.partial(tqdm.tqdm, mininterval=0))
    sample(from_numpy(bell, BOX), progress=True, seed=0)
    assert "calls, log Z = -4." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior": special.ndtri}, "needs dim="),
        ({"prior": stats.norm()}, "dict or list"),
        ({"names": ["a"]}, "2 parameters"),
        ({"periodic": ["z"]}, "periodic names"),
        ({"pool": 0}, "pool"),
        ({"vectorized": True}, "raised"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(from_numpy(bell, **{"prior": BOX, **arguments}))
