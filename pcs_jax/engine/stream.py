"""Reading ahead, staging and calling kernels from several threads, with results in order."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from pcs_jax.data.source import Source
from pcs_jax.engine.plan import Plan, staged_dtype

T = TypeVar("T")

_ALIGNMENT = 64  # JAX's CPU client shares a buffer aligned like this, and copies any other


def _aligned_zeros(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    size = shape[0] * shape[1] * dtype.itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _copy(values: np.ndarray, out: np.ndarray) -> None:
    """Column-major values are turned in strips that stay in cache, which beats XLA at it."""
    n, width = values.shape
    if values.dtype.kind in "iu" and values.itemsize == 8:
        values = (values - values.min(0)).astype(np.uint64)  # float64 could lose them to an offset
    strip = max(32, 50_000 // n) if abs(values.strides[0]) < abs(values.strides[1]) else width
    for start in range(0, width, strip):
        out[:, start : start + strip] = values[:, start : start + strip]


def stream(
    source: Source,
    plan: Plan,
    devices: tuple[Any, ...],
    work: Callable[[np.ndarray, slice, Any], T],
) -> Iterator[tuple[slice, T]]:
    """Yield each block's columns and `work(buffer, columns, device)`, in column order.

    Every buffer has the same shape, and is zero from the block's end to the end of that tile.
    It is filled again as soon as `work` returns, so `work` must wait for its kernel.
    """
    n, p = source.shape
    own, abandoned = threading.local(), threading.Event()

    def process(slab: np.ndarray, start: int) -> list[tuple[slice, T]]:
        if not hasattr(own, "buffer"):
            own.buffer = _aligned_zeros((n, plan.block), staged_dtype(source))
        results = []
        device = devices[start // plan.slab % len(devices)]
        for offset in range(0, slab.shape[1], plan.block):
            if abandoned.is_set():
                break
            width = min(plan.block, slab.shape[1] - offset)
            _copy(slab[:, offset : offset + width], own.buffer[:, :width])
            own.buffer[:, width : width + -width % plan.tile] = 0
            columns = slice(start + offset, start + offset + width)
            with jax.enable_x64(True), jax.default_device(device):  # both are per thread
                results.append((columns, work(own.buffer, columns, device)))
        return results

    def read(start: int) -> np.ndarray:
        return source.read(start, min(start + plan.slab, p), plan.slab)

    if p <= plan.slab:
        yield from process(read(0), 0) if p else []
        return

    def task(start: int, ahead: Future[list[np.ndarray]] | None) -> list[tuple[slice, T]]:
        return process(read(start) if ahead is None else ahead.result().pop(), start)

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
