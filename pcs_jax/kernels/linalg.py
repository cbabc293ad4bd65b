"""The linear algebra that only a trace needs."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from pcs_jax.algebra.matrices import DType
from pcs_jax.algebra.solver import Solver, conditioned, solve_any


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


def solve(gram: Float[Array, "m m"], basis: Float[Array, "m n"]) -> Solver:
    """By one Cholesky factorisation, unless G_s is singular or nearly so."""
    solver, is_regular = conditioned(gram, cho_solve(cho_factor(gram), basis))
    return jax.lax.cond(is_regular, lambda: solver, lambda: solve_any(gram, basis))
