"""The few largest values of each column, without sorting it."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_GROUP = 32  # rows that pass through one shortlist
_LONGEST = 8  # shortlist; the cost of each row grows with it


def largest(values: Float[Array, "sets rows t"], count: int) -> Float[Array, "sets count t"]:
    """Of each column, falling. No value may be negative."""
    if count == 1:
        return values.max(1, keepdims=True)
    by_selection = partial(_by_selection, count=count)
    if count > _LONGEST:
        return by_selection(values)
    # A GPU's top_k sorts, and a CPU's compiler is very slow on the shortlists.
    by_insertion = partial(_by_insertion, count=count)
    return jax.lax.platform_dependent(values, cpu=by_selection, default=by_insertion)


def _by_selection(values: Float[Array, "sets rows t"], count: int) -> Float[Array, "sets few t"]:
    return jax.lax.top_k(values.mT, count)[0].mT


def _by_insertion(values: Float[Array, "sets rows t"], count: int) -> Float[Array, "sets few t"]:
    while values.shape[1] > _GROUP:
        values = _shortlists(values, count)
    return _shortlists(values, count)


def _shortlists(values: Float[Array, "sets rows t"], count: int) -> Float[Array, "sets fewer t"]:
    """Those of each group of rows, by insertion: elementwise, so the values are read once."""
    sets, rows, t = values.shape
    groups = math.ceil(rows / _GROUP)
    levels: list[Array] = []
    for start in range(0, rows, groups):
        rest = jax.lax.slice_in_dim(values, start, min(start + groups, rows), axis=1)
        if rest.shape[1] < groups:
            rest = jnp.concatenate(
                [rest, jnp.zeros((sets, groups - rest.shape[1], t), rest.dtype)], 1
            )
        for i, held in enumerate(levels):
            levels[i], rest = jax.lax.max(held, rest), jax.lax.min(held, rest)
        levels = [*levels, rest][:count]
    # Fused with what follows, the insertions would be repeated for each level.
    return jnp.concatenate(jax.lax.optimization_barrier(levels), 1)
