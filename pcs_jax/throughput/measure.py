"""Time a screen on planted data, and check its answer."""

import os
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from pcs_jax._version import __version__
from pcs_jax.api import screen
from pcs_jax.engine.hardware import Hardware, find_hardware
from pcs_jax.errors import check_choice, check_delta, check_integer, check_sample_count
from pcs_jax.native.library import JAX, TENSOR_CORES, TILE, VARIABLE
from pcs_jax.records import Tiling
from pcs_jax.selection.result import ScreenResult
from pcs_jax.settings import Settings
from pcs_jax.throughput import machine
from pcs_jax.throughput.check import TOLERANCE, largest_error, option_errors
from pcs_jax.throughput.stream import Stream
from pcs_jax.throughput.studies import planted_study, resident_study

_TUNING_REPEATS = 3
_MOST_HELD = 4 << 30  # bytes of X; a larger one is streamed


@dataclass(frozen=True)
class Trial:
    """`pcs bench --help` describes these."""

    n: int
    p: int
    q: int
    delta: int
    dtype: str
    repeats: int
    seed: int
    device: str | None

    def __post_init__(self) -> None:
        Settings(delta=self.delta, seed=self.seed, device=self.device)  # which checks them
        for name in "n", "p", "q", "repeats":
            check_integer(name, getattr(self, name), 1)
        check_sample_count(self.n)
        check_delta(self.delta, self.q)
        check_choice("dtype", self.dtype, ("float32", "float64", "int8"))


class Timing(NamedTuple):
    first: float  # seconds
    later: float  # their median
    result: Any  # which has `rho`


class Runs(NamedTuple):
    variables: int
    host: Timing | None  # with X there
    resident: Timing  # with X on the devices
    error: float
    planted: int
    planted_selected: int
    peaks: tuple[float | None, float | None]  # megabytes, on the host and on a device
    settings: list[dict[str, Any]]


def measure(trial: Trial) -> dict[str, Any]:
    """The figures, under the names and in the order that the JSON file has them."""
    n, p, q, hardware = trial.n, trial.p, trial.q, find_hardware(trial.device)
    hosts, size = jax.process_count(), n * p * np.dtype(trial.dtype).itemsize
    is_streamed = size > _MOST_HELD or hosts > 1
    runs = _streamed(trial, hardware) if is_streamed else _held(trial, hardware)
    main, resident = runs.host or runs.resident, runs.resident
    right = [
        tried for tried in runs.settings if not tried["failure"] and tried["error"] <= TOLERANCE
    ]
    by_option = option_errors(hardware, trial.device, trial.seed)

    bandwidth, matmul = (
        hosts * machine.memory_rate(hardware),
        hosts * machine.matmul_gflops(hardware),
    )
    plain_gigaops = (4 * n + 2 * q) * n / 1e9  # for each variable
    rate, resident_rate = runs.variables / main.later, runs.variables / resident.later
    return {
        "device": str(hardware),
        "kernels": hardware.kernels,
        "pcs_jax": __version__,
        "jax": jax.__version__,
        **{name: getattr(trial, name) for name in ("n", "p", "q", "delta", "dtype")},
        "streamed": is_streamed,
        "seconds": main.later,
        "variables_per_second": rate,
        "gflops": plain_gigaops * rate,
        "resident_seconds": resident.later,
        "resident_variables_per_second": resident_rate,
        "resident_gflops": plain_gigaops * resident_rate,
        "transfer_gb_per_second": machine.transfer_rate(hardware),
        "matmul_gflops": matmul,
        "share_of_matmul": plain_gigaops * rate / matmul,
        "needed_share_of_matmul": needed_operations(n, p, q) / main.later / 1e9 / matmul,
        "memory_gb_per_second": bandwidth,
        "share_of_memory_bandwidth": 2 * size / 1e9 / resident.later / bandwidth,
        "compile_seconds": max(main.first - main.later, 0.0),
        "peak_host_mb": runs.peaks[0],
        "peak_device_mb": runs.peaks[1],
        "planted": runs.planted,
        "planted_selected": runs.planted_selected,
        "max_error": runs.error,
        "option_errors": by_option,
        "settings": runs.settings,
        "fastest": min(right, key=lambda tried: tried["seconds"])["setting"] if right else None,
        "correct": all(
            error is None or error <= TOLERANCE for error in (runs.error, *by_option.values())
        ),
    }


