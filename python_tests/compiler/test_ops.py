"""Every op's value and gradient against torch.

Building a kernel takes seconds, so many expressions share one: coordinate 0 picks the expression,
and each reads its own coordinates, so that a NaN in one cannot reach another's gradient.
"""

import contextlib
import math
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D

from rdsmc_ext._compiler import lower
from rdsmc_ext._compiler.program import Program
from rdsmc_ext._compiler.rules import supported_ops
from rdsmc_ext._kernels import devices
from rdsmc_ext._kernels.fused import Fused
from rdsmc_ext._target.density import Density

SOURCE = torch.Generator().manual_seed(0)
A, B = (torch.randn(shape, generator=SOURCE, dtype=torch.float64) for shape in ((4, 3), (3, 4)))
COVARIANCE = A.T @ A + torch.eye(3)
INDEX = torch.tensor([3, 0, 0, 7, 11, 5, 5, 5, 2, 9, 1, 1, 4, 10, 6])
LABELS = torch.tensor([0.0, 1, 1, 0, 1, 0, 0, 1, 1, 1, 0, 0], dtype=torch.float64)
EDGES = torch.linspace(-2, 2, 12, dtype=torch.float64)
SPECIAL = [-math.inf, -800, -30, -2, -1, -0.5, 0, 0.5, 1, 2, 3.5, 30, 800, math.inf, math.nan]

UNARY = {
    **{name: getattr(torch, name) for name in ["abs", "neg", "sign", "sgn", "sqrt", "rsqrt", "reciprocal", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "lgamma", "digamma", "floor", "ceil", "round", "trunc", "frac", "sigmoid", "logit", "relu", "square"]},
    **{name: getattr(torch.special, name) for name in ("erfcx", "log_ndtr", "ndtr")},
    **{name: getattr(F, name) for name in ["softplus", "logsigmoid", "leaky_relu", "hardtanh", "elu", "celu", "softsign"]},
    **{f"pow {p}": lambda x, p=p: x**p for p in (0, 3, -2, 1.5, -0.5, 0.3)},
    "base": lambda x: 1.7**x,
    "clamp": lambda x: x.clamp(-1, 2) + x.clamp_min(0.5) + x.clamp_max(1),
    "rsub": lambda x: 3 - x,
    "tests": lambda x: x.isnan() + 2.0 * x.isinf() + 4.0 * x.isposinf() + 8.0 * x.isneginf() + x.nan_to_num(1, 2, 3),
    "threshold": lambda x: F.threshold(x, 0.5, -3),
    "masked_fill": lambda x: x.masked_fill(x > 1, -2),
    "casts": lambda x: x.bool() + x.clamp(-9, 9).nan_to_num().long() * 2.0 + 0 * x.tanh(),
}  # fmt: skip
BINARY = {
    **{name: getattr(torch, name) for name in ["add", "sub", "mul", "div", "maximum", "minimum", "fmax", "fmin", "atan2", "pow", "xlogy", "logaddexp", "hypot"]},
    "xlog1py": torch.special.xlog1py,
    "where": lambda a, b: torch.where(a < b, a, b),
    "order": lambda a, b: (a < b) + 2.0 * (a <= b) + 4.0 * (a > b) + 8.0 * (a >= b) + 16.0 * (a == b) + 32.0 * (a != b),
    "logic": lambda a, b: ((a > 0) & (b > 0)) + 2.0 * ((a > 0) | (b > 0)) + 4.0 * ((a > 0) ^ ~(b > 0)),
    "logical": lambda a, b: a.logical_and(b) + 2.0 * a.logical_or(b) + 4.0 * a.logical_xor(b.logical_not()),
    "logsumexp": lambda a, b: torch.stack([a, b]).logsumexp(0),
    "amax": lambda a, b: torch.stack([a, b]).amax(0),
}  # fmt: skip


