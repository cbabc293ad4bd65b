"""Scores from different numbers of dimensions, put on one scale."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pcs_jax.stats.beta import log_betainc

# In x = sqrt(-log(1 - h^2)) the map is nearly straight, so a table of it is accurate to 1e-8.
_POINTS = 2048
_NEWTON_STEPS = 2
_LARGEST_X = 6.0  # 1 - h^2 is then at the rounding of float64
_X = np.linspace(0, _LARGEST_X, _POINTS + 1)


def equivalent(h: np.ndarray, m: int, common_m: int, alpha_fraction: float = 1) -> np.ndarray:
    """The values that are as unlikely in `common_m` dimensions as `h` is in `m`, the fewer.

    For a test that may spend only a fraction of the error rate, its P0 is divided by that first.
    """
    if m == common_m and alpha_fraction == 1:
        return h
    x = _restated_x(h.astype(np.float64), _table(m, common_m, alpha_fraction))
    return np.copysign(np.sqrt(-np.expm1(-x * x)), h).astype(h.dtype, copy=False)


def kth_largest_equivalent(
    h: np.ndarray, k: int, dimensions: Sequence[int], common_m: int, alpha_fraction: float
) -> np.ndarray:
    """Over the first two axes of (parts, leaders, variables), where each part has its own m."""
    tables = (_table(m, common_m, alpha_fraction).astype(h.dtype) for m in dimensions)
    x = np.vstack([_restated_x(own, table) for own, table in zip(h, tables, strict=True)])
    x = (x.max(0) if k == 1 else np.partition(x, -k, axis=0)[-k]).astype(np.float64)
    return np.sqrt(-np.expm1(-x * x))


def _restated_x(h: np.ndarray, table: np.ndarray) -> np.ndarray:
    squares = np.minimum(h * h, 1 - np.finfo(h.dtype).eps)
    place = np.sqrt(-np.log1p(-squares)) * (_POINTS / _LARGEST_X)
    below = np.minimum(np.floor(place), _POINTS - 1)
    at = below.astype(np.intp)
    return table.take(at) + (place - below) * np.diff(table).take(at)


@lru_cache(maxsize=1024)
def _table(m: int, common_m: int, alpha_fraction: float) -> np.ndarray:
    """For each of `_X`, the x with the same P0."""
    if m < 2:
        return np.zeros_like(_X)
    wanted, known = (_surprise(_X, m) + np.log(alpha_fraction)).clip(0), _surprise(_X, common_m)
    x, slopes = np.interp(wanted, known, _X), np.gradient(known, _X)
    for _ in range(_NEWTON_STEPS):
        x = (x + (wanted - _surprise(x, common_m)) / np.interp(x, _X, slopes)).clip(0)
    return x


def _surprise(x: np.ndarray, m: int) -> np.ndarray:
    """-log P0."""
    return -log_betainc((m - 1) / 2, 0.5, -x * x)
