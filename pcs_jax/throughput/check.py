"""A screen's scores against plain NumPy in float64, which shares no code with the kernels."""

import math

import numpy as np

from pcs_jax.screening.result import ScreenResult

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
    gram = sum(z @ z.T for z in (standardised(part, covariates) for part in parts))
    inverse = np.linalg.pinv(gram, rtol=1e-11, hermitian=True)
    h = _unit(inverse @ standardised(x[:, columns], covariates)).T @ standardised(y, covariates)
    expected = np.sort(np.abs(h), axis=1)[:, -result.options["delta"]]
    return float(np.abs(result.rho[columns] - expected).max())


def standardised(columns: np.ndarray, covariates: np.ndarray | None = None) -> np.ndarray:
    """A missing value takes its column's mean."""
    centred = np.nan_to_num(columns - np.nanmean(columns, 0, dtype=np.float64), copy=False)
    if covariates is not None:
        known = np.linalg.qr(covariates - covariates.mean(0)).Q
        centred -= known @ (known.T @ centred)
    return _unit(centred)


def _unit(columns: np.ndarray) -> np.ndarray:
    return columns / np.linalg.norm(columns, axis=0).clip(np.finfo(float).tiny)
