"""Seeded generators of targets with several modes, each with its true log Z."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch import distributions as D

from .hard_targets import LOG_2PI, normal

Generator = np.random.Generator
Shape = Callable[[Tensor], Tensor]  # a normalised log density around the origin


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


def round_shape(random: Generator, dim: int) -> Shape:
    log_scale = _tensor(random.uniform(-0.7, 0.7))
    return lambda u: normal(u, 0, log_scale)


def ill_conditioned(random: Generator, dim: int) -> Shape:
    """A Gaussian along random axes, whose widths differ by a factor of 30 to 1000."""
    widths = 10 ** (random.uniform(1.5, 3) * np.linspace(-0.5, 0.5, dim))
    whiten = _tensor(np.linalg.qr(random.normal(size=(dim, dim)))[0] / widths)
    return lambda u: normal(u @ whiten)


def oval(random: Generator, dim: int) -> Shape:
    """A Gaussian along random axes, whose widths differ by a factor of up to 3."""
    widths = random.uniform(1, 3) ** np.linspace(-0.5, 0.5, dim)
    whiten = _tensor(np.linalg.qr(random.normal(size=(dim, dim)))[0] / widths)
    return lambda u: normal(u @ whiten)


def funnel(random: Generator, dim: int) -> Shape:
    log_spread = _tensor(math.log(random.uniform(1.5, 3)))
    return lambda u: normal(u[:, :1], 0, log_spread) + normal(u[:, 1:], 0, u[:, :1] / 2)


def banana(random: Generator, dim: int) -> Shape:
    bend = _tensor(random.uniform(0.2, 0.6))

    def log_density(u: Tensor) -> Tensor:
        bent = u[:, 1:2] - bend * (u[:, :1] ** 2 - 4)
        return normal(u[:, :1], 0, math.log(2)) + normal(torch.cat([bent, u[:, 2:]], 1))

    return log_density


def skewed(random: Generator, dim: int) -> Shape:
    """The logs of independent gamma variables."""
    a = _tensor(random.uniform(1, 4, dim))
    constant = a.lgamma().sum()
    return lambda u: (a * u - u.clamp(max=30).exp() - u.square() * (u > 30)).sum(1) - constant


def heavy_tailed(random: Generator, dim: int) -> Shape:
    """A multivariate Student t with 3 to 6 degrees of freedom."""
    df = random.uniform(3, 6)
    constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)
    constant_, df_ = _tensor(constant), _tensor(df)
    return lambda u: constant_ - (df_ + dim) / 2 * (u.square().sum(1) / df_).log1p()


def bounded(random: Generator, dim: int) -> Shape:
    """A Gaussian that walls cut off in up to three coordinates."""
    walls = _tensor(random.uniform(0, 1.5, min(dim, 3)))
    log_mass = torch.special.log_ndtr(walls).sum()
    return lambda u: torch.where((u[:, :3] < walls).all(1), normal(u) - log_mass, -math.inf)


SHAPES = {
    "round": round_shape,
    "ill-conditioned": ill_conditioned,
    "funnel": funnel,
    "banana": banana,
    "skewed": skewed,
    "heavy-tailed": heavy_tailed,
    "bounded": bounded,
}


@dataclass(frozen=True)
class Mixed:
    """A mixture of shapes, whose log Z is 0."""

    names: list[str]
    shapes: list[Shape]
    centres: Tensor
    weights: Tensor

    @classmethod
    def of(cls, random: Generator, names: Sequence[str], centres: Any, weights: Any) -> Mixed:
        shapes = [SHAPES[name](random, len(centres[0])) for name in names]
        return cls(list(names), shapes, _tensor(np.array(centres)), _tensor(weights))

    @property
    def dim(self) -> int:
        return self.centres.shape[1]

    def terms(self, x: Tensor) -> Tensor:
        each = [shape(x - centre) for shape, centre in zip(self.shapes, self.centres, strict=True)]
        return torch.stack(each, 1) + self.weights.log()

    def __call__(self, x: Tensor) -> Tensor:
        return self.terms(x).logsumexp(1)

    def weights_in(self, samples: Tensor, log_weights: Tensor) -> Tensor:
        return log_weights.exp() @ self.terms(samples).softmax(1).double()


def unlike_modes(random: Generator, within_reach: bool = True) -> Mixed:
    """2 to 8 modes in 2 to 64 dimensions, with weights down to 2% and shapes drawn independently."""
    count = int(random.integers(2, 9))
    dim = round(2 * 32 ** random.uniform())
    weights = 0.02 + (1 - 0.02 * count) * random.dirichlet(np.ones(count))
    centres = random.normal(0, max(5, 40 / math.sqrt(dim)), (count, dim))
    mixed = Mixed.of(random, random.choice(list(SHAPES), count).tolist(), centres, weights)
    return _within_reach(random, mixed) if within_reach else mixed


def _within_reach(random: Generator, mixed: Mixed, fewest: int = 8) -> Mixed:
    """Draws modes in toward the origin, until each is the densest at the `fewest` of 1024 points there.

    Otherwise a heavy tail buries the light-tailed modes, and leaves no slope that leads to them.
    """
    starts = _tensor(
        random.normal(size=(1024, mixed.dim)) * 10 ** random.uniform(-1, 1.5, (1024, 1))
    )
    for _ in range(200):
        owners = mixed.terms(starts).argmax(1).bincount(minlength=len(mixed.names))
        if not (buried := owners < fewest).any():
            break
        mixed = replace(mixed, centres=mixed.centres * (1 - 0.02 * buried[:, None]))
    return mixed


def in_a_funnels_mouth(random: Generator) -> Mixed:
    """A Gaussian whose top lies in a funnel's wide end, which cuts it off from its own outer slope.

    A nearer mode covers all of that slope but a few in a thousand of the points around the origin.
    """
    dim = int(random.integers(20, 41))
    centres = random.normal(0, 30 / math.sqrt(dim), (3, dim)) * [[1], [0.3], [3]]
    centres[:, 0] = random.uniform(-4, -1), 0, random.uniform(20, 30)
    shapes = [funnel(random, dim), normal, oval(random, dim)]
    weights = _tensor(random.dirichlet([10, 10, 10]))
    mixed = Mixed(["funnel", "round", "oval"], shapes, _tensor(centres), weights)
    return _within_reach(random, mixed, fewest=3)


def skewed_behind_a_funnel(random: Generator) -> Mixed:
    """A mode with straight slopes that end at steep walls. A funnel's mouth covers all but its top."""
    dim = int(random.integers(45, 65))
    centres = random.normal(0, 40 / math.sqrt(dim), (2, dim))
    centres[:, 0] = random.uniform(-8, -4), random.uniform(6, 10)
    return Mixed.of(random, ["funnel", "skewed"], centres, random.dirichlet([10, 10]))