def in_place(x):
    out = torch.zeros(4, 3, dtype=x.dtype)
    out[0], out[1:, 1] = x[:3], x[3:6].exp()
    row = out[2]
    row += x[6:9]
    out.diagonal().mul_(x[9:])
    out[3, :1].zero_()
    out[torch.tensor([3]), torch.tensor([2])] = 2.5
    out[out > 1.5] = 0.25
    return out.t_().sin_() + torch.empty(4, dtype=x.dtype).fill_(x[0])


def square(x):
    return x[:9].view(3, 3)


def spd(x):
    return square(x) @ square(x).T + COVARIANCE


def grid(x):
    return x.view(4, 3)


# Each takes a point of 12 coordinates.
ARRAYS = {
    "ternary": lambda x: x[:4].lerp(x[4:8], x[8:]) + x[:4].addcmul(x[4:8], x[8:], value=2) + x[:4].addcdiv(x[4:8], x[8:]),
    "rounding": lambda x: x % 0.7 + x.fmod(0.3) + x.detach() // 0.4 + x.round(decimals=1) + x.copysign(x.flip(0)),
    "activations": lambda x: F.gelu(x) + F.gelu(x, approximate="tanh") + F.silu(x) + F.mish(x) + F.softplus(x, 2, 1),
    "sums": lambda x: grid(x).sum(0) * grid(x).mean(1, keepdim=True) + x.nansum() + square(x).trace(),
    "prod": lambda x: grid(x).prod(1) + x.prod(),
    "extremes": lambda x: grid(x).max(1).values * grid(x).min(0).values.sum() + x.max() + grid(x).amin(1),
    "any and all": lambda x: x[:4] * (grid(x) > 0).any(1) + x[4] * (x > -1).all(),
    "spread": lambda x: grid(x).var(0) + grid(x).std(0, correction=0) + x.std() * torch.var_mean(x)[1],
    "norms": lambda x: sum(grid(x).norm(p, dim=1) for p in (0, 1, 2, 3, math.inf)),
    "softmax": lambda x: grid(x).softmax(0) + grid(x).log_softmax(1),
    "scans": lambda x: grid(x).cumsum(0) + grid(x).cumprod(1),
    "mm": lambda x: (grid(x) @ B).tanh() @ A + torch.addmm(x[:3], A, square(x), beta=2, alpha=3),
    "mv": lambda x: A @ x[:3] + torch.addmv(x[8:], grid(x), x[3:6]) + x.dot(x.flip(0)),
    "bmm": lambda x: x.view(2, 2, 3) @ x.view(2, 3, 2) + torch.baddbmm(x[0], x.view(2, 2, 3), x.view(2, 3, 2)),
    "einsum": lambda x: torch.einsum("ij,jk,ki->i", grid(x), B, torch.outer(x[:4], x[8:])),
    "small": lambda x: torch.addr(square(x), x[:3], x[9:]) + torch.linalg.cross(x[:3], x[3:6]),
    "cdist": lambda x: torch.cdist(grid(x), A) + torch.cdist(grid(x), grid(x), p=1) + torch.cdist(grid(x), grid(x)),
    "cdist by products": lambda x: torch.cdist(grid(x), A, compute_mode="use_mm_for_euclid_dist"),
    "pdist": lambda x: torch.pdist(grid(x)) + F.pairwise_distance(grid(x), A).sum(),
    "cholesky": lambda x: torch.linalg.cholesky(spd(x)) + torch.cholesky_solve(grid(x).T, torch.linalg.cholesky(spd(x)))[:, :3],
    "triangular": lambda x: torch.linalg.solve_triangular(spd(x), grid(x), upper=True, left=False)
    + torch.linalg.solve_triangular(square(x), B, upper=False, unitriangular=True).T
    + torch.linalg.solve_triangular(COVARIANCE, grid(x).T, upper=False).T,
    "general": lambda x: torch.linalg.solve(square(x), x[9:]) + square(x).inverse()[0] + spd(x).logdet() + square(x).det(),
    "determinants": lambda x: square(x).slogdet()[1] + square(x).T.slogdet()[1] ** 2 + square(x).T.det() + torch.linalg.solve(square(x).T, B),
    "masked scatter": lambda x: x.masked_scatter(LABELS > 0, x.exp()),
    "join": lambda x: torch.cat([x[::2], A[0], x[3:4].exp()]).sum() * torch.stack([x[1], x[0] ** 2]),
    "rearrange": lambda x: x.roll(2) * x.flip(0) + x[:4].repeat(3) + x[:6].repeat_interleave(2),
    "pad": lambda x: sum(F.pad(x[None], (2, 1), mode) ** 2 for mode in ("reflect", "replicate", "circular")) + F.pad(x, (1, 2), value=3.0),
    "triangles": lambda x: square(x).tril() * square(x).triu(1).T + x[:3].diag_embed() + square(x).diag() + torch.block_diag(x[:1], x[:4].view(2, 2)),
    "index": lambda x: x[INDEX] * x.index_select(0, INDEX.flip(0)) + x.gather(0, INDEX).exp() + x.take(INDEX),
    "index rows": lambda x: grid(x)[INDEX % 4, 1] * F.embedding(INDEX % 4, grid(x))[:, 2],
    "mask": lambda x: x[LABELS > 0] * x.masked_select(LABELS < 1),
    "scatter": lambda x: x.scatter(0, INDEX[:2], x[4:6] ** 2) + x.index_copy(0, INDEX[3:5], x[:2]) * x.index_fill(0, INDEX[:3], 2),
    "scatter views": lambda x: x.slice_scatter(x[:3] ** 2, 0, 2, 5) * x.select_scatter(x[0], 0, 7) + square(x).diagonal_scatter(x[9:]).sum(),
    "accumulate": lambda x: x.index_add(0, INDEX, x[INDEX].sin(), alpha=2) * x.scatter_add(0, INDEX[:4], x[:4]) + x.index_put((INDEX,), x[0], accumulate=True),
    "lookups": lambda x: LABELS[(x.sin() * 11).long()] * x + A[(x.cos() + 1).long()].T[0] * A.T[:, (x > 0).long()][1] + LABELS.take((x > 1).long()) + A.gather(1, (x[:2, None] > 0).long()).sum(),
    "lookups in the point": lambda x: x[(x.sin() * 11).long()] * x + x[x.max(0).indices[None]].exp(),
    "interpolation": lambda x: LABELS[torch.bucketize(x, EDGES[:-1])] * x + torch.searchsorted(EDGES, x, right=True) * x + torch.searchsorted(EDGES.view(4, 3), grid(x)).flatten() + torch.searchsorted(x.exp().cumsum(0), EDGES),
    "sort": lambda x: x.sort().values * EDGES + grid(x).sort(0, descending=True).values.flatten().sin() + x.argsort(),
    "computed index": lambda x: grid(x).gather(1, grid(-x).max(1, keepdim=True).indices.expand(4, 2)),
    "windows": lambda x: x.unfold(0, 3, 2).prod(1) + x.diff()[:5] + x.split(5)[1] * x.unbind()[3],
    "in place": in_place,
    "logits": lambda x: F.binary_cross_entropy_with_logits(x, LABELS, pos_weight=LABELS + 1) + F.binary_cross_entropy(x.sigmoid(), LABELS),
    "losses": lambda x: F.mse_loss(x, LABELS) + F.huber_loss(x, LABELS) + F.smooth_l1_loss(x, LABELS) + F.cross_entropy(grid(x), INDEX[:4] % 3),
    "layer norm": lambda x: F.layer_norm(grid(x), (3,), x[:3], x[3:6]),
}  # fmt: skip


