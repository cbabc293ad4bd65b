"""How many threads the passes get, and keeping NumPy's BLAS threads off their cores."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_SMALL_MATRIX = 600
_controller = cache(ThreadpoolController)
_limiting = threading.Lock()


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def quiet_blas(n: int) -> Iterator[None]:
    """BLAS threads gain nothing on small n x n matrices, and spin for a while after each one.

    The limit is process-wide, so of several concurrent screens only one sets and restores it.
    """
    if n >= _SMALL_MATRIX or not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()
