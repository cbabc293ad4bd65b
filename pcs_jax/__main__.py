"""`pcs` as a whole process, which is short enough for the runtime's housekeeping to show.

These settings are process-wide, so they are made here, and never for a program that imports us.
"""

import ctypes
import gc
import os
import sys
from contextlib import suppress

_ALLOCATIONS_BETWEEN_COLLECTIONS = 1_000_000  # importing makes no garbage
_BLAS_SPIN = "20"  # log2 of the cycles that OpenBLAS's idle threads spin: 0.1 s if it is not set
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_LARGEST_REUSED = 32 << 20  # bytes


def run() -> None:
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _BLAS_SPIN)  # before NumPy is imported
    _reuse_freed_memory()
    from pcs_jax.cli import main

    try:
        main()
    except SystemExit as end:
        if "jax" in sys.modules or not isinstance(end.code, int):
            raise
        with suppress(OSError):  # a command has reported that already
            sys.stderr.flush()
            sys.stdout.flush()
        os._exit(end.code)  # the system frees everything faster than Python


def _reuse_freed_memory() -> None:
    """glibc gives each freed block back to the system, and faults the next one in page by page,
    until it has seen large enough ones. This starts it at the limits that it would reach."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
        mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)


if __name__ == "__main__":
    run()
