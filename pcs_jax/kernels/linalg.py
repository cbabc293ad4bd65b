"""The array operations that only a trace needs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from pcs_jax.algebra import DType, Solver, conditioned, dot, solve_any

# The kernels are written for JAX's usual rules, whatever the caller's own code asks for.
standard_promotion = partial(jax.numpy_dtype_promotion, "standard")


def on_device(values: Any) -> Array:
    """`jnp.asarray`, by an explicit transfer, which a transfer guard allows."""
    if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(values)):
        return jnp.asarray(values)
    return jax.device_put(np.asarray(values))


def tensor_dot(a: Array, b: Array) -> Array:
    """`dot` on tensor cores. Each float32 is two TF32 parts, and the least term is dropped."""
    if a.dtype != jnp.float32:
        return dot(a, b)
    return jnp.matmul(a, b, precision=jax.lax.DotAlgorithmPreset.TF32_TF32_F32_X3)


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


@jax.custom_jvp
def pseudo_inverse(gram: Float[Array, "m m"]) -> Float[Array, "m m"]:
    return unbatched(
        lambda matrix: solve_any(matrix, jnp.eye(len(matrix), dtype=matrix.dtype)).matrix
    )(gram)


@pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's, for a symmetric matrix of constant rank."""
    (gram,), (change,) = primals, tangents
    inverse = pseudo_inverse(gram)
    inner = dot(inverse, (change + change.T) / 2)
    turning = dot(inverse, inner - dot(dot(inner, gram), inverse))
    return inverse, turning + turning.T - dot(inner, inverse)


def unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """One at a time under `vmap`, where that may run on a CPU.

    JAX's batched LAPACK calls wait for XLA's threads, and so never return if the devices of a
    sharded program hold them all.
    """
    return sequential_vmap(function) if jax.default_backend() == "cpu" else function


def solve(gram: Float[Array, "m m"], basis: Float[Array, "m n"]) -> Solver:
    """By one Cholesky factorisation, unless G_s is singular or nearly so."""
    solver, is_regular = conditioned(gram, cho_solve(cho_factor(gram), basis))
    return jax.lax.cond(is_regular, lambda: solver, lambda: solve_any(gram, basis))