def _mixture(x):
    return D.MixtureSameFamily(D.Categorical(logits=x[:3]), D.Normal(x[3:6], x[6:9].exp()))


COUNTS = torch.tensor([0.0, 2, 5], dtype=torch.float64)
# Validation is on, as users leave it. Arguments are not always valid, so both sides of it are tried.
DISTRIBUTIONS = {
    **{kind.__name__: lambda x, kind=kind: kind(x[0] + 1.5, x[1].exp()).log_prob(x[2:4] + 1.5) for kind in (
        D.Normal, D.LogNormal, D.Cauchy, D.Laplace, D.Gumbel, D.Gamma, D.InverseGamma, D.Weibull, D.Pareto, D.FisherSnedecor)},
    **{kind.__name__: lambda x, kind=kind: kind(x[0].exp()).log_prob(x[1] + 1) for kind in (D.Exponential, D.HalfNormal, D.HalfCauchy, D.Chi2)},
    **{kind.__name__: lambda x, kind=kind: kind(x[0].exp(), x[1].exp()).log_prob(x[2].sigmoid()) for kind in (D.Beta, D.Kumaraswamy)},
    "StudentT": lambda x: D.StudentT(x[0].exp(), x[1], x[2].exp()).log_prob(A[0]),
    "Uniform": lambda x: D.Uniform(x[0] - 2, x[1] + 2).log_prob(x[2]),
    "VonMises": lambda x: D.VonMises(x[0], x[1].exp()).log_prob(x[2]),
    "Dirichlet": lambda x: D.Dirichlet(x[:3].exp()).log_prob(x[3:6].softmax(0)),
    "MultivariateNormal": lambda x: D.MultivariateNormal(x[9:], spd(x)).log_prob(A) + D.MultivariateNormal(A[0], COVARIANCE).log_prob(grid(x)),
    "by precision": lambda x: D.MultivariateNormal(x[9:], precision_matrix=spd(x)).log_prob(A),
    "LowRank": lambda x: D.LowRankMultivariateNormal(x[:3], x[3:9].view(3, 2), x[9:].exp()).log_prob(A),
    "LKJCholesky": lambda x: D.LKJCholesky(3, x[0].exp()).log_prob(D.biject_to(D.constraints.corr_cholesky)(x[1:4])),
    "Bernoulli": lambda x: D.Bernoulli(logits=x).log_prob(LABELS) + D.Bernoulli(x.sigmoid()).log_prob(LABELS),
    "Binomial": lambda x: D.Binomial(6, logits=x[:3]).log_prob(COUNTS),
    "Poisson": lambda x: D.Poisson(x[:3] + 1.5).log_prob(COUNTS),
    "NegativeBinomial": lambda x: D.NegativeBinomial(x[3].exp(), logits=x[:3]).log_prob(COUNTS),
    "Geometric": lambda x: D.Geometric(x[:3].sigmoid()).log_prob(COUNTS),
    "Categorical": lambda x: D.Categorical(logits=grid(x)).log_prob(INDEX[:4] % 3),
    "Multinomial": lambda x: D.Multinomial(7, logits=x[:3]).log_prob(COUNTS),
    "MixtureSameFamily": lambda x: _mixture(x).log_prob(A[0]),
}  # fmt: skip


