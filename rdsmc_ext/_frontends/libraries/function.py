"""A JAX function as a target."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..._messages import check_count, optional
from ..._runtime.progress import showing
from ..._target.forms import Form
from ..interface import FrontEnd
from ..jax.tracing import Traced, blamed
from .density import VALUE, LogDensity, in_jax


class _JaxTarget(FrontEnd):
    def __init__(self, density: LogDensity, dim: int) -> None:
        self._density = density
        self._dim = dim

    def form(self) -> Form:
        density = self._density
        return Form(
            lambda x: density({"x": x}), self._dim, oracle=density.oracle, obstacle=density.obstacle
        )


def from_jax(log_density: Callable[[Any], Any], dim: int) -> Any:
    """A target from a JAX function, which compiles into the kernel like a PyTorch one.

    Args:
        log_density: Maps one point (d,) to a scalar, and runs under `jax.jit`. Its data are read now.
        dim: The length of a point.
    """
    if not callable(log_density):
        raise TypeError(f"log_density must be a function, not {type(log_density).__name__}")
    dim = check_count("dim", dim)
    jnp = optional("jax.numpy", "jax")
    shapes = {"x": (dim,)}
    with showing("loading the model"), blamed("log density"):
        traced = Traced(
            lambda p: {VALUE: jnp.reshape(log_density(p["x"]), ()).astype(float)}, shapes
        )
        return _JaxTarget(in_jax(traced, shapes), dim)
