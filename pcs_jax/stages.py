"""The method a stage at a time, for use inside a JAX program. docs/embedding.md has examples.

Every function is pure, and every state is a pytree. They work in JAX's default float type.

Wherever there is an `x`, it is an array with a row for each sample, or a pytree of such arrays.
Its variables are numbered through the leaves in turn, with any further axes flattened.
"""

from collections.abc import Callable, Hashable
from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pcs_jax.core.kernels import method, operands
from pcs_jax.core.kernels.backend import Backend, computed
from pcs_jax.core.kernels.linalg import loop, on_device, standard_promotion
from pcs_jax.core.kernels.pvalue import log_pvalue, log_tail
from pcs_jax.core.kernels.sharding import over_shards, total
from pcs_jax.core.kernels.states import Design, Gram, Top, Whitener
from pcs_jax.errors import InputError, as_count, check_delta, check_integer, check_sample_count

__all__ = [
    "Design",
    "Gram",
    "Top",
    "Whitener",
    "design",
    "gram",
    "log_tail",
    "refine",
    "scan",
    "score",
    "whiten",
]


def design(n: int, weights: Any = None, covariates: Any = None) -> Design:
    """What is known of the `n` samples.

    `weights`, (n,), count each sample so many times, and a weight of 0 drops its row whatever it
    holds. `covariates`, (n, c), are adjusted for, and a redundant one costs no degree of freedom.
    """
    n = check_integer("n", n, 1)
    backend = Backend.chosen(jnp.result_type(float))
    return computed(method.design, backend, operands.design(n, weights, covariates), (n,))


def gram(design: Design, x: Any = None, gamma: Any = None) -> Gram:
    """The first pass, over some of the variables. Add the results, or `psum` them, to get G.

    Without `x` it is zero. `gamma` gives each variable a weight in G.
    """
    check_sample_count(len(design._known), "G")
    if x is None:
        return _zero(design)
    layers = operands.layers(x, len(design._known), design._root)
    gammas: list[Any] = [None] * len(layers)
    if gamma is not None:
        ends = np.cumsum([layer.shape[1] for layer in layers]).tolist()
        gammas = jnp.split(
            on_device(operands.nonnegative("gamma", gamma, ends[-1], "variable")), ends[:-1]
        )

    def kernel(axis_name: Hashable, x: Array, gamma: Array | None, design: Design) -> Gram:
        return total(computed(method.gram, _backend(design), (design, x, gamma)), axis_name)

    pairs = zip(layers, gammas, strict=True)
    return reduce(add, (over_shards(kernel, pair, design, sums=True) for pair in pairs))


def whiten(design: Design, gram: Gram | None, shrinkage: ArrayLike = 0.0) -> Whitener:
    """Shrink and invert G. In float32, the scores' error is up to about 4e-8 times `condition`.

    A `shrinkage` of 1, given as a plain number, needs no `gram`.
    """
    held = operands.shrinkage(shrinkage)
    if held is None:
        return _unwhitened(design)
    if gram is None:
        raise InputError("Only shrinkage=1 can do without G. Give the Gram of all the variables.")
    if len(gram._total) != len(design._known):
        raise InputError(
            f"The Gram has {len(gram._total)} samples and the design {len(design._known)}. "
            "Use the design that it was summed with."
        )
    return computed(method.whiten, _backend(design), (design, gram, held))


def score(whitener: Whitener, x: Any, y: Any, delta: int = 1) -> Array:
    """The second pass: each variable's `delta`-th largest |h|, or 0 if it is constant."""
    return _score(whitener, x, y, delta)[0]


