"""The inner loop in plain PyTorch, written to be read. The kernels are tested against it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from .._target.density import Density
from .._threads import for_the_target
from .noise import Noise, TorchNoise
from .problem import Outcome, Problem

Tensor = torch.Tensor


class Eager:
    name = "eager"

    def __init__(
        self, density: Density, noise: type[Noise] = TorchNoise, batch: int | None = None
    ) -> None:
        self._density, self._noise = density, noise
        self._batch = batch or max(1, min(1 << 16, (1 << 19) // density.dim))
        self.value_and_grad = density.value_and_grad

    def granule(self, problem: Problem) -> int:
        return max(1, self._batch // problem.chains)

    def anneal(self, problem: Problem) -> Outcome:
        size = self.granule(problem)
        slices = (problem.slice(begin, begin + size) for begin in range(0, problem.particles, size))
        with for_the_target():
            tables = [_Chains(self._density, part, self._noise).run() for part in slices]
        return Outcome(torch.cat(tables), problem.chains)


class _State(NamedTuple):
    e: Tensor  # (particles, chains, d)
    log_h: Tensor
    force: Tensor  # the gradient of log h


class _Chains:
    def __init__(self, density: Density, problem: Problem, noise: type[Noise]) -> None:
        self._density, self._problem = density, problem
        shape = (problem.particles, problem.chains, density.dim)
        self._like = torch.empty((), dtype=density.dtype, device=density.device).expand(shape)
        self._noise = noise(problem, self._like)
        self._reference = problem.reference and problem.reference.to(density.device, density.dtype)
        self._prior = 0.0 if problem.bare else 1.0
        self._centre, self._spread, self._step, self._tilt = map(
            self._per_chain, (problem.centre, problem.spread, problem.step, problem.tilt)
        )
        shared = not self._step.dim() or self._step.expand(shape).stride(2) == 0
        self._rotates = problem.reference is not None and not problem.bare and shared

    def run(self) -> Tensor:
        problem = self._problem
        first = self._noise.normal() if problem.start is None else self._per_chain(problem.start)
        state, *seen = self._evaluate(first.expand_as(self._like))
        log_weight, accepted = torch.zeros_like(state.log_h), torch.zeros_like(state.log_h)
        rise = (problem.beta_to - problem.beta_from) / problem.levels
        for level in range(1, problem.levels + 1):
            if rise:  # weigh at the point drawn for the level before, then move
                log_weight += rise * state.log_h
            for _ in range(problem.moves):
                state, chance = self._move(state, problem.beta_from + rise * level)
                accepted += chance / (problem.levels * problem.moves)
        if problem.slope_power:
            slopes = (1 + state.force.square().sum(-1)).clamp(max=1e12).log()
            log_weight += problem.slope_power * slopes
        return self._record(state, log_weight, accepted, *seen)

    def _move(self, state: _State, beta: float) -> tuple[_State, Tensor]:
        """One HMC move on N(0, I) h^beta. With one leapfrog step it is MALA."""
        step = self._step.clamp(max=1) if self._rotates else self._step
        if self._problem.jitter:
            step = step * (1 - self._problem.jitter * self._noise.uniform()[..., None])
        half = step / (1 + (1 - step**2).sqrt()) if self._rotates else step / 2
        momentum, trial = self._noise.normal(), state
        before = self._energy(state, momentum)
        for leapfrog in range(self._problem.leapfrogs):
            momentum = momentum + (2 * half if leapfrog else half) * self._pull(trial, beta)
            midway = leapfrog + 1 < self._problem.leapfrogs
            trial = self._evaluate(trial.e + step * momentum, midway)[0]
        momentum = momentum + half * self._pull(trial, beta)
        log_ratio = beta * (trial.log_h - state.log_h) + before - self._energy(trial, momentum)
        chance = log_ratio.clamp(max=0).exp().nan_to_num(0)
        accept = self._noise.uniform() <= chance
        e = torch.where(accept[..., None], trial.e, state.e)
        force = torch.where(accept[..., None], trial.force, state.force)
        return _State(e, torch.where(accept, trial.log_h, state.log_h), force), chance

    def _pull(self, state: _State, beta: float) -> Tensor:
        return torch.add(beta * state.force, state.e, alpha=-self._prior)

    def _energy(self, state: _State, momentum: Tensor) -> Tensor:
        return torch.addcmul(momentum * momentum, self._prior * state.e, state.e).sum(-1) / 2

    def _evaluate(self, e: Tensor, midway: bool = False) -> tuple[_State, Tensor, Tensor, Tensor]:
        """The state at e, and the target's point, value and gradient behind it."""
        problem, reference = self._problem, self._reference
        u = torch.addcmul(self._centre, self._spread, e).flatten(0, 1)
        if reference:
            label = self._per_chain(problem.label).expand(*e.shape[:2], 1).flatten().long()
            u = reference.from_white(label, u)
        value, gradient = self._density.value_and_grad(u)
        log_h, force = value, gradient
        if reference and not problem.bare:
            with torch.enable_grad():
                log_r = reference.log_prob(u.requires_grad_())
                log_h, force = (
                    value - log_r.detach(),
                    gradient - torch.autograd.grad(log_r.sum(), u)[0],
                )
        if reference:
            force = reference.apply(
                reference.colour.mT if reference.dense else reference.colour, label, force
            )
        log_h, force = log_h.view(e.shape[:2]), force.reshape(e.shape) * self._spread
        if problem.tilt is not None:
            log_h, force = log_h + (self._tilt * e).sum(-1), force + self._tilt
        log_h, force = log_h.nan_to_num(-math.inf, -math.inf, -math.inf), force.nan_to_num(0, 0, 0)
        if self._density.gradient_free:
            force = torch.zeros_like(force)
        elif not midway:  # the kernels do not look at the value within a trajectory
            force = force * (log_h[..., None] > -math.inf)
        state = _State(e, log_h, force)
        return state, u.detach().view(e.shape), value.view(e.shape[:2]), gradient.reshape(e.shape)

    def _record(
        self,
        state: _State,
        log_weight: Tensor,
        accepted: Tensor,
        u: Tensor,
        value: Tensor,
        gradient: Tensor,
    ) -> Tensor:
        largest, live = log_weight.amax(1), log_weight.isfinite()
        weight = (log_weight - largest[:, None]).exp().nan_to_num(0)
        share = (weight / weight.sum(1, keepdim=True)).nan_to_num(0)[..., None]
        key, pick = (log_weight - (1e-30 - self._noise.uniform().log()).log()).max(1)
        nan, infinite = value.isnan(), value.isposinf()
        bad_gradient = value.isfinite() & ~gradient.isfinite().all(-1)
        rows = torch.arange(len(pick), device=pick.device)
        sums = (weight, weight**2, accepted * live, live, nan, bad_gradient, infinite)
        scalars = [
            largest,
            *(term.sum(1).to(largest) for term in sums),
            key,
            state.log_h[rows, pick],
        ]
        means = [(share * state.e).sum(1), (share * state.force).sum(1)]
        witness = u[rows, (nan + 2 * infinite).argmax(1)]
        return torch.cat([torch.stack(scalars, 1), *means, state.e[rows, pick], witness], 1)

    def _per_chain(self, value: Tensor | float | None) -> Tensor:
        tensor = torch.as_tensor(
            0.0 if value is None else value, dtype=self._like.dtype, device=self._like.device
        )
        return tensor[:, None] if tensor.dim() == 2 else tensor
