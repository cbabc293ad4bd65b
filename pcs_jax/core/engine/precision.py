"""When float32 is not precise enough, and the engine must use float64.

A study gets one working type before its second pass. Where a few columns still need float64, only
their block is repeated in it. So no pass changes the engine, and none depends on an earlier one.
"""

import numpy as np

from pcs_jax.core.algebra import DType
from pcs_jax.core.records import Counts

# Below this many multiply-adds, float64 costs about a millisecond.
SMALL_WORK = 5e7
# With so few degrees of freedom, significant scores lie closer to 1 than float32 can tell.
_FEW_DIMENSIONS = 12
# The fraction of a direction's squared length that must lie on a response's samples.
_FLOAT32_REMAINDER = 1e-2


def for_size(n: int, p: int, q: int, freedom: int) -> DType:
    """The type that a study of this size starts in."""
    is_small = n * p * (n + q) < SMALL_WORK or freedom < _FEW_DIMENSIONS
    return np.float64 if is_small else np.float32


def remainders_need_float64(least: np.ndarray, dtype: DType) -> np.ndarray:
    """Which variables keep too little of their length on some response's samples."""
    return (least < _FLOAT32_REMAINDER) & (dtype == np.float32)


def block_needs_float64(counts: Counts, dtype: DType) -> bool:
    """Whether a block has a column that overflowed, or that the covariates nearly explain."""
    return dtype == np.float32 and bool(counts.broken or counts.fragile)
