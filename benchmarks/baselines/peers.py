"""The same targets and moves in plain PyTorch and in JAX, written as their users would."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..targets.standard import LOG_2PI, Case, GaussianMixture, Logistic

STEP = 0.05


def torch_moves(
    case: Case, batch: int, leapfrogs: int, compiled: bool, device: str, gradients: int
) -> tuple[Callable[[], Any], int]:
    """A function that makes some moves of `batch` chains, and how many gradients that takes."""
    target = (
        copy.deepcopy(case.target).to(device)
        if isinstance(case.target, torch.nn.Module)
        else case.target
    )

    def by_autograd(x: Tensor) -> tuple[Tensor, Tensor]:
        value = target(x := x.detach().requires_grad_())
        return value.detach(), torch.autograd.grad(value.sum(), x)[0]

    def by_vjp(x: Tensor) -> tuple[Tensor, Tensor]:
        value, pull_back = torch.func.vjp(target, x)[:2]
        return value, pull_back(torch.ones_like(value))[0]

    evaluate = by_vjp if compiled else by_autograd

    def move(
        x: Tensor, value: Tensor, gradient: Tensor, noise: Tensor, uniform: Tensor
    ) -> tuple[Tensor, ...]:
        y, momentum, slope = x, noise, gradient
        for leapfrog in range(leapfrogs):
            momentum = momentum.add(slope, alpha=STEP if leapfrog else STEP / 2)
            y = y.add(momentum, alpha=STEP)
            new, slope = evaluate(y)
        momentum = momentum.add(slope, alpha=STEP / 2)
        accept = uniform.log() < new - value + (noise * noise - momentum * momentum).sum(1) / 2
        return (
            y.where(accept[:, None], x),
            new.where(accept, value),
            slope.where(accept[:, None], gradient),
        )

    step: Callable[..., Any] = move
    if compiled:  # each case and size is a recompile, and past its limit torch would run eagerly
        torch._dynamo.config.recompile_limit = torch._dynamo.config.accumulated_recompile_limit
        step = torch.compile(move, dynamic=False, fullgraph=True)
    start = torch.randn(batch, case.dim, device=device)
    first, moves = (start, *by_autograd(start)), max(1, gradients // leapfrogs)

    def run() -> None:
        state: Any = first
        for _ in range(moves):
            state = step(*state, torch.randn_like(start), torch.rand_like(first[1]))

    return run, batch * moves * leapfrogs


def jax_density(name: str, case: Case) -> Callable[[Any], Any]:
    """For one point."""
    import jax
    import jax.numpy as jnp

    model = case.target
    if case.for_jax:
        return case.for_jax(jnp)
    if isinstance(model, GaussianMixture):
        means, log_weights, variance = (
            jnp.array(model.means.cpu()),
            jnp.array(model.log_weights.cpu()),
            model.variance,
        )
        return lambda x: jax.nn.logsumexp(log_weights - ((x - means) ** 2).sum(1) / (2 * variance))
    if isinstance(model, Logistic):
        features, labels, constant = (
            jnp.array(model.features.cpu()),
            jnp.array(model.labels.cpu()),
            model.constant,
        )

        def logistic(x: Any) -> Any:
            logits = features @ x[:-1] + x[-1]
            return (
                (labels * logits - jax.nn.softplus(logits)).sum()
                - (x[:-1] @ x[:-1] + (x[-1] / 2.5) ** 2) / 2
                + constant
            )

        return logistic

    def rings(x: Any) -> Any:
        radius = jnp.linalg.norm(x)
        mixed = jax.nn.logsumexp(-0.5 * ((radius - jnp.arange(1, 5)) / 0.15) ** 2)
        return mixed - jnp.log(radius * 0.6) - 1.5 * LOG_2PI

    written = {
        "rings": rings,
        "funnel 9": lambda x: (
            -(x[1:] @ x[1:]) * jnp.exp(-x[0]) / 2
            - 4.5 * x[0]
            - x[0] ** 2 / 18
            - 5 * LOG_2PI
            - math.log(3)
        ),
        "ManyWell": lambda x: (
            -(x[::2] ** 4) + 6 * x[::2] ** 2 + x[::2] / 2 - x[1::2] ** 2 / 2
        ).sum(),
    }
    return written[name]


def jax_moves(
    name: str, case: Case, batch: int, leapfrogs: int, gradients: int
) -> tuple[Callable[[], Any], int]:
    import jax
    import jax.numpy as jnp

    evaluate, moves = (
        jax.vmap(jax.value_and_grad(jax_density(name, case))),
        max(2, gradients // leapfrogs),
    )

    def move(state: Any, key: Any) -> Any:
        (x, value, gradient), keys = state, jax.random.split(key)
        noise = jax.random.normal(keys[0], x.shape)
        y, momentum, slope = x, noise, gradient
        for leapfrog in range(leapfrogs):
            momentum = momentum + slope * (STEP if leapfrog else STEP / 2)
            y = y + STEP * momentum
            new, slope = evaluate(y)
        momentum = momentum + slope * STEP / 2
        accept = (
            jnp.log(jax.random.uniform(keys[1], value.shape))
            < new - value + (noise**2 - momentum**2).sum(1) / 2
        )
        return (
            jnp.where(accept[:, None], y, x),
            jnp.where(accept, new, value),
            jnp.where(accept[:, None], slope, gradient),
        ), None

    x = jax.random.normal(jax.random.key(0), (batch, case.dim))
    first, keys = (x, *jax.jit(evaluate)(x)), jax.random.split(jax.random.key(1), moves)
    scan = jax.jit(lambda state: jax.lax.scan(move, state, keys)[0])
    return lambda: jax.block_until_ready(scan(first)), batch * moves * leapfrogs


def blackjax_evidence(
    name: str, case: Case, start_sd: float, step: float
) -> Callable[[int], float]:
    """Adaptive tempered SMC: 4096 particles, ESS 0.9, and 10 HMC moves of 10 leapfrog steps a stage."""
    import blackjax
    import jax
    import jax.numpy as jnp

    target = jax_density(name, case)

    def prior(x: Any) -> Any:
        return jax.scipy.stats.norm.logpdf(x, 0, start_sd).sum()

    hmc = {
        "step_size": step,
        "inverse_mass_matrix": jnp.ones(case.dim),
        "num_integration_steps": 10,
    }
    sampler = blackjax.adaptive_tempered_smc(
        prior,
        lambda x: target(x) - prior(x),
        blackjax.hmc.build_kernel(),
        blackjax.hmc.init,
        blackjax.smc.extend_params(hmc),
        blackjax.smc.resampling.systematic,
        0.9,
        num_mcmc_steps=10,
    )

    def stage(carry: Any) -> Any:
        state, log_z, key = carry
        key, own = jax.random.split(key)
        state, info = sampler.step(own, state)
        return state, log_z + info.log_likelihood_increment, key

    def run(key: Any) -> Any:
        key, own = jax.random.split(key)
        state = sampler.init(start_sd * jax.random.normal(own, (4096, case.dim)))
        return jax.lax.while_loop(
            lambda carry: carry[0].tempering_param < 1, stage, (state, 0.0, key)
        )[1]

    compiled = jax.jit(run).lower(jax.random.key(0)).compile()
    return lambda seed: float(compiled(jax.random.key(seed)))


def nautilus_evidence(case: Case, half_widths: list[float], seed: int) -> float:
    """Under a uniform prior on a box that holds the mass.

    Where the density costs nothing, its defaults (2000 live points, four networks) take five times
    as long for the same effective sample size.
    """
    import nautilus

    sampler = nautilus.Sampler(
        lambda u: (2 * u - 1) * half_widths,
        lambda x: case.target(torch.from_numpy(x)).numpy(),
        n_dim=case.dim,
        vectorized=True,
        seed=seed,
        n_live=500,
        n_networks=1,
    )
    sampler.run(discard_exploration=True)
    return float(sampler.log_z) + sum(math.log(2 * half) for half in half_widths)
