import math

import pytest
import torch
from helpers import assert_mean

import rdsmc_ext
from rdsmc_ext._kernels import devices
from rdsmc_ext._kernels.machine import resample_on


def weights_with_zeros(count):
    log_weights = 2 * torch.randn(
        count, generator=torch.Generator().manual_seed(count), dtype=torch.float64
    )
    log_weights[::3], log_weights[-1] = -math.inf, -math.inf
    log_weights[count // 2] = 0.0
    return log_weights


@pytest.mark.parametrize("count", [1, 2, 31, 257, 70_001])
def test_matches_cumsum_and_search(any_device, count):
    log_weights = weights_with_zeros(count).to(any_device)
    machine = devices.machine_for(log_weights.device)
    for draws in (count, 5):
        places = (torch.arange(draws, dtype=torch.float64, device=any_device) + 0.37) / draws
        expected = torch.searchsorted(log_weights.softmax(0).cumsum(0), places)
        assert torch.equal(machine.resample(log_weights, draws, 0.37), expected)


@pytest.mark.parametrize("uniform", [0.0, 1 - 2**-53])
@pytest.mark.parametrize("shift", [0.0, 1e8, -1e8])
def test_extreme_draws_never_pick_a_zero_weight(any_device, uniform, shift):
    for log_weights in (
        weights_with_zeros(1000),
        torch.tensor([-math.inf, *[math.log(0.1)] * 10, -math.inf]),
    ):
        log_weights = (log_weights.double() + shift).to(any_device)
        for machine in (devices.machine_for(log_weights.device), None):
            indices = resample_on(machine, log_weights, len(log_weights), uniform)
            assert log_weights[indices].isfinite().all()
            counts = torch.bincount(indices, minlength=len(log_weights))
            assert ((counts - len(log_weights) * log_weights.softmax(0)).abs() < 1 + 1e-6).all()


def test_counts_are_unbiased():
    weights = torch.tensor([0.03, 0.5, 0.22, 0.25])
    counts = [
        torch.bincount(rdsmc_ext.resample(weights.log(), seed=s), minlength=4) for s in range(2000)
    ]
    assert_mean(torch.stack(counts)[:, [0, 2]], 4 * weights[[0, 2]], 0.02)


@pytest.mark.parametrize(
    ("log_weights", "message"),
    [
        ([-math.inf, -math.inf], "all minus infinity"),
        ([0.0, math.nan], "NaN"),
        ([0.0, math.inf], "plus infinity"),
        ([], "N > 0"),
        ([[0.0]], r"shape \(N,\)"),
        ("abc", "tensor of numbers"),
    ],
)
def test_bad_weights(log_weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rdsmc_ext.resample(log_weights)
