"""Fresh draws of targets with several modes, or with walls, steps and necks.

`--only unlike` runs the mixtures of unlike modes. It also watches the pilot's chains, to tell a mode
that was lost from one that no chain reached.
"""

from __future__ import annotations

import contextlib
import functools
import math
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch import distributions as D

import rdsmc_ext
from rdsmc_ext._auto.chains.explorers import Chains
from rdsmc_ext._auto.pilot import following
from rdsmc_ext._auto.pilot.settling import Settler

from ..common import chosen, parser, table
from ..targets import latent, mixtures, walls
from ..targets.standard import Case

Outcome = tuple[rdsmc_ext.Result, float]  # and the true log Z

_LOG_Z_ERROR = 0.05
_WEIGHT_ERROR = 0.02


def _model(
    make: Callable[..., mixtures.Model], *sizes: int, **options: Any
) -> Callable[[int], Outcome]:
    def solve(seed: int) -> Outcome:
        model = make(np.random.default_rng(seed), *sizes)
        return rdsmc_ext.sample(
            model.likelihood, prior=model.prior, seed=seed, **options
        ), model.log_z

    return solve


def _case(make: Callable[..., Case], **options: Any) -> Callable[[int], Outcome]:
    def solve(seed: int) -> Outcome:
        case = make(np.random.default_rng(seed))
        return rdsmc_ext.sample(case.target, dim=case.dim, seed=seed, **options), case.log_z

    return solve


def _mixed(make: Callable[..., mixtures.Mixed], seed: int, **options: Any) -> Outcome:
    mixed = make(np.random.default_rng(seed), **options)
    return rdsmc_ext.sample(mixed, dim=mixed.dim, seed=seed), 0.0


def _beside_a_blind_mode(seed: int) -> Outcome:
    """The skewed mode's term overflows at the Gaussian one, where the gradient is then NaN."""
    random = np.random.default_rng(seed)
    dim = int(random.integers(12, 17))
    far = random.uniform(18, 22)
    share = random.uniform(0.2, 0.8)
    turn = torch.linalg.qr(torch.tensor(random.normal(size=(dim, dim)))).Q.float()

    def target(x: Tensor) -> Tensor:
        u = (x - far) @ turn
        gaussian = -((x + far).square() + math.log(2 * math.pi)).sum(1) / 2 + math.log(1 - share)
        return torch.logaddexp((u - u.exp()).sum(1) + math.log(share), gaussian)

    return rdsmc_ext.sample(target, dim=dim, seed=seed), 0.0


def _labellings(seed: int) -> Outcome:
    """3 to 6 components, and 1,000 to 30,000 rows."""
    rows = round(1000 * 30 ** np.random.default_rng([seed, 1]).uniform())
    return _model(mixtures.normal_mixture, 3 + seed % 4, rows)(seed)


def _wall(seed: int) -> Outcome:
    target, dim, log_z = walls.sorted_by_a_wall(np.random.default_rng(seed))
    return rdsmc_ext.sample(target, dim=dim, seed=seed), log_z


def _refit(seed: int, numpy: bool = False) -> Outcome:
    """New data favour another frequency, and keep a trace of the old one."""
    random = np.random.default_rng(seed)
    span = 20 if numpy else 100
    t = torch.tensor(random.uniform(0, span, 60))
    old, new = random.uniform([1, 5], [3, 9]).tolist()
    y = (old * t).sin() + torch.tensor(random.normal(0, 0.5, 60))

    def likelihood(w: Tensor) -> Tensor:
        return D.Normal((w * t).sin(), 0.5).log_prob(y)

    def of_arrays(w: np.ndarray) -> np.ndarray:
        return likelihood(torch.tensor(w)).sum(1).numpy()

    def solve(**options: Any) -> rdsmc_ext.Result:
        if numpy:
            target = rdsmc_ext.from_numpy(of_arrays, [stats.uniform(0, 10)], vectorized=True)
            return rdsmc_ext.sample(target, seed=seed, **options)
        return rdsmc_ext.sample(likelihood, prior={"w": D.Uniform(0, 10)}, seed=seed, **options)

    first = solve()
    y.copy_(0.7 * (old * t).sin() + (new * t).sin() + torch.tensor(random.normal(0, 0.5, 60)))
    grid = np.linspace(0, 10, 100_001)[:, None]
    return solve(init=first), float(special.logsumexp(of_arrays(grid))) + math.log(1e-5)


def _hills(seed: int) -> Outcome:
    """10 to 20 narrow hills of a NumPy likelihood."""
    random = np.random.default_rng(seed)
    count = int(random.integers(10, 21))
    centres = random.uniform(-8, 8, (count, 3))
    widths = random.uniform(0.1, 0.3, (count, 1))

    def likelihood(x: np.ndarray) -> np.ndarray:
        return special.logsumexp(stats.norm.logpdf(x[:, None], centres, widths).sum(2), 1)

    target = rdsmc_ext.from_numpy(likelihood, [stats.uniform(-10, 20)] * 3, vectorized=True)
    return rdsmc_ext.sample(target, seed=seed), math.log(count / 20**3)


def _schools_in(library: str, seed: int) -> Outcome:
    y, errors = mixtures.schools_data(np.random.default_rng(seed))
    if library == "PyMC":
        import pymc as pm

        with pm.Model() as model:
            theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
            pm.Normal("y", theta, errors, observed=y)
        target = rdsmc_ext.from_pymc(model)
    else:
        import numpyro
        from numpyro import distributions as dist

        def program() -> None:
            mu = numpyro.sample("mu", dist.Normal(0, 5))
            tau = numpyro.sample("tau", dist.HalfCauchy(5))
            theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([8]))
            numpyro.sample("y", dist.Normal(theta, errors), obs=y)

        target = rdsmc_ext.from_numpyro(program)
    log_z = mixtures.centred_schools(np.random.default_rng(seed)).log_z
    return rdsmc_ext.sample(target, seed=seed), log_z


