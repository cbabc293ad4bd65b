"""Work on a block's own values, which the passes would standardise."""

import numpy as np

from pcs_jax.algebra.matrices import Matrix, namespace


def as_floats(stored: np.ndarray, missing_code: int | None) -> np.ndarray:
    """In float64, with NaN for missing values. A column may have been shifted."""
    shifted = stored
    if stored.dtype.kind in "iu" and stored.dtype.itemsize == 8:
        # These may differ by less than float64 can tell.
        shifted = (stored - stored.min(0)).astype(np.uint64)
    values = shifted.astype(np.float64)
    if missing_code is not None:
        values[stored == missing_code] = np.nan
    return values


def variances(x: Matrix, missing_code: int | None) -> Matrix:
    """Over the values that are not missing, computed where the block lies."""
    xp = namespace(x)
    with np.errstate(all="ignore"):
        values = x.astype(np.promote_types(x.dtype, np.float32), copy=False)
        if missing_code is not None:
            values = xp.where(x == missing_code, xp.nan, values)
        means, counts = values.mean(0), len(x)
        if xp.isnan(means).any():
            is_missing = xp.isnan(values)
            counts = xp.maximum(len(x) - is_missing.sum(0), 1)
            means = xp.where(is_missing, 0, values).sum(0) / counts
            values = xp.where(is_missing, means, values)
        centred = values - means
        return xp.einsum("ij,ij->j", centred, centred) / counts