def _held(trial: Trial, hardware: Hardware) -> Runs:
    """`screen`, of an X on the host and then of one on the devices."""

    def screen_of(x: np.ndarray | jax.Array, y: np.ndarray) -> Callable[[], ScreenResult]:
        def run() -> ScreenResult:
            result = screen(x, y, trial.delta, seed=trial.seed, device=trial.device)
            result.to_frame()
            return result

        return run

    n, p, q = trial.n, trial.p, trial.q
    x, y, planted = planted_study(n, p, q, trial.delta, trial.dtype, trial.seed)
    host = _timed(screen_of(x, y), trial.repeats)
    peaks = machine.peak_host_mb(), machine.peak_device_mb(hardware)
    errors = [largest_error(host.result, x, y, planted)]
    del x
    on_devices, y = resident_study(n, p, q, trial.dtype, trial.seed, hardware)
    resident = _timed(screen_of(on_devices, y), trial.repeats)
    errors.append(largest_error(resident.result, np.asarray(on_devices), y, planted[:0]))
    settings = _tried(partial(screen_of, on_devices, y), resident, trial, hardware)
    selected = int(np.isin(planted, host.result.selected).sum())
    error = float(np.max(errors))  # which keeps a NaN
    return Runs(p, host, resident, error, len(planted), selected, peaks, settings)


def _streamed(trial: Trial, hardware: Hardware) -> Runs:
    stream = Stream.of(
        trial.n, trial.p, trial.q, trial.delta, trial.dtype, trial.seed, trial.device
    )
    timing = _timed(stream.screen(), trial.repeats)
    peaks = machine.peak_host_mb(), machine.peak_device_mb(hardware)
    error, selected = stream.largest_error(timing.result), stream.planted_selected(timing.result)
    settings = _tried(stream.screen, timing, trial, hardware)
    return Runs(
        stream.variables, None, timing, error, len(stream.planted), selected, peaks, settings
    )


def _tried(
    prepare: Callable[[], Callable[[], Any]], usual: Timing, trial: Trial, hardware: Hardware
) -> list[dict[str, Any]]:
    """Each setting. Its error is the distance from the `usual` scores, which have been checked."""

    def outcome(setting: str) -> dict[str, Any]:
        try:
            with trying(setting):
                timing = _timed(prepare(), min(trial.repeats, _TUNING_REPEATS))
        except Exception as error:  # a compiler may raise anything
            cause = str(error).partition("\n")[0] or type(error).__name__
            return {"seconds": None, "error": None, "failure": cause}
        distance = float(np.abs(timing.result.rho - usual.result.rho).max())
        return {"seconds": timing.later, "error": distance, "failure": None}

    return [{"setting": setting, **outcome(setting)} for setting in kernel_settings(hardware)]


def needed_operations(n: int, p: int, q: int) -> int:
    """Both passes' arithmetic, given that G is symmetric and its factor triangular."""
    return 2 * n * (n + q) * p


def _timed(run: Callable[[], Any], repeats: int) -> Timing:
    start = time.perf_counter()
    result = run()
    first = time.perf_counter() - start
    later = statistics.median(machine.seconds(run) for _ in range(repeats))
    return Timing(first, later, result)


_STEP = 4  # between the tile widths that are tried


def kernel_settings(hardware: Hardware) -> list[str]:
    """Values of PCS_KERNELS. The native kernels have nothing to tune."""
    if hardware.native:
        return []
    usual = Tiling.default(hardware.platform).tile
    # On a GPU, leaving "jax" out keeps the native reader of VCF.
    kernels = [JAX] if hardware.platform == "cpu" else []
    return [
        ",".join([*kernels, f"{TILE}{tile}", *precision])
        for precision in ([], [TENSOR_CORES])
        for tile in (usual // _STEP, usual, usual * _STEP)
    ]


@contextmanager
def trying(setting: str) -> Iterator[None]:
    """As the user would set it, so this is for a process that does nothing else."""
    before = os.environ.get(VARIABLE)
    os.environ[VARIABLE] = setting
    try:
        yield
    finally:
        if before is None:
            del os.environ[VARIABLE]
        else:
            os.environ[VARIABLE] = before
