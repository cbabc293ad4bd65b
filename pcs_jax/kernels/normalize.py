"""Columns to unit vectors orthogonal to the intercept and the covariates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Real

from pcs_jax.kernels.linalg import dot, safe_rsqrt

# With less of its variance than this left by the covariates, a variable needs float64.
FLOAT32_RESIDUAL = 1e-3


class Affine(NamedTuple):
    """z = (x - centre) scale, but for covariates. Stacked, the two stop XLA vectorising."""

    centre: Any
    scale: Any


class Units(NamedTuple):
    z: Float[Array, "n t"]  # an unusable column is all zero
    usable: Bool[Array, " t"]
    fragile: Bool[Array, " t"]  # the covariates leave little of it
    affine: Affine


def standardize(
    x: Real[Array, "n t"],
    dtype: Any,
    covariates: Float[Array, "n c"] | None = None,
    gaps: Bool[Array, "n t"] | None = None,
) -> Units:
    """Centre, remove the orthonormal `covariates`, and scale to length 1, in `dtype`.

    Values marked in `gaps` take their column's mean.
    """
    rounding = float(jnp.finfo(x.dtype).eps) if jnp.issubdtype(x.dtype, jnp.floating) else 0.0
    x = x.astype(jnp.promote_types(x.dtype, dtype))

    def seen(values: Array, otherwise: Any) -> Array:
        return values if gaps is None else jnp.where(gaps, otherwise, values)

    # Subtracting the maximum is exact for a constant column, and removes a large offset before
    # the values are narrowed. Dividing by the range keeps their squares from overflowing.
    high, low = jax.lax.stop_gradient((seen(x, -jnp.inf).max(0), seen(x, jnp.inf).min(0)))
    tiny = float(jnp.finfo(x.dtype).tiny) * 1e4
    scale = 1 / jnp.clip(high - low, tiny, 1 / tiny)
    d = seen((x - high) * scale, 0).astype(dtype)
    count = len(x) if gaps is None else jnp.maximum((~gaps).sum(0, dtype=dtype), 1)
    mean = d.sum(0) / count
    d = seen(d - mean, 0)
    squares = (d * d).sum(0)
    fragile = jnp.zeros_like(squares, bool)
    if covariates is not None:
        d -= dot(covariates, dot(covariates.T, d))
        left = (d * d).sum(0)
        fragile = left < FLOAT32_RESIDUAL * squares
        # What remains of a variable that the covariates explain is the rounding of its values.
        size = jnp.maximum(high, -low).clip(0) * scale
        noise = len(x) * (2 * rounding * size) ** 2 + 1e-20 * squares
        squares = jnp.where(fragile & (left <= noise), 0, left)
    inverse = safe_rsqrt(squares)
    affine = Affine(high + mean / scale, scale * inverse)
    return Units(d * inverse, squares != 0, fragile, affine)


def restandardize(x: Real[Array, "n t"], dtype: Any, affine: Affine) -> Units:
    """`standardize` again, from its own centre and scale, in one loop instead of eight.

    The centre's rounding leaves a trace along the intercept, which the basis B removes.
    """
    centre, scale = affine
    return Units(
        ((x - centre) * scale).astype(dtype), scale != 0, jnp.zeros_like(scale, bool), affine
    )