KINDS: dict[str, Callable[[int], Outcome]] = {
    "beside a funnel": functools.partial(_mixed, mixtures.beside_a_gaussian, name="funnel"),
    "beside a heavy tail": functools.partial(
        _mixed, mixtures.beside_a_gaussian, name="heavy-tailed"
    ),
    "beside a needle": functools.partial(
        _mixed, mixtures.beside_a_gaussian, name="ill-conditioned"
    ),
    "beside a blind mode": _beside_a_blind_mode,
    "in a funnel's mouth": functools.partial(_mixed, mixtures.in_a_funnels_mouth),
    "skewed behind a funnel": functools.partial(_mixed, mixtures.skewed_behind_a_funnel),
    "shallow basin": functools.partial(_mixed, mixtures.shallow_basin),
    "funnels that meet": functools.partial(_mixed, mixtures.funnels_that_meet),
    "prior against data": _model(mixtures.prior_against_data),
    "labellings": _labellings,
    "weighted labellings": _model(mixtures.weighted_mixture, 4, 1000),
    "spare component": _model(mixtures.spare_component),
    "wide mixture": _model(mixtures.wide_mixture),
    "network": _model(mixtures.small_network),
    "refit": _refit,
    "centred schools": _model(mixtures.centred_schools),
    "centred schools in PyMC": functools.partial(_schools_in, "PyMC"),
    "centred schools in NumPyro": functools.partial(_schools_in, "NumPyro"),
    "horseshoe to 0.005": _model(walls.centred_horseshoe, tolerance=0.005),
    "many scales": _case(latent.many_scales),
    "smooth series": _case(latent.smooth_series),
    "intrinsic series": _case(latent.intrinsic_series, dtype=torch.float64),
    "field and noise": _case(latent.field_and_noise, dtype=torch.float64),
    "wall": _wall,
    "steps": _model(walls.step_changes),
    "NumPy refit": functools.partial(_refit, numpy=True),
    "NumPy hills": _hills,
}


def _row(name: str, seeds: range) -> list[Any]:
    errors, reliable, seconds = [], [], []
    for seed in seeds:
        start = time.process_time()
        result, log_z = KINDS[name](seed)
        seconds.append(time.process_time() - start)
        errors.append(abs(result.log_z - log_z))
        reliable.append(result.reliable)
    wrong = [
        s for s, e, r in zip(seeds, errors, reliable, strict=True) if r and not e < _LOG_Z_ERROR
    ]
    flagged = [seed for seed, sound in zip(seeds, reliable, strict=True) if not sound]
    right = len(seeds) - len(wrong) - len(flagged)
    times = statistics.median(seconds), max(seconds)
    return [name, f"{right}/{len(seeds)}", flagged or "", wrong or "", max(errors), *times]


@contextlib.contextmanager
def _watching_chains() -> Iterator[list[Tensor]]:
    """The ends of all the chains that the ledger is given or runs on."""
    seen: list[Tensor] = []
    admit, run_on = Settler.admit, following.run_on

    def admitting(settler: Settler, chains: Chains, as_visits: bool) -> None:
        seen.append(chains.x)
        admit(settler, chains, as_visits)

    def running(*arguments: Any) -> Chains:
        seen.append((chains := run_on(*arguments)).x)
        return chains

    with (
        mock.patch.object(Settler, "admit", admitting),
        mock.patch.object(following, "run_on", running),
    ):
        yield seen


def unlike_outcome(seed: int, within_reach: bool) -> str:
    mixed = mixtures.unlike_modes(np.random.default_rng(seed), within_reach)
    with _watching_chains() as seen:
        result = rdsmc_ext.sample(mixed, dim=mixed.dim, seed=seed)
    if not result.reliable:
        return "flagged"
    weights = mixed.weights_in(result.samples, result.log_weights)
    if (missing := weights * math.exp(result.log_z) < mixed.weights / 2).any():
        terms = mixed.terms(torch.cat(seen).float()).nan_to_num(-math.inf)
        tops = mixed.terms(mixed.centres - 0.01).diagonal()
        in_mode = (terms == terms.amax(1, keepdim=True)) & (terms > tops - 4 * mixed.dim - 30)
        return "lost a mode" if (missing & in_mode.any(0)).any() else "no chain reached a mode"
    close = (
        abs(result.log_z) < _LOG_Z_ERROR and (weights - mixed.weights).abs().max() < _WEIGHT_ERROR
    )
    return "right" if close else "inexact"


def main() -> None:
    made = parser(__doc__, only=True, seeds=20, first=True)
    made.add_argument("--anywhere", action="store_true", help="leave unlike modes out of reach")
    options = made.parse_args()
    torch.set_num_threads(1)
    seeds = range(options.first, options.first + options.seeds)
    names = list(chosen({**KINDS, "unlike": None}, options.only))
    if kinds := [name for name in names if name in KINDS]:
        header = ["Kind", "Right", "Flagged", "Wrong", "Largest error", "Median s", "Most s"]
        table(header, (_row(name, seeds) for name in kinds))
    if "unlike" in names:
        outcomes: dict[str, list[int]] = {}
        for seed in seeds:
            outcomes.setdefault(unlike_outcome(seed, not options.anywhere), []).append(seed)
        rows = ([name, len(own), "" if name == "right" else own] for name, own in outcomes.items())
        table(["Unlike modes", "Runs", "Seeds"], rows)


if __name__ == "__main__":
    main()
