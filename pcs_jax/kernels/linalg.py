"""Products at full precision, and the small matrices between the two passes."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Matrix = TypeVar("Matrix", jax.Array, np.ndarray)

# The float32 error in h is about 6e-9 cond(G). Past this, a run needs better arithmetic.
FLOAT32_CONDITION = 2e3


def dot(a: Array, b: Array) -> Array:
    """`a @ b`, pinned so that no GPU rounds its inputs to TF32."""
    return jnp.matmul(a, b, precision="highest")


def safe_rsqrt(squares: Array) -> Array:
    """1 / sqrt, but 0 at 0, with a finite gradient there. NaN stays NaN."""
    zero = squares == 0
    return jnp.where(zero, 0, jax.lax.rsqrt(jnp.where(zero, 1, squares)))


def safe_sqrt(squares: Array) -> Array:
    return squares * safe_rsqrt(squares)


def helmert(n: int, dtype: Any) -> Float[Array, "m n"]:
    """Orthonormal rows that span the complement of the intercept."""
    k, j = jnp.arange(1, n, dtype=dtype)[:, None], jnp.arange(n, dtype=dtype)
    return jnp.where(j < k, 1, jnp.where(j == k, -k, 0)) / jnp.sqrt(k * (k + 1))


def shrink(gram: Matrix, shrinkage: Any) -> Matrix:
    """G_s = (1 - s) G + s (tr G / m) I. The engine calls this on NumPy float64."""
    xp: Any = gram.__array_namespace__()
    m = len(gram)
    return (1 - shrinkage) * gram + shrinkage * xp.trace(gram) / m * xp.eye(m, dtype=gram.dtype)


def pseudo_inverse(gram: Matrix) -> Matrix:
    """G+, with eigenvalues at the level of rounding taken as zero."""
    xp: Any = gram.__array_namespace__()
    return xp.linalg.pinv(gram, rtol=1e-12 if gram.dtype == np.float64 else 2e-6, hermitian=True)


def squared_norms(
    factor: Float[Array, "m n"], z: Float[Array, "n t"], triangular: bool
) -> Float[Array, " t"]:
    """Squared column norms of `factor @ z`.

    Skipping an upper triangular factor's zero block saves a quarter. Finer splits run no faster.
    """
    half = len(factor) // 2 if triangular and len(factor) >= 48 else 0
    squares = (dot(factor[half:, half:], z[half:]) ** 2).sum(0)
    return squares + (dot(factor[:half], z) ** 2).sum(0) if half else squares
