"""The array operations that only a trace needs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from jaxtyping import Array, Float

from pcs_jax.algebra import DType, Solver, conditioned, dot, pseudo_inverse

Square = Float[Array, "m m"]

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


def loop(step: Callable[[Any, Array], tuple[Any, Any]], start: Any, turns: int) -> tuple[Any, Any]:
    """`lax.scan` over the numbers below `turns`. Under `grad`, a turn is redone and not kept."""
    step, numbers = jax.checkpoint(step, prevent_cse=False), jax.lax.iota("int32", turns)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # In `shard_map`, the start must vary over the devices as a result does.
        result, _ = step(start, numbers[0])
        start = jax.tree.map(lambda given, like: given + jnp.zeros_like(like), start, result)
    return jax.lax.scan(step, start, numbers)


def unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """One at a time under `vmap`, where that may run on a CPU.

    JAX's batched LAPACK calls wait for XLA's threads, and so never return if the devices of a
    sharded program hold them all.
    """
    return sequential_vmap(function) if jax.default_backend() == "cpu" else function


def solve(gram: Square, basis: Float[Array, "m n"], summed_in: DType) -> Solver:
    """By one Cholesky factorisation, unless G_s is singular or nearly so."""
    solver, is_regular = conditioned(gram, cho_solve(cho_factor(gram), basis), summed_in)

    def by_eigenvalues() -> Solver:
        inverse, _, condition = pseudo_inverse(gram, summed_in)
        return Solver(dot(inverse, basis), condition)

    return jax.lax.cond(is_regular, lambda: solver, by_eigenvalues)


@jax.custom_jvp
def inverse_and_null(gram: Square) -> tuple[Square, Square]:
    """The pseudo-inverse, and the projection on the null space."""
    inverse, null, _ = unbatched(partial(pseudo_inverse, summed_in=gram.dtype))(gram)
    return inverse, dot(null, null.T)


@inverse_and_null.defjvp
def _inverse_and_null_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Golub and Pereyra's, for a symmetric matrix of constant rank.

    The projection must be exactly zero at full rank. Formed as I - G G+, it would hold rounding,
    which the inverse then magnifies twice.
    """
    (gram,), (change,) = primals, tangents
    inverse, null = inverse_and_null(gram)
    inner = dot(inverse, (change + change.T) / 2)
    turn = dot(inner, null)
    turning = dot(inverse, turn)
    return (inverse, null), (turning + turning.T - dot(inner, inverse), -turn - turn.T)


@jax.custom_jvp
def inverse_root(gram: Square) -> Square:
    """The inverse of the Cholesky factor."""

    def invert(gram: Array) -> Array:
        identity = jnp.eye(len(gram), dtype=gram.dtype)
        return solve_triangular(jnp.linalg.cholesky(gram), identity, lower=True)

    return unbatched(invert)(gram)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (gram,), (change,) = primals, tangents
    root = inverse_root(gram)
    whitened = dot(dot(root, (change + change.T) / 2), root.T)
    return root, -dot(jnp.tril(whitened) + jnp.tril(whitened, -1), root) / 2
