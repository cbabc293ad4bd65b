"""Trying each value of PCS_KERNELS in a process of its own, which may crash without harm."""

import json
import os
import signal
import subprocess
import sys
import warnings
from typing import Any

from pcs_jax.core.engine.hardware import Hardware, find_hardware
from pcs_jax.core.native.library import CUDA, JAX, TENSOR_CORES, TILE, VARIABLE, WIDTH
from pcs_jax.core.records import Tiling
from pcs_jax.errors import PCSWarning
from pcs_jax.throughput.calls import sharded, time_screen, time_stream
from pcs_jax.throughput.kernels import DeviceKernels, time_in_turn
from pcs_jax.throughput.studies import Case, PlantedStudy

_CHILD = (sys.executable, "-m", "pcs_jax.throughput.tuning")
_PATIENCE = 600  # seconds, after which a setting is taken to hang
_STEP = 4  # between the tile widths that are tried
_CALL_REPEATS, _KERNEL_REPEATS = 3, 7


def kernel_settings(hardware: Hardware) -> list[str]:
    """The values of PCS_KERNELS that are worth trying. The native kernels have nothing to tune."""
    if hardware.native:
        return []
    usual = Tiling.default(hardware.platform).tile
    # On a GPU, leaving "jax" out keeps the native reader of VCF.
    kernels = [JAX] if hardware.platform == "cpu" else []
    fused = [CUDA, f"{CUDA},{WIDTH}32", f"{CUDA},{WIDTH}128"] if hardware.platform == "gpu" else []
    return fused + [
        ",".join([*kernels, f"{TILE}{tile}", *precision])
        for precision in ([], [TENSOR_CORES])
        for tile in (usual // _STEP, usual, usual * _STEP)
    ]


def try_setting(setting: str, case: Case, device: str | None, seed: int) -> dict[str, Any]:
    """The figures of a case under one setting; or else, under "failure", why there are none."""
    command = [*_CHILD, json.dumps([case, device, seed])]
    environment = os.environ | {VARIABLE: setting}
    try:
        child = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=_PATIENCE
        )
    except subprocess.TimeoutExpired:
        return _failed(setting, f"it had not ended after {_PATIENCE} seconds")
    if child.returncode < 0:
        return _failed(setting, f"it crashed with {signal.Signals(-child.returncode).name}")
    if child.returncode:
        last_words = child.stderr.strip().rpartition("\n")[2]
        return _failed(setting, last_words or f"it exited with {child.returncode}")
    return {"setting": setting, **json.loads(child.stdout.splitlines()[-1]), "failure": None}


def _failed(setting: str, cause: str) -> dict[str, Any]:
    figures = dict.fromkeys(["seconds", "kernel_seconds", "kernel_spread", "error"])
    return {"setting": setting, **figures, "failure": cause}


def first_line(error: Exception) -> str:
    """An error in a line. A compiler's can run to pages."""
    return str(error).partition("\n")[0] or type(error).__name__


def _figures(case: Case, device: str | None, seed: int) -> dict[str, float]:
    """The time of a whole call with X on the devices, and of the kernels on the first device."""
    devices, study = find_hardware(device).devices, PlantedStudy.of(case, seed)
    if case.rounds > 1:
        calls = time_stream(case, device, seed, _CALL_REPEATS)
    else:
        calls = time_screen(case, study, sharded(study.x, devices), device, _CALL_REPEATS)
    [kernels] = time_in_turn([DeviceKernels(case, study, devices[0])], _KERNEL_REPEATS)
    return {
        "seconds": calls.timing.median,
        "kernel_seconds": kernels.median,
        "kernel_spread": kernels.spread,
        "error": max(calls.timing.error, kernels.error),
    }


def main() -> None:
    """The child's side of `try_setting`."""
    case, device, seed = json.loads(sys.argv[1])
    # XLA's time must not pass for that of the CUDA kernels.
    warnings.filterwarnings("error", "The CUDA kernels", PCSWarning)
    try:
        print(json.dumps(_figures(Case(*case), device, seed)))
    except Exception as error:  # a compiler may raise anything
        sys.exit(first_line(error))


if __name__ == "__main__":
    main()
