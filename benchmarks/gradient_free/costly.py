"""NumPy likelihoods by `from_numpy`, beside nautilus, dynesty and pocoMC: calls, error and overhead."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import integrate, special, stats

from ..common import chosen, parser, rms, table
from . import published


@dataclass(frozen=True)
class Problem:
    log_likelihood: Callable[[np.ndarray], float]
    prior: list[Any]
    log_z: float

    def transform(self) -> Callable[[np.ndarray], np.ndarray]:
        """Written out, since SciPy's ppf on one point would cost a peer more than its own work."""
        low, scale = np.array([prior.args for prior in self.prior], float).T
        normal = self.prior[0].dist.name == "norm"
        return lambda u: low + scale * (special.ndtri(u) if normal else u)


def _on_a_grid(log_density: Callable[..., Any], *ranges: tuple[float, float], nodes: int) -> float:
    axes = [np.linspace(low, high, nodes) for low, high in ranges]
    values = log_density(*np.meshgrid(*axes, indexing="ij"))
    return float(special.logsumexp(values) + sum(math.log(axis[1] - axis[0]) for axis in axes))


def rosenbrock(dim: int) -> Problem:
    def pair(u: Any, v: Any) -> Any:
        return -10 * (u**2 - v) ** 2 - (u - 1) ** 2

    prior = stats.norm(0, 3)
    each = _on_a_grid(
        lambda u, v: pair(u, v) + prior.logpdf(u) + prior.logpdf(v), (-4, 5), (-3, 20), nodes=801
    )
    return Problem(lambda x: pair(x[::2], x[1::2]).sum(), [prior] * dim, dim / 2 * each)


def eggbox() -> Problem:
    def log_likelihood(x: np.ndarray) -> float:
        return (2 + math.cos(x[0] / 2) * math.cos(x[1] / 2)) ** 5

    return Problem(log_likelihood, [stats.uniform(0, 10 * math.pi)] * 2, 235.856)


def gaussian(dim: int) -> Problem:
    covariance = 0.6 * np.eye(dim) + 0.4
    precision, constant = np.linalg.inv(covariance), np.linalg.slogdet(2 * math.pi * covariance)[1]
    return Problem(
        lambda x: -(x @ precision @ x + constant) / 2,
        [stats.uniform(-10, 20)] * dim,
        -dim * math.log(20),
    )


def modes(dim: int) -> Problem:
    """Four, of unequal weight and width."""
    centres = np.random.default_rng(dim).uniform(-6, 6, (4, dim))
    widths = np.array([0.4, 0.5, 0.6, 0.5])
    constants = np.log([0.4, 0.3, 0.2, 0.1]) - dim * np.log(widths * math.sqrt(2 * math.pi))

    def log_likelihood(x: np.ndarray) -> float:
        return np.logaddexp.reduce(constants - ((x - centres) ** 2).sum(1) / (2 * widths**2))

    return Problem(log_likelihood, [stats.uniform(-10, 20)] * dim, -dim * math.log(20))


def shells() -> Problem:
    def log_likelihood(x: np.ndarray) -> float:
        gaps = [math.hypot(x[0] - centre, x[1]) - 2 for centre in (-3.5, 3.5)]
        return np.logaddexp(-50 * gaps[0] ** 2, -50 * gaps[1] ** 2)

    log_z = math.log(8 * math.pi * 0.1 * math.sqrt(2 * math.pi) / 144)
    return Problem(log_likelihood, [stats.uniform(-6, 12)] * 2, log_z)


def growth() -> Problem:
    """Logistic growth by an ODE solver. Its closed form gives the truth."""
    times = np.arange(13.0)

    def exact(rate: Any, capacity: Any) -> Any:
        return capacity / (1 + (capacity / 0.5 - 1) * np.exp(-rate * times[1:]))

    seen = exact(0.8, 10) + 0.3 * np.random.default_rng(0).normal(size=12)

    def fisher_divergence(path: Any) -> Any:
        return -(((path - seen) / 0.3) ** 2).sum(-1) / 2

    def log_likelihood(x: np.ndarray) -> float:
        return fisher_divergence(
            integrate.odeint(lambda y, _: x[0] * y * (1 - y / x[1]), 0.5, times)[1:, 0]
        )

    total = _on_a_grid(
        lambda r, c: fisher_divergence(exact(r[..., None], c[..., None])),
        (0.6, 1),
        (8, 12),
        nodes=201,
    )
    return Problem(
        log_likelihood, [stats.uniform(0, 3), stats.uniform(1, 29)], total - math.log(3 * 29)
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "Growth 2": growth,
    "Eggbox 2": eggbox,
    "Shells 2": shells,
    "Modes 6": lambda: modes(6),
    "Rosenbrock 10": lambda: rosenbrock(10),
    "Gaussian 25": lambda: gaussian(25),
}


