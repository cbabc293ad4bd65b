"""The passes over a block of columns, one cache-sized tile at a time.

`scores` runs them on a whole array and the engine on block after block. All of them work in
sample space: the basis B is folded into the small matrices that they are given.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Real

from pcs_jax.kernels.linalg import dot, safe_rsqrt, safe_sqrt, squared_norms
from pcs_jax.kernels.normalize import Affine, Units, restandardize, standardize
from pcs_jax.kernels.select import FOLD, top_magnitudes


@dataclass(frozen=True)
class Tiling:
    """What a pass is compiled for."""

    tile: int  # variables at a time
    chunk: int  # responses at a time
    dtype: Any
    fill: bool = False  # look for gaps and fill them
    gap_code: int | None = None  # marks a gap in integer data


class Block(NamedTuple):
    x: Real[Array, "n p"]
    covariates: Float[Array, "n c"] | None = None
    tiles: Int[Array, ""] | None = None  # how many are in use, so that one program fits every p
    gamma: Float[Array, " p"] | None = None  # each variable's weight in G
    affine: Affine | None = None  # from `gram`, if there are no gaps or covariates


class Tile(NamedTuple):
    units: Units
    gaps: Array  # how many were filled in each column
    gamma: Array


def _scan_tiles(
    step: Callable[[Any, Tile], tuple[Any, Any]], start: Any, block: Block, tiling: Tiling
) -> tuple[Any, Any]:
    """`lax.scan` over tiles. Outputs have variables on their last axis and are joined along it."""
    p = block.x.shape[1]
    width = min(tiling.tile, p)

    def visit(carry: Any, i: Any) -> tuple[Any, Any]:
        # The last tile slides back to fit. Its repeated columns get no weight.
        first = jnp.minimum(i * width, p - width)
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=width, axis=-1)
        gamma = (first + jnp.arange(width) >= i * width).astype(tiling.dtype)
        if block.gamma is not None:
            gamma *= cut(block.gamma)
        x, gaps = cut(block.x), None
        if tiling.fill:
            gaps = jnp.isnan(x) if tiling.gap_code is None else x == tiling.gap_code
        filled = jnp.zeros(width, "int32") if gaps is None else gaps.sum(0, dtype="int32")
        if block.affine is None:
            units = standardize(x, tiling.dtype, block.covariates, gaps)
        else:
            units = restandardize(x, tiling.dtype, Affine(*map(cut, block.affine)))
        return step(carry, Tile(units, filled, gamma))

    def body(i: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        # Under grad, each tile is recomputed rather than kept.
        carry, part = jax.checkpoint(visit, prevent_cse=False)(state[0], i)
        return carry, jax.tree.map(
            lambda whole, new: jax.lax.dynamic_update_slice_in_dim(whole, new, i * width, -1),
            state[1],
            part,
        )

    shapes = jax.eval_shape(visit, start, 0)[1]
    outputs = jax.tree.map(lambda s: _zeros(block, (*s.shape[:-1], p), s.dtype), shapes)
    tiles = -(-p // width) if block.tiles is None else block.tiles
    return jax.lax.fori_loop(0, tiles, body, (start, outputs))


def _zeros(block: Block, shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that vary across devices as the block does, which a loop in `shard_map` requires."""
    return jnp.broadcast_to(jnp.zeros_like(block.x[0, 0], dtype), shape)


class Gram(NamedTuple):
    matrix: Any  # sum of gamma z z', n x n; not finite if X holds an infinity or unfilled gap
    usable: Any  # count of variables
    fragile: Any  # count of variables
    gaps: Any  # count of values
    gappy: Any  # count of variables


