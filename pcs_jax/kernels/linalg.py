"""Small pieces of linear algebra that every kernel shares."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Matrix = TypeVar("Matrix", jax.Array, np.ndarray)


def dot(a: Matrix, b: Matrix) -> Matrix:
    """`a @ b`, pinned so that no GPU rounds its inputs to TF32. NumPy arrays stay on the host."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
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
