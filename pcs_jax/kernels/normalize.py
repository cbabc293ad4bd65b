"""Columns to unit vectors orthogonal to the intercept and the covariates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Real

from pcs_jax.algebra.matrices import DType, dot
from pcs_jax.algebra.records import Counts, rounding
from pcs_jax.kernels.linalg import safe_rsqrt

# With less of its variance than this left by the covariates, a variable needs float64.
FLOAT32_RESIDUAL = 1e-3
_ARITHMETIC_NOISE = 1e-20  # the fraction of its variance that float64 can leave of an explained one
_HEADROOM = 1e4  # over the smallest normal float, so that a scale and its inverse are both normal


class Standardized(NamedTuple):
    z: Float[Array, "n t"]  # an unusable column is all zero, and a broken one NaN
    counts: Counts


def is_rare(
    x: Real[Array, "n t"], seen: Bool[Array, "n t"], min_count: int, *, alleles: bool
) -> Bool[Array, " t"]:
    """Whether a column has fewer minor alleles than that, or values off its commonest one."""
    observed = seen.sum(0, dtype="int32")
    if alleles:
        copies = jnp.where(seen, x.astype("float32"), 0).sum(0)
        return jnp.minimum(copies, 2 * observed.astype("float32") - copies) < min_count
    # If so few differ, then any `min_count` of the values include the commonest.
    place = jnp.where(seen, jnp.cumsum(seen, axis=0, dtype="int32"), 0)
    picked = place == jnp.arange(1, min(min_count, len(x)) + 1, dtype="int32")[:, None, None]
    candidates = jnp.where(picked, x, 0).sum(1, keepdims=True, dtype=x.dtype)
    return observed - (seen & (x == candidates)).sum(1, dtype="int32").max(0) < min_count


def standardize(
    x: Real[Array, "n t"],
    dtype: DType,
    covariates: Float[Array, "n c"] | None = None,
    is_missing: Bool[Array, "n t"] | None = None,
) -> Standardized:
    """Centre, remove the orthonormal `covariates`, and scale to length 1, in `dtype`.

    Values marked in `is_missing` take their column's mean.
    """

    def seen(values: Array, otherwise: ArrayLike) -> Array:
        return values if is_missing is None else jnp.where(is_missing, otherwise, values)

    error = 2 * rounding(x.dtype)
    if jnp.issubdtype(x.dtype, jnp.integer) and x.dtype.itemsize >= 4:
        # A float may not hold these, so remove their offset first. The distance fits unsigned.
        x = (x - seen(x, x.max(0)).min(0)).astype(f"uint{8 * x.dtype.itemsize}")
    x = x.astype(jnp.promote_types(x.dtype, dtype))

    # Subtracting the maximum is exact for a constant column, and removes a large offset before
    # the values are narrowed. Dividing by the range keeps their squares from overflowing.
    high, low = jax.lax.stop_gradient((seen(x, -jnp.inf).max(0), seen(x, jnp.inf).min(0)))
    tiny = float(jnp.finfo(x.dtype).tiny) * _HEADROOM
    scale = 1 / jnp.clip(high - low, tiny, 1 / tiny)
    d = seen((x - high) * scale, 0).astype(dtype)
    missing = (
        jnp.zeros(x.shape[1], dtype) if is_missing is None else is_missing.astype(dtype).sum(0)
    )
    d = seen(d - d.sum(0) / jnp.maximum(len(x) - missing, 1), 0)
    squares = (d * d).sum(0)
    fragile = jnp.zeros_like(squares, bool)
    if covariates is not None:
        d -= dot(covariates, dot(covariates.T, d))
        left = (d * d).sum(0)
        fragile = left < FLOAT32_RESIDUAL * squares
        # What remains of a variable that the covariates explain is the rounding of its values.
        size = jnp.maximum(high, -low).clip(0) * scale
        noise = len(x) * (error * size) ** 2 + _ARITHMETIC_NOISE * squares
        squares = jnp.where(fragile & (left <= noise), 0, left)
    broken = ~jnp.isfinite(squares)
    counts = Counts(squares > 0, fragile, broken, missing, incomplete=missing > 0)
    return Standardized(d * safe_rsqrt(squares), counts)
