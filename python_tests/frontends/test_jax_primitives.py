"""Each of JAX's primitives against JAX, in value and gradient, in torch and as compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import subjaxprs
from jax.scipy import linalg, special

import rdsmc_ext
from rdsmc_ext._frontends.jax import primitives, tracing

INDEX = np.array([[0, 2], [5, 2], [7, 1]])
STEPS = np.cos(np.arange(20.0))


def matrix(x):
    return x.reshape(2, 3).T @ x.reshape(2, 3) + jnp.eye(3)


@jax.custom_jvp
def forward_rule(x):
    return lax.stop_gradient(x**2)


forward_rule.defjvp(lambda x, t: (forward_rule(x[0]), 2 * x[0] * t[0]))


@jax.custom_vjp
def backward_rule(x, n):
    return lax.stop_gradient(x**3) * n


backward_rule.defvjp(
    lambda x, n: (backward_rule(x, n), (x, n)), lambda s, g: (3 * s[0] ** 2 * s[1] * g, None)
)

# Each takes six numbers in (0.1, 0.9).
# fmt: off
COMPILED = {
    "unary": lambda x: [f(x) for f in (jnp.abs, jnp.negative, jnp.sign, jnp.floor, jnp.ceil, jnp.exp, lax.exp2, jnp.expm1, jnp.log, jnp.log2, jnp.log1p, jnp.sqrt, lax.rsqrt, lax.square, jnp.cbrt, lax.logistic, jnp.round, lax.round, jnp.copy, jax.device_put, lax.optimization_barrier, lambda v: checkpoint_name(v, "v"))],
    "trigonometry": lambda x: [f(x) for f in (jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh, jnp.arctanh)] + [jnp.arccosh(x + 1), jnp.arctan2(x, x[::-1])],
    "binary": lambda x: [x**x, x**-3, x / x[0] - x, lax.rem(7 * x + 0.01, x[1]), jnp.maximum(x, 0.5), jnp.minimum(x, x[::-1]), lax.clamp(0.3, x, 0.6), (9 * x).astype(int) // 2 * x, lax.stop_gradient(x) * x],
    "logic": lambda x: [jnp.where(((x < 0.5) & (x >= 0.2)) | ~(x > 0.7) ^ (x <= 0.3), x, -x), (x == x[0]) * x, (x != x[1]) * x, jnp.isfinite(x) * x, lax.select_n((3 * x).astype(jnp.int32) % 3, x, x**2, x**3), (x > 0.5).any() * x, (x > 0.5).all() + x],
    "special": lambda x: [special.erf(x), special.erfc(x), special.erfinv(2 * x - 1), special.gammaln(x), special.digamma(x), special.i0e(70 * x), special.i1e(70 * x - 9), special.log_ndtr(9 * x - 9), special.logit(x), special.xlogy(x, x), special.xlog1py(x, x), jnp.logaddexp(x, -x), jax.nn.relu(x - 0.5), jax.nn.softplus(x)],
    "by name": lambda x: [special.ndtr(9 * x - 9), special.ndtri(x), special.ndtri(x**40), special.betaln(x, 9 * x), special.betaln(x[0], 1e9 * x), jnp.signbit(x - 0.5) * x, jnp.sinc(x), jnp.polyval(x, x[0])],
    "narrow integers": lambda x: [x * (jnp.arange(6, dtype="uint8") * 99 - 7), x * (jnp.arange(6, dtype="int8") * 99)],
    "constants without a rule": lambda x: [jnp.linalg.qr(jnp.cos(jnp.arange(12.0)).reshape(6, 2))[0].T @ x],
    "incomplete": lambda x: [special.gammainc(5 * x[:3], 9 * x[3:]), special.gammaincc(30 * x[:3], 20 * x[3:]), special.betainc(2.5, 7.0, x)],
    "shapes": lambda x: [x.reshape(2, 3).T, lax.reshape(x.reshape(2, 3), (6,), (1, 0)), x[None].squeeze(), x[1::2], jnp.tile(x, 2), jnp.stack([x, x**2], 1), *jnp.split(x, [2]), *jnp.unstack(x.reshape(2, 3)), jnp.concatenate([x, x]), lax.pad(x, x[0], [(2, -1, 1)]), jnp.arange(6) * x, jnp.tril(matrix(x))],
    "gathers": lambda x: [x.at[INDEX].get(mode="clip"), x.at[INDEX].get(mode="fill", fill_value=2.0), x.reshape(3, 2)[INDEX[:, 1]], jnp.take_along_axis(x.reshape(3, 2), INDEX % 2, 1), x[(6 * x).astype(int) % 6], lax.dynamic_slice(x, [(9 * x[0]).astype(int)], [2]), jnp.interp(x, jnp.linspace(0, 1, 5), jnp.arange(5.0) ** 2)],
    "scatters": lambda x: [x.at[INDEX].add(x.reshape(3, 2) ** 2), x.at[INDEX[:, 0]].set(x[:3] ** 2), x.at[INDEX[0]].subtract(x[:2]), x.reshape(3, 2).at[1].add(x[:2]), x.at[(6 * x[0]).astype(int)].add(x[1]), lax.dynamic_update_slice(matrix(x), x[:2, None], (2, 1))],
    "reductions": lambda x: [x.sum(), x.reshape(2, 3).prod(0), x.max(), x.min(), x[x.argmax()], x[x.argmin()], x[:0].sum(), lax.cumprod(x[:0]), lax.empty((2,), float).at[:].set(x[:2]), jnp.searchsorted(jnp.arange(4.0) / 4, x, "right") * x, jnp.searchsorted(jnp.arange(4.0) / 4, x) * x, special.logsumexp(x), x.cumsum(), lax.cumprod(x, reverse=True), lax.cummax(x), lax.cummin(x), lax.cumlogsumexp(x), jnp.sort(x), x[jnp.argsort(-x)], lax.top_k(x, 2)[0]],
    "products": lambda x: [x @ x, matrix(x) @ x[:3], jnp.einsum("bij,bkj->bki", x.reshape(2, 1, 3), x.reshape(2, 1, 3) * jnp.ones((2, 4, 3))), jnp.convolve(x, x[:3]), jnp.abs(jnp.fft.rfft(x)), jnp.fft.irfft(jnp.conj(jnp.fft.rfft(x))), lax.complex(x, x**2).imag, jnp.fft.fft(x).real],
    "factors": lambda x: [jnp.linalg.cholesky(matrix(x)), linalg.solve_triangular(matrix(x), x[:3], trans=1), linalg.solve_triangular(matrix(x), x[3:], lower=True, unit_diagonal=True), jnp.linalg.eigvalsh(matrix(x))],
    "solves": lambda x: [jnp.linalg.solve(matrix(x)[::-1], x[:3]), jnp.linalg.slogdet(jnp.outer(x[:4], x[2:]) + jnp.eye(4)[::-1])[1], jnp.linalg.inv(matrix(x))],
    "scan": lambda x: [*lax.scan(lambda c, v: (c * v + x[0], jnp.sin(c)), x[1], x, reverse=True), lax.fori_loop(0, 5, lambda i, c: c * x[i], 1.0), jax.checkpoint(jnp.sin)(x), x * lax.while_loop(lambda c: c < 9, lambda c: 2 * c + 1, 0.5)],
    "scans that split": lambda x: [*lax.scan(lambda c, v: ((c[0] * x[0] + jnp.sin(v * x[1]), c[1] - (c[0] - v) ** 2 + v, v, c[3] + 1), (jnp.exp(c[0]) * c[2], x[2], c[3] * x[3])), (x[4], x[5], 0.5, 0), STEPS, reverse=True)[0], *lax.scan(lambda c, v: (v, (c * x[0], v * x, 1.0)), x[1], STEPS * x[2])[1], *lax.scan(lambda c, v: (c + v * x[0], c * x[1]), 0.0, STEPS), lax.scan(lambda c, v: (v * x - c, None), x, STEPS)[0], lax.fori_loop(0, 20, lambda i, c: c + x[i % 6] ** i, 0.0), lax.map(lambda v: jnp.linalg.cholesky(matrix(x * v))[2], STEPS)],
    "cond": lambda x: [lax.cond(x[0] > 0.5, lambda: jnp.log(x[0] - 0.5), lambda: jnp.sqrt(0.5 - x[0])), lax.switch((3 * x[1]).astype(int), [jnp.sin, jnp.cos, jnp.exp], x)],
    "custom derivatives": lambda x: [forward_rule(x), backward_rule(x, 2)],
}
IN_TORCH = {
    "rare": lambda x: [special.polygamma(np.arange(6) % 3, x), special.zeta(2.5, x + 1), x.at[INDEX[0]].multiply(x[:2], unique_indices=True), x.at[INDEX].max(x[0]), x.at[INDEX].min(x[0]), x * (jnp.arange(6) << 2 >> 1), x * lax.stop_gradient(jnp.nextafter(lax.stop_gradient(x), 1))],
    "large solve": lambda x: [jnp.linalg.solve(jnp.outer(jnp.tile(x, 3), jnp.arange(18.0)) + jnp.eye(18)[::-1], jnp.tile(x, 3))],
}
# fmt: on


OF_SOME_VERSIONS = {"le_to", "lt_to", "log2", "polynomial", "one_minus_square", "sinpi", "cospi"}


def mixed(function):
    """One number that every element of every result changes."""

    def total(x):
        values = jnp.concatenate([jnp.ravel(part) for part in function(x)])
        return values @ np.cos(np.arange(len(values)))

    return total


@pytest.mark.parametrize("name", [*COMPILED, *IN_TORCH])
def test_value_and_gradient(name):
    function = mixed((COMPILED | IN_TORCH)[name])
    x = np.random.default_rng(0).uniform(0.1, 0.9, (5, 6))
    with tracing.precise():
        expected = jax.jit(jax.vmap(jax.value_and_grad(function)))(x)
    target = rdsmc_ext.from_jax(function, 6)
    for backend in ("eager", "fused")[: 1 + (name in COMPILED)]:
        compiled = rdsmc_ext.compile_target(target, backend=backend)
        assert compiled._bound.density.obstacle is None  # or JAX would be compared with itself
        found = compiled.value_and_grad(torch.tensor(x))
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)


def test_the_cases_reach_every_rule():
    def names(jaxpr):
        inner = (names(part) for part in subjaxprs(jaxpr))
        return {equation.primitive.name for equation in jaxpr.eqns}.union(*inner)

    functions = [mixed(function) for function in (COMPILED | IN_TORCH).values()]
    functions += [jax.grad(function) for function in functions]
    seen = set().union(*(names(jax.make_jaxpr(f)(jnp.ones(6)).jaxpr) for f in functions))
    spellings = {name.replace(a, b) for name in seen for a, b in ("-_", "_-")}
    assert sorted(set(primitives.RULES) - seen - spellings - OF_SOME_VERSIONS) == []


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.linalg.eigvalsh(jnp.outer(jnp.sqrt(x), jnp.sqrt(x)))[0],
        lambda x: special.gammainc(2.0, x).sum(),
    ],
)
def test_nan_stays_nan(function):
    target = rdsmc_ext.compile_target(rdsmc_ext.from_jax(function, 2), backend="eager")
    assert target._bound.density.obstacle is None
    assert target.value_and_grad([[1.0, -1.0], [1.0, 2.0]])[0].isnan().tolist() == [True, False]


def test_a_function_that_jax_cannot_trace_is_refused():
    with pytest.raises(ValueError, match=r"must run under jax\.jit"):
        rdsmc_ext.from_jax(lambda x: x[0] if x[0] > 0 else x[1], 2)
