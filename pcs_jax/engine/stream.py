"""Reading ahead and calling kernels from several threads, with results in order."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import TypeVar

import numpy as np

from pcs_jax.data.source import Source
from pcs_jax.engine.plan import Plan
from pcs_jax.threads import in_order

T = TypeVar("T")


def stream(
    source: Source, plan: Plan, work: Callable[[np.ndarray, slice], T]
) -> Iterator[tuple[slice, T]]:
    """Yield each block's columns and `work(values, columns)`, in column order.

    Each thread reads its own block, or else others read slabs ahead of them.
    """
    p = source.shape[1]

    def read(start: int, width: int) -> tuple[np.ndarray, int]:
        return source.read(start, min(start + width, p), plan.slab), start

    def process(values: np.ndarray, start: int) -> tuple[slice, T]:
        columns = slice(start, start + values.shape[1])
        return columns, work(values, columns)

    def read_and_process(start: int) -> tuple[slice, T]:
        return process(*read(start, plan.block))

    if not plan.reads_ahead or p <= plan.block:
        tasks = [partial(read_and_process, start) for start in range(0, p, plan.block)]
        threads = plan.workers if len(tasks) > 1 else 1
        yield from in_order(tasks, threads, ahead=2 * threads + 1)
        return

    reads = (partial(read, start, plan.slab) for start in range(0, p, plan.slab))
    with closing(in_order(reads, plan.workers, ahead=plan.workers)) as slabs:
        blocks = (
            partial(process, slab[:, offset : offset + plan.block], start + offset)
            for slab, start in slabs
            for offset in range(0, slab.shape[1], plan.block)
        )
        # Blocks that wait their turn keep their slabs alive, so only one may.
        yield from in_order(blocks, plan.workers, ahead=plan.workers + 1)
