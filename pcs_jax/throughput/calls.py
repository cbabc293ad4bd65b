"""Whole screens, from the call to the table, with every timed run checked."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pcs_jax.api import screen
from pcs_jax.throughput.stream import Stream
from pcs_jax.throughput.studies import (
    TOLERANCE,
    Case,
    PlantedStudy,
    distance,
    significant_score,
)
from pcs_jax.throughput.timing import Timing, timed


class TimedAnswer(NamedTuple):
    rho: np.ndarray
    is_selected: np.ndarray  # for each planted variable


class TimedCalls(NamedTuple):
    """The runs of one call, which follow a first that compiles."""

    first_seconds: float
    timing: Timing
    selected: int  # planted variables that every run selected
    missed: int  # planted variables that float64 selects, and that some run did not


def time_screen(
    case: Case, study: PlantedStudy, x: np.ndarray | jax.Array, device: str | None, repeats: int
) -> TimedCalls:
    """Time `screen` on the study's X, which `x` holds on the host or on the devices."""

    def run() -> TimedAnswer:
        result = screen(x, study.y, case.delta, device=device)
        result.to_frame()
        return TimedAnswer(result.rho[: study.x.shape[1]], np.isin(study.planted, result.selected))

    return _time(case, run, repeats, study.error, lambda: study.rho(study.planted))


def time_stream(case: Case, device: str | None, seed: int, repeats: int) -> TimedCalls:
    """Time the stages on an X that all the devices of all the hosts make a block at a time."""
    stream = Stream.of(case, seed, device)
    screen_stream, level, planted = stream.screen(), significant_score(case), len(stream.planted)
    columns = []  # that each run kept

    def run() -> TimedAnswer:
        kept = screen_stream()
        columns.append(kept.columns)
        return TimedAnswer(kept.rho, kept.rho[0, :planted] >= level)

    def error_of(rho: np.ndarray) -> float:
        return distance(rho, stream.rho(columns[0]))

    return _time(case, run, repeats, error_of, lambda: stream.rho(columns[0])[0, :planted])


def _time(
    case: Case,
    run: Callable[[], TimedAnswer],
    repeats: int,
    error_of: Callable[[np.ndarray], float],
    planted_rho: Callable[[], np.ndarray],
) -> TimedCalls:
    """The first run's scores go to `error_of`, and each later run's are compared with them."""
    first_seconds, (first_rho, is_selected) = timed(run)
    seconds, strayed = [], 0.0
    for _ in range(repeats):
        taken, answer = timed(run)
        seconds.append(taken)
        strayed = max(strayed, distance(answer.rho, first_rho))
        is_selected &= answer.is_selected
    is_missed = ~is_selected & (planted_rho() > significant_score(case) + TOLERANCE)
    timing = Timing(seconds, min(error_of(first_rho) + strayed, 1))
    return TimedCalls(first_seconds, timing, int(is_selected.sum()), int(is_missed.sum()))


def sharded(x: np.ndarray, devices: tuple[jax.Device, ...]) -> jax.Array:
    """X with its variables split between the devices. Constant columns level the shares."""
    if padding := -x.shape[1] % len(devices):
        x = np.pad(x, ((0, 0), (0, padding)))
    mesh = Mesh(np.array(devices), ("variables",))
    with jax.enable_x64(x.dtype == np.float64):
        placed = jax.device_put(x, NamedSharding(mesh, PartitionSpec(None, "variables")))
    return placed.block_until_ready()
