"""NUTS from other libraries: one chain of 1000 + 4000 draws, with compiling left out.

Each takes a density written over an array library, and returns its CPU seconds and its least ESS.
"""

from __future__ import annotations

import math
import time
import types
from collections.abc import Callable
from typing import Any

import numpy as np

Model = Callable[[Any], Callable[[Any], Any]]
_PATIENCE = 200  # seconds, after which nutpie is stopped and its ESS is NaN


def _least_ess(draws: Any) -> float:
    from numpyro.diagnostics import effective_sample_size

    return float(effective_sample_size(np.asarray(draws)).min())


def numpyro_nuts(model: Model, dim: int, seed: int) -> tuple[float, float]:
    """In one compiled loop."""
    import jax
    from numpyro.infer.hmc import hmc

    density = model(jax.numpy)
    start, step = hmc(lambda x: -density(x))
    point = 0.1 * jax.random.normal(jax.random.key(seed), (dim,))
    first = start(point, 1000, rng_key=jax.random.PRNGKey(seed))

    def chain(state: Any) -> Any:
        return jax.lax.scan(lambda s, _: (s := step(s), s.z), state, None, 5000)[1]

    compiled = jax.jit(chain).lower(first).compile()
    begin = time.process_time()
    draws = np.asarray(compiled(first))[None, 1000:]
    return time.process_time() - begin, _least_ess(draws)


def nutpie_nuts(model: Model, dim: int, seed: int) -> tuple[float, float]:
    """With its low-rank metric, on a density that Numba compiles, so that no Python is in its loop."""
    import nutpie
    import pymc
    import pytensor.tensor as pt

    maths = {name: getattr(pt, name) for name in ("exp", "log", "log1p", "logaddexp")}
    density = model(types.SimpleNamespace(asarray=pt.as_tensor_variable, **maths))
    with pymc.Model() as joint:
        pymc.Potential("density", density(pymc.Flat("x", shape=dim)))
    compiled = nutpie.compile_pymc_model(joint, backend="numba")
    options = {"draws": 4000, "tune": 1000, "chains": 1, "seed": seed, "progress_bar": False}
    begin = time.process_time()
    sampler = nutpie.sample(compiled, low_rank_modified_mass_matrix=True, blocking=False, **options)
    try:
        trace = sampler.wait(timeout=_PATIENCE)
    except TimeoutError:
        sampler.cancel()
        return time.process_time() - begin, math.nan
    return time.process_time() - begin, _least_ess(trace.posterior["x"])
