"""The inner loop in plain PyTorch, written to be read. The kernels are tested against it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from .._target.density import Density
from .._threads import for_the_target
from .._thresholds import equilibrium_rise
from .noise import Noise, TorchNoise
from .outcome import Outcome
from .problem import Problem

Tensor = torch.Tensor


class Eager:
    name = "eager"
    at_once = 0

    def __init__(
        self, density: Density, noise: type[Noise] = TorchNoise, batch: int | None = None
    ) -> None:
        self._density = density
        self._noise = noise
        self._batch = batch or max(1, min(1 << 16, (1 << 19) // density.dim))
        self.cost = self.unpooled_cost = density.cost_in_torch
        self.values = density.values
        self.value_and_grad = self.outputs_to_check = density.value_and_grad

    def granule(self, problem: Problem) -> int:
        return max(1, self._batch // problem.chains)

    def solve(self, problem: Problem) -> Outcome:
        size = self.granule(problem)
        slices = (problem.slice(begin, begin + size) for begin in range(0, problem.particles, size))
        with for_the_target():
            tables = [_Chains(self._density, part, self._noise).run() for part in slices]
        return Outcome(torch.cat(tables), problem.chains, self._density.dim)


class _State(NamedTuple):
    e: Tensor  # (particles, chains, d)
    log_h: Tensor
    force: Tensor  # the gradient of log h


class _Chains:
    def __init__(self, density: Density, problem: Problem, noise: type[Noise]) -> None:
        self._density = density
        self._problem = problem
        shape = (problem.particles, problem.chains, density.dim)
        self._like = torch.empty((), dtype=density.dtype, device=density.device).expand(shape)
        self._noise = noise(problem, self._like)
        self._reference = problem.reference and problem.reference.to(density.device, density.dtype)
        self._prior = 0.0 if problem.bare else 1.0
        self._centre, self._spread, self._step, self._tilt = map(
            self._per_chain, (problem.centre, problem.spread, problem.step, problem.tilt)
        )
        shared = not self._step.dim() or self._step.expand(shape).stride(2) == 0
        self._rotates = problem.reference is not None and shared
        # A move's step is the product of one number for each chain and a width for each coordinate.
        ones = torch.ones_like(self._like[..., :1])
        self._width = ones if shared else self._step
        self._step = self._step.expand(shape)[..., :1] if shared else ones
        self._step = self._step.clamp(max=1) if self._rotates else self._step
        self._moments: list[Tensor] = []

    def run(self) -> Tensor:
        problem = self._problem
        first = self._noise.normal() if problem.start is None else self._per_chain(problem.start)
        state, *seen = self._evaluate(first.expand_as(self._like))
        log_weight = torch.zeros_like(state.log_h)
        accepted = torch.zeros_like(state.log_h)
        if problem.own_metric:
            zeros = torch.zeros_like(state.e)
            self._moments = [state.e, zeros, state.force, zeros]
        trace = []
        done = 0
        for level in range(1, problem.levels + 1):
            # Weigh at the point drawn for the level before, then move.
            if rise := self._beta(level) - self._beta(level - 1):
                log_weight += rise * state.log_h
            for _ in range(problem.moves):
                before = state.log_h
                state, chance, accept, wall = self._move(state, self._beta(level))
                accepted += chance / (problem.levels * problem.moves)
                done += 1
                if problem.acceptance:
                    risen = self._beta(level) * (state.log_h - before)
                    seen_in_move = (chance.masked_fill(wall, 0.5), accept, risen)
                    self._adapt(state, done, *(each[..., None] for each in seen_in_move))
                if problem.thin and done % problem.thin == 0:
                    trace += [state.log_h[..., None], state.e, state.force]
        if problem.steepest:
            log_weight += (1 + state.force.square().sum(-1)).clamp(max=1e12).log()
        extras = [*self._moments, self._width, *trace] if problem.own_metric else trace
        record = self._record(state, log_weight, accepted, *seen)
        return torch.cat([record, *(part[:, 0] for part in extras)], 1)

    def _beta(self, level: int) -> float:
        problem = self._problem
        t = level / self._problem.levels
        t = t * t * (3 - 2 * t) if problem.eased else t
        return problem.beta_from + (problem.beta_to - problem.beta_from) * t

    def _adapt(
        self, state: _State, done: int, chance: Tensor, accept: Tensor, rise: Tensor
    ) -> None:
        """Adapts each chain's step and metric, as csrc/kernels/warmup.h explains."""
        problem = self._problem
        gain = 1.3 if problem.own_metric else 12 / (8 + done) + 0.1
        self._step = self._step * (gain * (chance - problem.acceptance)).exp()
        if problem.own_metric or self._rotates:
            self._step = self._step.clamp(max=1)
        if not problem.own_metric:
            return
        rate = accept.to(chance) * max(1 / done, problem.forgetting)
        rate = rate.where(~(rise > equilibrium_rise(self._density.dim)), rate.clamp(min=0.9))
        for k, value in ((0, state.e), (2, state.force)):
            mean, deviation = self._moments[k : k + 2]
            gap = value - mean
            self._moments[k : k + 2] = mean + rate * gap, deviation + rate * (gap.abs() - deviation)
        moved, turned = self._moments[1::2]
        fresh = torch.fmin((moved / turned).sqrt(), 6 * moved)
        width = fresh.clamp(self._width / 8, self._width * 8).where(accept, self._width)
        slow = self._step < 0.05
        self._width = (width * (4 * self._step).where(slow, 1)).clamp(1e-30, 1e30)
        self._step = self._step.masked_fill(slow, 0.25)

    def _move(self, state: _State, beta: float) -> tuple[_State, Tensor, Tensor, Tensor]:
        """One HMC move on N(0, I) h^beta. With one leapfrog step it is MALA."""
        step = self._step * self._width
        short_steps = self._problem.short_steps
        if self._problem.jitter:
            uniform = self._noise.uniform()[..., None]
            step = step * (1 - self._problem.jitter * uniform)
            step = (
                step * 10 ** ((1 - short_steps - uniform).clamp(max=0) / short_steps)
                if short_steps
                else step
            )
        half = step / (1 + (1 - step**2).sqrt()) if self._rotates else step / 2
        momentum = self._noise.normal()
        trial = state
        before = self._energy(state, momentum)
        for leapfrog in range(self._problem.leapfrogs):
            momentum = momentum + (2 * half if leapfrog else half) * self._pull(trial, beta)
            midway = leapfrog + 1 < self._problem.leapfrogs
            trial = self._evaluate(trial.e + step * momentum, midway)[0]
        momentum = momentum + half * self._pull(trial, beta)
        gained = self._energy(trial, momentum) - before
        wall = (trial.log_h < -1e20) & (2 * gained.abs() < 1e3)
        log_ratio = beta * (trial.log_h - state.log_h) - gained
        chance = log_ratio.clamp(max=0).exp().nan_to_num(0)
        accept = self._noise.uniform() <= chance
        e = torch.where(accept[..., None], trial.e, state.e)
        force = torch.where(accept[..., None], trial.force, state.force)
        return _State(e, torch.where(accept, trial.log_h, state.log_h), force), chance, accept, wall

    def _pull(self, state: _State, beta: float) -> Tensor:
        return torch.add(beta * state.force, state.e, alpha=-self._prior)

    def _energy(self, state: _State, momentum: Tensor) -> Tensor:
        return torch.addcmul(momentum * momentum, self._prior * state.e, state.e).sum(-1) / 2

    def _evaluate(self, e: Tensor, midway: bool = False) -> tuple[_State, Tensor, Tensor, Tensor]:
        """The state at e, and the target's point, value and gradient behind it."""
        problem = self._problem
        reference = self._reference
        u = torch.addcmul(self._centre, self._spread, e).flatten(0, 1)
        if reference:
            label = self._per_chain(problem.label).expand(*e.shape[:2], 1).flatten().long()
            u = reference.from_white(label, u)
        value, gradient = self._density.value_and_grad(u)
        log_h = value
        force = gradient.nan_to_num(0, 0, 0) if reference else gradient
        if reference and not problem.bare:
            with torch.enable_grad():
                density = reference.largest_log_term if problem.steepest else reference.log_prob
                log_r = density(u.requires_grad_())
                log_h = value - log_r.detach()
                force = force - torch.autograd.grad(log_r.sum(), u)[0]
        if reference:
            force = reference.gradient_to_white(label, force)
        log_h = log_h.view(e.shape[:2])
        force = force.reshape(e.shape) * self._spread
        if problem.tilt is not None:
            log_h = log_h + (self._tilt * e).sum(-1)
            force = force + self._tilt
        log_h = log_h.nan_to_num(-math.inf, -math.inf, -math.inf)
        force = force.nan_to_num(0, 0, 0)
        if self._density.gradient_free:
            force = torch.zeros_like(force)
        elif not midway:  # the kernels do not look at the value within a trajectory
            force = force.where(log_h[..., None] > -math.inf, 0)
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
        largest = log_weight.amax(1)
        live = log_weight.isfinite()
        weight = (log_weight - largest[:, None]).exp().nan_to_num(0)
        share = (weight / weight.sum(1, keepdim=True)).nan_to_num(0)[..., None]
        gumbel = 0 if self._problem.steepest else -(1e-30 - self._noise.uniform().log()).log()
        key, pick = (log_weight + gumbel).max(1)
        nan = value.isnan()
        infinite = value.isposinf()
        bad_gradient = value.isfinite() & ~gradient.isfinite().all(-1)
        rows = torch.arange(len(pick), device=pick.device)
        sums = (weight, weight**2, accepted * live, live, nan, bad_gradient, infinite)
        scalars = [
            largest,
            *(term.sum(1).to(largest) for term in sums),
            key,
            state.log_h[rows, pick],
            self._step[rows, pick, 0],
        ]
        means = [(share * state.e).sum(1), (share * state.force).sum(1)]
        witness = u[rows, (nan + 2 * infinite).argmax(1)]
        return torch.cat([torch.stack(scalars, 1), *means, state.e[rows, pick], witness], 1)

    def _per_chain(self, value: Tensor | float | None) -> Tensor:
        tensor = torch.as_tensor(
            0.0 if value is None else value, dtype=self._like.dtype, device=self._like.device
        )
        return tensor[:, None] if tensor.dim() == 2 else tensor
