"""The second pass on a sparse matrix as it is, where there is no factor to make it dense."""

import numpy as np

from pcs_jax.io.source import Source, is_sparse
from pcs_jax.records import Counts, RowScores

# Nanoseconds for each stored value, and for each dense one: on its own, and for each target.
_SPARSE_COST, _DENSE_COST = (4, 0.5), (1.5, 0.02)
_MOST_PRODUCTS = 1 << 24  # that are held at once
_CANCELLATION = 1e-4  # with less of its sum of squares left, a column must be centred first
_SAFE_SQUARES = 1e-200, 1e200


def score(
    source: Source, covariates: np.ndarray | None, targets: np.ndarray, delta: int | None
) -> RowScores | None:
    """As `Passes.score`, in float64, for targets that are orthogonal to the mean and covariates.

    It is None if the dense pass is quicker, or if any column needs that pass's care.
    """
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
        h = np.abs((x if step >= p else x[some]) @ columns).reshape(-1, sets, q)
        best = np.linalg.norm(h, axis=2) if delta is None else np.partition(h, -delta)[:, :, -delta]
        best *= scale[some, None]
        rho[some], peaks = best[:, 0], np.maximum(peaks, best.max(0))
    return RowScores(rho, usable.astype(float), peaks, Counts(int(usable.sum()), 0, 0, 0, 0))
