"""Dividing X into blocks of columns, and reading them on worker threads."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pcs_jax.core.algebra import EitherArray
from pcs_jax.core.engine.plan import Plan
from pcs_jax.core.source import Source
from pcs_jax.threads import in_order

T = TypeVar("T")


class PendingBlock(NamedTuple):
    """A block that a worker thread has yet to read, send or cut."""

    columns: slice  # the source's columns in this block
    load: Callable[[], EitherArray]  # gives samples by variables; on a device, zeros may follow
    device: Any = None  # where the values will be; None for the host


class Feed(NamedTuple):
    """The blocks of one pass, and how many of them may be in work at once."""

    blocks: Generator[PendingBlock, None, None]
    threads: int
    ahead: int  # blocks that may have been started and not yet handed on

    def map(self, work: Callable[[PendingBlock], T]) -> Iterator[T]:
        """Run `work` on each block, on the worker threads, and yield the results in order."""
        with closing(self.blocks):
            jobs = (partial(work, block) for block in self.blocks)
            yield from in_order(jobs, self.threads, self.ahead)

    def map_loaded(self, work: Callable[[EitherArray, slice], T]) -> Iterator[tuple[slice, T]]:
        """Yield each block's columns, with the result of `work` on its values and its columns."""
        return self.map(lambda block: (block.columns, work(block.load(), block.columns)))


def host_feed(source: Source, plan: Plan) -> Feed:
    """The blocks of a source on the host, in the order of their columns."""
    p = source.shape[1]
    if plan.reads_ahead and p > plan.block:
        # Blocks that wait their turn keep their slabs alive, so only one may wait.
        return Feed(_cut_from_slabs(source, plan), plan.workers, ahead=plan.workers + 1)
    blocks = (
        PendingBlock(columns, partial(source.read, columns.start, columns.stop, plan.slab))
        for columns in slices(0, p, plan.block)
    )
    threads = plan.workers if p > plan.block else 1
    return Feed(blocks, threads, ahead=2 * threads + 1)


def slices(start: int, stop: int, width: int) -> list[slice]:
    """Consecutive slices of at most `width` that cover the range from `start` to `stop`."""
    return [slice(first, min(first + width, stop)) for first in range(start, stop, width)]


def _cut_from_slabs(source: Source, plan: Plan) -> Generator[PendingBlock, None, None]:
    """Yield blocks that are views of larger slabs, which other threads read ahead of the work."""
    spans = slices(0, source.shape[1], plan.slab)
    reads = (partial(source.read, span.start, span.stop, plan.slab) for span in spans)
    with closing(in_order(reads, plan.workers, ahead=plan.workers)) as slabs:
        for span, slab in zip(spans, slabs, strict=True):
            for columns in slices(span.start, span.stop, plan.block):
                view = slab[:, columns.start - span.start : columns.stop - span.start]
                yield PendingBlock(columns, partial(np.asarray, view))
