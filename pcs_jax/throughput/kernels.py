"""The two passes alone, on an X that one device holds. The host takes no part in them."""

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax import stages
from pcs_jax.core.engine.hardware import has_float64
from pcs_jax.throughput.studies import TOLERANCE, Case, PlantedStudy, distance
from pcs_jax.throughput.timing import Timing, timed

_SHORTEST_RUN = 0.02  # seconds. Calls are queued to fill it, so that Python's share is hidden.
_MOST_QUEUED = 100
_FEWEST_TO_COMPARE = 5  # runs on each of several devices
# Float32's error in rho for each unit of the condition number, with room to spare.
_ERROR_PER_CONDITION = 1e-7
# The intervals of a sustained load, in seconds and in number.
_LONGEST_INTERVAL, _FEWEST_INTERVALS = 10, 5


class Results(NamedTuple):
    """What the two passes give."""

    gram: Array
    rho: Array


@jax.jit(static_argnames="delta")
def both_passes(
    design: stages.Design, whitener: stages.Whitener, x: Array, y: Array, first: Results, delta: int
) -> tuple[Results, Array]:
    """Their results, and the largest difference from the `first` ones.

    The whitener is given, since inverting G is not the kernels' work. G is compared on the scale
    of its diagonal.
    """
    found = Results(stages.gram(design, x)._total, stages.score(whitener, x, y, delta))
    in_gram = jnp.abs(found.gram - first.gram) / found.gram.diagonal().mean()
    differences = jnp.concatenate([in_gram.ravel(), jnp.abs(found.rho - first.rho)])
    return found, jnp.nan_to_num(differences, nan=1).max()


class DeviceKernels:
    """A study on one device. Its first scores are checked in float64, and every later run's are
    compared with those, for every variable."""

    def __init__(self, case: Case, study: PlantedStudy, device: jax.Device) -> None:
        self.device, self._rounds = device, case.rounds
        self._width = partial(jax.enable_x64, case.dtype == "float64" and has_float64(device))
        with jax.default_device(device):
            design = stages.design(case.n)  # in float32 whatever X is, as `screen` works
        with self._width():
            design, x, y = jax.device_put((design, study.x, study.y), device)
            gram = stages.gram(design, x)
            whitener = stages.whiten(design, gram)
            program = partial(both_passes, design, whitener, x, y, delta=case.delta)
            no_scores = jax.device_put(np.zeros(x.shape[1], gram._total.dtype), device)
            first, _ = program(Results(gram._total, no_scores))
        self._call = partial(program, first)
        self._first_error = study.error(np.asarray(first.rho))
        self._queued = 1
        self._queued = min(math.ceil(_SHORTEST_RUN / self.run()[0]), _MOST_QUEUED)

    def run(self) -> tuple[float, float]:
        """The seconds that both passes take over all the case's variables, and their error."""
        calls = self._rounds * self._queued
        with self._width():
            seconds, differences = timed(lambda: [self._call()[1] for _ in range(calls)])
        strayed = distance(np.array(jax.device_get(differences)), np.zeros(calls))
        return seconds / self._queued, min(self._first_error + strayed, 1)


def tolerance(study: PlantedStudy) -> float:
    """The largest error that the kernels may make. Unlike `screen`, they stay in float32 when G is
    ill conditioned, as it is where p is close to n."""
    values = np.linalg.eigvalsh(study.gram)
    condition = values[-1] / values[values > 1e-11 * values[-1]][0]
    return max(TOLERANCE, _ERROR_PER_CONDITION * float(condition))


def time_in_turn(kernels: list[DeviceKernels], repeats: int) -> list[Timing]:
    """Each device's timing. They take turns, so that a busy spell on the host slows all alike."""
    if len(kernels) > 1:
        repeats = max(repeats, _FEWEST_TO_COMPARE)
    turns = [[each.run() for each in kernels] for _ in range(repeats)]
    return [_timing(runs) for runs in zip(*turns, strict=True)]


def sustain(kernels: list[DeviceKernels], seconds: float) -> Iterator[tuple[float, list[Timing]]]:
    """Keep all the devices busy at once. After each interval, yield the time that has passed and
    each device's timing within the interval."""

    def run_until(end: float, device: DeviceKernels) -> Timing:
        runs = [device.run()]
        while time.monotonic() < end:
            runs.append(device.run())
        return _timing(runs)

    intervals = max(_FEWEST_INTERVALS, math.ceil(seconds / _LONGEST_INTERVAL))
    start = time.monotonic()
    with ThreadPoolExecutor(len(kernels)) as pool:
        for end in start + seconds * np.arange(1, intervals + 1) / intervals:
            timings = list(pool.map(partial(run_until, end), kernels))
            yield time.monotonic() - start, timings


def _timing(runs: Sequence[tuple[float, float]]) -> Timing:
    seconds, errors = zip(*runs, strict=True)
    return Timing(list(seconds), max(errors))
