"""Sharing a machine: how many threads a call may start, what they share, and forks."""

import math
import os
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from pcs_jax.errors import InputError

T = TypeVar("T")

_SMALL_MATRIX = 600
_SERIAL = ("disabled", "sequential")  # threadpoolctl's words for a library without threads
# The thread limits of PyPI's builds, and of Debian's and conda-forge's.
_OPENBLAS_CEILINGS = (64, 128)
_OWN_LIMITS = {"openblas": "OPENBLAS_NUM_THREADS", "mkl": "MKL_NUM_THREADS"}


@dataclass
class _Process:
    """The state that concurrent calls in one process share."""

    lock: threading.RLock = field(default_factory=threading.RLock)
    callers: list[int] = field(default_factory=list)  # the threads that are in a call
    outer_limit: float | None = None  # threadpoolctl's, while one of them keeps BLAS quiet


_process = _Process()
_filtering = threading.RLock()


def usable_cores() -> int:
    """The least of the process's share of the CPUs, OMP_NUM_THREADS and threadpoolctl's limit.

    joblib sets OMP_NUM_THREADS for its worker processes.
    """
    from joblib import cpu_count  # which heeds the affinity and a container's quota

    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    with _process.lock:
        pools = _process.outer_limit or _pool_limit()
    omp = int(asked) if asked.isdigit() else 0
    return max(1, int(min(cpu_count(), omp or math.inf, pools)))


def concurrent_calls() -> int:
    """How many threads of this process are screening, and so should divide the cores."""
    with _process.lock:
        return len({*_process.callers, threading.get_ident()})


def _pool_limit() -> float:
    """The limit on threads that threadpoolctl has left in the loaded libraries.

    A limit that the environment set for a single library is not meant for us, and nor is one that a
    library was built with.
    """
    limits = [math.inf]
    for pool in _controller(len(sys.modules)).lib_controllers:
        is_own = str(pool.num_threads) == os.environ.get(_OWN_LIMITS.get(pool.internal_api, ""))
        is_serial = getattr(pool, "threading_layer", None) in _SERIAL
        is_full = pool.internal_api == "openblas" and pool.num_threads in _OPENBLAS_CEILINGS
        if not (is_own or is_serial or is_full):
            limits.append(pool.num_threads or math.inf)
    return min(limits)


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """threadpoolctl's controller, cached because it is slow to make. Only an import outdates it."""
    return ThreadpoolController()


def in_order(
    tasks: Iterable[Callable[[], T]], threads: int, ahead: int
) -> Generator[T, None, None]:
    """Run tasks on threads and yield their results in order, with at most `ahead` in flight."""
    if threads == 1:
        for task in tasks:
            yield task()
        return
    pool = ThreadPoolExecutor(threads)
    window: deque[Future[T]] = deque()
    try:
        for task in tasks:
            window.append(pool.submit(task))
            if len(window) == ahead:
                yield window.popleft().result()
        while window:
            yield window.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def quiet_blas(n: int) -> Iterator[None]:
    """Register a call that shares the cores, and limit BLAS to one thread for small n x n work.

    BLAS threads gain nothing on small ones, and spin for a while after each. That limit is
    process-wide, and only the thread that set it can restore it, so one call at a time holds it.
    """
    with ExitStack() as limit:
        with _process.lock:
            if holds := n < _SMALL_MATRIX and _process.outer_limit is None:
                _process.outer_limit = _pool_limit()
                limit.enter_context(_controller(len(sys.modules)).limit(limits=1, user_api="blas"))
            _process.callers.append(threading.get_ident())
        try:
            yield
        finally:
            with _process.lock:
                _process.callers.remove(threading.get_ident())
                if holds:
                    limit.close()
                    _process.outer_limit = None


@contextmanager
def ignoring(category: type[Warning], message: str = "") -> Iterator[None]:
    """Ignore some warnings. The filters are process-wide, so threads take turns to change them."""
    with _filtering, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


_started_in: dict[str, int] = {}  # the process in which each library first ran


def started(library: str) -> None:
    _started_in.setdefault(library, os.getpid())


def check_can_run(library: str) -> None:
    started(library)
    if _started_in[library] != os.getpid():
        raise InputError(
            f"This process was forked after {library} had started its threads, so {library} would "
            "hang in it. Start workers with multiprocessing.get_context('spawn') instead."
        )
