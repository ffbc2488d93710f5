"""Long Python loops, which the compiler rolls up."""

import math
import os
import random

import pytest
import torch

import rdsmc_ext
from benchmarks.targets.kernel_targets import recursion
from compiler.test_ops import COVARIANCE, compare, random_points
from rdsmc_ext._compiler import graph, phrases, roll

pytestmark = pytest.mark.slow

Y = random_points(1, 200)[0]
COUNTS = Y.exp().floor().tolist()  # Python numbers, with many a 0, 1 and 2
ROWS = random_points(120, 3)


def filtered(x):
    state, total = x[0], 0.0
    for observed in Y:
        state = (x[1] * state / 4).tanh() + observed
        total = total - state**2
    return total


def counted(x):
    level, terms = x[0], []
    for count in COUNTS:
        level = level.sin() / 2 + x[1] * count / 9
        terms.append(count * level - level.exp())
    return torch.stack(terms)


def with_gaps(x):
    mean, variance, total = x[0], x[1].exp(), 0.0
    for observed in Y.where(Y.sin() > -0.5, math.nan).tolist():
        variance = variance + x[2].exp()
        if not math.isnan(observed):
            spread = variance + x[3].exp()
            total = total - (observed - mean) ** 2 / spread - spread.log()
            mean, variance = (
                mean + variance / spread * (observed - mean),
                variance * x[3].exp() / spread,
            )
    return total


def nested(x):
    def slope(z):
        return torch.stack([z[1], -x[2].exp() * z[0].sin()]) - z / 9

    z, seen = x[:2], []
    for substeps in [3, 5, 4] * 4:
        for _ in range(substeps):
            z = z + 0.02 * slope(z + 0.01 * slope(z))
        seen.append(z[0].exp())
    return torch.stack(seen)


def in_place(x):
    path = x.new_zeros(121, 3)
    for t, row in enumerate(ROWS):
        path[t + 1] = (path[t].clone() @ COVARIANCE / 30).tanh() + row * x[t % 12]
    return path.logsumexp(0)


def factorised(x):
    covariance, total = COVARIANCE * x[0].exp(), 0.0
    for row in ROWS[:25]:
        factor = torch.linalg.cholesky(covariance + torch.outer(row * x[1:4], row * x[1:4]))
        covariance = COVARIANCE + factor @ factor.T / 2
        total = total + factor.diagonal().log().sum()
    return total


@pytest.mark.parametrize("loop", [filtered, counted, with_gaps, nested, in_place, factorised])
def test_loops_are_rolled_and_right(loop, device):
    assert compare({"loop": loop}, random_points(5, 12), device) == {}
    assert (
        "switch (*call)"
        in rdsmc_ext.compile_target(lambda x: loop(x).sum(), 12, backend="eager").source()
    )


def test_a_rolled_loop_on_cuda(emulated):
    assert compare({"loop": with_gaps}, random_points(5, 12)) == {}


def test_the_source_does_not_grow_with_the_loop():
    short, long = (
        rdsmc_ext.compile_target(recursion(length).target, 3, backend="eager").source()
        for length in (200, 1000)
    )
    assert long.count("\n") == short.count("\n")


@pytest.mark.parametrize("batch", range(int(os.environ.get("RDSMC_GRAPH_BATCHES", "1"))))
def test_random_bodies_in_a_random_order(batch, monkeypatch):
    from compiler.test_graphs import STEPS, WIDTH, lowers

    for module, name in ((graph, "LONG"), (roll, "LONG"), (phrases, "_SHORTEST")):
        monkeypatch.setattr(module, name, 1)

    def loop(seed):
        def function(point):
            states = [point, point.cos()]
            for choice in random.Random(seed).choices([0, 0, 0, 1], k=16):
                r, x = random.Random(2 * seed + choice), states[-1].view(4, 6)
                for _ in range(2):
                    x = torch.atleast_1d(r.choice(STEPS)(r, x, states[-2 + r.randrange(2)]))
                states.append(x.flatten().repeat(WIDTH)[:WIDTH].sin() / 2 + states[-2] / 3)
            return torch.stack(states)[::3]

        return function

    loops = {seed: loop(seed) for seed in range(5 * batch, 5 * batch + 5) if lowers(loop(seed))}
    assert len(loops) >= 3
    assert list(compare(loops, random_points(2, WIDTH), tolerance=1e-7)) == []
