"""The incomplete gamma and beta functions, against integrals of their densities and against SciPy."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_log_z
from scipy import special

import rdsmc_ext
from rdsmc_ext.special import betainc, gammainc, gammaincc


def shapes(random, largest):
    return 10 ** random.uniform(-3, math.log10(largest), 3000)


def assert_close(ours, theirs, tolerance=1e-8):
    seen = theirs > 1e-200
    np.testing.assert_allclose(ours.numpy()[seen], theirs[seen], rtol=tolerance)
    assert (ours.numpy()[~seen] < 1e-199).all()


# SciPy's own series stops too soon for a large shape, beyond 4.5 sds below the mean.
@pytest.mark.parametrize(("largest", "sds"), [(1e4, 30), (1e7, 4)])
def test_gamma(largest, sds):
    random = np.random.default_rng(0)
    a = shapes(random, largest)
    x = np.abs(a + a**0.5 * random.uniform(-sds, sds, len(a)))
    for x_ in (x, np.where(a < 1e4, 10 ** random.uniform(-20, 5, len(a)), a + 1)):
        assert_close(gammainc(a, x_), special.gammainc(a, x_))
        assert_close(gammaincc(a, x_), special.gammaincc(a, x_))


def test_the_far_lower_tail_of_a_large_shape_is_a_sum_of_poisson_terms():
    a = 1e7
    x = a - 6 * a**0.5
    counts = a + np.arange(100_000)
    terms = counts * math.log(x) - x - special.gammaln(counts + 1)
    assert float(gammainc(a, x)) == pytest.approx(np.exp(terms).sum(), rel=1e-6, abs=0)


def test_beta():
    random = np.random.default_rng(0)
    a, b = shapes(random, 1e7), shapes(random, 1e7)
    logit = np.log(a / b) + np.minimum(2, np.sqrt(1 / a + 1 / b)) * random.uniform(-9, 9, len(a))
    x = special.expit(logit)
    assert_close(betainc(a, b, x), special.betainc(a, b, x), 1e-7)


def test_the_ends_of_the_domain():
    a, x = np.meshgrid([-1, 0, 2, math.nan], [-1, 0, 1, math.inf, math.nan])
    np.testing.assert_allclose(gammainc(a, x), special.gammainc(a, x))
    np.testing.assert_allclose(betainc(2, 3, x), special.betainc(2, 3, x))


def test_gradients_in_every_argument():
    a, b = (torch.tensor(v, dtype=torch.float64) for v in ([0.1, 3, 40, 900], [2, 0.3, 50, 880]))
    inputs = [v.requires_grad_() for v in (a, b, a / (a + b) * 0.98)]
    assert torch.autograd.gradcheck(betainc, inputs)
    assert torch.autograd.gradcheck(gammainc, inputs[:2])


def test_torchs_own_function_compiles_with_a_gradient_in_its_shape():
    def target(x):
        return (
            torch.special.gammainc(900 + 30 * x[:, 0].tanh(), torch.tensor(890.0)).log()
            - x[:, 0] ** 2
        )

    result = rdsmc_ext.sample(target, dim=1, seed=0)
    x, step = np.linspace(-8, 8, 2001, retstep=True)
    truth = math.log(step * (special.gammainc(900 + 30 * np.tanh(x), 890) * np.exp(-(x**2))).sum())
    assert (result.backend, result.warnings) == ("fused", [])
    assert_log_z(result, truth)