def gram(
    block: Block, left: Float[Array, "n n"] | None = None, *, tiling: Tiling
) -> tuple[Gram, Affine]:
    """The first pass, and each column's centre and scale.

    With `left`, it sums the outer products of `left @ z` instead.
    """
    n = len(block.x)
    # G is symmetric, so one corner is left out. Cuts at a multiple of 32 suit XLA's kernels.
    cut = 2 * n // 3 // 32 * 32

    def step(total: tuple[Array, ...], tile: Tile) -> tuple[tuple[Array, ...], Affine]:
        z, usable, fragile, affine = tile.units
        z = (z if left is None else dot(left, z)) * jnp.sqrt(tile.gamma)
        counts = jnp.stack([usable, fragile, tile.gaps, tile.gaps > 0]) * (tile.gamma > 0)
        parts = dot(z, z[:cut].T), dot(z[cut:], z[cut:].T), counts.sum(1, dtype="int32")
        return jax.tree.map(jnp.add, total, parts), affine

    start = [_zeros(block, shape, tiling.dtype) for shape in ((n, cut), (n - cut, n - cut))]
    (side, corner, counts), affine = _scan_tiles(
        step, (*start, _zeros(block, (4,), "int32")), block, tiling
    )
    return Gram(jnp.hstack([side, jnp.vstack([side[cut:].T, corner])]), *counts), affine


class RowScores(NamedTuple):
    rho: Any  # (p,), against the first set of targets
    norm: Any  # (p,), the length of `factor @ z`; 0 for an unusable variable
    peaks: Any  # (sets,), the largest score against each set of targets


def score(
    block: Block,
    factor: Float[Array, "m n"],
    targets: Float[Array, "sets q n"],
    *,
    delta: int | None,
    triangular: bool = False,
    tiling: Tiling,
) -> RowScores:
    """The second pass, over h = targets @ z / |factor @ z|.

    A variable's score is its `delta`-th largest |h|, or the length of h if `delta` is None.
    An upper `triangular` factor is cheaper, but has no gradient where G is singular.
    """
    sets, q, n = targets.shape
    chunks = 1 if delta is None else -(-q // max(tiling.chunk, FOLD * delta))
    rows = q if q < 4 * FOLD and chunks == 1 else -(-q // (chunks * FOLD)) * FOLD
    padded = jnp.pad(targets, ((0, 0), (0, chunks * rows - q), (0, 0)))
    stacked = padded.reshape(sets, chunks, rows, n).swapaxes(0, 1).reshape(chunks, -1, n)

    def statistic(z: Array) -> Array:
        def products(chunk: Array) -> Array:
            return dot(chunk, z).reshape(sets, rows, -1)

        if delta is None:
            return safe_sqrt((products(stacked[0]) ** 2).sum(1))
        if chunks == 1:
            return top_magnitudes(products(stacked[0]), delta).min(1)
        tops = jax.lax.map(lambda chunk: top_magnitudes(products(chunk), delta), stacked)
        return top_magnitudes(tops.swapaxes(0, 1).reshape(sets, chunks * delta, -1), delta).min(1)

    def step(peaks: Array, tile: Tile) -> tuple[Array, tuple[Array, Array]]:
        squares = squared_norms(factor, tile.units.z, triangular)
        rho = statistic(tile.units.z) * safe_rsqrt(squares)
        return jnp.maximum(peaks, rho.max(1)), (rho[0], safe_sqrt(squares))

    peaks, (rho, norm) = _scan_tiles(step, _zeros(block, (sets,), tiling.dtype), block, tiling)
    return RowScores(rho, norm, peaks)


def directions(block: Block, solver: Float[Array, "m n"], *, tiling: Tiling) -> Float[Array, "m p"]:
    """The unit vectors G+ u / D, whose products with the responses are H."""

    def step(_: None, tile: Tile) -> tuple[None, Array]:
        w = dot(solver, tile.units.z)
        return None, w * safe_rsqrt((w * w).sum(0))

    return _scan_tiles(step, None, block, tiling)[1]


def default_tile(platform: str, n: int) -> tuple[int, int]:
    """Variables and responses at a time: a CPU's must stay in cache, a GPU's must fill it."""
    if platform == "cpu":
        return (256 if n > 40 else 512), 1024
    return 16_384, 4096
