"""The stages' passes over the layers of x, each of which may be sharded in its own way."""

from collections.abc import Callable, Hashable
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax.core.kernels import method
from pcs_jax.core.kernels.backend import Backend, computed
from pcs_jax.core.kernels.layers import Layer, divided, joined
from pcs_jax.core.kernels.sharding import gathered, over_shards, total
from pcs_jax.core.kernels.states import Design, Gram, Whitener

# From a Backend, a Whitener, some columns and y, to arrays that have a row for each column.
Describe = Callable[[Backend, Whitener, Array, Array], Any]


def gram(backend: Backend, design: Design, layers: list[Layer], gamma: Array | None) -> Gram:
    gammas = [None] * len(layers) if gamma is None else divided(layers, gamma)
    pairs = zip((layer.matrix for layer in layers), gammas, strict=True)
    return reduce(add, (over_shards(_gram, pair, design, (backend,), sums=True) for pair in pairs))


def _gram(axes: Hashable, x: Array, gamma: Array | None, design: Design, backend: Backend) -> Gram:
    return total(computed(method.gram, backend, (design, x, gamma)), axes)


def score(backend: Backend, whitener: Whitener, layers: list[Layer], y: Array, delta: int) -> Array:
    shared = (whitener, y), (backend, delta)
    return joined(layers, [over_shards(_score, (layer.matrix,), *shared) for layer in layers])


def _score(
    _: Hashable, x: Array, shared: tuple[Whitener, Array], backend: Backend, delta: int
) -> Array:
    return computed(method.score, backend, (shared[0], x, shared[1]), (delta,)).rho


def h(backend: Backend, whitener: Whitener, layers: list[Layer], y: Array) -> Array:
    shared = (whitener, y), (backend,)
    return joined(layers, [over_shards(_h, (layer.matrix,), *shared) for layer in layers])


def _h(_: Hashable, x: Array, shared: tuple[Whitener, Array], backend: Backend) -> Array:
    return computed(method.h_matrix, backend, (shared[0], x, shared[1])).values


def refine(
    backend: Backend, design: Design, layers: list[Layer], y: Array, axis_name: Hashable
) -> Array:
    matrices = [layer.matrix for layer in layers]
    return joined(layers, over_shards(_refine, (matrices,), (design, y), (backend, axis_name)))


def _refine(
    axes: Hashable,
    matrices: list[Array],
    shared: tuple[Design, Array],
    backend: Backend,
    axis_name: Hashable,
) -> list[Array]:
    return computed(method.refine, backend, (shared[0], matrices, shared[1]), (axes or axis_name,))


class Best(NamedTuple):
    """Some variables, best first. One that is not usable has a `rho` of -inf."""

    variables: Array  # their numbers
    rho: Array
    details: Any  # what a `Describe` gives for them

    def renumbered(self, first: Array | int) -> "Best":
        return self._replace(variables=self.variables + first)


def merged(bests: list[Best], k: int) -> Best:
    """The best `k` of some lists. A NaN ranks first, so that it is seen. Ties keep their order."""
    every = jax.tree.map(lambda *parts: jnp.concatenate(parts), *bests)
    _, at = jax.lax.top_k(every.rho, min(k, len(every.rho)))
    return jax.tree.map(lambda values: values[at], every)


def best(
    backend: Backend,
    whitener: Whitener,
    layers: list[Layer],
    y: Array,
    k: int,
    delta: int,
    describe: Describe,
) -> tuple[Best, Array]:
    """At most `k` of the best variables, and the number that are usable."""
    bests, usable, first = [], [], 0
    for layer in layers:
        static = backend, k, delta, describe
        found, count = over_shards(_best, (layer.matrix,), (whitener, y), static, sums=True)
        bests.append(found._replace(variables=first + layer.variables(found.variables)))
        usable.append(count)
        first += layer.width
    return merged(bests, k), reduce(add, usable)


def _best(
    axes: Hashable,
    x: Array,
    shared: tuple[Whitener, Array],
    backend: Backend,
    k: int,
    delta: int,
    describe: Describe,
) -> tuple[Best, Array]:
    (whitener, y), whole = shared, shared[0]._design.dof.dtype
    rho, norm, *_ = computed(method.score, backend, (whitener, x, y), (delta,))
    rho = jnp.where(jnp.isnan(rho), jnp.nan, jnp.where(norm == 0, -jnp.inf, rho))
    rho, at = jax.lax.top_k(rho, min(k, len(rho)))
    found = Best(at.astype(whole), rho, computed(describe, backend, (whitener, x[:, at], y)))
    usable = (norm != 0).sum(dtype=whole)
    if axes is None:
        return found, usable
    return across_devices(found, x.shape[1], k, axes), total(usable, axes)


def across_devices(mine: Best, width: int, k: int, axis_name: Hashable) -> Best:
    """The best `k` of all the devices' lists. Each device has the next `width` variables."""
    first = jax.lax.axis_index(axis_name).astype(mine.variables.dtype) * width
    return merged([gathered(mine.renumbered(first), axis_name)], k)
