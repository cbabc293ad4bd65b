"""Work on a block's own values, which the passes would standardise."""

import jax
import numpy as np

from pcs_jax.kernels.linalg import Matrix, namespace


def as_floats(x: Matrix, gap_code: int | None) -> np.ndarray:
    """On the host in float64, with NaN for gaps. A column may have been shifted."""
    stored = shifted = jax.device_get(x)
    if stored.dtype.kind in "iu" and stored.dtype.itemsize == 8:
        # These may differ by less than float64 can tell.
        shifted = (stored - stored.min(0)).astype(np.uint64)
    values = shifted.astype(np.float64)
    if gap_code is not None:
        values[stored == gap_code] = np.nan
    return values


def variances(x: Matrix, gap_code: int | None) -> np.ndarray:
    """Over the values that are not gaps, computed where the block lies."""
    xp = namespace(x)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        values = x.astype(np.promote_types(x.dtype, np.float32), copy=False)
        if gap_code is not None:
            values = xp.where(x == gap_code, xp.nan, values)
        means, counts = values.mean(0), len(x)
        if xp.isnan(means).any():
            gaps = xp.isnan(values)
            counts = xp.maximum(len(x) - gaps.sum(0), 1)
            means = xp.where(gaps, 0, values).sum(0) / counts
            values = xp.where(gaps, means, values)
        centred = values - means
        return jax.device_get(xp.einsum("ij,ij->j", centred, centred) / counts)
