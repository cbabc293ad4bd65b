"""The family-wise p-value as a traceable function that holds up in float32."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jax.typing import ArrayLike
from jaxtyping import Array

from pcs_jax.errors import MIN_SAMPLES, as_count, check_delta
from pcs_jax.kernels.linalg import on_device, standard_promotion

_DEPTH = 40.0  # the integrand has fallen by exp(-40) where the quadrature stops
_NODES = 32  # of the quadrature
# To rounding, 1 - exp(-E) is E where log E is below the first, and 1 where it is above the second.
_TINY_LOG, _LARGE_LOG = -40, 5


def _log_cap(s: Array, a: Array) -> Array:
    """Log of the integral of (1 - t^2)^(a - 1) from rho to 1, less a constant.

    Here s = -a log(1 - rho^2). Putting w^2 for s under the integral leaves a smooth integrand,
    whose size, exp(-s), comes out in front: nothing underflows and nothing cancels.
    """
    nodes, weights = (v.astype(s.dtype) for v in np.polynomial.legendre.leggauss(_NODES))
    start = jnp.sqrt(s)[..., None]
    span = _DEPTH / (start + jnp.sqrt(start**2 + _DEPTH))
    step = span * (nodes + 1) / 2
    w = start + step
    integrand = jnp.exp(-step * (2 * start + step)) * w / jnp.sqrt(-jnp.expm1(-w * w / a))
    return jnp.log((span * weights * integrand).sum(-1)) - s


def _log_binomial_tail(log_p0: Array, q: Array, delta: int) -> Array:
    """Log P(Binomial(q, P0) >= delta), summing whichever side of delta dies out."""
    # With a mean of at most delta, nothing is left ten standard deviations and 30 terms beyond it.
    k = jnp.arange(delta + 10 * math.isqrt(delta) + 30, dtype=log_p0.dtype)
    ratios = jnp.where(k > 0, jnp.maximum(q - k + 1, 1) / k.clip(1), 1)  # C(q, k) / C(q, k - 1)
    log_choose = jnp.cumsum(jnp.log(ratios))
    log_p0 = jnp.minimum(log_p0, -jnp.finfo(log_p0.dtype).eps)[..., None]
    terms = log_choose + k * log_p0 + (q - k) * jax.nn.log1mexp(-log_p0)
    terms = jnp.where(k <= q, terms, -jnp.inf)
    rare = q * jnp.exp(log_p0[..., 0]) <= delta
    below = jnp.where(rare, 0, jnp.exp(logsumexp(terms[..., :delta], axis=-1)))
    return jnp.where(rare, logsumexp(terms[..., delta:], axis=-1), jnp.log1p(-below))


@partial(jax.jit, static_argnames="delta")
@standard_promotion()
def _log_pvalue(rho: Array, n: ArrayLike, p: ArrayLike, q: ArrayLike, delta: int) -> Array:
    rho = rho.astype(jnp.result_type(rho, jnp.float32))
    eps = float(jnp.finfo(rho.dtype).eps)
    n, p, q = (jnp.asarray(v, rho.dtype) for v in (n, p, q))
    a = (n - 2) / 2
    r = jnp.clip(jnp.abs(rho), eps, 1 - eps / 2)
    s = -a * jnp.where(r < 0.5, jnp.log1p(-r * r), jnp.log((1 - r) * (1 + r)))
    log_p0 = _log_cap(s, a) - _log_cap(jnp.zeros((), rho.dtype), a)
    log_e = jnp.log(p) + _log_binomial_tail(log_p0, q, delta)
    expected = jnp.exp(log_e.clip(_TINY_LOG, _LARGE_LOG))
    return jnp.where(log_e < _TINY_LOG, log_e, jnp.log(-jnp.expm1(-expected)))


def _size(name: str, value: Any, least: int) -> Array | float:
    if isinstance(value, jax.Array):
        return value
    return float(as_count(name, float(value), least))  # a count may not fit in an int32


def log_pvalue(rho: Any, *, n: ArrayLike, p: ArrayLike, q: ArrayLike = 1, delta: int = 1) -> Array:
    """Natural log of the family-wise p-value of the score `rho`.

    `n`, `p` and `q` count the samples, variables and responses, and may be traced. A `rho` of 1
    counts as the largest float below 1, so the result and its gradient are always finite.
    """
    n, p, q = _size("n", n, MIN_SAMPLES), _size("p", p, 1), _size("q", q, 1)
    check_delta(delta, delta if isinstance(q, jax.Array) else int(q))
    return _log_pvalue(*map(on_device, (rho, n, p, q)), delta=int(delta))