def scan(
    design: Design,
    block: Callable[[Array], Any],
    blocks: int,
    y: Any,
    k: int,
    shrinkage: ArrayLike = 0.0,
    delta: int = 1,
) -> Top:
    """The best `k` of all the variables in `block(0)` to `block(blocks - 1)`, holding one block.

    `block` is traced, and must give the same values in both passes. Variable j of block i has the
    index i * width + j. Fill a short last block with constant columns, which count for nothing.
    """
    blocks, k = as_count("blocks", blocks), as_count("k", k)
    y, whole = operands.responses(y, len(design._known), design._root), design.dof.dtype
    summed = None
    if operands.shrinkage(shrinkage) is not None:
        summed, _ = loop(
            lambda so_far, i: (so_far + gram(design, block(i)), None), gram(design), blocks
        )
    whitener = whiten(design, summed, shrinkage)

    def keep_best(best: tuple[Array, ...], i: Array) -> tuple[tuple[Array, ...], None]:
        rho, is_usable = _score(whitener, block(i), y, delta)
        if blocks * len(rho) > jnp.iinfo(whole).max:
            raise InputError(
                f"{blocks * len(rho):,} variables cannot be numbered in {whole}. Set "
                "jax_enable_x64."
            )
        index = i.astype(whole) * len(rho) + jnp.arange(len(rho), dtype=whole)
        # A NaN ranks first, so that it is seen. Of equal scores, the earlier stays.
        rho = jnp.where(jnp.isnan(rho), jnp.nan, jnp.where(is_usable, rho, -jnp.inf))
        rho, at = jax.lax.top_k(jnp.concatenate([best[1], rho]), k)
        return (
            jnp.concatenate([best[0], index])[at],
            rho,
            best[2] + is_usable.sum(dtype=whole),
        ), None

    empty = np.full(k, -1, whole), np.full(k, -np.inf, design._known.dtype), np.zeros((), whole)
    (index, rho, count), _ = loop(keep_best, jax.device_put(empty), blocks)
    return _top(index, rho, count, whitener, y.shape[1], int(delta))


def refine(design: Design, x: Any, y: Any) -> Array:
    """The weights gamma that `rank_by="refined"` ranks by, with a mean of 1.

    It takes 40 pairs of passes over all of `x`, so with very many variables give it the best of a
    `scan`.
    """
    n = len(design._known)
    layers, y = operands.layers(x, n, design._root), operands.responses(y, n, design._root)

    def kernel(axis_name: Hashable, *given: Any) -> list[Array]:
        *layers, (design, y) = given
        return computed(method.refine, _backend(design), (design, layers, y), (axis_name,))

    return jnp.concatenate(over_shards(kernel, tuple(layers), (design, y)))


def _backend(design: Design) -> Backend:
    return Backend.chosen(design._known.dtype)


_unwhitened = jax.jit(method.unwhitened)


@jax.jit
def _zero(design: Design) -> Gram:
    n = len(design._known)
    return Gram(jnp.zeros((n, n), design._known.dtype), jnp.zeros_like(design.dof))


def _score(whitener: Whitener, x: Any, y: Any, delta: int) -> tuple[Array, Array]:
    """Score the variables, and say whether each is usable."""
    design = whitener._design
    n, backend = len(design._known), _backend(design)
    layers, y = operands.layers(x, n, design._root), operands.responses(y, n, design._root)
    check_delta(delta, y.shape[1])

    def kernel(_: Hashable, x: Array, shared: tuple[Whitener, Array]) -> tuple[Array, Array]:
        whitener, y = shared
        rho, norm, *_ = computed(method.score, backend, (whitener, x, y), (int(delta),))
        return rho, norm.astype(bool)

    parts = [over_shards(kernel, (layer,), (whitener, y)) for layer in layers]
    rho, is_usable = map(jnp.concatenate, zip(*parts, strict=True))
    return rho, is_usable


@jax.jit(static_argnames=("q", "delta"))
@standard_promotion()
def _top(index: Array, rho: Array, count: Array, whitener: Whitener, q: int, delta: int) -> Top:
    log_p = log_pvalue(rho, n=whitener._design.dof + 1, p=count, q=q, delta=delta)
    return Top(index, rho, log_p, count, whitener.condition)