def shallow_basin(random: Generator) -> Mixed:
    """A light mode within a funnel's mouth, which chains enter often and leave after a while."""
    centres = np.zeros((2, 3))
    centres[1] = [random.uniform(2.5, 4), *random.uniform(9, 14, 2)]
    share = random.uniform(0.03, 0.06)
    return Mixed.of(random, ["funnel", "banana"], centres, [1 - share, share])


def funnels_that_meet(random: Generator) -> Mixed:
    """Three funnels along one axis. Their necks lie far apart, and their mouths open into each other."""
    dim = int(random.integers(30, 51))
    centres = random.normal(0, 35 / math.sqrt(dim), (3, dim))
    centres[:, 0] = np.array([-4, 0, 5]) + random.uniform(-1, 1, 3)
    return Mixed.of(random, ["funnel"] * 3, centres, random.dirichlet([10, 10, 10]))


def beside_a_gaussian(random: Generator, name: str) -> Mixed:
    """One shape and a round Gaussian, on opposite sides of the origin."""
    centre = np.full(int(random.integers(20, 51)), random.uniform(5, 8))
    share = random.uniform(0.3, 0.7)
    return Mixed.of(random, ["round", name], [-centre, centre], [share, 1 - share])


@dataclass(frozen=True)
class Model:
    likelihood: Callable[..., Tensor]
    prior: dict[str, Any]
    log_z: float