def on_the_cube(problem: Problem) -> published.Problem:
    transform = problem.transform()

    def log_likelihood(u: np.ndarray) -> np.ndarray:
        return np.array([problem.log_likelihood(x) for x in transform(u)])

    return published.Problem(log_likelihood, len(problem.prior), problem.log_z)


def ours(problem: published.Problem, seed: int) -> float:
    result = published.solve(problem, seed)
    return result.log_z if result.reliable else math.nan


def by_nautilus(problem: published.Problem, seed: int) -> float:
    import nautilus

    periodic = np.array(problem.periodic) if problem.periodic else None
    sampler = nautilus.Sampler(
        lambda u: u,
        problem.log_likelihood,
        problem.dim,
        n_live=1000,
        n_networks=1,
        periodic=periodic,
        vectorized=True,
        seed=seed,
    )
    sampler.run(n_eff=4000, discard_exploration=True)
    return sampler.log_z


def by_dynesty(problem: published.Problem, seed: int) -> float:
    import dynesty

    sampler = dynesty.NestedSampler(
        lambda u: problem.log_likelihood(u[None])[0],
        lambda u: u,
        problem.dim,
        periodic=list(problem.periodic) or None,
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1]


def by_pocomc(problem: published.Problem, seed: int) -> float:
    import pocomc

    sampler = pocomc.Sampler(
        pocomc.Prior([stats.uniform()] * problem.dim),
        problem.log_likelihood,
        periodic=list(problem.periodic) or None,
        vectorize=True,
        random_state=seed,
    )
    sampler.run(progress=False)
    return sampler.evidence()[0]


PEERS = {"nautilus": by_nautilus, "dynesty": by_dynesty, "pocoMC": by_pocomc}


class _OutOfCalls(BaseException):
    """Not an Exception, which a peer might catch."""


def measured(
    sampler: Callable[[published.Problem, int], float],
    problem: published.Problem,
    seed: int,
    most: float = math.inf,
) -> tuple[int, float, float]:
    """The calls, the error, and the CPU seconds outside the likelihood. A stopped run's error is NaN."""
    calls, inside = 0, 0.0

    def counted(u: np.ndarray) -> np.ndarray:
        nonlocal calls, inside
        if calls >= most:
            raise _OutOfCalls
        begin, values = time.process_time(), problem.log_likelihood(u)
        calls, inside = calls + len(u), inside + time.process_time() - begin
        return values

    start, log_z = time.process_time(), math.nan
    with contextlib.suppress(_OutOfCalls):
        log_z = sampler(replace(problem, log_likelihood=counted), seed)
    return calls, log_z - problem.log_z, time.process_time() - start - inside


def main() -> None:
    made = parser(__doc__, data="optional", only=True, seeds=5, first=True)
    made.add_argument("--peers", nargs="*", default=list(PEERS), choices=list(PEERS))
    made.add_argument(
        "--most", type=float, default=10, help="times our calls, at which a peer is stopped"
    )
    options = made.parse_args()
    makers: dict[str, Any] = {
        name: lambda _, make=make: on_the_cube(make()) for name, make in PROBLEMS.items()
    }
    seeds = range(options.first, options.first + options.seeds)

    def rows(
        name: str, make: Callable[[np.random.Generator], published.Problem]
    ) -> Iterator[list[Any]]:
        problems = [make(np.random.default_rng(seed)) for seed in seeds]
        calls, errors, seconds = np.array(
            [measured(ours, *run) for run in zip(problems, seeds, strict=True)]
        ).T
        found = errors[np.isfinite(errors)]
        summary = [np.median(calls) / 1e3, rms(found) if len(found) else math.nan, seconds.max()]
        yield [
            name,
            "ours",
            f"{len(found)}/{len(seeds)}",
            *summary,
            calls[0] / 1e3,
            abs(found).max(initial=0),
        ]
        for peer in options.peers:  # on the first problem
            used, error, own = measured(PEERS[peer], problems[0], seeds[0], options.most * calls[0])
            yield [
                name,
                peer,
                f"{int(math.isfinite(error))}/1",
                used / 1e3,
                abs(error),
                own,
                "",
                "",
            ]

    header = ["Problem", "Sampler", "Answers", "Thousands of calls", "RMSE", "Own seconds, most"]
    cases = chosen(makers | published.problems(options.data), options.only)
    table(
        [*header, "Calls on the first", "Worst error"],
        (row for case in cases.items() for row in rows(*case)),
    )


if __name__ == "__main__":
    main()
