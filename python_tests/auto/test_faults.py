"""Rounding noise, range and narrow peaks, and messages that point the right way."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_log_z, finish, start_python
from torch import distributions as D
from torch.distributions import constraints

import rdsmc_ext
from benchmarks.auto import modes
from benchmarks.auto.faults import MODELS
from benchmarks.targets import mixtures
from benchmarks.targets.hard_targets import normal
from benchmarks.targets.standard import funnel
from rdsmc_ext import RDSMC, Param
from rdsmc_ext._kernels.bound import Bound
from rdsmc_ext._runtime.precision import NoiseCheck, StartAgain
from rdsmc_ext._runtime.run import Run

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:Using the slower")]


@pytest.mark.parametrize(
    "name", ["rates", "dispersion by params", "luminosity by params", "source by params", "spike"]
)
def test_models_that_mislead_samplers(name):
    result = MODELS[name].sample(0)
    assert result.reliable
    assert_log_z(result, MODELS[name].log_z)


def test_narrow_modes_under_a_broad_tail_are_found():
    means = 50 * torch.randn(5, 2, generator=torch.Generator().manual_seed(0))
    log_scales = torch.tensor([0.05, 0.3, 1, 3, 8]).log()

    def target(x):
        modes = [normal(x, *mode) for mode in zip(means, log_scales, strict=True)]
        return torch.stack(modes).logsumexp(0)

    result = rdsmc_ext.sample(target, dim=2, seed=0)
    assert result.reliable
    assert_log_z(result, math.log(5))


def test_the_search_states_the_smallest_peak_that_it_would_find():
    result = rdsmc_ext.sample(normal, dim=3, seed=0)
    assert {check.name: check.figure for check in result.checks}["search"] < 1e-6


def test_noise_is_no_mass_in_a_dtype_that_was_given():
    model = MODELS["dispersion by params"]
    result = model.sample(0, dtype=torch.float32)
    assert (result.reliable, result.samples.dtype) == (True, torch.float32)
    assert_log_z(result, model.log_z)


def flagged_or_refused(*args, **kwargs):
    try:
        return not rdsmc_ext.sample(*args, **kwargs).reliable
    except ValueError as error:
        return "improper" in str(error)


@pytest.mark.filterwarnings("ignore:Unreliable")
def test_mass_that_runs_on_into_noise_is_not_cut_off_in_silence():
    counts = torch.tensor([2.0, 3, 3, 4, 3])

    def improper(r):  # flat in log r, with a likelihood that levels off
        return D.NegativeBinomial(r, logits=(3 / r).log()).log_prob(counts).sum() - r.log()

    assert flagged_or_refused(improper, params={"r": Param((), constraints.positive)}, seed=0)


@pytest.mark.filterwarnings("ignore:Unreliable")
@pytest.mark.parametrize(
    "target",
    [
        lambda x: -((x[:, 0] / x[:, 1].exp()) ** 2) / 2 - x[:, 1] - torch.relu(x[:, 1]) ** 2,
        lambda x: -((x[:, 0] - x[:, 1]) ** 2) / 2,
        lambda x: -((x[:, 0] * x[:, 1] - 1) ** 2) / 2,
        lambda x: -((x[:, 1] - x[:, 0] ** 2) ** 2) / 2,
    ],
    ids=["neck", "ridge", "hyperbola", "parabola"],
)
def test_an_improper_density_is_not_reliable(target):
    assert flagged_or_refused(target, dim=2, seed=0)


@pytest.mark.parametrize("kind", ["wall", "steps", "centred schools"])
def test_walls_steps_and_necks(kind):
    result, log_z = modes.KINDS[kind](3)
    assert result.reliable
    assert_log_z(result, log_z)


def test_a_dtype_that_was_given_is_kept_or_refused():
    with pytest.raises(ValueError, match="float64"):
        MODELS["luminosity by params"].sample(0, dtype=torch.float32)


def test_an_interval_beyond_float32():
    params = {"q": Param((), constraints.interval(1e44, 3e44))}
    assert_log_z(rdsmc_ext.sample(lambda q: 0 * q, params=params, seed=0), math.log(2e44))


def test_a_distribution_with_arguments_beyond_float32():
    params = {"q": Param((), constraints.positive)}
    result = rdsmc_ext.sample(lambda q: D.HalfNormal(1e44).log_prob(q), params=params, seed=0)
    assert_log_z(result, 0)


@pytest.mark.parametrize("size", [1e-21, 2e30])
def test_a_parameter_of_extreme_size_works_from_init(size):
    def target(x):
        return normal(x / size, 1, math.log(0.1))

    result = rdsmc_ext.sample(target, dim=1, method=RDSMC(init=[size]), seed=0)
    assert result.reliable
    assert_log_z(result, math.log(size))


def test_a_lookup_that_raises_names_the_point():
    def target(x):
        if x.abs().max() > 1:
            raise IndexError("outside the table")
        return -(x**2).sum(-1)

    with pytest.raises(ValueError, match=r"outside the table at x = \[.*return -inf.*prior="):
        rdsmc_ext.sample(target, dim=2)


def test_nan_in_the_data_is_named():
    y = torch.tensor([1.0, math.nan])
    with pytest.raises(ValueError, match="data hold NaN"):
        rdsmc_ext.sample(lambda x: normal(y, x), dim=1)


def test_a_pandas_series_as_data():
    import pandas as pd

    y = pd.Series([1.0, -1.0])
    result = rdsmc_ext.sample(lambda mu: -((y - mu) ** 2).sum() / 2, params={"mu": Param()}, seed=0)
    assert result.warnings == []
    assert_log_z(result, math.log(math.pi) / 2 - 1)


@pytest.mark.parametrize("base", [torch.nn.Module, D.Distribution, object])
def test_anything_with_log_prob_and_dim(base):
    class Own(base):
        dim, arg_constraints = 3, {}

        def log_prob(self, x):
            return normal(x - torch.arange(3))

    assert_log_z(rdsmc_ext.sample(Own(), seed=0), 0)


def test_a_scripted_literal_compiles():
    @torch.jit.script
    def target(x):
        return -((x[:, [0, 2, 1]] * torch.tensor([1.0, 2.0, 3.0])) ** 2).sum(1) / 2

    for dtype in (torch.float32, torch.float64):
        compiled = rdsmc_ext.compile_target(target, 3, backend="fused", dtype=dtype)
        assert compiled.value_and_grad([1.0, 1, 1])[1].tolist() == [-1, -9, -4]


def test_a_gaussian_process_keeps_its_kernel():
    t = torch.linspace(0, 5, 20)

    def likelihood(length, height, noise):
        covariance = height**2 * (-(((t[:, None] - t) / length) ** 2) / 2).exp()
        return D.MultivariateNormal(0 * t, covariance + noise**2 * torch.eye(20)).log_prob(t.sin())

    prior = dict.fromkeys(["length", "height", "noise"], D.LogNormal(0.0, 1.0))
    assert rdsmc_ext.compile_target(likelihood, prior=prior).backend == "fused"


def test_a_bounded_dispersion_keeps_its_kernel():
    model = MODELS["dispersion"]
    prior = {**model.prior, "r": D.Uniform(0, 1e4)}
    assert rdsmc_ext.compile_target(model.target, prior=prior).backend == "fused"


def test_a_frozen_module_inside_a_closure():
    code = """
        import torch, rdsmc_ext
        inner = torch.nn.Linear(3, 3, bias=False).eval()
        inner.weight.data = torch.eye(3)
        frozen = torch.jit.freeze(torch.jit.script(torch.nn.Sequential(inner).eval()))
        print(rdsmc_ext.compile_target(lambda x: -(frozen(x) ** 2).sum(-1)).dim)
    """
    assert finish(start_python(code)).strip() == "3"


def test_a_difference_that_has_rounded_to_zero_is_noise():
    """Far down a centred hierarchy's neck, every group equals the mean to the last bit."""

    def target(x):
        return -((x[:, 2:] - x[:, :1]) / x[:, 1:2].exp()).square().sum(1) / 2 - 3 * x[:, 1]

    bound = rdsmc_ext.compile_target(target, 5, backend="stepwise", dtype=torch.float64)._bound
    run = Run(bound, 0)
    x = torch.tensor([[3.0, -5, 3, 3, 3], [3, -300, 3, 3, 3]], dtype=torch.float64)
    check = NoiseCheck()
    check(run, x[:1], run.values(x[:1]))
    with pytest.raises(StartAgain):
        check(run, x, run.values(x))
    assert Run(bound.sharpened(True), 0).values(x).tolist()[1] < 15 == run.values(x)[0]


