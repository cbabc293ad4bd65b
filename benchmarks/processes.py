"""Work in other processes: spread over the cores, or alone to be timed and measured."""

import multiprocessing
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Sequence
from multiprocessing.queues import Queue
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

import pcs_jax as pcs
from benchmarks.common import ROOT, timed

# The high-water mark counts mapped pages. Unlike getrusage, it does not inherit the parent's.
_REPORT = """
import atexit, re
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
"""
COMMAND = "from pcs_jax.cli import main; main()"


T = TypeVar("T")
R = TypeVar("R")


class Finished(NamedTuple):
    seconds: float
    peak_mb: float  # resident
    lines: list[str]  # that it printed


def run(code: str, *arguments: object) -> Finished:
    """Linux only."""
    command = [sys.executable, "-W", "ignore", "-c", _REPORT + code, *map(str, arguments)]
    seconds, output = timed(lambda: subprocess.check_output(command, cwd=ROOT, text=True))
    *lines, peak = output.splitlines()
    return Finished(seconds, int(peak) * 1024 / 1e6, lines)


def on_each_core(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`function` of every item, in workers that each have one core to themselves. Linux only."""
    context, cores = multiprocessing.get_context("spawn"), os.sched_getaffinity(0)
    free = context.Queue()
    for core in cores:
        free.put(core)
    with context.Pool(len(cores), _start_worker, [free]) as pool:
        return pool.map(function, items, chunksize=1)


def _start_worker(free: Queue) -> None:
    os.sched_setaffinity(0, [free.get()])
    warnings.simplefilter("ignore")
    pcs.screen(np.eye(4), np.arange(4.0))  # so that no item is timed with the imports
    threadpool_limits(1)
