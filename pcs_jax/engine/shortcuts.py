"""The second pass on X as it is stored, where there is no factor: sparse, or as 2-bit calls.

Each is as `Passes.score`, for targets that are orthogonal to the mean and the covariates. It gives
None if it does not apply, or if the general pass is quicker.
"""

from collections.abc import Iterator

import numpy as np

from pcs_jax.engine.dispatch import stream
from pcs_jax.engine.hardware import Hardware
from pcs_jax.engine.plan import make_plan
from pcs_jax.io.source import Source, is_sparse
from pcs_jax.native.calls import CallMultiplier
from pcs_jax.records import Conversion, Counts, RowScores

# Nanoseconds for each stored value, and for each dense one: on its own, and for each target.
_SPARSE_COST, _DENSE_COST = (4, 0.5), (1.5, 0.02)
_MOST_PRODUCTS = 1 << 24  # that are held at once
_CANCELLATION = 1e-4  # with less of its sum of squares left, a column must be centred first
_SAFE_SQUARES = 1e-200, 1e200
_MOST_ROWS = 48  # that meet packed calls; with more, decoding them costs little
_LEAST_LEFT = 0.05  # of a line's sum of squares, if float32 is to subtract the covariates' part


def of_sparse(
    source: Source, covariates: np.ndarray | None, targets: np.ndarray, delta: int | None
) -> RowScores | None:
    """In float64. It is None too if any column needs the general pass's care."""
    if not is_sparse(source.store) or source.transposed or not source.store.has_canonical_format:
        return None
    (n, p), (sets, q, _), x = source.shape, targets.shape, source.store
    density = x.nnz / x.shape[0] / x.shape[1]
    if density * np.dot(_SPARSE_COST, [1, sets * q]) > np.dot(_DENSE_COST, [1, sets * q]):
        return None
    x = x if source.columns is None else x[:, source.columns]
    x = (x if source.rows is None else x[source.rows]).T.astype(np.float64, copy=False)
    known = np.column_stack([np.full(n, n**-0.5), *([] if covariates is None else [covariates])])
    with np.errstate(all="ignore"):
        whole = type(x)((x.data * x.data, x.indices, x.indptr), x.shape) @ np.ones(n)
        loadings = x @ known
        left = whole - np.square(loadings).sum(1)
    usable = (whole != 0) | (loadings[:, 0] != 0)
    is_safe = (
        (_SAFE_SQUARES[0] < whole) & (whole < _SAFE_SQUARES[1]) & (left > _CANCELLATION * whole)
    )
    if (usable & ~is_safe).any():
        return None

    scale, rho, peaks = np.where(usable, left, np.inf) ** -0.5, np.empty(p), np.zeros(sets)
    columns, step = (
        np.ascontiguousarray(targets.reshape(-1, n).T),
        max(1, _MOST_PRODUCTS // (sets * q)),
    )
    for start in range(0, p, step):
        some = slice(start, start + step)
        best = _statistic((x if step >= p else x[some]) @ columns, sets, delta) * scale[some, None]
        rho[some], peaks = best[:, 0], np.maximum(peaks, best.max(0))
    return RowScores(rho, usable.astype(float), peaks, Counts(int(usable.sum()), 0, 0, 0, 0))


def of_calls(
    source: Source,
    hardware: Hardware,
    conversion: Conversion,
    covariates: np.ndarray | None,
    targets: np.ndarray,
    delta: int | None,
) -> Iterator[tuple[slice, RowScores]] | None:
    """Block by block. A column that needs the general pass has a NaN norm, and is not counted."""
    (sets, q, n), packed = targets.shape, source.packed
    rows = targets.reshape(-1, n)
    rows = rows if covariates is None else np.vstack([rows, covariates.T])
    places = np.arange(n) if source.rows is None else source.rows
    is_quicker = hardware.native and conversion.dtype == np.float32 and len(rows) <= _MOST_ROWS
    if packed is None or not is_quicker or np.bincount(places).max() > 1:
        return None
    multiply = CallMultiplier(hardware.kernels, rows, places, packed.shape[0])

    def score(lines: np.ndarray, _: slice) -> RowScores:
        products, tallies = multiply(lines.T)
        twos, ones, missing = tallies.T
        seen, copies = n - missing, 2 * twos + ones
        whole = (seen * (4 * twos + ones) - copies * copies) / np.maximum(seen, 1)
        if conversion.min_count:
            commonest = np.maximum.reduce([twos, ones, seen - twos - ones])
            count = (
                np.minimum(copies, 2 * seen - copies) if conversion.alleles else seen - commonest
            )
            whole[count < conversion.min_count] = 0
        left = whole - np.square(products[:, sets * q :]).sum(1)
        is_left_out = (whole > 0) & (left < _LEAST_LEFT * whole) | (missing > 0) & (
            not conversion.fill
        )
        usable, missing = (whole > 0) & ~is_left_out, missing * ~is_left_out
        best = _statistic(products[:, : sets * q], sets, delta)
        best /= np.sqrt(np.where(usable, left, np.inf))[:, None]
        counts = Counts(usable.sum(), 0, 0, missing.sum(), np.count_nonzero(missing))
        return RowScores(best[:, 0], np.where(is_left_out, np.nan, usable), best.max(0), counts)

    return stream(packed, make_plan(hardware, packed, 0, np.float32, square=False), score)


def _statistic(products: np.ndarray, sets: int, delta: int | None) -> np.ndarray:
    """(columns, sets), from (columns, sets * q)."""
    h = np.abs(products).reshape(len(products), sets, -1)
    if delta is None:
        return np.linalg.norm(h, axis=2)
    return h.max(2) if delta == 1 else np.partition(h, -delta)[:, :, -delta]