def _hierarchy(y: np.ndarray, errors: np.ndarray, mean_scale: float) -> Model:
    """Centred group effects. Given their spread, all else integrates out."""
    log_tau = np.linspace(-25, 12, 7401)
    variances = errors**2 + np.exp(2 * log_tau)[:, None]
    precision = (1 / variances).sum(1) + mean_scale**-2
    squares = (y**2 / variances).sum(1) - (y / variances).sum(1) ** 2 / precision
    log_det = np.log(variances).sum(1) + np.log(precision * mean_scale**2)
    terms = stats.halfcauchy.logpdf(np.exp(log_tau), 0, 5) + log_tau
    terms -= (squares + log_det + len(y) * LOG_2PI) / 2
    prior = {
        "mu": D.Normal(0.0, mean_scale),
        "tau": D.HalfCauchy(5.0),
        "theta": lambda mu, tau: D.Normal(mu, tau).expand([len(y)]),
    }
    seen, scales = _tensor(y), _tensor(errors)
    log_z = float(special.logsumexp(terms)) + math.log(0.005)
    return Model(lambda mu, tau, theta: D.Normal(theta, scales).log_prob(seen), prior, log_z)


def prior_against_data(random: Generator) -> Model:
    """The groups lie far from where the prior has their mean. Either it moves, or their spread grows."""
    y = random.uniform(14.7, 15.3) + random.normal(size=40)
    return _hierarchy(y, np.ones(40), 1.0)


