"""Seven models of posteriordb (stan-dev/posteriordb) in natural PyTorch, against its reference draws.

python -m benchmarks.auto.posteriordb DATA    # DATA/posteriordb/NAME.json holds "data" and "reference"
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D
from torch.distributions import constraints

import rdsmc_ext
from rdsmc_ext import Param

from ..common import cold_cache, parser, table, timed

Data = dict[str, Any]
Model = tuple[Callable[..., Tensor], dict[str, Param] | None]
POSITIVE, UNIT = Param((), constraints.positive), Param((), constraints.unit_interval)


def eight_schools(data: Data) -> Model:
    def model(mu: Tensor, tau: Tensor, z: Tensor) -> Tensor:
        prior = (
            D.Normal(0, 5).log_prob(mu)
            + D.HalfCauchy(5).log_prob(tau)
            + D.Normal(0, 1).log_prob(z).sum()
        )
        return prior + D.Normal(mu + tau * z, data["sigma"]).log_prob(data["y"]).sum()

    return model, {"mu": Param(), "tau": POSITIVE, "z": Param(8)}


def eight_schools_pyro(data: Data) -> Model:
    import pyro
    import pyro.distributions as dist

    def model(y: Tensor, sigma: Tensor) -> None:
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
        with pyro.plate("schools", len(y)):
            pyro.sample(
                "y", dist.Normal(mu + tau * pyro.sample("z", dist.Normal(0.0, 1.0)), sigma), obs=y
            )

    return rdsmc_ext.from_pyro(model, data["y"], data["sigma"]), None


def low_dim_gauss_mix(data: Data) -> Model:
    def model(mu: Tensor, sigma: Tensor, theta: Tensor) -> Tensor:
        mixture = D.MixtureSameFamily(
            D.Categorical(torch.stack([theta, 1 - theta])), D.Normal(mu, sigma)
        )
        prior = (D.Normal(0, 2).log_prob(mu) + D.HalfNormal(2).log_prob(sigma)).sum()
        return prior + D.Beta(5.0, 5.0).log_prob(theta) + mixture.log_prob(data["y"]).sum()

    return model, {
        "mu": Param(2, rdsmc_ext.ordered),
        "sigma": Param(2, constraints.positive),
        "theta": UNIT,
    }


def garch(data: Data) -> Model:
    y = data["y"]

    def model(mu: Tensor, alpha0: Tensor, alpha1: Tensor, beta1: Tensor) -> Tensor:
        sigma = [torch.tensor(data["sigma1"])]
        for t in range(1, len(y)):
            sigma.append(
                torch.sqrt(alpha0 + alpha1 * (y[t - 1] - mu) ** 2 + beta1 * sigma[-1] ** 2)
            )
        return torch.where(
            beta1 < 1 - alpha1, D.Normal(mu, torch.stack(sigma)).log_prob(y).sum(), -math.inf
        )

    return model, {"mu": Param(), "alpha0": POSITIVE, "alpha1": UNIT, "beta1": UNIT}


def gp_pois_regr(data: Data) -> Model:
    x, y = data["x"], data["y"]

    def model(rho: Tensor, alpha: Tensor, sigma: Tensor) -> Tensor:
        kernel = alpha**2 * torch.exp(-((x[:, None] - x) ** 2) / (2 * rho**2)) + sigma * torch.eye(
            len(x)
        )
        prior = (
            D.Gamma(25.0, 4.0).log_prob(rho)
            + D.HalfNormal(2).log_prob(alpha)
            + D.HalfNormal(1).log_prob(sigma)
        )
        return prior + D.MultivariateNormal(torch.zeros(len(x)), kernel).log_prob(y)

    return model, {"rho": POSITIVE, "alpha": POSITIVE, "sigma": POSITIVE}


def kidiq(data: Data) -> Model:
    def model(beta: Tensor, sigma: Tensor) -> Tensor:
        scores = D.Normal(beta[0] + beta[1] * data["mom_iq"], sigma).log_prob(data["kid_score"])
        return scores.sum() + D.HalfCauchy(2.5).log_prob(sigma)

    return model, {"beta": Param(2), "sigma": POSITIVE}


def irt_2pl(data: Data) -> Model:
    def model(
        sigma_theta: Tensor,
        sigma_a: Tensor,
        sigma_b: Tensor,
        mu_b: Tensor,
        theta: Tensor,
        a: Tensor,
        b: Tensor,
    ) -> Tensor:
        scales = torch.stack([sigma_theta, sigma_a, sigma_b])
        terms = (
            D.HalfCauchy(2.0).log_prob(scales),
            D.Normal(0, 5).log_prob(mu_b),
            D.Normal(0, sigma_theta).log_prob(theta),
            D.LogNormal(0, sigma_a).log_prob(a),
            D.Normal(mu_b, sigma_b).log_prob(b),
            D.Bernoulli(logits=a[:, None] * (theta - b[:, None])).log_prob(data["y"]),
        )
        return torch.stack([term.sum() for term in terms]).sum()

    params = dict.fromkeys(("sigma_theta", "sigma_a", "sigma_b"), POSITIVE)
    items = Param(data["I"], POSITIVE.constraint)
    return model, {
        **params,
        "mu_b": Param(),
        "theta": Param(data["J"]),
        "a": items,
        "b": Param(data["I"]),
    }


def accel_gp(data: Data) -> Model:
    def process(values: dict[str, Tensor], name: str) -> tuple[Tensor, Tensor]:
        sd, length, z = (values[f"{part}_{name}"] for part in ("sdgp", "lscale", "zgp"))
        decay = (-((length * data[f"slambda_{name}"][:, 0]) ** 2) / 4).exp()
        weights = sd * (math.sqrt(2 * math.pi) * length).sqrt() * decay
        prior = D.StudentT(3, 0, 36).log_prob(sd) + D.InverseGamma(1.124909, 0.0177).log_prob(
            length
        )
        return data[f"Xgp_{name}"] @ (weights * z), prior + math.log(2) + D.Normal(0, 1).log_prob(
            z
        ).sum()

    def model(**values: Tensor) -> Tensor:
        (mean, first), (scale, second) = process(values, "1"), process(values, "sigma_1")
        level, log_noise = values["Intercept"], values["Intercept_sigma"]
        prior = D.StudentT(3, -13, 36).log_prob(level) + D.StudentT(3, 0, 10).log_prob(log_noise)
        noise = D.Normal(level + mean, (log_noise + scale).exp())
        return first + second + prior + noise.log_prob(data["Y"]).sum()

    params = {"Intercept": Param(), "Intercept_sigma": Param()}
    for name in ("1", "sigma_1"):
        params |= {f"sdgp_{name}": POSITIVE, f"lscale_{name}": POSITIVE}
        params[f"zgp_{name}"] = Param(len(data[f"slambda_{name}"]))
    return model, params


def _misses(result: rdsmc_ext.Result, reference: Data) -> tuple[float, float]:
    """The worst error of a mean in reference sds, and the worst relative error of an sd."""
    values, weights = dict(result.params), result.log_weights.exp()
    if "z" in values:
        values["theta"] = values["mu"][:, None] + values["tau"][:, None] * values["z"]
    means, sds = [], []
    for label, truth in reference.items():
        name, *index = re.findall(r"\w+", label)
        if name not in values:  # a transformed parameter of the Stan program
            continue
        draws = values[name].movedim(0, -1)[tuple(int(i) - 1 for i in index)].double()
        means.append(abs(float(weights @ draws) - truth["mean"]) / truth["sd"])
        sds.append(abs(float(weights @ (draws - weights @ draws) ** 2) ** 0.5 / truth["sd"] - 1))
    return max(means), max(sds)


def main() -> None:
    options, rows = (
        parser(__doc__, data="required", only=True, seeds=3, first=True).parse_args(),
        [],
    )
    for make in (
        eight_schools,
        eight_schools_pyro,
        low_dim_gauss_mix,
        garch,
        gp_pois_regr,
        kidiq,
        irt_2pl,
        accel_gp,
    ):
        if options.only and make.__name__ not in options.only:
            continue
        file = json.loads(
            (
                options.data / "posteriordb" / f"{make.__name__.removesuffix('_pyro')}.json"
            ).read_text()
        )
        model, params = make(
            {
                k: torch.tensor(v, dtype=torch.float32) if isinstance(v, list) else v
                for k, v in file["data"].items()
            }
        )
        with cold_cache():
            target, building = timed(
                rdsmc_ext.compile_target, model, params=params, backend="fused"
            )
            runs = [
                timed(rdsmc_ext.sample, target, seed=options.first + k)
                for k in range(options.seeds)
            ]
        means, sds = zip(*(_misses(result, file["reference"]) for result, _ in runs), strict=True)
        reliable, seconds = (
            sum(result.reliable for result, _ in runs),
            max(seconds for _, seconds in runs),
        )
        rows.append(
            [
                make.__name__,
                max(means),
                f"{max(sds):.1%}",
                f"{runs[0][0].log_z:.3f}",
                f"{reliable}/{len(runs)}",
                building,
                seconds,
            ]
        )
    table(
        [
            "Model",
            "Worst mean, in sds",
            "Worst sd",
            "log Z",
            "Reliable",
            "Compile, s",
            "Slowest run, s",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
