"""Timed runs of one program, and how far their answers strayed."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax

T = TypeVar("T")


class Timing(NamedTuple):
    seconds: list[float]  # the time of each run
    error: float  # the largest error in rho, in any run

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    @property
    def spread(self) -> float:
        """The range of the times, as a fraction of their median."""
        return (max(self.seconds) - min(self.seconds)) / self.median


def timed(call: Callable[[], T]) -> tuple[float, T]:
    """The seconds until a call's result is ready on its device, and that result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result
