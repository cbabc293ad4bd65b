"""A screen's scores against plain NumPy in float64, which shares no code with the kernels."""

import math
from functools import reduce
from typing import Any

import jax
import numpy as np

from pcs_jax.api import screen
from pcs_jax.engine.core import Engine
from pcs_jax.engine.hardware import Hardware
from pcs_jax.errors import InputError, PCSWarning
from pcs_jax.io.source import Source
from pcs_jax.records import Conversion
from pcs_jax.selection.result import ScreenResult
from pcs_jax.threads import ignoring
from pcs_jax.throughput.studies import planted_study, resident_study

TOLERANCE = 1e-4
_CHECKED = 2000  # variables, besides the planted and the selected ones
_VALUES_AT_A_TIME = 1 << 22


def largest_error(
    result: ScreenResult,
    x: np.ndarray,
    y: np.ndarray,
    planted: np.ndarray,
    covariates: np.ndarray | None = None,
) -> float:
    p = x.shape[1]
    sample = np.random.default_rng(result.options["seed"]).integers(p, size=_CHECKED)
    columns = np.unique([*planted, *result.selected[:_CHECKED], *sample, p - 1])
    parts = np.array_split(x, math.ceil(x.size / _VALUES_AT_A_TIME), axis=1)
    gram = reduce(np.add, (z @ z.T for z in (standardised(part, covariates) for part in parts)))
    z, v = standardised(x[:, columns], covariates), standardised(y, covariates)
    expected = expected_rho(gram, z, v, result.options["delta"])
    return float(np.abs(result.rho[columns] - expected).max())


def expected_rho(gram: np.ndarray, z: np.ndarray, v: np.ndarray, delta: int) -> np.ndarray:
    directions = _unit(np.linalg.pinv(gram, rtol=1e-11, hermitian=True) @ z).T
    parts = np.array_split(directions, math.ceil(len(directions) * v.shape[1] / _VALUES_AT_A_TIME))
    return np.concatenate([np.sort(np.abs(part @ v), axis=1)[:, -delta] for part in parts])


def standardised(columns: np.ndarray, covariates: np.ndarray | None = None) -> np.ndarray:
    """A missing value takes its column's mean."""
    centred = np.nan_to_num(columns - np.nanmean(columns, 0, dtype=np.float64), copy=False)
    if covariates is not None:
        known = np.linalg.qr(covariates - covariates.mean(0)).Q
        centred -= known @ (known.T @ centred)
    return _unit(centred)


def _unit(columns: np.ndarray) -> np.ndarray:
    return columns / np.linalg.norm(columns, axis=0).clip(np.finfo(float).tiny)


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
    if len(hardware.devices) > 1 and jax.process_count() == 1:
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
    engine = Engine.of(Source(x), hardware, Conversion(np.float32), None, InputError)
    peaks = engine.score(None, targets, delta=1).peaks
    return float(np.abs(peaks - np.abs(targets @ standardised(x)).max((1, 2))).max())
