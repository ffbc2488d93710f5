"""Densities that trip samplers up, each with its dimension and true log Z."""

import math

import torch
from scipy import stats

LOG_2PI = math.log(2 * math.pi)


def normal(x):
    return -0.5 * (x**2).sum(-1) - x.shape[-1] / 2 * LOG_2PI


def _narrow_likelihood(x):
    prior = -0.5 * (x[:, 0] / 1000) ** 2 - math.log(1000)
    return prior - 0.5 * ((1 - x[:, 0]) / 1e-4) ** 2 - math.log(1e-4) - LOG_2PI


def _bad_gradient(x):
    return normal(x) + 0 * torch.where(x[:, 0] > 0, x[:, 0].sqrt(), 0.0)


_TAIL = stats.norm.logsf(2)
AWKWARD = {
    "minus infinity": (lambda x: torch.where(x[:, 0] > 2, normal(x), -math.inf), 2, _TAIL),
    "huge negative": (lambda x: torch.where(x[:, 0] > 2, normal(x), -1e30), 2, _TAIL),
    "log of negative": (
        lambda x: normal(x) + torch.log(x[:, 0] - 2),
        2,
        math.log(stats.norm.pdf(2) - 2 * stats.norm.sf(2)),
    ),
    "nan": (lambda x: torch.where(x[:, 0] > 1, math.nan, normal(x)), 2, stats.norm.logcdf(1)),
    "nan gradient": (_bad_gradient, 2, 0.0),
    "plus 60000": (lambda x: normal(x) + 60000, 5, 60000.0),
    "minus 60000": (lambda x: normal(x) - 60000, 5, -60000.0),
    "narrow likelihood": (_narrow_likelihood, 1, stats.norm.logpdf(1, 0, 1000)),
    "tiny": (lambda x: normal(x / 1e-4) - 10 * math.log(1e-4), 10, 0.0),
}