@pytest.mark.parametrize(
    ("point", "repeated"),
    [([0.5, 1.0], False), ([0.0, 30.0], True), ([2.5, 0.0], True)],
    ids=["beside it", "far from it", "far higher"],
)
def test_the_check_for_noise_is_not_repeated_beside_a_precise_point(point, repeated):
    def target(x):
        return x[:, 0] ** 5 - x[:, 1] ** 2

    run = Run(
        rdsmc_ext.compile_target(target, 2, backend="stepwise", dtype=torch.float64)._bound, 0
    )
    x = torch.tensor([[0.0, 0.0], point], dtype=torch.float64)
    values = run.values(x)
    check = NoiseCheck()
    check(run, x[:1], values[:1])
    calls = run.meter.calls
    check(run, x[1:], values[1:])
    assert (run.meter.calls > calls) == repeated


def test_a_map_that_float32_cannot_resolve_moves_the_run_to_float64(monkeypatch):
    through = Bound.through

    def steep(self, transport):
        bound = through(self, transport)
        if bound.density.dtype == torch.float32:
            exact = bound.backend.value_and_grad
            verify = bound.verify

            def off_at_the_samples(*points):
                with monkeypatch.context() as patch:
                    patch.setattr(bound.backend, "value_and_grad", lambda y: exact(y + 0.1))
                    verify(*points)

            bound.verify = off_at_the_samples
        return bound

    monkeypatch.setattr(Bound, "through", steep)
    case = funnel(9)
    result = rdsmc_ext.sample(case.target, dim=case.dim, seed=0)
    assert (result.reliable, result.samples.dtype) == (True, torch.float64)
    assert_log_z(result, case.log_z)
    with pytest.raises(ValueError, match="too steep for float32"):
        rdsmc_ext.sample(case.target, dim=case.dim, seed=0, dtype=torch.float32)


def test_a_map_is_not_checked_at_the_samples_of_another_mode():
    """Those of a heavy tail lie where the funnel's map is too steep for any dtype."""
    mixed = mixtures.unlike_modes(np.random.default_rng(10123))
    result = rdsmc_ext.sample(mixed, dim=mixed.dim, seed=10123, dtype=torch.float32)
    assert result.reliable
    assert_log_z(result, 0)
