"""Latent values on a chain or a graph, which get a sparse map."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_log_z, assert_within

import rdsmc_ext
from benchmarks.targets import latent
from benchmarks.targets.hard_targets import normal
from rdsmc_ext._auto.fits.elimination import Elimination
from rdsmc_ext._auto.fits.laplace import fit_laplace, leads_to
from rdsmc_ext._auto.fits.sparse import SparseLaplace, fit_sparse_gaussian
from rdsmc_ext._auto.fits.structure import conditional_widths
from rdsmc_ext._auto.pilot import maps
from rdsmc_ext._binding import bind
from rdsmc_ext._runtime.run import Run


class Field:
    """Noisy sights of a Gaussian field with a mean. The point is (log scale, mean, field).

    Given the scale, all is Gaussian, so one eigendecomposition and a sum give the truth.
    """

    def __init__(self, kind, size, seed):
        source = torch.Generator().manual_seed(seed)
        nodes = torch.arange(1, size)
        side = math.isqrt(size)
        below = {
            "chain": [nodes - 1],
            "tree": [(nodes * torch.rand(size - 1, generator=source) ** 0.1).long()],
            "grid": [nodes - 1, (nodes - side).where(nodes >= side, nodes - 1)],
        }[kind]
        self.one, self.other = nodes.repeat(len(below)), torch.cat(below)
        links = torch.zeros(size, size).double()
        links.index_put_((self.one, self.other), torch.ones(()).double(), accumulate=True)
        links = links + links.T
        self.pull = 0.002 + 0.02 * float(torch.rand((), generator=source))
        self.values, self.axes = torch.linalg.eigh(links.sum(1).diag() - links)
        self.values += self.pull
        draw = self.axes @ (torch.randn(size, generator=source) * self.values.rsqrt())
        self.seen = 1 + 0.3 * draw + torch.randn(size, generator=source)
        self.constant = float((self.values / (2 * math.pi)).log().sum() / 2)
        self.dim = size + 2

    def __call__(self, x):
        field = x[2:]
        squares = (field[self.one] - field[self.other]).square().sum()
        squares = squares + self.pull * (field - x[1]).square().sum()
        prior = self.constant - len(field) * x[0] - squares * (-2 * x[0]).exp() / 2
        return prior + normal(x[:2]) + normal(self.seen - field)

    def marginal(self):
        """A grid of log scales, and the log of the mass at each."""
        grid = torch.linspace(-6, 2, 4001).double()
        variances = 1 + (2 * grid[:, None]).exp() / self.values
        variances[:, 0] += len(self.seen)  # the first axis is constant, as the mean is
        terms = (self.seen @ self.axes).square() / variances + (2 * math.pi * variances).log()
        return grid, normal(grid[:, None]) - terms.sum(1) / 2 + math.log(grid[1] - grid[0])


def test_elimination_solves_a_chain_with_a_shared_coordinate():
    size = 200
    nodes = torch.arange(1, size)
    pairs = torch.cat([torch.stack([nodes[:-1], nodes[1:]], 1), torch.stack([nodes, 0 * nodes], 1)])
    links = torch.cat([torch.full((size - 2,), -0.49999), 1e-4 * nodes.cos()]).double()
    matrix = torch.eye(size).double()
    matrix[pairs[:, 0], pairs[:, 1]] = matrix[pairs[:, 1], pairs[:, 0]] = links
    elimination = Elimination.of(pairs, links, [0], size)
    factor = elimination.factor(matrix.diagonal(), links)
    right = torch.arange(size).double().sin()
    assert len(elimination.levels) < 12
    torch.testing.assert_close(matrix @ elimination.solve(factor, right), right)
    torch.testing.assert_close(factor.pivots.log().sum(), matrix.logdet())


@pytest.mark.parametrize(("kind", "spread"), [("chain", 1.0), ("tree", 1.0), ("grid", 3.0)])
def test_the_map_is_a_bijection_that_nearly_whitens(kind, spread):
    field = Field(kind, 1100, 0)
    run = Run(bind(field, field.dim, backend="eager", dtype=torch.float64), 0)
    x = 1 + 0.2 * run.random.normal(64, field.dim)
    x[:, 0] -= 2
    width = conditional_widths(run, x[0], x[0] * 0 + 1)
    transport, _, top = fit_laplace(run, x, width, [0])
    assert transport.kinds() == ["triangular", "sparse"]
    y = run.random.normal(256, field.dim)
    y[:, 0] = -1.5  # given the scale, the rest is Gaussian
    points, log_det = transport.forward(y)
    torch.testing.assert_close(transport.inverse(points), y)
    slopes = torch.func.jacfwd(lambda y: transport.forward(y[None])[0][0])(y[0])
    torch.testing.assert_close(slopes.slogdet().logabsdet, log_det[0])
    assert (torch.vmap(field)(points) + log_det - normal(y)).std() < spread

    deep = torch.cat([x.new_tensor([-8.0]), x.new_full((field.dim - 1,), 3.0)])
    assert leads_to(run, top, deep, width * 1e-3)


def test_a_second_mode_down_the_neck_does_not_lead_to_the_first():
    field = Field("chain", 1100, 0)

    def target(x):
        return field(x) + 400 * (-2 * (x[0] + 6) ** 2).exp()

    run = Run(bind(target, field.dim, backend="eager", dtype=torch.float64), 0)
    x = 1 + 0.2 * run.random.normal(64, field.dim)
    x[:, 0] -= 2
    width = conditional_widths(run, x[0], x[0] * 0 + 1)
    top = fit_laplace(run, x, width, [0]).top
    deep = torch.cat([x.new_tensor([-6.0]), x.new_ones(field.dim - 1)])
    assert top.mean[0] > -3
    assert not leads_to(run, top, deep, width * 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["chain", "tree"])
def test_the_evidence_of_a_long_field(kind, tmp_path):
    field = Field(kind, 1200, 1)
    result = rdsmc_ext.sample(field, dim=field.dim, dtype=torch.float64, seed=0)
    grid, masses = field.marginal()
    assert result.reliable
    assert "sparse" in repr(result.method.reference)
    assert_log_z(result, float(masses.logsumexp(0)))
    mean = masses.softmax(0) @ grid
    sd = (masses.softmax(0) @ (grid - mean) ** 2).sqrt()
    assert_within(
        result.log_weights.exp() @ result.samples[:, 0], mean, sd / math.sqrt(result.ess / 4)
    )
    result.save(tmp_path / "result")
    assert rdsmc_ext.load(tmp_path / "result").method == result.method


@pytest.mark.parametrize("seed", range(2))
def test_a_soft_constraint_on_the_sum_is_kept_apart(seed):
    field = Field("chain", 400, seed)
    signs = torch.randn(300, generator=torch.Generator().manual_seed(seed)).sign().double()

    def target(x):
        return field(x) - (signs @ x[2:302]) ** 2

    run = Run(bind(target, field.dim, backend="eager", dtype=torch.float64), 0)
    point = run.random.normal(field.dim).index_fill(0, torch.tensor(0), -1)
    width = conditional_widths(run, point, point * 0 + 1).index_fill(0, torch.tensor(0), 0)
    fit = SparseLaplace.at(run, point, width).newton(run)
    hessian = torch.func.hessian(target)(point)[1:, 1:]
    top = point[1:] - torch.linalg.solve(hessian, torch.func.grad(target)(point)[1:])
    torch.testing.assert_close(fit.mean[1:], top, rtol=0, atol=0.01)
    assert fit.log_mass == pytest.approx(float(target(fit.mean) - (-hessian).logdet() / 2), abs=0.1)


@pytest.mark.parametrize("seed", range(2))
def test_a_linear_map_whitens_a_field_whose_sum_is_constrained(seed):
    field = Field("chain", 400, seed)

    def target(x):
        return field(torch.cat([x.new_full((1,), -1), x])) - x[1:301].sum() ** 2

    run = Run(bind(target, field.dim - 1, backend="eager", dtype=torch.float64), 0)
    x = run.random.normal(64, run.dim)
    transport = fit_sparse_gaussian(run, x, conditional_widths(run, x[0], x[0] * 0 + 1))
    points, log_det = transport.forward(x)
    torch.testing.assert_close(transport.inverse(points), x)
    slopes = torch.func.jacfwd(lambda y: transport.forward(y[None])[0][0])(x[0])
    torch.testing.assert_close(slopes.slogdet().logabsdet, log_det[0])
    curvatures = torch.linalg.eigvalsh(-slopes.T @ torch.func.hessian(target)(x[0]) @ slopes)
    assert curvatures.log().abs().max() < 0.5


def test_a_dense_hessian_gets_no_sparse_map():
    mixing = torch.randn(300, 300, generator=torch.Generator().manual_seed(0)).double()
    run = Run(bind(lambda x: normal(x @ mixing), 300, backend="eager", dtype=torch.float64), 0)
    x = run.random.normal(64, run.dim)
    assert fit_sparse_gaussian(run, x, conditional_widths(run, x[0], x[0] * 0 + 1)) is None


@pytest.mark.slow
def test_a_field_gets_a_linear_map_where_none_follows_its_scales(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "fit_laplace", lambda *_: None)
    case = latent.field_and_noise(np.random.default_rng(0), side=17)
    result = rdsmc_ext.sample(case.target, dim=case.dim, dtype=torch.float64, seed=0)
    assert (result.reliable, result.discarded) == (True, [])
    transport = result.method.reference.transport
    assert "sparse" in transport.kinds() and not transport.scale_coordinates()
    assert_log_z(result, case.log_z, 0.04)
    result.save(tmp_path / "result")
    assert rdsmc_ext.load(tmp_path / "result").method == result.method


@pytest.mark.parametrize("noise_is_free", [True, False])
def test_the_noise_on_a_smooth_series_is_found_to_be_a_scale(noise_is_free):
    """It hardly changes the curvature in any one level, which the steps' scale dominates."""
    source = torch.Generator().manual_seed(0)
    walk = torch.randn(180, generator=source).double().cumsum(0) / 3
    seen = walk + torch.randn(180, generator=source)

    def target(x):
        noise = x[1] if noise_is_free else 0 * x[1]
        series = normal(x[2:].diff(), 0.0, x[:1]) + normal(seen, x[2:], noise[None])
        return normal(x[:2]) + series

    run = Run(bind(target, 182, backend="eager", dtype=torch.float64), 0)
    x = torch.cat([walk.new_tensor([-1.0, 0]), walk]) + 0.1 * run.random.normal(64, 182)
    fit = fit_laplace(run, x, conditional_widths(run, x[0], x[0] * 0 + 1), [0])
    assert fit.transport.scale_coordinates() == ([0, 1] if noise_is_free else [0])
