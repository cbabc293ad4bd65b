"""The largest magnitudes of each variable's row of H, held with variables on the last axis."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

FOLD = 8  # response counts that are a multiple of this take the fast reduction
_MOST_PEELS = 24  # past this delta, a heap wins


def _fold(h: Array, term: Callable[[Array], Array], *, add: bool = False) -> Array:
    """Maximum (or sum) of `term(|h|)` over responses.

    XLA's CPU reductions down a column are slow and its elementwise loops are fast, so most of
    the work is done as an elementwise combination of slices.
    """
    parts = jnp.split(h, 1 if h.shape[-2] % FOLD else FOLD, axis=-2)
    folded = reduce(jnp.add if add else jnp.maximum, [term(jnp.abs(part)) for part in parts])
    folded = jax.lax.optimization_barrier(folded)
    return (jnp.sum if add else jnp.max)(folded, axis=-2, keepdims=True)


def _heap(h: Array, delta: int) -> Array:
    return jax.lax.top_k(jnp.abs(h).mT, delta)[0].mT


def _peel(h: Array, delta: int) -> Array:
    """Take the maximum, then the maximum of what is below it, and so on."""

    def next_below(level: Array, _: None) -> tuple[Array, Array]:
        level = _fold(h, lambda a: jnp.where(a < level, a, 0))
        return level, level[..., 0, :]

    last, levels = jax.lax.scan(next_below, jnp.full_like(h[..., :1, :], jnp.inf), length=delta)
    # Peeling steps over equal values, so a tile with ties among its largest goes to the heap.
    reached = _fold(h, lambda a: ((a >= last) & (a > 0)).astype(h.dtype), add=True)
    tied = jnp.any(reached[..., 0, :] != (levels > 0).sum(0))
    return jax.lax.cond(tied, lambda: _heap(h, delta), lambda: jnp.moveaxis(levels, 0, -2))


def top_magnitudes(h: Float[Array, "*sets q t"], delta: int) -> Float[Array, "*sets delta t"]:
    """The `delta` largest |h| over responses, in falling order, counting repeats."""
    if delta == 1:
        return _fold(h, lambda a: a)
    if delta > _MOST_PEELS:
        return _heap(h, delta)
    return jax.lax.platform_dependent(cpu=lambda: _peel(h, delta), default=lambda: _heap(h, delta))
