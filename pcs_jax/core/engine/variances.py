"""The variances of a block's columns, in NumPy and under a JAX trace alike."""

import numpy as np

from pcs_jax.core.algebra import Matrix, namespace


def column_variances(x: Matrix, missing_code: int | None) -> Matrix:
    """Each column's variance over the values that are not missing."""
    xp = namespace(x)
    with np.errstate(all="ignore"):
        values = x.astype(xp.result_type(np.promote_types(x.dtype, np.float32)), copy=False)
        if missing_code is not None:
            values = xp.where(x == missing_code, xp.nan, values)
        means, counts = values.mean(0), len(x)
        if xp is not np or np.isnan(means).any():  # a trace cannot look
            is_missing = xp.isnan(values)
            counts = xp.maximum(len(x) - is_missing.sum(0), 1)
            means = xp.where(is_missing, 0, values).sum(0) / counts
            values = xp.where(is_missing, means, values)
        centred = values - means
        return xp.einsum("ij,ij->j", centred, centred) / counts
