"""Scores from different numbers of dimensions, put on one scale."""

from functools import lru_cache

import numpy as np

from pcs_jax.stats.law import log_betainc

# In x = sqrt(-log(1 - h^2)) the map is nearly straight, so a table of it is accurate to 1e-8.
_POINTS = 2048
_LARGEST_X = 6.0  # 1 - h^2 is then at the rounding of float64
_X = np.linspace(0, _LARGEST_X, _POINTS + 1)


def equivalent(h: np.ndarray, m: int, common_m: int, alpha_fraction: float = 1) -> np.ndarray:
    """The values that are as unlikely in `common_m` dimensions as `h` is in `m`, the fewer.

    For a test that may spend only a fraction of the error rate, its P0 is divided by that first.
    """
    if m == common_m and alpha_fraction == 1:
        return h
    squares = np.minimum(np.square(h, dtype=np.float64), -np.expm1(-(_LARGEST_X**2)))
    place = np.sqrt(-np.log1p(-squares)) * (_POINTS / _LARGEST_X)
    below = np.minimum(place.astype(np.intp), _POINTS - 1)
    table = _table(m, common_m, alpha_fraction)
    x = table[below] + (place - below) * np.diff(table)[below]
    return np.copysign(np.sqrt(-np.expm1(-x * x)), h).astype(h.dtype, copy=False)


@lru_cache(maxsize=1024)
def _table(m: int, common_m: int, alpha_fraction: float) -> np.ndarray:
    """For each of `_X`, the x with the same P0."""
    from scipy.interpolate import CubicSpline

    if m < 2:
        return np.zeros_like(_X)
    # Up to a few standard deviations, log P0 bends on the scale of 1 / sqrt(m).
    fine = np.union1d(_X[1:], _X[: _POINTS // 2] / np.sqrt(common_m) * np.pi)
    return CubicSpline(_surprise(fine, common_m), fine)(
        (_surprise(_X, m) + np.log(alpha_fraction)).clip(0)
    )


def _surprise(x: np.ndarray, m: int) -> np.ndarray:
    """-log P0."""
    return -log_betainc((m - 1) / 2, 0.5, -x * x)
