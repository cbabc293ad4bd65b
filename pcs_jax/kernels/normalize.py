"""Columns to unit vectors orthogonal to the intercept and the covariates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Real

from pcs_jax.kernels.linalg import dot, safe_rsqrt

# With less of its variance than this left by the covariates, a variable needs float64.
FLOAT32_RESIDUAL = 1e-3


class Units(NamedTuple):
    z: Float[Array, "n t"]  # an unusable column is all zero
    usable: Bool[Array, " t"]
    fragile: Bool[Array, " t"]  # the covariates leave little of it


def fill_gaps(x: Float[Array, "n t"], gaps: Bool[Array, "n t"]) -> Float[Array, "n t"]:
    """Give each gap its column's mean. Columns come back centred, so constants stay exact."""
    shifted = jnp.where(gaps, 0, x - jnp.where(gaps, -jnp.inf, x).max(0))
    seen = (~gaps).sum(0, dtype=x.dtype)
    return jnp.where(gaps, 0, shifted - shifted.sum(0) / jnp.maximum(seen, 1))


def standardize(
    x: Real[Array, "n t"],
    dtype: Any,
    covariates: Float[Array, "n c"] | None = None,
    gaps: Bool[Array, "n t"] | None = None,
) -> Units:
    """Centre, remove the orthonormal `covariates`, and scale to length 1, in `dtype`."""
    rounding = float(jnp.finfo(x.dtype).eps) if jnp.issubdtype(x.dtype, jnp.floating) else 0.0
    x = x.astype(jnp.promote_types(x.dtype, dtype))
    # Subtracting a sample is exact for a constant column and removes a large offset before the
    # values are narrowed. Dividing by the spread keeps their squares in range.
    d = x - x[0] if gaps is None else fill_gaps(x, gaps)
    tiny = float(jnp.finfo(x.dtype).tiny) * 1e4
    scale = jax.lax.stop_gradient(1 / jnp.clip(jnp.abs(d).max(0), tiny, 1 / tiny))
    d = (d * scale).astype(dtype)
    d -= d.mean(0)
    squares = (d * d).sum(0)
    fragile = jnp.zeros_like(squares, bool)
    if covariates is not None:
        d -= dot(covariates, dot(covariates.T, d))
        left = (d * d).sum(0)
        fragile = left < FLOAT32_RESIDUAL * squares
        # What remains of a variable that the covariates explain is the rounding of its values.
        size = jnp.abs(x if gaps is None else jnp.where(gaps, 0, x)).max(0) * scale
        noise = len(x) * (2 * rounding * size) ** 2 + 1e-20 * squares
        squares = jnp.where(fragile & (left <= noise), 0, left)
    return Units(d * safe_rsqrt(squares), squares != 0, fragile)
