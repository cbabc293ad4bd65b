"""Columns to unit vectors orthogonal to the intercept and the covariates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Real

from pcs_jax.algebra.matrices import DType, dot
from pcs_jax.algebra.records import Counts, rounding
from pcs_jax.kernels.centring import in_one_sweep, in_two_sweeps, seen
from pcs_jax.kernels.linalg import safe_rsqrt

# With less of its variance than this left by the covariates, a variable needs float64.
FLOAT32_RESIDUAL = 1e-3
_ARITHMETIC_NOISE = 1e-20  # the fraction of its variance that float64 can leave of an explained one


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
    *,
    fuses: bool = False,
) -> Standardized:
    """Centre, remove the orthonormal `covariates`, and scale to length 1, in `dtype`.

    `is_missing` marks its NaNs, if they are to take their column's mean.
    """
    error = 2 * rounding(x.dtype)
    if jnp.issubdtype(x.dtype, jnp.integer) and x.dtype.itemsize >= 4:
        # A float may not hold these, so remove their offset first. The distance fits unsigned.
        x = (x - seen(x, is_missing, x.max(0)).min(0)).astype(f"uint{8 * x.dtype.itemsize}")
    is_float = jnp.issubdtype(x.dtype, jnp.floating)
    x = x.astype(jnp.promote_types(x.dtype, jnp.float32 if is_float else dtype))
    has_wide_sums = x.dtype == jnp.float32 and jax.dtypes.canonicalize_dtype(float) == jnp.float64
    if fuses and has_wide_sums:
        centred = in_one_sweep(x, covariates, dtype, fill=is_missing is not None)
    else:
        centred = in_two_sweeps(x, is_missing, dtype)
    d, squares, size, missing, loadings = centred
    fragile = jnp.zeros_like(squares, bool)
    if covariates is not None:
        if loadings is None:
            d -= dot(covariates, dot(covariates.T, d))
        else:
            d -= sum(covariates[:, k, None] * own for k, own in enumerate(loadings))
        left = (d * d).sum(0)
        fragile = left < FLOAT32_RESIDUAL * squares
        # What remains of a variable that the covariates explain is the rounding of its values.
        noise = len(x) * (error * size) ** 2 + _ARITHMETIC_NOISE * squares
        squares = jnp.where(fragile & (left <= noise), 0, left)
    broken = ~jnp.isfinite(squares)
    counts = Counts(squares > 0, fragile, broken, missing, incomplete=missing > 0)
    return Standardized(d * safe_rsqrt(squares), counts)
