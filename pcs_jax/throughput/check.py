"""A screen's scores against plain NumPy in float64, which shares no code with the kernels."""

import math

import numpy as np

from pcs_jax.screening.result import ScreenResult

TOLERANCE = 1e-4
_CHECKED = 2000  # variables, besides the planted and the selected ones
_VALUES_AT_A_TIME = 1 << 22


def largest_error(result: ScreenResult, x: np.ndarray, y: np.ndarray, planted: np.ndarray) -> float:
    p = x.shape[1]
    sample = np.random.default_rng(result.options["seed"]).integers(p, size=_CHECKED)
    columns = np.unique([*planted, *result.selected[:_CHECKED], *sample, p - 1])
    expected = _rho(x, y, result.options["delta"], columns)
    return float(np.abs(result.rho[columns] - expected).max())


def _rho(x: np.ndarray, y: np.ndarray, delta: int, columns: np.ndarray) -> np.ndarray:
    parts = np.array_split(x, math.ceil(x.size / _VALUES_AT_A_TIME), axis=1)
    gram = sum(z @ z.T for z in map(_standardised, parts))
    inverse = np.linalg.pinv(gram, rtol=1e-11, hermitian=True)
    h = _unit(inverse @ _standardised(x[:, columns])).T @ _standardised(y)
    return np.sort(np.abs(h), axis=1)[:, -delta]


def _standardised(columns: np.ndarray) -> np.ndarray:
    return _unit(columns - columns.mean(0, dtype=np.float64))


def _unit(columns: np.ndarray) -> np.ndarray:
    return columns / np.linalg.norm(columns, axis=0).clip(np.finfo(float).tiny)
