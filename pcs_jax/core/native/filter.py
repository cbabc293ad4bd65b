"""Targets rounded to bytes, with which a pass finds the few products that are worth computing.

cpp/filter.h describes the search, and cpp/bytes.h proves that it loses nothing.
"""

import weakref
from ctypes import c_bool, c_int64, c_void_p

import numpy as np

from pcs_jax.core.algebra import triangular_inverse
from pcs_jax.core.native.library import load

# Outside these, rounding the columns costs more than it saves, or the bounds are too loose.
_FEWEST_TARGETS, _SAMPLES_FOR_A_TARGET = 192, 2
_FEWEST_SAMPLES, _MOST_SAMPLES = 48, 1500
_FEWEST_COLUMNS, _COLUMNS_FOR_A_SAMPLE = 2048, 8  # that repay preparing the targets
WITH_VNNI = True  # where the processor has it. Tests and benchmarks turn it off.


class Coarse:
    """The 8-bit copy of a pass's matrices. Any number of threads may read it."""

    def __init__(self, kernels: str, factor: np.ndarray | None, targets: np.ndarray) -> None:
        n = targets.shape[-1]
        rows = targets.reshape(-1, n)
        # Correlated variables bound one another badly, so take them after the factor if it allows.
        is_whitened = factor is not None and len(factor) == n
        if factor is not None and is_whitened:
            rows = rows @ triangular_inverse(factor)
        rows, native = np.ascontiguousarray(rows, np.float32), load(kernels)
        self.address: int | None = native.pcs_coarsen(
            c_void_p(rows.ctypes.data),
            *map(c_int64, rows.shape),
            c_bool(is_whitened),
            c_bool(WITH_VNNI),
        )
        weakref.finalize(self, native.pcs_free_coarse, c_void_p(self.address))


def pays(n: int, p: int, targets: int) -> bool:
    has_columns = p >= max(_FEWEST_COLUMNS, _COLUMNS_FOR_A_SAMPLE * n)
    has_targets = targets >= max(_FEWEST_TARGETS, n / _SAMPLES_FOR_A_TARGET)
    return has_columns and has_targets and _FEWEST_SAMPLES <= n <= _MOST_SAMPLES
