"""The passes over a block of columns, one tile at a time. They define what the native ones do.

The stages run them on a whole array and the engine on block after block. All of them work in
sample space: the basis B is folded into the small matrices that they are given.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pcs_jax.core.algebra import LONGEST_FLOAT32_SUM, dot
from pcs_jax.core.kernels.linalg import (
    dot_in_runs,
    dot_over_samples,
    loop,
    safe_rsqrt,
    safe_sqrt,
    tensor_dot,
)
from pcs_jax.core.kernels.normalize import Standardized, is_rare, standardize
from pcs_jax.core.records import (
    LEAD_TIE,
    NOTHING_LEFT,
    Block,
    BlockGram,
    Conversion,
    Counts,
    Incomplete,
    Products,
    RowScores,
    SegmentPeaks,
    Strongest,
    Tiling,
)

_ALIGNED = 128  # columns, of which a tile has a multiple

Step = Callable[[Any, Array, Array], tuple[Any, Any]]  # carry, z, gamma -> carry, outputs


@dataclass(frozen=True)
class Passes:
    conversion: Conversion
    tiling: Tiling

    def gram(self, block: Block) -> BlockGram:
        """The first pass: the sum of gamma z z' over the unit columns z of a block.

        The sum is in float64, if that is enabled.
        """

        def step(total: Array, z: Array, gamma: Array) -> tuple[Array, None]:
            weighted = z * gamma
            # With weights of 0 and 1, one array can be both sides.
            other = weighted if block.gamma is None else z
            return total + dot_in_runs(weighted, other.T, LONGEST_FLOAT32_SUM, self._multiply), None

        n = len(block.x)
        total, _, counts = self._scan(step, jnp.zeros((n, n), float), block)
        return BlockGram(total, counts)

    def score(
        self,
        block: Block,
        factor: Float[Array, "m n"] | None,
        targets: Float[Array, "sets q n"],
        delta: int | None,
    ) -> RowScores:
        """The second pass, over h = targets @ z / |factor @ z|. No factor means the identity.

        A variable's score is its `delta`-th largest |h|, or the length of h if `delta` is None.
        The native passes need an upper triangular factor.
        """
        # A chunk is cut down to its best delta rows, so it should have several times as many.
        chunks = _chunked(targets, max(self.tiling.chunk, 4 * (delta or 1)))

        def step(peaks: Array, z: Array, _: Array) -> tuple[Array, tuple[Array, Array]]:
            if factor is not None and len(chunks) == 1 and self.tiling.fuses:  # one read of z
                both = self._dot(jnp.concatenate([factor, chunks.reshape(-1, len(z))]), z)
                w, h = both[: len(factor)], both[len(factor) :]
                rho = _summary(h.reshape(*targets.shape[:2], -1), delta)[:, -1]
            else:
                w = z if factor is None else self._dot(factor, z)
                rho = self._statistic(chunks, z, delta)
            squares = (w * w).sum(0)
            rho = rho if factor is None else rho * safe_rsqrt(squares)
            return jnp.maximum(peaks, rho.max(1)), (rho[0], safe_sqrt(squares))

        start = jnp.zeros(len(targets), self.conversion.dtype)
        peaks, (rho, norm), counts = self._scan(step, start, block)
        return RowScores(rho, norm, peaks, counts)

    def score_incomplete(self, block: Block, responses: Incomplete, top_count: int) -> Strongest:
        """The second pass, against responses that each lack different units."""

        def step(_: None, z: Array, gamma: Array) -> tuple[None, tuple[Array, Array]]:
            a = z if responses.matrix is None else self._dot(responses.matrix, z)
            squares = (a * a).sum(0)
            a *= safe_rsqrt(squares)
            taken = dot_over_samples(responses.removed, a)
            left = dot_over_samples(responses.seen, a * a)
            left = left.at[responses.removed_from].add(-taken * taken)
            scale = safe_rsqrt(jnp.where(left < NOTHING_LEFT, 0, left))
            h = jnp.abs(self._dot(responses.targets, a)) * scale[responses.pattern_of]
            by_part = h.at[responses.parts].get(mode="fill", fill_value=0)
            return None, (largest(by_part, top_count), jnp.where(squares == 0, 1, left.min(0)))

        _, (h, least), counts = self._scan(step, None, block)
        return Strongest(h, least, counts)

    def project(self, block: Block, matrix: Float[Array, "m n"]) -> Products:
        """Compute `matrix @ z` for every unit column z of a block."""
        _, values, counts = self._scan(
            lambda _, z, gamma: (None, self._dot(matrix, z)), None, block
        )
        return Products(values, counts)

    def segment_peaks(
        self,
        block: Block,
        factor: Float[Array, "m n"] | None,
        targets: Float[Array, "rows n"],
        segments: Int[Array, " p"],
        places: Int[Array, " p"] | None,
        count: int,
    ) -> SegmentPeaks:
        """The second pass, reduced to the largest |h| in each of `count` segments of the columns.

        With `places`, which order the columns, it also finds the first that has that score.
        """
        rows = len(targets)
        both, counts = self.project(
            block, targets if factor is None else jnp.vstack([targets, factor])
        )
        h = jnp.abs(both[:rows].T)
        if factor is not None:
            h *= safe_rsqrt((both[rows:] * both[rows:]).sum(0))[:, None]

        def largest_in_segments(values: Array) -> Array:
            if count == 1:  # a scatter would queue every column at the same addresses
                return values.max(0, keepdims=True)
            return jax.ops.segment_max(values, segments, count)

        peaks = largest_in_segments(h)
        if places is None:
            return SegmentPeaks(peaks, None, counts)
        is_tied = h >= peaks.at[segments].get(mode="clip") - LEAD_TIE
        leads = -largest_in_segments(-jnp.where(is_tied, places[:, None], places.max()))
        return SegmentPeaks(peaks, leads, counts)

    def _multiply(self, a: Array, b: Array) -> Array:
        return tensor_dot(a, b) if self.tiling.tensor_cores else dot(a, b)

    def _dot(self, a: Array, z: Array) -> Array:
        return dot_over_samples(a, z, self._multiply)

    def _statistic(
        self, chunks: Float[Array, "chunks sets rows n"], z: Float[Array, "n t"], delta: int | None
    ) -> Float[Array, "sets t"]:
        """The `delta`-th largest magnitude of targets @ z, or its length, a chunk at a time."""

        def summarise(chunk: Array) -> Array:
            sets, rows, n = chunk.shape
            return _summary(self._dot(chunk.reshape(-1, n), z).reshape(sets, rows, -1), delta)

        if len(chunks) == 1:
            return summarise(chunks[0])[:, -1]
        summaries = jax.lax.map(summarise, chunks).swapaxes(0, 1)
        return _summary(summaries.reshape(len(summaries), -1, z.shape[1]), delta)[:, -1]

    def _scan(self, step: Step, start: Any, block: Block) -> tuple[Any, Any, Counts]:
        """Run `lax.scan` over tiles, and join the outputs along their last axis, the variables."""
        p, dtype = block.x.shape[1], self.conversion.dtype
        tiles = math.ceil(p / self.tiling.tile)
        width = min(math.ceil(p / tiles / _ALIGNED) * _ALIGNED, self.tiling.tile, p)  # level ones

        def visit(carry: Any, i: Array) -> tuple[Any, tuple[Any, Array]]:
            # The last tile slides back to fit, and its repeated columns do not count.
            first = jnp.minimum(i * width, p - width)
            new = first + jnp.arange(width) >= i * width

            def cut(array: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(array, first, width, axis=-1)

            gamma = new.astype(dtype)
            if block.gamma is not None:
                gamma *= cut(block.gamma)
            z, counts = self._standardized(cut(block.x), block)
            sums = jnp.where(new, jnp.stack(counts), 0).astype("int32").sum(1, dtype=int)
            carry, outputs = step(carry, z, gamma)
            return carry, (outputs, sums)

        def joined(stacked: Array) -> Array:
            flat = jnp.moveaxis(stacked, 0, -2).reshape(*stacked.shape[1:-1], -1)
            whole, repeated = (tiles - 1) * width, tiles * width - p
            return jnp.concatenate([flat[..., :whole], flat[..., whole + repeated :]], axis=-1)

        if tiles == 1:
            end, (outputs, sums) = jax.checkpoint(visit, prevent_cse=False)(start, np.int32(0))
            return end, outputs, Counts(*sums)
        end, (outputs, sums) = loop(visit, start, tiles)
        return end, jax.tree.map(joined, outputs), Counts(*sums.sum(0))

    def _standardized(self, x: Array, block: Block) -> Standardized:
        dtype, code = self.conversion.dtype, self.conversion.missing_code
        if code is not None:
            x = jnp.where(x == code, jnp.nan, x.astype(dtype))
        if self.conversion.min_count:
            seen = jnp.isfinite(x)
            rare = is_rare(x, seen, self.conversion.min_count, self.conversion.trials)
            x = jnp.where(rare & seen, 0, x)  # a constant, which is set aside
        may_fill = self.conversion.fill and jnp.issubdtype(x.dtype, jnp.floating)
        is_missing = jnp.isnan(x) if may_fill else None
        return standardize(
            x, dtype, block.covariates, is_missing, root=block.root, fuses=self.tiling.fuses
        )


def _chunked(targets: Float[Array, "sets q n"], most: int) -> Float[Array, "chunks sets rows n"]:
    """Split the targets into equal chunks of at most `most` responses, padded with zeros."""
    sets, q, n = targets.shape
    chunks = math.ceil(q / most)
    rows = math.ceil(q / chunks)
    padded = jnp.pad(targets, ((0, 0), (0, chunks * rows - q), (0, 0)))
    return padded.reshape(sets, chunks, rows, n).swapaxes(0, 1)


def _summary(h: Float[Array, "sets rows t"], delta: int | None) -> Float[Array, "sets few t"]:
    """Reduce some responses' products to the few values that a score needs.

    The reduction is associative, so it can be applied again to its own results.
    """
    if delta is None:
        return safe_sqrt((h * h).sum(1, keepdims=True))
    return largest(jnp.abs(h), delta)


_GROUP = 32  # rows that pass through one shortlist
_LONGEST = 8  # shortlist; the cost of each row grows with it


def largest(values: Float[Array, "sets rows t"], count: int) -> Float[Array, "sets count t"]:
    """The largest values of each column, in descending order. No value may be negative."""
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
    """The largest values in each group of rows, by insertion sort.

    It is elementwise, so the values are read once.
    """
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
