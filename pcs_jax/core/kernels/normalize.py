"""Columns to unit vectors orthogonal to the intercept and the covariates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Real, Shaped

from pcs_jax.core.algebra import FLOAT32_RESIDUAL, DType, dot
from pcs_jax.core.kernels.linalg import dot_over_samples, safe_rsqrt
from pcs_jax.core.records import Counts, rounding

# The fraction of its variance that arithmetic of so many bits can leave of an explained variable.
ARITHMETIC_NOISE = {32: 1e-11, 64: 1e-20}


class Standardized(NamedTuple):
    z: Float[Array, "n t"]  # an unusable column is all zero, and a broken one NaN
    counts: Counts


def is_rare(
    x: Real[Array, "n t"], seen: Bool[Array, "n t"], min_count: int, trials: int
) -> Bool[Array, " t"]:
    """Whether a column has too few of its rarer outcome, or too few values off its commonest."""
    observed = seen.sum(0, dtype="int32")
    if trials:
        copies = jnp.where(seen, x.astype("float32"), 0).sum(0)
        return jnp.minimum(copies, trials * observed.astype("float32") - copies) < min_count
    # If so few differ, then any `min_count` of the values include the commonest.
    place = jnp.where(seen, jnp.cumsum(seen, axis=0, dtype="int32"), 0)
    picked = place == jnp.arange(1, min(min_count, len(x)) + 1, dtype="int32")[:, None, None]
    candidates = jnp.where(picked, x, 0).sum(1, keepdims=True, dtype=x.dtype)
    return observed - (seen & (x == candidates)).sum(1, dtype="int32").max(0) < min_count


def arithmetical(x: Array) -> Array:
    """Convert truth values and short floats to a type that JAX will promote."""
    if x.dtype == bool:
        return x.astype("uint8")
    if jnp.issubdtype(x.dtype, jnp.integer):
        return x.astype("int8") if jnp.iinfo(x.dtype).bits < 8 else x
    if x.dtype.itemsize >= 4:
        return x
    # If x has just been rounded to its type, XLA would be free to skip that.
    return jax.lax.reduce_precision(x.astype("float32"), 8, jnp.finfo(x.dtype).nmant)


def standardize(
    x: Shaped[Array, "n t"],
    dtype: DType,
    covariates: Float[Array, "n c"] | None = None,
    is_missing: Bool[Array, "n t"] | None = None,
    *,
    root: Float[Array, " n"] | None = None,
    fuses: bool = False,
) -> Standardized:
    """Centre each column, remove the orthonormal `covariates`, and scale to length 1, in `dtype`.

    `is_missing` marks the NaNs, if they are to take their column's mean. `Conversion` describes
    `root`.
    """
    error = 2 * rounding(x.dtype)
    x = arithmetical(x)
    if root is not None:
        x = jnp.where(root[:, None] == 0, x[root.argmax()], x)
    if jnp.issubdtype(x.dtype, jnp.integer) and x.dtype.itemsize >= 4:
        # A float may not hold these, so remove their offset first. The distance fits unsigned.
        x = (x - seen(x, is_missing, x.max(0)).min(0)).astype(f"uint{8 * x.dtype.itemsize}")
    is_float = jnp.issubdtype(x.dtype, jnp.floating)
    x = x.astype(jnp.promote_types(x.dtype, jnp.float32 if is_float else dtype))
    has_wide_sums = x.dtype == jnp.float32 and jax.dtypes.canonicalize_dtype(float) == jnp.float64
    if fuses and has_wide_sums:
        unweighted = covariates if root is None else None
        centred = in_one_sweep(x, unweighted, dtype, fill=is_missing is not None)
    else:
        centred = in_two_sweeps(x, is_missing, dtype)
    d, squares, size, missing, loadings = centred
    if root is not None:
        d = root[:, None] * (d - dot_over_samples((root * root)[None], d))
        squares = (d * d).sum(0)
    fragile = jnp.zeros_like(squares, bool)
    if covariates is not None:
        if loadings is None:
            d -= dot(covariates, dot_over_samples(covariates.T, d))
        else:
            d -= sum(covariates[:, k, None] * loading for k, loading in enumerate(loadings))
        left = (d * d).sum(0)
        fragile = left < FLOAT32_RESIDUAL * squares
        # What remains of a variable that the covariates explain is the rounding of its values.
        total_weight = len(x) if root is None else 1
        noise = total_weight * (error * size) ** 2
        noise += ARITHMETIC_NOISE[jnp.finfo(dtype).bits] * squares
        squares = jnp.where(fragile & (left <= noise), 0, left)
    broken = ~jnp.isfinite(squares)
    counts = Counts(squares > 0, fragile, broken, missing, incomplete=missing > 0)
    return Standardized(d * safe_rsqrt(squares), counts)


_CANCELLED = 1e-14  # a centred sum of squares is rounding, if it is this fraction of the whole
_HEADROOM = 1e4  # over the smallest normal float, so that a scale and its inverse are both normal
_THIN = 16  # covariates, up to which their products are written out, so that XLA can fuse them
_FIRST_ROWS = 4  # among which a column's origin is sought

Mask = Bool[Array, "n t"] | None


class Moments(NamedTuple):
    d: Float[Array, "n t"]  # zero where a value is missing
    squares: Float[Array, " t"]  # their sum: 0 for a constant column, NaN for a broken one
    size: Float[Array, " t"]  # the magnitude before centring, on the same scale
    missing: Float[Array, " t"]
    # D's products with the covariates, if they came for free.
    loadings: Float[Array, "c t"] | None = None


def seen(values: Array, is_missing: Mask, otherwise: ArrayLike) -> Array:
    return values if is_missing is None else jnp.where(is_missing, otherwise, values)


def in_two_sweeps(x: Float[Array, "n t"], is_missing: Mask, dtype: DType) -> Moments:
    """Standardise in two sweeps, which works in any precision and has derivatives."""
    # Subtracting one of its values is exact for a constant column, and removes a large offset
    # before the values are narrowed. Dividing by the largest keeps their squares in range.
    origin = _farthest_from_zero(seen(jax.lax.stop_gradient(x), is_missing, 0))
    tiny = float(jnp.finfo(x.dtype).tiny)
    x, origin = (_magnified(values, jnp.abs(origin) < tiny**0.5) for values in (x, origin))
    scale = 1 / jnp.clip(jnp.abs(origin), tiny**0.75, 1 / (tiny * _HEADROOM))
    x = x.astype(jnp.promote_types(x.dtype, dtype))
    d = seen((x - origin) * scale, is_missing, 0).astype(dtype)

    missing = jnp.zeros_like(d[0]) if is_missing is None else is_missing.astype(dtype).sum(0)
    d = seen(d - d.sum(0) / jnp.maximum(len(x) - missing, 1), is_missing, 0)
    return Moments(d, (d * d).sum(0), jnp.abs(origin) * scale, missing)


def in_one_sweep(
    x: Float[Array, "n t"], covariates: Float[Array, "n c"] | None, dtype: DType, *, fill: bool
) -> Moments:
    """Standardise float32 values in one sweep, with sums in float64.

    Those sums can neither overflow nor cancel much.
    """
    origin = jnp.where(jnp.isfinite(x[:_FIRST_ROWS]), x[:_FIRST_ROWS], -jnp.inf).max(0)
    origin = jnp.where(origin == -jnp.inf, 0, origin)
    known = jnp.ones((len(x), 1))
    if covariates is not None and covariates.shape[1] <= _THIN:
        known = jnp.hstack([known, covariates])

    # Side by side along the last axis, all the sums are one kernel and one read of x: that of the
    # squares, the products with what is known, and the same products of the missing places.
    none, first = jnp.zeros_like(known), jnp.zeros((len(x), 1))
    shifted = x[..., None].astype(jnp.float64) - origin[:, None]
    is_square = jnp.arange(1 + 2 * known.shape[1]) == 0
    terms = shifted * jnp.where(is_square, shifted, jnp.hstack([first, known, none])[:, None])
    if fill:
        terms = jnp.where(jnp.isnan(terms), jnp.hstack([first, none, known])[:, None], terms)
    # The barrier keeps XLA from splitting that kernel again.
    sums = jax.lax.optimization_barrier(terms.sum(0))
    whole, products, absent = jnp.split(sums.T, [1, 1 + known.shape[1]])

    mean = products[0] / jnp.maximum(len(x) - absent[0], 1)
    squares = whole[0] - mean * products[0]
    squares = jnp.where(squares < _CANCELLED * whole[0], 0, squares)
    centre, scale = origin + mean, safe_rsqrt(squares)
    d = x.astype(jnp.float64) - centre
    d = seen(d * scale, jnp.isnan(d) if fill else None, 0)
    size = jnp.hypot(centre * scale, len(x) ** -0.5)
    loadings = (products - mean * (known.sum(0)[:, None] - absent))[1:] * scale
    found = Moments(d, squares * scale**2, size, absent[0], loadings if len(loadings) else None)
    return jax.tree.map(lambda field: field.astype(dtype), found)


def _farthest_from_zero(x: Float[Array, "n t"]) -> Float[Array, " t"]:
    """The value of largest magnitude, with its sign, in one reduction.

    The sign bit is rotated to the end, so that the other bits sort as magnitudes do.
    """
    width = jnp.finfo(x.dtype).bits
    bits = jax.lax.bitcast_convert_type(x, f"uint{width}")
    top = (bits << 1 | bits >> width - 1).max(0)
    return jax.lax.bitcast_convert_type(top >> 1 | top << width - 1, x.dtype)


def _magnified(x: Float[Array, "*n t"], is_faint: Bool[Array, " t"]) -> Float[Array, "*n t"]:
    """Multiply the columns whose values are all tiny by a large power of 2.

    XLA's arithmetic on a CPU takes a denormal number for zero, so those are read from their bits.
    """
    limits = jnp.finfo(x.dtype)
    power = limits.maxexp * 3 // 4
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), f"int{limits.bits}")
    steps = bits & jnp.iinfo(bits.dtype).max  # a denormal x as a multiple of the least one
    is_denormal = is_faint & (steps > 0) & (steps < 1 << limits.nmant)
    exact = jnp.where(bits < 0, -steps, steps).astype(x.dtype)
    exact *= 2.0 ** (limits.minexp - limits.nmant + power)
    return jnp.where(is_denormal, exact, x * jnp.where(is_faint, 2.0**power, 1).astype(x.dtype))
