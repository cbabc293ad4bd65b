"""Each column's variance, computed where the block lies."""

from typing import Any

import jax
import numpy as np


def variances(x: Any, gap_code: int | None) -> np.ndarray:
    """Of a NumPy or JAX block, over the values that are not gaps."""
    xp = x.__array_namespace__()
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
