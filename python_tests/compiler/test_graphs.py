"""Seeded random expression graphs, which the compiler must get right or refuse.

For a long round: RDSMC_GRAPH_BATCHES=200 pytest python_tests/test_compiler_graphs.py
"""

import os
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from compiler.test_ops import compare, random_points, scalar
from rdsmc_ext._compiler.ir import Unsupported
from rdsmc_ext._compiler.trace import trace
from rdsmc_ext._target.density import Density

WIDTH = 24


def constant(r, *shape):
    return torch.from_numpy(np.random.default_rng(r.randrange(10**6)).normal(size=shape))


def axis(r, x):
    return r.randrange(x.dim())


def reshaped(r, x):
    rows = r.choice([n for n in range(1, x.numel() + 1) if x.numel() % n == 0])
    return x.reshape(rows, -1)


def sliced(r, x):
    at = axis(r, x)
    return x[(slice(None),) * at + (slice(r.randrange(x.shape[at]), None, r.choice([1, 1, 2, 3])),)]


def indices(r, x, at):
    return torch.tensor([r.randrange(x.shape[at]) for _ in range(r.choice([2, 5, 14]))])


def partner(r, x, y):
    """`y` if it broadcasts with `x`, else something of its own that does."""
    try:
        torch.broadcast_shapes(x.shape, y.shape)
    except RuntimeError:
        return (
            y.flatten().repeat(x.numel())[: x.numel()].view(x.shape)
            if r.random() < 0.5
            else y.mean()
        )
    return y


def overwritten(r, x, y):
    out, at = x.clone(), axis(r, x)
    part = out.narrow(at, r.randrange(x.shape[at]), 1)
    r.choice([part.add_, part.copy_, part.sub_])(y.mean())
    return out


def scattered(r, x, y):
    at = axis(r, x)
    index = indices(r, x, at)
    return x.index_add(at, index, x.index_select(at, index.flip(0)).sin())


STEPS = [
    lambda r, x, y: r.choice(
        [torch.sin, torch.tanh, torch.sigmoid, torch.neg, torch.erf, F.softplus, torch.square]
    )(x),
    lambda r, x, y: r.choice([torch.add, torch.sub, torch.mul, torch.logaddexp])(
        x, partner(r, x, y)
    ),
    lambda r, x, y: r.choice([torch.add, torch.mul])(x, partner(r, x, y)),
    lambda r, x, y: x / (1 + partner(r, x, y) ** 2),
    lambda r, x, y: x * r.choice([1, -1, 0, 2, 0.3]) + r.choice([0, 1, constant(r, x.shape[-1])]),
    lambda r, x, y: torch.where(x > 0.123, partner(r, x, y), x),
    lambda r, x, y: r.choice([torch.sum, torch.mean, torch.logsumexp])(
        x, axis(r, x), keepdim=r.random() < 0.5
    ),
    lambda r, x, y: x - r.choice([torch.sum, torch.logsumexp])(x, axis(r, x), keepdim=True),
    lambda r, x, y: r.choice([torch.cumsum, torch.softmax, torch.log_softmax])(x, axis(r, x)),
    lambda r, x, y: x.tanh().prod(axis(r, x)),
    lambda r, x, y: x @ constant(r, x.shape[-1], r.choice([1, 3, 6, 9, 70])) / 3,
    lambda r, x, y: (m := reshaped(r, x)) @ m.T.tanh() / 3,
    lambda r, x, y: x.unsqueeze(at := axis(r, x)) * x.unsqueeze(at + 1).cos(),
    lambda r, x, y: x.unsqueeze(0).expand(r.choice([2, 5]), *x.shape),
    lambda r, x, y: x.transpose(axis(r, x), axis(r, x)),
    lambda r, x, y: reshaped(r, x),
    lambda r, x, y: reshaped(r, x).diagonal(),
    lambda r, x, y: sliced(r, x),
    lambda r, x, y: x.flip(axis(r, x)) + x.roll(r.randrange(4), axis(r, x)),
    lambda r, x, y: x.index_select(at := axis(r, x), indices(r, x, at)),
    lambda r, x, y: torch.cat([x, x.sin(), constant(r, *x.shape)], axis(r, x)),
    lambda r, x, y: F.pad(x, (r.randrange(3), r.randrange(3))),
    lambda r, x, y: F.conv1d(x.reshape(1, 1, -1), y.flatten()[:3].view(1, 1, -1), padding=1)[0] / 3,
    lambda r, x, y: (torch.fft.rfft(x, dim=axis(r, x), norm="ortho") * (y.mean() + 1j)).real,
    lambda r, x, y: r.choice([torch.matrix_exp, torch.linalg.eigvalsh])(
        x.flatten().repeat(4)[:4].view(2, 2).sin() + constant(r, 2, 2)
    ),
    lambda r, x, y: (x + constant(r, *x.shape)).sort(axis(r, x)).values,
    lambda r, x, y: (
        x * constant(r, 6)[torch.bucketize(x.contiguous(), constant(r, 5).sort().values)]
    ),
    overwritten,
    scattered,
]


def graph(seed):
    def function(point):
        r = random.Random(seed)
        pool = [point, point.view(4, 6), point.view(2, 3, 4)]
        for _ in range(r.randrange(4, 11)):
            x = torch.atleast_1d(r.choice(STEPS)(r, r.choice(pool[-3:]), r.choice(pool)))
            pool += [x] if x.numel() <= 600 and x.dim() <= 4 else []
        return torch.cat([pool[-1].flatten(), r.choice(pool).flatten().sin()])

    return function


def lowers(function):
    try:
        trace(
            Density(scalar(function), "loop", WIDTH, torch.float64, torch.device("cpu")).at_point,
            random_points(1, WIDTH)[0],
        )
    except Unsupported:
        return False
    return True


@pytest.mark.slow
@pytest.mark.parametrize("batch", range(int(os.environ.get("RDSMC_GRAPH_BATCHES", "2"))))
def test_random_graphs(batch):
    graphs = {seed: graph(seed) for seed in range(12 * batch, 12 * batch + 12)}
    accepted = {seed: function for seed, function in graphs.items() if lowers(function)}
    assert len(accepted) >= 10
    assert list(compare(accepted, random_points(3, WIDTH), tolerance=1e-8)) == []
