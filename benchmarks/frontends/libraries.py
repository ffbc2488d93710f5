"""NumPyro, PyMC and Bambi models, beside each library's own NUTS.

Every time is a first call, in wall seconds with compiling included. NUTS runs four chains of
1000 + 1000 draws on one core: NumPyro's at once, which compiles once, and PyMC's in turn.
Agreement is the largest gap between two means, in standard errors of that gap.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import rdsmc_ext

from ..common import chosen, cold_cache, parser, table, timed
from . import numpyro_models, pymc_models

Draws = dict[str, np.ndarray]  # (chain, draw, ...)


def _numpyro_nuts(model: Any, seed: int) -> Draws:
    import jax
    from numpyro.infer import MCMC, NUTS

    sampler = MCMC(
        NUTS(model),
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    sampler.run(jax.random.key(seed))
    return {name: np.asarray(values) for name, values in sampler.get_samples(True).items()}


def _pymc_nuts(model: Any, seed: int) -> Draws:
    import pymc

    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": seed}
    starts = {"cuts": np.arange(3.0)} if "cuts" in model.named_vars else None
    posterior = pymc.sample(model=model, chains=4, cores=1, initvals=starts, **options).posterior
    return {name: posterior[name].values for name in posterior}


def largest_gap(result: rdsmc_ext.Result, draws: Draws) -> float:
    from numpyro.diagnostics import effective_sample_size

    gaps = []
    for name in result.params:
        rows = result.summary([name]).values()
        ours, errors = (np.array([row[column] for row in rows]) for column in ("mean", "mcse"))
        theirs = draws[name].reshape(*draws[name].shape[:2], -1)
        theirs = theirs[..., (result.params[name].reshape(-1, theirs.shape[2]).std(0) > 0).numpy()]
        their_errors = theirs.std((0, 1)) / np.sqrt(effective_sample_size(theirs))
        gaps += list(np.abs(ours - theirs.mean((0, 1))) / (np.hypot(errors, their_errors) + 1e-6))
    return float(max(gaps))


def main() -> None:
    made = parser(__doc__, only=True, first=True)
    made.add_argument("--no-nuts", action="store_true")
    options = made.parse_args()
    warnings.simplefilter("ignore")
    cases: dict[str, tuple[Callable[[], Any], Any, Any]] = {
        f"NumPyro {name}": (lambda m=model: m, rdsmc_ext.from_numpyro, _numpyro_nuts)  # type: ignore[misc]
        for name, model in numpyro_models.MODELS.items()
    }
    for library, models in (("PyMC", pymc_models.MODELS), ("Bambi", pymc_models.FORMULAS)):
        cases |= {f"{library} {k}": (v, rdsmc_ext.from_pymc, _pymc_nuts) for k, v in models.items()}

    def row(name: str) -> list[Any]:
        (build, adapt, nuts), seed = cases[name], options.first
        with cold_cache():
            result, seconds = timed(lambda: rdsmc_ext.sample(adapt(build()), seed=seed))
        draws, theirs = (None, np.nan) if options.no_nuts else timed(lambda: nuts(build(), seed))
        notes = " ".join(note[:60] for note in result.warnings)
        gap = np.nan if draws is None else largest_gap(result, draws)
        evidence = f"{result.log_z:.3f} ± {result.log_z_se:.3f}"
        return [name.replace("|", "\\|"), result.backend, evidence, gap, seconds, theirs, notes]

    header = ["Model", "Back end", "log Z", "Agreement", "Seconds", "NUTS", "Warnings"]
    table(header, map(row, chosen(cases, options.only)))


if __name__ == "__main__":
    main()
