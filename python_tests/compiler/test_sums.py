"""Sums over many rows: in one pass, compensated, and with one logarithm for many terms."""

import math

import pytest
import torch
import torch.nn.functional as F
from target.test_forms import assert_computes

import rdsmc_ext
from benchmarks.targets.standard import Logistic

ROWS = torch.randn(203, 2, generator=torch.Generator().manual_seed(0))
LABELS = torch.arange(203.0) % 2


def regression(rows, width=6):
    source = torch.Generator().manual_seed(0)
    return Logistic(
        torch.randn(rows, width, generator=source),
        (torch.rand(rows, generator=source) < 0.3).float(),
    )


def test_rows_are_one_pass_with_no_memory_and_no_more_source():
    small, large = (
        rdsmc_ext.compile_target(regression(rows), backend="eager") for rows in (4000, 100_000)
    )
    assert "kScratch = 0;" in large.source()
    assert large.source().count("i0 < 100000") == 1
    assert large.source().count("\n") == small.source().count("\n")


def test_a_long_sum_keeps_its_digits():
    model, x = (
        regression(100_000),
        0.1 * torch.randn(40, 7, generator=torch.Generator().manual_seed(1)),
    )
    value = rdsmc_ext.compile_target(model, backend="fused").value_and_grad(x)[0]
    torch.testing.assert_close(value.double(), model.double()(x.double()), rtol=3e-7, atol=0)


@pytest.mark.slow
def test_signs_factors_and_other_terms_around_shared_logarithms(any_device):
    def target(x):
        logits = ROWS @ x
        return (
            (3.7 * (LABELS - F.softplus(logits)) - logits.sin()).sum()
            + (-F.logsigmoid(2 * logits) * 0.5).mean()
            - F.binary_cross_entropy_with_logits(logits + 1, LABELS, reduction="sum")
            + (LABELS * F.softplus(logits - 1)).sum()  # factors that differ cannot leave the sum
            + (x[0] * F.softplus(logits - 2)).sum()
            + F.softplus(logits[:200].view(4, 50) - 3).sum(1).log().sum()
        )

    bound = assert_computes(target, torch.vmap(target), dim=2, backend="fused", device=any_device)
    assert bound.source().count("SumOfLogs<V> ") >= 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_shared_logarithms_of_tiny_largest_and_broken_terms(dtype):
    offsets = torch.linspace(-1e-3, 1e-3, 5000, dtype=dtype)

    def target(x):
        return F.logsigmoid(x + offsets).sum(1)

    x = torch.tensor([[0.0], [30.0], [60.0], [-50.0], [math.inf], [-math.inf], [math.nan]]).to(
        dtype
    )
    bound = rdsmc_ext.compile_target(target, 1, backend="fused", dtype=dtype)
    assert "SumOfLogs<V> " in bound.source()
    torch.testing.assert_close(
        bound.value_and_grad(x)[0],
        target(x),
        rtol=50 * torch.finfo(dtype).eps,
        atol=0,
        equal_nan=True,
    )


def test_only_a_loop_that_holds_much_of_the_work_is_unrolled():
    source = torch.Generator().manual_seed(0)
    few, many = (torch.randn(rows, 7, generator=source) for rows in (22, 3001))

    def target(x):
        return (x @ few.T).sin().sum(1) + (x @ many.T).cos().mean(1)

    x = torch.randn(5, 7, generator=source)
    compiled = assert_computes(target, target, x, dim=7, backend="fused")
    assert "i0 < 3000; i0 += 4" in compiled.source()
    assert "i0 < 22; i0 += 1" in compiled.source()