def pairs(x):
    return torch.complex(x[:6], x[6:])


def real(z):
    return torch.cat([z.real.flatten(), z.imag.flatten()])


def symmetric(x):
    return (m := x[:9].view(3, 3)) + m.T


def from_eigh(x):
    values, vectors = torch.linalg.eigh(torch.outer(x[:5], x[5:10]) + x[7:].diag(), "U")
    return vectors * values.tanh() @ vectors.T


EXPANDED = {
    "conv1d": lambda x: F.conv1d(x[:8].view(1, 1, 8), x[8:11].view(1, 1, 3), x[11:], padding=2, dilation=2),
    "conv2d": lambda x: F.conv2d(x.view(1, 2, 2, 3), x[:8].view(4, 1, 1, 2).sin(), stride=(1, 2), padding=(0, 1), groups=2),
    "matrix_exp": lambda x: torch.matrix_exp(x[:8].view(2, 2, 2) * 2),
    "eigvalsh": lambda x: torch.cat([torch.linalg.eigvalsh(symmetric(x)), torch.linalg.eigvalsh(x[:4].view(2, 2))]),
    "eigh": from_eigh,
    "incomplete gamma": lambda x: torch.ops.aten.igamma(A.flatten().exp(), x.exp()) - 2 * torch.ops.aten.igammac(B.flatten().exp(), x.exp()),
    "equal": lambda x: x if torch.equal(x[:2] > 0, x[2:4] > 0) else x.sin(),
    "complex arithmetic": lambda x: real(((z := pairs(x)) * z.flip(0).conj() + 2j) / (1 - z) + (1j * x[:6]).exp() + z**2),
    "complex functions": lambda x: (z := pairs(x)).abs() + z.angle() + z.log().real + z.sqrt().conj().imag + torch.polar(x[:6].exp(), x[6:]).real,
    "complex products": lambda x: real((z := pairs(x).view(2, 3)) @ z.mH + z.sum()),
    "rfft": lambda x: torch.fft.irfft(torch.fft.rfft(x) * torch.fft.rfft(x.cos(), norm="ortho")),
    "fft2": lambda x: real(torch.fft.ifft(torch.fft.fft2(x.view(3, 4)).roll(1, 0), n=5)),
}  # fmt: skip


