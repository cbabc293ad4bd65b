"""Time a screen on planted data, and check its answer."""

import os
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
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
from pcs_jax.throughput.studies import planted_study, resident_study

_TUNING_REPEATS = 3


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
    result: ScreenResult

    @property
    def variables_per_second(self) -> float:
        return len(self.result.rho) / self.later


def measure(trial: Trial) -> dict[str, Any]:
    """The figures, under the names and in the order that the JSON file has them."""
    n, p, q, hardware = trial.n, trial.p, trial.q, find_hardware(trial.device)
    x, y, planted = planted_study(n, p, q, trial.delta, trial.dtype, trial.seed)
    host = _time_screens(x, y, trial)
    host_peak, device_peak = machine.peak_host_mb(), machine.peak_device_mb(hardware)
    errors = [largest_error(host.result, x, y, planted)]
    del x
    on_devices, y = resident_study(n, p, q, trial.dtype, trial.seed, hardware)
    resident = _time_screens(on_devices, y, trial)
    errors.append(largest_error(resident.result, np.asarray(on_devices), y, planted[:0]))

    trials = [
        _try(setting, on_devices, y, trial, resident) for setting in kernel_settings(hardware)
    ]
    right = [tried for tried in trials if tried["error"] <= TOLERANCE]
    twice_x = 2 * on_devices.nbytes / 1e9
    del on_devices
    by_option = option_errors(hardware, trial.device, trial.seed)

    error, bandwidth = float(np.max(errors)), machine.memory_rate(hardware)  # np.max keeps a NaN
    plain_gigaops = (4 * n + 2 * q) * n / 1e9  # for each variable
    gflops, matmul = plain_gigaops * host.variables_per_second, machine.matmul_gflops(hardware)
    return {
        "device": str(hardware),
        "kernels": hardware.kernels,
        "pcs_jax": __version__,
        "jax": jax.__version__,
        **{name: getattr(trial, name) for name in ("n", "p", "q", "delta", "dtype")},
        "seconds": host.later,
        "variables_per_second": host.variables_per_second,
        "gflops": gflops,
        "resident_seconds": resident.later,
        "resident_variables_per_second": resident.variables_per_second,
        "resident_gflops": plain_gigaops * resident.variables_per_second,
        "transfer_gb_per_second": machine.transfer_rate(hardware),
        "matmul_gflops": matmul,
        "share_of_matmul": gflops / matmul,
        "needed_share_of_matmul": needed_operations(n, p, q) / host.later / 1e9 / matmul,
        "memory_gb_per_second": bandwidth,
        "share_of_memory_bandwidth": twice_x / resident.later / bandwidth,
        "compile_seconds": max(host.first - host.later, 0.0),
        "peak_host_mb": host_peak,
        "peak_device_mb": device_peak,
        "planted": len(planted),
        "planted_selected": int(np.isin(planted, host.result.selected).sum()),
        "max_error": error,
        "option_errors": by_option,
        "settings": trials,
        "fastest": min(right, key=lambda tried: tried["seconds"])["setting"] if right else None,
        "correct": all(each is None or each <= TOLERANCE for each in (error, *by_option.values())),
    }


def _try(setting: str, x: jax.Array, y: np.ndarray, trial: Trial, usual: Timing) -> dict[str, Any]:
    """Its error is the distance from the `usual` scores, which have been checked."""
    with trying(setting):
        timing = _time_screens(x, y, replace(trial, repeats=min(trial.repeats, _TUNING_REPEATS)))
    error = float(np.abs(timing.result.rho - usual.result.rho).max())
    return {"setting": setting, "seconds": timing.later, "error": error}


def needed_operations(n: int, p: int, q: int) -> int:
    """Both passes' arithmetic, given that G is symmetric and its factor triangular."""
    return 2 * n * (n + q) * p


def _time_screens(x: np.ndarray | jax.Array, y: np.ndarray, trial: Trial) -> Timing:
    def run() -> ScreenResult:
        result = screen(x, y, trial.delta, seed=trial.seed, device=trial.device)
        result.to_frame()
        return result

    start = time.perf_counter()
    result = run()
    first = time.perf_counter() - start
    later = statistics.median(machine.seconds(run) for _ in range(trial.repeats))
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
