"""Hierarchical posteriors of real data, written as their authors wrote them, with their true log Z.

Six are from posteriordb (stan-dev/posteriordb), with flat priors made proper. Each is written once
over an array library, so that torch and JAX run the same density. Scales are sampled as logs, and
bounded parameters as logits.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .standard import LOG_2PI, Case

Array = Any
Density = Callable[[Array], Array]


def _normal(xp: Any, x: Array, mean: Array = 0.0, log_scale: Array = 0.0) -> Array:
    precision = math.exp(-log_scale) if isinstance(log_scale, float) else xp.exp(-log_scale)
    return (-0.5 * ((x - mean) * precision) ** 2 - log_scale - LOG_2PI / 2).sum()


def _student(xp: Any, x: Array, degrees: float, mean: float, scale: float) -> Array:
    constant = math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2)
    constant -= math.log(scale * math.sqrt(degrees * math.pi))
    return (constant - (degrees + 1) / 2 * xp.log1p(((x - mean) / scale) ** 2 / degrees)).sum()


def _half_student(xp: Any, log_x: Array, degrees: float, scale: float) -> Array:
    return _student(xp, xp.exp(log_x), degrees, 0, scale) + (log_x + math.log(2)).sum()


def _softplus(xp: Any, x: Array) -> Array:
    return torch.nn.functional.softplus(x) if xp is torch else xp.logaddexp(x, 0.0)


def _uniform(xp: Any, logit: Array, high: float) -> tuple[Array, Array]:
    """The log of a value that is uniform on (0, high), and the log density of its logit."""
    log_share = -_softplus(xp, -logit)
    return log_share + math.log(high), (2 * log_share - logit).sum()


def _floats(xp: Any, values: Any) -> Array:
    return xp.asarray(np.asarray(values, np.float32))


def _log_factorial(values: Any) -> float:
    return sum(math.lgamma(value + 1) for value in values)


def falcons(xp: Any, data: dict[str, Any]) -> Density:
    counts, design = _floats(xp, data["C"]), _floats(xp, np.vander(data["year"], 4, True))
    constant = _log_factorial(data["C"])

    def density(x: Array) -> Array:
        (log_s, prior), beta, e = _uniform(xp, x[0], 5), x[1:5], x[5:]
        rate = design @ beta + e
        prior = prior + _normal(xp, beta, 0.0, math.log(10)) + _normal(xp, e, 0.0, log_s)
        return prior + (counts * rate - xp.exp(rate)).sum() - constant

    return density


def pilots(xp: Any, data: dict[str, Any]) -> Density:
    group, scenario = (xp.asarray(np.array(data[k]) - 1) for k in ("group_id", "scenario_id"))
    y = _floats(xp, data["y"])

    def density(x: Array) -> Array:
        (log_s, prior), m, a, b = _uniform(xp, x[:3], 100), x[3:5], x[5:10], x[10:]
        effects = _normal(xp, a, 10 * m[0], log_s[0]) + _normal(xp, b, 10 * m[1], log_s[1])
        return prior + _normal(xp, m) + effects + _normal(xp, y, a[group] + b[scenario], log_s[2])

    return density


def splines(xp: Any, data: dict[str, Any]) -> Density:
    y, line, basis = (
        _floats(xp, data["Y"]),
        _floats(xp, data["Xs"])[:, 0],
        _floats(xp, data["Zs_1_1"]),
    )

    def density(x: Array) -> Array:
        c, b, log_s, z, w = x[:2], x[2:4], x[4:6], x[6:44], x[44:]
        mean = c[0] + b[0] * line + basis @ (xp.exp(log_s[0]) * z)
        log_noise = c[1] + b[1] * line + basis @ (xp.exp(log_s[1]) * w)
        prior = _student(xp, c[0], 3, -13, 36) + _student(xp, c[1], 3, 0, 10)
        prior = prior + _normal(xp, b, 0.0, math.log(100)) + _half_student(xp, log_s, 3, 36)
        return prior + _normal(xp, x[6:]) + _normal(xp, y, mean, log_noise)

    return density


def election(xp: Any, data: dict[str, Any], dtype: Any = np.float32) -> Density:
    """Equal rows are pooled."""
    factors = ("age", "edu", "age_edu", "state", "region_full")
    table = np.array([data[k] for k in ("black", "female", "v_prev_full", *factors)]).T
    rows, kind, sizes = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    black, female, previous = rows.T[:3]
    design = np.stack([1 + 0 * black, black, female, black * female, previous], 1)
    design = xp.asarray(design.astype(dtype))
    yes, asked = _floats(xp, np.bincount(kind, data["y"])), _floats(xp, sizes)
    ends = np.cumsum([10, *(data[f"n_{name}"] for name in factors)]).tolist()
    levels = [xp.asarray(column.astype(np.int64) - 1) for column in rows.T[3:]]

    def density(x: Array) -> Array:
        (log_s, total), beta = _uniform(xp, x[:5], 100), x[5:10]
        logits = design @ beta
        for k, level in enumerate(levels):
            effects = x[ends[k] : ends[k + 1]]
            logits, total = logits + effects[level], total + _normal(xp, effects, 0.0, log_s[k])
        total = total + _normal(xp, beta, 0.0, math.log(100))
        return total + (yes * logits - asked * _softplus(xp, logits)).sum()

    return density


def drivers(xp: Any, data: dict[str, Any]) -> Density:
    y, petrol, law = (_floats(xp, data[name]) for name in "yxw")
    months = data["n"]

    def density(x: Array) -> Array:
        log_s, b, level, season = x[:3], x[3:5], x[5 : 5 + months], x[5 + months :]
        years = sum(season[k : months - 11 + k] for k in range(12))
        total = _half_student(xp, log_s, 4, 1) + _normal(xp, x[3:6], 0.0, math.log(10))
        total = total + _normal(xp, season[:11]) + _normal(xp, years, 0.0, log_s[0])
        total = total + _normal(xp, level[1:], level[:-1], log_s[1])
        return total + _normal(xp, y, level + b[0] * petrol + b[1] * law + season, log_s[2])

    return density


def hares(xp: Any, data: dict[str, Any]) -> Density:
    caught, tries = np.array(data["y"]), data["T"]
    seen, unseen = (xp.asarray(np.flatnonzero(rows)) for rows in (caught > 0, caught == 0))
    y = _floats(xp, caught[caught > 0])
    constant = sum(math.log(math.comb(tries, int(times))) for times in caught)

    def density(x: Array) -> Array:
        (log_share, prior), z = _uniform(xp, x[:3], 1), x[3:]
        logits = x[1] + 5 * xp.exp(log_share[2]) * z
        never = log_share[0] - tries * _softplus(xp, logits)
        absent = log_share[0] - x[0]
        total = prior + _normal(xp, z) + constant + (never[seen] + y * logits[seen]).sum()
        return total + (absent + _softplus(xp, never[unseen] - absent)).sum()

    return density


# Each model's file, dimension and log Z, with the standard error of that.
POSTERIORDB = {
    "Falcons": (falcons, "GLMM_Poisson_data", 45, -172.665, 0.014),
    "Pilots": (pilots, "pilots", 18, -30.072, 0.003),
    "Splines": (splines, "mcycle_splines", 82, -610.83, 0.05),
    "Election": (election, "election88", 90, -7586.185, 0.009),
    "Drivers": (drivers, "uk_drivers", 389, 162.284, 0.007),
    "Hares": (hares, "Mh_data", 388, -334.133, 0.005),
}


def horseshoe(seed: int = 0, count: int = 50) -> Case:
    """Normal means, a tenth of them at 6. Given the global scale, the rest are single integrals."""
    y = torch.randn(count, generator=torch.Generator().manual_seed(seed))
    y[: count // 10] += 6

    def density(x: Array) -> Array:
        means = (x[0] + x[1 : 1 + count]).exp() * x[1 + count :]
        prior = _half_student(torch, x[: 1 + count], 1, 1) + _normal(torch, x[1 + count :])
        return prior + _normal(torch, y, means)

    logs = torch.linspace(-20, 20, 401, dtype=torch.float64)
    weights = -logs.cosh().log() + math.log(0.1 / math.pi)  # of a half-Cauchy's log
    variance = 1 + (2 * (logs[:, None, None] + logs)).exp()
    each = (weights - (y[:, None] ** 2 / variance + variance.log() + LOG_2PI) / 2).logsumexp(2)
    return Case(density, 1 + 2 * count, float((weights + each.sum(1)).logsumexp(0)))


def lattice() -> Case:
    """A phi^4 field on a periodic 16 x 16 grid, with two phases."""

    def density(x: Array) -> Array:
        p = x.view(16, 16)
        return (0.54 * p * (p.roll(1, 0) + p.roll(1, 1)) - 0.956 * p**2 - 0.022 * p**4).sum()

    return Case(density, 256, 182.01, error=0.04)


def lorenz(folder: Path) -> Case:
    """The Inference Gym's convection model, whose middle third is not observed."""
    y = _floats(torch, np.loadtxt(folder / "lorenz.csv", skiprows=1))

    def density(x: Array) -> Array:
        path = x.view(30, 3)
        a, b, c = path[:-1].unbind(1)
        moved = path[:-1] + 0.02 * torch.stack(
            [10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], 1
        )
        prior = _normal(torch, path[0]) + _normal(torch, path[1:], moved, math.log(0.1 * 0.02**0.5))
        return prior + _normal(torch, y, torch.cat([path[:10, 0], path[20:, 0]]))

    return Case(density, 90, -29.21, error=0.02)


def real_cases(folder: Path | None) -> dict[str, Callable[[], Case]]:
    """Without a data folder, only the two that need none."""

    def read(name: str) -> Callable[[], Case]:
        def make() -> Case:
            assert folder is not None
            model, file, dim, log_z, error = POSTERIORDB[name]
            data = json.loads((folder / "posteriordb" / f"{file}.json").read_text())
            return Case(
                model(torch, data), dim, log_z, for_jax=lambda xp: model(xp, data), error=error
            )

        return make

    cases = {name: read(name) for name in POSTERIORDB if folder is not None}
    cases |= {"Horseshoe": horseshoe, "Lattice": lattice}
    return cases | ({} if folder is None else {"Lorenz": lambda: lorenz(folder)})