def scalar(function):
    """Weighs each output differently, so that a misplaced one shows."""

    def weighted(x):
        out = function(x).to(x.dtype).flatten()
        return out @ torch.linspace(1, 2, len(out), dtype=x.dtype)

    return weighted


def compare(functions, points, device="cpu", tolerance=1e-9):
    """`points` is (B, width). Returns the names of the functions that differ from torch."""
    count, (rows, width) = len(functions), points.shape
    place = devices.parse_device(device)

    def densities(where):
        return [Density(scalar(f), "loop", width, points.dtype, where) for f in functions.values()]

    parts, traced = densities(torch.device("cpu")), densities(place)

    def all_at_once(x):
        values, gradients = zip(
            *(
                part.at_point(own)
                for part, own in zip(traced, x[1:].view(count, width), strict=True)
            ),
            strict=True,
        )
        picked = torch.where(
            x[0] == torch.arange(count, device=place), torch.stack(values), 0
        ).sum()
        return picked, torch.cat([x[:1], *gradients])

    x = torch.cat(
        [torch.arange(count).repeat_interleave(rows)[:, None], points.repeat(count, count)], 1
    )
    start = torch.cat([x[0, :1], points[-1].nan_to_num().repeat(count)])
    program = Program(all_at_once, start.to(place))
    fused = Fused(
        Density(None, "loop", x.shape[1], x.dtype, place), program, devices.machine_for(place)
    )
    values, gradients = (t.cpu() for t in fused.value_and_grad(x.to(place)))
    wrong = {}
    for i, (name, part) in enumerate(zip(functions, parts, strict=True)):
        with warnings.catch_warnings(action="ignore"):
            value, gradient = part.value_and_grad(points)
        ours = torch.cat(
            [
                values.view(count, rows)[i, :, None],
                gradients[i * rows : (i + 1) * rows, 1 + i * width :][:, :width],
            ],
            1,
        )
        theirs = torch.cat([value[:, None], gradient], 1)
        same = torch.isclose(ours, theirs, rtol=tolerance, atol=tolerance, equal_nan=True)
        # Where there is no density or no slope, the sampler reads no gradient.
        same[:, 1:] |= ~value.isfinite()[:, None] | ~gradient.isfinite()
        if not same.all():
            row = int((~same).any(1).nonzero()[0])
            wrong[name] = (points[row].tolist(), ours[row].tolist(), theirs[row].tolist())
    return wrong


def random_points(rows, width):
    return torch.randn(rows, width, generator=torch.Generator().manual_seed(1), dtype=torch.float64)


