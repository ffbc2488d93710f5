"""`sample(target)` and nothing else on the hard targets, and beside NUTS on the hierarchies.

python -m benchmarks.large_models [DATA]          # errors, ESS and seconds
python -m benchmarks.large_models --nuts          # least ESS for each CPU second
"""

from __future__ import annotations

import resource
import statistics
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import rdsmc_ext

from .common import chosen, parser, rms, table, timed
from .hard_targets import hard_cases
from .targets import Case


def _row(name: str, case: Case, seeds: int) -> list[Any]:
    """The median time leaves out compiling, which the first seed pays for."""
    results, seconds = zip(
        *(timed(rdsmc_ext.sample, case.target, dim=case.dim, seed=seed) for seed in range(seeds)),
        strict=True,
    )
    methods = Counter(type(result.method).__name__ for result in results)
    return [
        name,
        rms(result.log_z - case.log_z for result in results),
        rms(result.log_z_se for result in results),
        min(result.ess for result in results),
        f"{sum(result.reliable for result in results)}/{seeds}",
        statistics.median(seconds),
        ", ".join(
            f"{method} {count}" if len(methods) > 1 else method for method, count in methods.items()
        ),
    ]


def _in_jax(name: str, case: Case) -> Callable[[Any], Any]:
    """The same centred density, for one point."""
    import jax.numpy as jnp

    data = {key: jnp.array(value) for key, value in (case.data or {}).items()}

    def normal(x: Any, mean: Any, log_scale: Any) -> Any:
        return (-0.5 * ((x - mean) * jnp.exp(-log_scale)) ** 2 - log_scale).sum()

    def groups(x: Any) -> Any:
        prior = normal(x[0], 0, np.log(5)) + normal(x[1], 0, np.log(1.5))
        return prior + normal(x[2:], x[0], x[1]) + normal(data["y"], x[2:], jnp.log(data["noise"]))

    def poisson(x: Any) -> Any:
        prior = normal(x[0], 0, np.log(2)) + normal(x[1], 0, 0.0) + normal(x[2:], x[0], x[1])
        return prior + (data["y"] * x[2:] - jnp.exp(x[2:])).sum()

    return groups if name.startswith("Groups") else poisson


def _nuts(name: str, case: Case) -> float:
    """NumPyro's: one chain of 1000 + 4000 draws in one compiled loop, and its own estimate of the ESS."""
    import jax
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer.hmc import hmc

    density = _in_jax(name, case)
    start, step = hmc(lambda x: -density(x))
    first = start(
        0.1 * jax.random.normal(jax.random.key(0), (case.dim,)), 1000, rng_key=jax.random.PRNGKey(0)
    )

    def chain(state: Any) -> Any:
        return jax.lax.scan(lambda s, _: (s := step(s), s.z), state, None, 5000)[1]

    compiled = jax.jit(chain).lower(first).compile()
    begin = time.process_time()
    draws = np.asarray(compiled(first))[1000:]
    seconds = time.process_time() - begin
    return float(effective_sample_size(draws[None]).min()) / seconds


def _nutpie(name: str, case: Case) -> float:
    """One chain of the same length, which calls the density that JAX compiled."""
    import jax
    import nutpie
    from numpyro.diagnostics import effective_sample_size
    from nutpie.compiled_pyfunc import from_pyfunc

    compiled = jax.jit(jax.value_and_grad(_in_jax(name, case)))
    compiled(np.zeros(case.dim))

    def evaluate(x: Any) -> tuple[float, Any]:
        value, gradient = compiled(x)
        return float(value), np.asarray(gradient, np.float64)

    shapes, dtypes = [(case.dim,)], [np.dtype(np.float64)]
    model = from_pyfunc(
        case.dim, lambda: evaluate, lambda *_: lambda x: {"x": x}, dtypes, shapes, ["x"]
    )
    begin = time.process_time()
    trace = nutpie.sample(model, draws=4000, tune=1000, chains=1, seed=0, progress_bar=False)
    seconds = time.process_time() - begin
    return float(effective_sample_size(np.asarray(trace.posterior["x"])).min()) / seconds


def _ours(case: Case, seeds: int) -> tuple[float, float]:
    """From the spread of means across seeds. The least of many noisy figures is biased low."""
    means, variances, seconds = [], [], []
    for seed in range(seeds):
        begin = time.process_time()  # the compiler is another process, so it is not counted
        result = rdsmc_ext.sample(case.target, dim=case.dim, seed=seed)
        seconds.append(time.process_time() - begin)
        means.append(result.mean())
        variances.append(result.std() ** 2)
    least = float((torch.stack(variances).mean(0) / torch.stack(means).var(0)).min())
    return least, statistics.mean(seconds)


def _beside_nuts(name: str, case: Case, seeds: int) -> list[Any]:
    least, seconds = _ours(case, seeds)
    return [name, least, seconds, least / seconds, _nuts(name, case), _nutpie(name, case)]


def main() -> None:
    made = parser(__doc__, seeds=5)
    made.add_argument("--nuts", action="store_true")
    options = made.parse_args()
    cases = chosen(hard_cases(options.data), options.only)
    if options.nuts:
        header = [
            "Target",
            "Least ESS",
            "CPU seconds",
            "ESS a second",
            "NumPyro",
            "nutpie",
        ]
        names = [name for name in cases if name.startswith(("Groups", "Poisson"))]
        table(header, (_beside_nuts(name, cases[name](), options.seeds) for name in names))
        return
    header = ["Target", "RMSE", "Stated error", "Least ESS", "Reliable", "Median seconds", "Method"]
    table(header, (_row(name, make(), options.seeds) for name, make in cases.items()))
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


if __name__ == "__main__":
    main()
