"""Inputs that trip samplers up, on every back end."""

import math
import re

import pytest
import torch
from awkward import AWKWARD, normal
from helpers import assert_log_z, assert_within

import rdsmc_ext
from rdsmc_ext import RDSMC, TemperedSMC

pytestmark = pytest.mark.filterwarnings(
    "ignore:Unreliable|The (log density|gradient) was|The target has no"
)
every_backend = pytest.mark.parametrize("backend", ["fused", "stepwise", "eager"])
LIGHT = RDSMC(effort=0.02)


@pytest.mark.slow
@every_backend
@pytest.mark.parametrize("name", AWKWARD)
def test_the_right_answer(device, backend, name):
    target, dim, log_z = AWKWARD[name]
    result = rdsmc_ext.sample(
        target, 2048, dim=dim, method=LIGHT, seed=0, backend=backend, device=device
    )
    assert result.reliable
    assert_log_z(result, log_z)
    assert (target(result.samples.double()) > -1e20).all()
    assert result.samples.dtype == (torch.float64 if "60000" in name else torch.float32)
    expected = {
        "nan": "log density was NaN",
        "log of negative": "log density was NaN",
        "nan gradient": "gradient was NaN",
    }
    assert [expected[name] in text for text in result.warnings] == [True] * (name in expected)


def test_the_nan_warning_counts_and_shows_a_point():
    with pytest.warns(UserWarning, match="NaN at") as caught:
        rdsmc_ext.sample(AWKWARD["nan"][0], dim=2, method=LIGHT, seed=0)
    count, first = re.search(
        r"NaN at ([\d,]+) of .* x = \[([^,]+),", str(caught[0].message)
    ).groups()
    assert int(count.replace(",", "")) > 0
    assert float(first) > 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize("name", ["minus infinity", "huge negative"])
def test_other_methods_at_a_hard_boundary(name):
    target, dim, log_z = AWKWARD[name]
    tempered, paper = (
        rdsmc_ext.sample(target, dim=dim, method=method, seed=0)
        for method in (TemperedSMC(), RDSMC.paper(T=200, M=40, n=2, grid="logsnr"))
    )
    assert_log_z(tempered, log_z)
    assert_log_z(paper, log_z, 0.15)
    assert (tempered.samples[:, 0] > 2).all()
    assert (paper.samples[:, 0] > 2).all()


def test_forced_float32_says_when_it_is_too_coarse():
    result = rdsmc_ext.sample(
        lambda x: normal(x) + 1e7,
        dim=2,
        method=LIGHT,
        dtype=torch.float32,
        seed=0,
        backend="stepwise",
    )
    assert not result.reliable
    assert "dtype=torch.float64" in result.warnings[0]


IMPROPER = {
    "flat": lambda x: 0 * x.sum(1),
    "flat in one coordinate": lambda x: -(x[:, 0] ** 2),
    "growing": lambda x: x.sum(1),
    "growing fast": lambda x: (x**2).sum(1),
    "falling too slowly": lambda x: -0.5 * (x**2).sum(1).log1p(),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "backend"),
    [*((name, "stepwise") for name in IMPROPER), ("flat", "fused"), ("growing", "eager")],
)
def test_improper_densities(name, backend):
    try:
        result = rdsmc_ext.sample(
            IMPROPER[name], 256, dim=2, method=RDSMC(effort=0.01), seed=0, backend=backend
        )
    except ValueError as error:
        message = str(error)
    else:
        assert not result.reliable
        message = result.warnings[0]
    assert "improper" in message


def raises_far_out(x):
    if (x > 50).any():
        raise ArithmeticError("too far")
    return normal(x)


@pytest.mark.filterwarnings("ignore:Using the slower")
@pytest.mark.parametrize("backend", ["auto", "stepwise", "eager"])
@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda x: normal(x) - math.inf, "minus infinity.*init="),
        (lambda x: torch.where(x[:, 0] > 1, math.inf, normal(x)), "plus infinity at x = "),
        (lambda x: -(x**2), r"returned shape \(7, 2\).*sum"),
        (lambda x: None, "returned NoneType"),
        (lambda x: 1 / 0, "raised ZeroDivisionError"),
        (raises_far_out, "raised ArithmeticError: too far.*return -inf"),
    ],
    ids=["nowhere", "infinite", "shape", "nothing", "raises", "raises far out"],
)
def test_errors_name_the_cause(backend, target, message):
    with pytest.raises(ValueError, match=message):
        rdsmc_ext.sample(target, dim=2, seed=0, backend=backend)


@pytest.mark.parametrize(
    ("backend", "dim", "count"),
    [("fused", 1, 500), ("fused", 5, 1), ("fused", 5, 3), ("stepwise", 5, 3), ("eager", 1, 1)],
)
def test_small_sizes_and_a_column_of_outputs(backend, dim, count):
    for method in (LIGHT, TemperedSMC(effort=0.02), RDSMC.paper(T=5, M=3, n=2)):
        result = rdsmc_ext.sample(
            lambda x: normal(x)[:, None], count, dim=dim, method=method, seed=0, backend=backend
        )
        assert result.samples.shape == (count, dim)
        assert math.isfinite(result.log_z)
        assert "log Z" in repr(result)
        if method is LIGHT:  # the pilot's weights have a relative variance under one
            assert_within(result.log_z, 0, 1 / math.sqrt(count * result.method.M))
