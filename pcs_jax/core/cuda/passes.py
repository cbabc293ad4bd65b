"""The two passes on a GPU: by the fused kernels where they apply, and otherwise by XLA's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from pcs_jax.core.cuda import calls, driver, guard
from pcs_jax.core.cuda.kernel import LARGEST_DELTA, MOST_SAMPLES, STORED, Card, Kernel, Name
from pcs_jax.core.kernels.passes import Passes
from pcs_jax.core.records import Block, BlockGram, RowScores

# With fewer further sets than this, a pass for each costs less than padding them to a block.
_MANY_SETS = 4


@dataclass(frozen=True)
class FusedPasses(Passes):
    """`Passes` whose `gram` and `score` read X once each, and write nothing but their results."""

    width: int | None = None  # variables in a tile, if the user has chosen

    def gram(self, block: Block) -> BlockGram:
        kernel = self.kernel("gram", block)
        return super().gram(block) if kernel is None else calls.gram(kernel, block)

    def score(
        self, block: Block, factor: Array | None, targets: Array, delta: int | None
    ) -> RowScores:
        if (kernel := self.kernel("score", block, delta)) is None:
            return super().score(block, factor, targets, delta)

        def score_one(block: Block, factor: Array | None, targets: Array) -> RowScores:
            return calls.score(kernel, block, factor, targets)

        batchable = custom_vmap(score_one)

        @batchable.def_vmap
        def batched(
            size: int, mapped: Sequence, block: Block, factor: Array | None, targets: Array
        ) -> tuple[RowScores, RowScores]:
            """The rule for `vmap`: a batch of responses is more sets of targets in one pass."""
            if any(jax.tree.leaves(mapped[:2])) or not mapped[2]:
                axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
                each = jax.vmap(score_one, axes, axis_size=size)(block, factor, targets)
                return each, jax.tree.map(lambda _: True, each)
            first = score_one(block, factor, targets[0])
            rho = self._score_sets(kernel, block, first.norm, targets, keeps_scores=True)
            are_mapped = jax.tree.map(lambda _: False, first)._replace(rho=True, peaks=True)
            return first._replace(rho=rho, peaks=rho.max(1, keepdims=True)), are_mapped

        first = batchable(block, factor, targets[0])
        if len(targets) == 1:
            return first
        peaks = self._score_sets(kernel, block, first.norm, targets[1:], keeps_scores=False)
        return first._replace(peaks=jnp.concatenate([first.peaks, peaks]))

    def kernel(self, name: Name, block: Block, delta: int | None = 1) -> Kernel | None:
        """The kernel for a block, loaded and checked. It is None if XLA's passes must run."""
        conversion, stored, n = self.conversion, np.dtype(block.x.dtype), len(block.x)
        is_taken = (
            conversion.dtype == np.float32
            and stored.name in STORED
            and (conversion.missing_code is None or stored.kind in "iu")
            and n <= MOST_SAMPLES
            and (delta or 0) <= LARGEST_DELTA
            and block.root is None
            and not conversion.min_count
        )
        if not is_taken or (card := _card()) is None:
            return None
        kernel = Kernel.fitted(name, card, conversion, stored, n, delta or 0, self.width)
        return kernel if guard.is_sound(kernel) else None

    def _score_sets(
        self, score: Kernel, block: Block, norm: Array, targets: Array, *, keeps_scores: bool
    ) -> Array:
        """As `calls.score_sets`, but a few sets each take a pass of the `score` kernel."""
        are_many = len(targets) >= _MANY_SETS
        if are_many and (kernel := self.kernel("score_sets", block, score.delta)):
            return calls.score_sets(kernel, block, norm, targets, keeps_scores=keeps_scores)

        def score_one(rows: Array) -> Array:
            rho = jnp.where(norm == 0, 0, calls.score(score, block, None, rows).rho / norm)
            return rho if keeps_scores else rho.max()

        return jax.lax.map(score_one, targets)


@cache
def _card() -> Card | None:
    try:
        return driver.card()
    except guard.FAILURES as error:
        guard.warn_of(str(error))
        return None
