"""The array operations that only a trace needs."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from jaxtyping import Array, Float

from pcs_jax.core.algebra import (
    LONGEST_FLOAT32_SUM,
    DType,
    Solver,
    dot,
    is_regular,
    pseudo_inverse,
    spectral_norm,
)

Square = Float[Array, "m m"]
Multiply = Callable[[Array, Array], Array]

_SHORTEST_RUN = 512  # terms, into which a product over very many samples is cut


@contextmanager
def standard_promotion() -> Iterator[None]:
    """JAX's usual rules for types and ranks, whatever the caller's own code asks for."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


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


def dot_in_runs(a: Array, b: Array, run: int, multiply: Multiply = dot) -> Array:
    """Multiply two matrices, with no float32 sum over more than `run` terms.

    The result is in float64, if that is enabled.
    """
    runs = math.ceil(len(b) / run)
    if runs == 1 or b.dtype == jnp.float64:
        return multiply(a, b).astype(float)
    # Both sides are cut alike, so that XLA holds one copy of a matrix that meets its transpose.
    padding = (0, 0), (0, -len(b) % runs)
    a, b = (jnp.pad(side, padding).reshape(len(side), runs, -1) for side in (a, b.T))
    parts = multiply(a.transpose(1, 0, 2), b.transpose(1, 2, 0))
    # Without the barrier, XLA may fold this sum back into one long product.
    return jax.lax.optimization_barrier(parts).sum(0, dtype=float)


def dot_over_samples(a: Array, b: Array, multiply: Multiply = dot) -> Array:
    """Multiply two matrices whose shared axis is the samples, of which there may be a million."""
    if len(b) <= LONGEST_FLOAT32_SUM or not len(a):
        return multiply(a, b)
    run = max(_SHORTEST_RUN, len(a))  # so that the runs' products take no more room than b
    return dot_in_runs(a, b, run, multiply).astype(b.dtype)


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


def solve(gram: Square, basis: Square, summed_in: DType) -> Solver:
    """Invert G_s by one Cholesky factorisation, or by its eigenvalues if it is nearly singular."""
    matrix = cho_solve(cho_factor(gram), basis)
    norms = jax.vmap(partial(spectral_norm, fori_loop=jax.lax.fori_loop))(jnp.stack([gram, matrix]))
    solver = Solver(matrix, norms.prod())

    def by_eigenvalues() -> Solver:
        inverse, _, condition = pseudo_inverse(gram, summed_in)
        return Solver(dot(inverse, basis), condition)

    return jax.lax.cond(is_regular(solver.condition, summed_in), lambda: solver, by_eigenvalues)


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