def test_unary_ops_at_ordinary_and_special_points(device):
    points = torch.cat(
        [torch.tensor(SPECIAL, dtype=torch.float64)[:, None], 2 * random_points(30, 1)]
    )
    assert compare(UNARY, points, device) == {}


def test_binary_ops_at_ordinary_and_special_points(device):
    special = torch.tensor(SPECIAL, dtype=torch.float64)
    points = torch.cat([torch.cartesian_prod(special, special), 2 * random_points(20, 2)])
    assert (
        compare({name: lambda x, f=f: f(x[0], x[1]) for name, f in BINARY.items()}, points, device)
        == {}
    )


@pytest.mark.parametrize(
    "functions", [ARRAYS, DISTRIBUTIONS, EXPANDED], ids=["arrays", "distributions", "expanded"]
)
def test_array_ops_and_distributions(device, functions):
    assert compare(functions, random_points(12, 12), device, 1e-7) == {}


def structured_points():
    """Ties, zeros, a repeated eigenvalue, exact symmetry, and very different sizes."""
    rows = [[0.5] * 12, [1, 0.5, 0.5, 1] * 3, [1, 0, 0, 0] * 3, [0] * 12, [1e-6, 1, 37.77] * 4]
    return torch.tensor(rows, dtype=torch.float64)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_matrix_functions_at_structured_points(device, dtype):
    functions = {
        "pair": lambda x: torch.linalg.eigvalsh(x[:4].view(2, 2)).square().sum(),
        "triple": lambda x: torch.linalg.eigvalsh(x[:9].view(3, 3)).tanh().sum(),
    }
    tolerance = 1e-3 if dtype == torch.float32 else 1e-7
    assert compare(functions, structured_points()[:4].to(dtype), device, tolerance) == {}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_matrix_exponential_keeps_its_small_entries(device, dtype):
    def decays(x):  # a chain of two compartments, whose diagonal is exp(-x)
        rates = torch.stack([-x[0], 0 * x[0], x[0], -x[1]]).view(2, 2)
        return torch.linalg.matrix_exp(rates).diagonal().log().sum()

    x = torch.tensor([[18.0, 0.001], [40, 40], [0, 60]], dtype=dtype, device=device)
    program = Program(Density(decays, "loop", 2, dtype, x.device).at_point, x[0] / 9)
    fused = Fused(Density(None, "loop", 2, dtype, x.device), program, devices.machine_for(x.device))
    torch.testing.assert_close(
        fused.value_and_grad(x), (-x.sum(1), 0 * x - 1), rtol=1e-4, atol=1e-4
    )


@pytest.mark.slow
def test_array_ops_have_torchs_values_at_structured_points(device):
    """At a tie, more than one gradient is right. A singular matrix has no inverse."""

    def runs(function):
        with contextlib.suppress(RuntimeError, ValueError):
            return all(scalar(function)(point).isfinite() for point in structured_points())

    cases = {name: f for name, f in (ARRAYS | EXPANDED).items() if runs(f)}
    assert len(cases) > 0.8 * len(ARRAYS | EXPANDED)
    values = {name: lambda x, f=f: f(x.detach()) for name, f in cases.items()}
    assert compare(values, structured_points(), device, 1e-6) == {}


def test_the_cases_above_use_every_op_in_the_table(monkeypatch):
    from rdsmc_ext._compiler import trace

    seen, name_of = set(), lower.functional_name
    monkeypatch.setattr(trace, "functional_name", lambda op: seen.add(name_of(op)) or name_of(op))
    binary = [lambda x, f=f: f(x[0], x[1]) for f in BINARY.values()]
    for function in (
        *UNARY.values(),
        *binary,
        *ARRAYS.values(),
        *DISTRIBUTIONS.values(),
        *EXPANDED.values(),
    ):
        density = Density(scalar(function), "loop", 12, torch.float64, torch.device("cpu"))
        trace.trace(density.at_point, random_points(1, 12)[0])
    assert set(supported_ops()) - seen <= {"_index_put_impl"}  # index_put as TorchScript calls it
