"""Small pieces of linear algebra that every kernel shares."""

from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Matrix = TypeVar("Matrix", jax.Array, np.ndarray)
# In a record that both the JAX and the native passes fill: a JAX array, or NumPy's counterpart.
EitherArray: TypeAlias = Any
DType = np.dtype | type


def namespace(matrix: Matrix) -> ModuleType:
    """NumPy or `jax.numpy`, so that one formula serves on the host and under a trace."""
    return matrix.__array_namespace__()


def mirrored(lower: Matrix) -> Matrix:
    """The symmetric matrix that has this lower triangle."""
    xp = namespace(lower)
    return xp.where(xp.tri(len(lower), dtype=bool), lower, lower.T)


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


def helmert(n: int, dtype: DType) -> Float[Array, "m n"]:
    """Orthonormal rows that span the complement of the intercept."""
    k = jnp.arange(1, n, dtype=dtype)[:, None]
    j = jnp.arange(n, dtype=dtype)
    # Row k sets the first k samples against the next.
    contrasts = jnp.where(j < k, 1, jnp.where(j == k, -k, 0))
    return contrasts / jnp.sqrt(k * (k + 1))
