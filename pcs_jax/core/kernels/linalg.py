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

from pcs_jax.core.algebra import DType, Solver, conditioned, dot, pseudo_inverse

Square = Float[Array, "m m"]

# The kernels are written for JAX's usual rules, whatever the caller's own code asks for.
standard_promotion = partial(jax.numpy_dtype_promotion, "standard")


def on_device(values: Any) -> Array:
    """Like `jnp.asarray`, but by an explicit transfer, which a transfer guard allows."""
    if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(values)):
        return jnp.asarray(values)
    return jax.device_put(np.asarray(values))


def tensor_dot(a: Array, b: Array) -> Array:
    """Multiply on tensor cores, to nearly the precision of float32.

    Each float32 is split into two TF32 parts, and the smallest of the four products is dropped.
    """
    if a.dtype != jnp.float32:
        return dot(a, b)
    return jnp.matmul(a, b, precision=jax.lax.DotAlgorithmPreset.TF32_TF32_F32_X3)


def safe_rsqrt(squares: Array) -> Array:
    """1 / sqrt(x), but 0 at 0, with a finite gradient there. NaN stays NaN."""
    zero = squares == 0
    return jnp.where(zero, 0, jax.lax.rsqrt(jnp.where(zero, 1, squares)))


def safe_sqrt(squares: Array) -> Array:
    return squares * safe_rsqrt(squares)


def loop(step: Callable[[Any, Array], tuple[Any, Any]], start: Any, turns: int) -> tuple[Any, Any]:
    """Run `lax.scan` over range(turns). Under `grad`, each step is recomputed and not stored."""
    step, numbers = jax.checkpoint(step, prevent_cse=False), jax.lax.iota("int32", turns)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # In `shard_map`, the start must vary over the devices as a result does.
        result, _ = step(start, numbers[0])
        start = jax.tree.map(lambda given, like: given + jnp.zeros_like(like), start, result)
    return jax.lax.scan(step, start, numbers)


def unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function run on one element at a time under `vmap`, wherever a CPU may run it.

    JAX's batched LAPACK calls wait for XLA's threads, and so never return if the devices of a
    sharded program hold them all.
    """
    return sequential_vmap(function) if jax.default_backend() == "cpu" else function


def solve(gram: Square, basis: Float[Array, "m n"], summed_in: DType) -> Solver:
    """Invert G_s by one Cholesky factorisation, or by its eigenvalues if it is nearly singular."""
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
    """Golub and Pereyra's derivative of the pseudo-inverse of a symmetric matrix of fixed rank.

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
