"""Each option's own path through the kernels, against float64 on a small study."""

from typing import Any

import numpy as np

from pcs_jax.data.source import Source
from pcs_jax.engine.core import Engine
from pcs_jax.engine.hardware import Hardware
from pcs_jax.errors import PCSWarning
from pcs_jax.screening.screen import screen
from pcs_jax.threads import ignoring
from pcs_jax.throughput.check import largest_error, standardised
from pcs_jax.throughput.studies import planted_study, resident_study

_N, _P, _Q = 100, 6000, 40  # enough work for a screen to choose float32
_MISSING, _COVARIATES, _DELTA, _PERMUTATIONS = 0.02, 3, 3, 20


def option_errors(hardware: Hardware, device: str | None, seed: int) -> dict[str, float | None]:
    """The largest error in rho for each, or None where there is nothing to run it on."""
    rng = np.random.default_rng(seed)
    x, y, planted = planted_study(_N, _P, _Q, seed=seed)

    def error(given: Any, covariates: np.ndarray | None = None, delta: int = 1) -> float:
        with ignoring(PCSWarning):
            result = screen(given, y, delta, covariates=covariates, seed=seed, device=device)
        return largest_error(result, np.asarray(given), y, planted, covariates)

    sharded = None
    if len(hardware.devices) > 1:
        sharded = error(resident_study(_N, _P, _Q, "float32", seed, hardware)[0])
    return {
        "missing_values": error(np.where(rng.random(x.shape) < _MISSING, np.float32("nan"), x)),
        "covariates": error(x, covariates=rng.standard_normal((_N, _COVARIATES))),
        "delta": error(x, delta=_DELTA),
        "permutations": _error_in_peaks(x, y, hardware, rng),
        "int8": error(rng.integers(3, size=x.shape, dtype=np.int8)),
        "several_devices": sharded,
    }


def _error_in_peaks(
    x: np.ndarray, y: np.ndarray, hardware: Hardware, rng: np.random.Generator
) -> float:
    """The largest score under each permutation, which is all that a screen takes from one."""
    targets = np.stack([rng.permutation(standardised(y)).T for _ in range(_PERMUTATIONS)])
    engine = Engine(
        source=Source(x), hardware=hardware, covariates=None, dtype=np.float32, fill=True
    )
    peaks = engine.on_devices().score(None, targets, delta=1).peaks
    return float(np.abs(peaks - np.abs(targets @ standardised(x)).max((1, 2))).max())
