"""The p-values as traceable functions that hold up in float32."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jax.typing import ArrayLike
from jaxtyping import Array

from pcs_jax.core.kernels.linalg import on_device, standard_promotion
from pcs_jax.core.kernels.normalize import arithmetical
from pcs_jax.errors import FEWEST_DIMENSIONS, MIN_SAMPLES, as_count, check_delta

_DEPTH = 40.0  # the integrand has fallen by exp(-40) where the quadrature stops
_NODES = 32  # the nodes of the quadrature
_LARGEST_SCORE = 1.01  # that rounding can explain, even in bfloat16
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
    """Log P(Binomial(q, P0) >= delta), summing on the side of delta where the terms decay."""
    # With a mean of at most delta, nothing is left ten standard deviations and 30 terms beyond it.
    k = jnp.arange(delta + 10 * math.isqrt(delta) + 30, dtype=log_p0.dtype)
    q = q[..., None]
    ratios = jnp.where(k > 0, jnp.maximum(q - k + 1, 1) / k.clip(1), 1)  # C(q, k) / C(q, k - 1)
    log_choose = jnp.cumsum(jnp.log(ratios), -1)
    log_p0 = jnp.minimum(log_p0, -jnp.finfo(log_p0.dtype).eps)[..., None]
    terms = log_choose + k * log_p0 + (q - k) * jax.nn.log1mexp(-log_p0)
    terms = jnp.where(k <= q, terms, -jnp.inf)
    rare = (q * jnp.exp(log_p0))[..., 0] <= delta
    below = jnp.where(rare, 0, jnp.exp(logsumexp(terms[..., :delta], axis=-1)))
    return jnp.where(rare, logsumexp(terms[..., delta:], axis=-1), jnp.log1p(-below))


@jax.jit(static_argnames="delta")
@standard_promotion()
def _log_tail(rho: Array, dof: Array, q: Array, delta: int) -> Array:
    rho = arithmetical(rho)
    rho = rho.astype(jnp.result_type(rho, jnp.float32))
    eps = float(jnp.finfo(rho.dtype).eps)
    a, q = (dof.astype(rho.dtype) - 1) / 2, q.astype(rho.dtype)
    r = jnp.clip(jnp.abs(rho), eps, 1 - eps / 2)
    s = -a * jnp.where(r < 0.5, jnp.log1p(-r * r), jnp.log((1 - r) * (1 + r)))
    at_nodes = a[..., None]
    log_p0 = _log_cap(s, at_nodes) - _log_cap(jnp.zeros((), rho.dtype), at_nodes)
    is_valid = (jnp.abs(rho) <= _LARGEST_SCORE) & (dof >= FEWEST_DIMENSIONS) & (q >= delta)
    tail = jnp.where(is_valid, _log_binomial_tail(log_p0, q, delta), jnp.nan)
    return jnp.where(rho == -jnp.inf, 0, tail)


@jax.jit(static_argnames="delta")
@standard_promotion()
def _log_pvalue(rho: Array, n: Array, p: Array, q: Array, delta: int) -> Array:
    tail = _log_tail(rho, n - 1, q, delta)
    log_e = jnp.log(jnp.where(p < 1, jnp.nan, p).astype(tail.dtype)) + tail
    expected = jnp.exp(log_e.clip(_TINY_LOG, _LARGE_LOG))
    found = jnp.where(log_e < _TINY_LOG, log_e, jnp.log(-jnp.expm1(-expected)))
    return jnp.where(arithmetical(rho) == -jnp.inf, 0, found)


def _size(name: str, value: Any, least: int) -> Array:
    if isinstance(value, jax.Array):
        return value
    # The count may not fit in an int32.
    return on_device(float(as_count(name, float(value), least)))


def _responses(q: Any, delta: int) -> Array:
    size = _size("q", q, 1)
    check_delta(delta, delta if isinstance(q, jax.Array) else int(q))
    return size


def log_tail(rho: Any, dof: ArrayLike, q: ArrayLike = 1, delta: int = 1) -> Array:
    """The natural log of the p-value of one variable on its own.

        P0 = P(|h| > rho) = I(1 - rho^2; (dof - 1) / 2, 1 / 2)
        T = P(Binomial(q, P0) >= delta)

    I is the regularised incomplete beta function. Any correction for many variables follows from T.

    Args:
        rho: scores, of any shape.
        dof: the design's `dof`, which is n - 1 without weights or covariates. It may be traced.
        q: the number of responses. It may be traced.
        delta: as in the scores. It is static.

    Returns:
        log T, in the shape of `rho`.

    Example:
        >>> import numpy as np
        >>> from pcs_jax import stages
        >>> f"{np.exp(stages.log_tail(0.5, dof=99)):.3g}"
        '1.18e-07'
    """
    dof = _size("dof", dof, FEWEST_DIMENSIONS)
    return _log_tail(on_device(rho), dof, _responses(q, delta), int(delta))


def log_pvalue(rho: Any, *, n: ArrayLike, p: ArrayLike, q: ArrayLike = 1, delta: int = 1) -> Array:
    """The natural log of the family-wise p-value of a score.

        p-value = 1 - exp(-p T),  where T is the tail of `stages.log_tail`

    A `rho` of 1 counts as the largest float below 1, so the result and its gradient are finite. A
    `rho` of -inf marks an empty place, and gives 0.

    Args:
        rho: scores, of any shape.
        n: the number of samples. With weights or covariates, give the design's `dof` + 1.
        p: the number of variables that are not constant.
        q: the number of responses. Like `n` and `p`, it may be traced.
        delta: as in the scores. It is static.

    Returns:
        The logs, in the shape of `rho`.

    Example:
        >>> import numpy as np, pcs_jax as pcs
        >>> f"{np.exp(pcs.log_pvalue(0.5, n=100, p=1_000_000)):.3f}"
        '0.111'
    """
    n, p = _size("n", n, MIN_SAMPLES), _size("p", p, 1)
    return _log_pvalue(on_device(rho), n, p, _responses(q, delta), int(delta))
