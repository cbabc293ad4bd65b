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

    Some threads read slabs while the others work on their blocks.
    """
    p = source.shape[1]

    def read(start: int) -> tuple[int, np.ndarray]:
        return start, source.read(start, min(start + plan.slab, p), plan.slab)

    def process(values: np.ndarray, start: int) -> tuple[slice, T]:
        columns = slice(start, start + values.shape[1])
        return columns, work(values, columns)

    if p <= plan.block:
        if p:
            yield process(source.read(reach=plan.slab), 0)
        return

    starts = range(0, p, plan.slab)
    if source.is_view:
        slabs = (read(start) for start in starts)
    else:
        reads = (partial(read, start) for start in starts)
        slabs = in_order(reads, plan.workers, ahead=plan.workers)
    blocks = (
        partial(process, slab[:, offset : offset + plan.block], start + offset)
        for start, slab in slabs
        for offset in range(0, slab.shape[1], plan.block)
    )
    # Blocks that wait their turn keep their slabs alive, so only a view may queue many.
    waiting = plan.workers + 1 if source.is_view else 1
    with closing(slabs):
        yield from in_order(blocks, plan.workers, ahead=plan.workers + waiting)
