"""Sharing a machine: how many threads a call may start, what they share, and forks."""

import math
import os
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from pcs_jax.errors import InputError

T = TypeVar("T")

_SMALL_MATRIX = 600
_CGROUPS = Path("/sys/fs/cgroup")
_SERIAL = ("disabled", "sequential")  # as threadpoolctl names a library without threads
_OPENBLAS_CEILINGS = (64, 128)  # of PyPI's builds, and of Debian's and conda-forge's
_OWN_LIMITS = {"openblas": "OPENBLAS_NUM_THREADS", "mkl": "MKL_NUM_THREADS"}


@dataclass
class _Process:
    """What concurrent calls have in common."""

    lock: threading.RLock = field(default_factory=threading.RLock)
    callers: list[int] = field(default_factory=list)  # the threads that are in a call
    outer_limit: float | None = None  # threadpoolctl's, while one of them keeps BLAS quiet


_process = _Process()
_filtering = threading.RLock()


def usable_cores() -> int:
    """The least of the CPU affinity, a cgroup's quota, OMP_NUM_THREADS and threadpoolctl's limit.

    joblib sets the third for its processes.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    with _process.lock:
        pools = _process.outer_limit or _pool_limit()
    omp = int(asked) if asked.isdigit() else 0
    return max(1, int(min(cores or 1, cgroup_quota(_CGROUPS), omp or math.inf, pools)))


def concurrent_calls() -> int:
    """How many threads of this process are screening, and so should divide those cores."""
    with _process.lock:
        return len({*_process.callers, threading.get_ident()})


@cache
def cgroup_quota(root: Path, membership: Path = Path("/proc/self/cgroup")) -> float:
    """In cores, rounded up: the least along the way from this process's cgroup to the root."""
    quotas = [math.inf]
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            group = Path(path.lstrip("/"))
            # A mount need not name its controllers in the order that the kernel lists them.
            for mount in {controllers, "cpu", "cpu,cpuacct"} if controllers else {""}:
                quotas += [_quota(root / mount / folder) for folder in (group, *group.parents)]
    return min(quotas)


def _quota(folder: Path) -> float:
    for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:  # versions 2 and 1
        with suppress(OSError, ValueError):  # as for "max"
            quota, period = map(
                int, " ".join((folder / name).read_text() for name in names).split()
            )
            if quota > 0:
                return math.ceil(quota / period)
    return math.inf


def _pool_limit() -> float:
    """threadpoolctl leaves its limit in the libraries. One that the environment set for a single
    library is not meant for us, and nor is one that a library was built with."""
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
    """It is slow to make, and only a new import can bring a new library."""
    return ThreadpoolController()


def in_order(
    tasks: Iterable[Callable[[], T]], threads: int, ahead: int
) -> Generator[T, None, None]:
    """Each task's result, with at most `ahead` tasks drawn and not yet yielded."""
    if threads == 1:
        yield from (task() for task in tasks)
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
    """A call that takes its part of the cores, and works on n x n matrices.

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
    """Python's filters are process-wide, so threads take turns to change and restore them."""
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
