"""Pooled rows give the value and gradient of all the rows, for less."""

# ruff: noqa: E501
import math

import pytest
import torch
import torch.nn.functional as F
from helpers import assert_log_z
from torch.distributions import Bernoulli, MultivariateNormal, Normal, Poisson, StudentT

import rdsmc_ext

DIM = 6


class Table:
    """Random data with columns of each kind. The rows come in no order."""

    def __init__(self, seed):
        source = torch.Generator().manual_seed(seed)
        rows = int(torch.randint(1500, 4000, (), generator=source))
        self.X = torch.randn(rows, 3, generator=source).double() * torch.tensor([1, 30, 0.01]) + 5
        self.y = self.X.sum(1) + torch.randn(rows, generator=source)
        self.group = torch.randint(3, (rows,), generator=source)
        self.levels = torch.randint(2, (rows, 3), generator=source).double()
        self.counts = torch.randint(5, (rows,), generator=source).double()
        self.known_sd = 0.5 + self.group.double()
        self.any_sd = 0.5 + torch.rand(rows, generator=source).double()
        self.gaps = self.y.where(self.counts > 0, math.nan)


# fmt: off
POOLED = {
    "regression": lambda t, x: Normal(t.X @ x[:3] + x[3], x[4].exp()).log_prob(t.y).sum(),
    "known scales": lambda t, x: Normal(t.X @ x[:3], t.known_sd).log_prob(t.y).sum(),
    "a scale for each group": lambda t, x: Normal(x[:3][t.group] * t.X[:, 0], x[3:].exp()[t.group]).log_prob(t.y).sum(),
    "categories": lambda t, x: Bernoulli(logits=t.levels @ x[:3] + x[3:][t.group]).log_prob(t.levels[:, 0]).sum(),
    "counts": lambda t, x: Poisson((t.levels @ x[:3]).exp()).log_prob(t.counts).mean(),
    "a mixture of counts": lambda t, x: (Poisson(x[:3].exp()).log_prob(t.counts[:, None]) + x[3:]).logsumexp(1).sum(),
    "a root of squares": lambda t, x: -(t.X @ x[:3] - t.y).square().sum().sqrt(),
    "an extreme": lambda t, x: (t.levels @ x[:3]).sin().amax() + (t.levels @ x[3:]).logsumexp(0),
    "several responses": lambda t, x: -((t.X - x[:3]) * x[3:]).square().sum(),
    "effects that are computed": lambda t, x: Poisson((x[0] * (x[1] * torch.arange(40)).sin())[13 * t.group].exp()).log_prob(t.counts).sum(),
    "a mask": lambda t, x: -torch.where(t.counts > 0, (t.y - x[0]) ** 2, x[1] ** 2).sum(),
}
# Each is nearly of a kind that pools.
OTHERS = {
    "heavy tails": lambda t, x: StudentT(4.0, t.X @ x[:3]).log_prob(t.y).sum(),
    "a cube": lambda t, x: ((t.X @ x[:3] - t.y) ** 3).mean(),
    "any scales": lambda t, x: Normal(t.X @ x[:3], t.any_sd * x[3].exp()).log_prob(t.y).sum(),
    "logistic": lambda t, x: -F.softplus(t.X @ x[:3]).sum(),
    "the largest square": lambda t, x: -(t.y - x[0]).square().amax(),
    "rows that look up rows": lambda t, x: ((r := t.levels @ x[:3]) * r[t.group]).sin().sum() + (r * r[0]).cos().sum(),
    "neighbours": lambda t, x: -(t.levels @ x[:3]).diff().square().sum(),
    "a running sum": lambda t, x: -(t.levels @ x[:3]).cumsum(0).square().mean(),
    "one row too": lambda t, x: -(r := t.levels @ x[:3]).square().sum() + r[7].sin(),
    "a product": lambda t, x: (1 + t.levels @ x[:3] / 1e4).prod(),
    "centred": lambda t, x: -((r := t.X @ x[:3] - t.y) - r.mean()).square().sum(),
    "centred, and then curved": lambda t, x: ((r := t.X @ x[:3]) - r.mean()).cos().sum(),
    "a threshold": lambda t, x: -torch.where(t.y > 15 + x[1], (t.y - x[0]) ** 2, 0).sum(),
    "gaps": lambda t, x: -torch.where(t.gaps.isnan(), 0, t.gaps.nan_to_num() - x[0]).square().sum(),
    "a square of a sum": lambda t, x: -(t.X * x[:3]).sum(0).square().sum() * (t.y * x[3]).std(),
}
# fmt: on


def compare(model, seed, device):
    table = Table(seed)
    target = rdsmc_ext.compile_target(
        lambda x: model(table, x), DIM, backend="fused", dtype=torch.float64, device=device
    )
    x = torch.randn(5, DIM, generator=torch.Generator().manual_seed(seed)).double()
    values, gradients = target.value_and_grad(x)
    for point, value, gradient in zip(x, values.cpu(), gradients.cpu(), strict=True):
        slope, truth = torch.func.grad_and_value(lambda x: model(table, x))(point)
        torch.testing.assert_close(value, truth, rtol=1e-11, atol=1e-9)
        torch.testing.assert_close(gradient, slope, rtol=0, atol=1e-10 * (1 + slope.abs().max()))
    return target._bound.backend


@pytest.mark.parametrize("name", POOLED)
def test_rows_that_pool(name, device):
    backend = compare(POOLED[name], len(name), device)
    assert backend.cost < backend.unpooled_cost / 10


@pytest.mark.parametrize("name", OTHERS)
def test_rows_that_only_seem_to(name, device):
    compare(OTHERS[name], len(name), device)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a scale for each group", "categories"])
def test_pooled_rows_on_cuda(name, emulated):
    compare(POOLED[name], 0, "cpu")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_evidence_of_a_tall_regression(dtype, device):
    """The data lie far from zero, where sums of their squares would lose the digits that count."""
    source = torch.Generator().manual_seed(0)
    X = torch.randn(30_000, 4, generator=source).add(20).to(dtype)
    y = X @ torch.linspace(-1, 2, 4, dtype=dtype) + torch.randn(len(X), generator=source)
    result = rdsmc_ext.sample(
        lambda w: Normal(X @ w, 1.0).log_prob(y),
        prior={"w": Normal(torch.zeros(4, dtype=dtype), 1.0)},
        seed=0,
        device=device,
    )
    X, y = X.double(), y.double()
    precision = X.T @ X + torch.eye(4)
    mean = torch.linalg.solve(precision, X.T @ y)
    joint = Normal(X @ mean, 1.0).log_prob(y).sum() + Normal(0.0, 1.0).log_prob(mean).sum()
    posterior = MultivariateNormal(mean, precision_matrix=precision).log_prob(mean)
    assert result.reliable
    assert_log_z(result, float(joint - posterior))


def test_pooled_rows_follow_the_data():
    y = torch.arange(1000.0).double()
    target = rdsmc_ext.compile_target(lambda x: -(y - x[0]).square().sum() - x[1] ** 2, 2)
    y[3] = 1e4
    value = target.value_and_grad(torch.zeros(2))[0]
    torch.testing.assert_close(value, -y.square().sum())
