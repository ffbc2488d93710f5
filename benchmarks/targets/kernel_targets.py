"""Densities that stress the compiler. Each is written once, for torch and for JAX."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .hard_targets import pines_data
from .standard import Case, Logistic, two_mode


def _case(density: Callable[..., Any], dim: int, products: int = 0, **data: Tensor) -> Case:
    """`density(xp, x, **data)` takes the array library, and points along the last axis."""

    def target(x: Tensor) -> Tensor:
        return density(torch, x, **data)

    def for_jax(jnp: Any) -> Callable[[Any], Any]:
        return functools.partial(density, jnp, **{k: jnp.array(v) for k, v in data.items()})

    return Case(target, dim, for_jax=for_jax, products=products)


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))


def quadratic(dim: int) -> Case:
    root = _normal(dim, dim) / dim**0.5
    return _case(
        lambda xp, x, precision: -0.5 * ((x @ precision) * x).sum(-1),
        dim,
        products=dim**2,
        precision=root @ root.T + torch.eye(dim),
    )


def pines(folder: Path) -> Case:
    def density(xp: Any, f: Any, counts: Any, precision: Any) -> Any:
        offset = f - 3.88
        return (counts * f - xp.exp(f) / 1600 - 0.5 * (offset @ precision) * offset).sum(-1)

    counts, covariance = pines_data(folder)
    return _case(density, 1600, 1600**2, counts=counts, precision=covariance.inverse().float())


def logistic(rows: int, columns: int) -> Case:
    model = Logistic(_normal(rows, columns) / columns**0.5, (_normal(rows) > 0).float())
    return Case(model, model.dim, products=2 * rows * columns)


def network() -> Case:
    """Eight inputs, 32 hidden units and 200 rows."""

    def density(xp: Any, x: Any, inputs: Any, y: Any) -> Any:
        first = x[..., :256].reshape(*x.shape[:-1], 8, 32)
        hidden = xp.tanh(inputs @ first + x[..., None, 256:288])
        out = (hidden @ x[..., 288:320, None])[..., 0] + x[..., 320:]
        return -0.5 * ((out - y) ** 2).sum(-1) - 0.5 * (x**2).sum(-1)

    return _case(density, 321, inputs=_normal(200, 8), y=_normal(200))


def chain(dim: int) -> Case:
    return _case(
        lambda xp, x: -0.5 * ((x[..., 1:] - x[..., :-1]) ** 2).sum(-1) - 0.5 * x[..., 0] ** 2, dim
    )


def gaussian_process(points: int) -> Case:
    """Its marginal likelihood, over the logs of the amplitude, length scale and noise."""

    def density(xp: Any, x: Any, squares: Any, identity: Any, y: Any) -> Any:
        amplitude, length, noise = (xp.exp(x[..., i, None, None]) for i in range(3))
        kernel = amplitude * xp.exp(-squares / length) + (noise + 0.1) * identity
        if xp is torch:
            factor = torch.linalg.cholesky_ex(kernel).L
            white = torch.linalg.solve_triangular(factor, y, upper=False)
        else:
            from jax.scipy.linalg import solve_triangular

            white = solve_triangular(factor := xp.linalg.cholesky(kernel), y, lower=True)
        log_det = xp.log(xp.diagonal(factor, 0, -2, -1)).sum(-1)
        return -0.5 * (white[..., 0] ** 2).sum(-1) - log_det - 0.5 * (x**2).sum(-1)

    t = torch.linspace(0, 6, points)[:, None]
    y = t.sin() + 0.3 * _normal(points, 1)
    return _case(density, 3, squares=(t - t.T) ** 2, identity=torch.eye(points), y=y)


def lennard_jones(atoms: int) -> Case:
    def density(xp: Any, x: Any, first: Any, second: Any) -> Any:
        places = x.reshape(*x.shape[:-1], atoms, 3)
        sixth = 1 / ((places[..., first, :] - places[..., second, :]) ** 2).sum(-1) ** 3
        return -(sixth**2 - 2 * sixth).sum(-1) - 0.5 * (x**2).sum(-1)

    first, second = torch.triu_indices(atoms, atoms, 1)
    return _case(density, 3 * atoms, first=first, second=second)


def recursion(length: int) -> Case:
    """A GARCH(1, 1) likelihood, as a Python loop."""
    squares = _normal(length) ** 2

    def target(x: Tensor) -> Tensor:
        floor, shock, memory = (x.sigmoid() / 2).unbind(1)
        variances = [floor]
        for square in squares[:-1]:
            variances.append(floor + shock * square + memory * variances[-1])
        variance = torch.stack(variances, 1)
        return -0.5 * ((variance.log() + squares / variance).sum(1) + (x**2).sum(1))

    return Case(target, 3)


def kernel_cases(folder: Path | None) -> dict[str, Callable[[], Case]]:
    return {
        "two-mode 48": lambda: two_mode(48),
        "chain 2000": lambda: chain(2000),
        "Lennard-Jones 13": lambda: lennard_jones(13),
        "GP 60": lambda: gaussian_process(60),
        "network 321": network,
        "logistic 2000 x 500": lambda: logistic(2000, 500),
        "quadratic 1200": lambda: quadratic(1200),
        **({"Pines": lambda: pines(folder)} if folder else {}),
    }
