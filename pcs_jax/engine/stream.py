"""Reading ahead and calling kernels from several threads, with results in order."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from pcs_jax.data.source import Source
from pcs_jax.engine.plan import Plan

T = TypeVar("T")


def stream(
    source: Source, plan: Plan, work: Callable[[np.ndarray, slice], T]
) -> Iterator[tuple[slice, T]]:
    """Yield each block's columns and `work(values, columns)`, in column order."""
    p, abandoned = source.shape[1], threading.Event()

    def read(start: int) -> np.ndarray:
        return source.read(start, min(start + plan.slab, p), plan.slab)

    def process(slab: np.ndarray, start: int) -> Iterator[tuple[slice, T]]:
        for offset in range(0, slab.shape[1], plan.block):
            if abandoned.is_set():
                return
            values = slab[:, offset : offset + plan.block]
            columns = slice(start + offset, start + offset + values.shape[1])
            yield columns, work(values, columns)

    if p <= plan.slab:
        yield from process(read(0), 0) if p else []
        return

    def task(start: int, ahead: Future[list[np.ndarray]] | None) -> list[tuple[slice, T]]:
        # Popping the slab frees it with the task, though the window still holds the future.
        return list(process(read(start) if ahead is None else ahead.result().pop(), start))

    readers, workers = ThreadPoolExecutor(plan.workers), ThreadPoolExecutor(plan.workers)
    window: deque[Future[list[tuple[slice, T]]]] = deque()
    try:
        for start in range(0, p, plan.slab):
            if len(window) == 2 * plan.workers:
                yield from window.popleft().result()
            ahead = None if source.in_memory else readers.submit(lambda s: [read(s)], start)
            window.append(workers.submit(task, start, ahead))
        while window:
            yield from window.popleft().result()
    finally:
        abandoned.set()
        workers.shutdown(cancel_futures=True)
        readers.shutdown(cancel_futures=True)