def schools_data(random: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Effects and their errors like Rubin's eight schools, which allow the effects no spread at all."""
    errors = random.uniform(9, 18, 8)
    return 8 + errors * random.normal(size=8), errors


def centred_schools(random: Generator) -> Model:
    return _hierarchy(*schools_data(random), 5.0)


def _log_mass_of_one_mode(joint: Callable[[Tensor], Tensor], start: Any) -> float:
    """By importance sampling from a widened Laplace approximation, in antithetic pairs."""
    top = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([top], max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        (value := -joint(top)).backward()
        return value

    optimiser.step(loss)
    curvature = -torch.autograd.functional.hessian(joint, top.detach())
    around = D.MultivariateNormal(top.detach(), precision_matrix=curvature / 1.05)
    z = torch.tensor(np.random.default_rng(0).normal(size=(512, len(top))))
    x = around.mean + torch.cat([z, -z]) @ around.scale_tril.T
    log_weights = torch.vmap(joint, chunk_size=16)(x) - around.log_prob(x)
    return float(log_weights.logsumexp(0)) - math.log(len(x))


def _clusters(random: Generator, components: int) -> np.ndarray:
    centres = np.cumsum(random.uniform(4, 6, components))
    return centres - centres.mean()


def normal_mixture(random: Generator, components: int, rows: int) -> Model:
    """Clusters of one size and width. Each labelling of them is a mode."""
    centres = _clusters(random, components)
    y = torch.tensor(random.choice(centres, rows) + random.normal(size=rows))

    def likelihood(mu: Tensor, log_scale: Tensor) -> Tensor:
        each = D.Normal(mu, log_scale.exp(), validate_args=False).log_prob(y[:, None].to(mu))
        return each.logsumexp(1) - math.log(components)

    def joint(x: Tensor) -> Tensor:
        return likelihood(x[:-1], x[-1]).sum() + normal(x[:-1], 0, math.log(10)) + normal(x[-1:])

    prior = {"mu": D.Normal(torch.zeros(components), 10.0), "log_scale": D.Normal(0.0, 1.0)}
    one = _log_mass_of_one_mode(joint, [*centres, 0.0])
    return Model(likelihood, prior, one + math.lgamma(components + 1))


def weighted_mixture(random: Generator, components: int, rows: int) -> Model:
    """As `normal_mixture`, but each cluster has its own width, and its weight on a simplex."""
    centres = _clusters(random, components)
    scales = random.uniform(0.5, 1, components)
    shares = random.dirichlet(np.full(components, 10))
    label = random.choice(components, rows, p=shares)
    y = torch.tensor(random.normal(centres[label], scales[label]))

    def likelihood(mu: Tensor, scale: Tensor, weight: Tensor) -> Tensor:
        each = D.Normal(mu, scale, validate_args=False).log_prob(y[:, None].to(mu))
        return (each + weight.log()).logsumexp(1)

    def joint(x: Tensor) -> Tensor:
        mu, log_scale, logits = x.split(components)
        log_weight = torch.nn.functional.pad(logits, (0, 1)).log_softmax(0)
        log_prior = normal(mu, 0, math.log(10)) + normal(log_scale) + math.lgamma(components)
        log_jacobian = log_weight.sum()
        return likelihood(mu, log_scale.exp(), log_weight.exp()).sum() + log_prior + log_jacobian

    zeros = torch.zeros(components)
    prior = {
        "mu": D.Normal(zeros, 10.0),
        "scale": D.LogNormal(zeros, 1.0),
        "weight": D.Dirichlet(zeros + 1),
    }
    start = [*centres, *np.log(scales), *np.log(shares[:-1] / shares[-1])]
    one = _log_mass_of_one_mode(joint, start)
    return Model(likelihood, prior, one + math.lgamma(components + 1))


def _mixture_of(y: np.ndarray, components: int, spread: float, log_z: float) -> Model:
    """Unit normals around unknown centres, with unknown weights. The rows of y are points."""
    seen = torch.tensor(y)

    def likelihood(mu: Tensor, weight: Tensor) -> Tensor:
        return (normal(seen[:, None].to(mu), mu) + weight.log()).logsumexp(1)

    prior = {
        "mu": D.Normal(torch.zeros(components, y.shape[1]), spread),
        "weight": D.Dirichlet(torch.ones(components)),
    }
    constant = math.lgamma(components) - math.lgamma(components + len(y))
    return Model(likelihood, prior, log_z + constant)


def _log_mass_of_a_cluster(y: np.ndarray, spread: float) -> float:
    """That these points share a component, with its centre and weight integrated out."""
    count, dim = y.shape
    shrinkage = 1 + count * spread**2
    squares = np.square(y).sum() - spread**2 * np.square(y.sum(0)).sum() / shrinkage
    log_det = dim * (count * LOG_2PI + math.log(shrinkage))
    return math.lgamma(count + 1) - float(squares + log_det) / 2


def spare_component(random: Generator, components: int = 4, rows: int = 12) -> Model:
    """A mixture with one component more than there are clusters. It may be empty, or share any.

    The truth sums over every way to deal the rows to the components, one component at a time.
    """
    centres = 1.5 * _clusters(random, components - 1)
    y = (centres[np.arange(rows) % len(centres)] + random.normal(size=rows))[:, None]
    spread = 10.0
    subsets = np.arange(1 << rows)
    members = (subsets[:, None] >> np.arange(rows) & 1).astype(bool)
    one = np.array([_log_mass_of_a_cluster(y[own], spread) for own in members])
    earlier, latest = np.nonzero(subsets[:, None] & subsets == 0)
    dealt = one
    for _ in range(components - 1):
        terms = dealt[earlier] + one[latest]
        dealt = np.full(len(subsets), -np.inf)
        np.logaddexp.at(dealt, earlier | latest, terms)
    return _mixture_of(y, components, spread, float(dealt[-1]))


def wide_mixture(random: Generator, components: int = 3, dim: int = 90) -> Model:
    """Clusters in so many dimensions that only the parameters' shapes can show their symmetry.

    They lie so far apart that each row's cluster is certain.
    """
    clusters = [random.normal(size=dim) + random.normal(size=(8, dim)) for _ in range(components)]
    one_labelling = sum(_log_mass_of_a_cluster(own, 1.0) for own in clusters)
    log_z = one_labelling + math.lgamma(components + 1)
    return _mixture_of(np.concatenate(clusters), components, 1.0, log_z)


def small_network(random: Generator, units: int = 3, rows: int = 2000) -> Model:
    """A layer of tanh units. They can change places, and each can change its sign."""
    inputs = torch.tensor(random.normal(size=(rows, units)))
    first = 1.5 * np.linalg.qr(random.normal(size=(units, units)))[0]
    second = random.uniform(1, 2, units)
    y = (inputs @ torch.tensor(first)).tanh() @ torch.tensor(second)
    y += torch.tensor(random.normal(0, 0.3, rows))

    def likelihood(inner: Tensor, outer: Tensor) -> Tensor:
        mean = (inputs.to(inner) @ inner).tanh() @ outer
        return D.Normal(mean, 0.3, validate_args=False).log_prob(y.to(mean))

    def joint(x: Tensor) -> Tensor:
        return likelihood(x[:-units].view(units, units), x[-units:]).sum() + normal(x)

    prior = {
        "inner": D.Normal(torch.zeros(units, units), 1.0),
        "outer": D.Normal(torch.zeros(units), 1.0),
    }
    one = _log_mass_of_one_mode(joint, [*first.flatten(), *second])
    return Model(likelihood, prior, one + math.lgamma(units + 1) + units * math.log(2))
