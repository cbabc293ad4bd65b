"""The native inner loop of the VCF reader. It runs on the calling thread, without the GIL."""

from ctypes import c_int64, c_void_p
from typing import NamedTuple

import numpy as np

from pcs_jax.core.native import library

DECLINED, CALLS, DOSAGES, DOSAGES_ALONE = range(4)  # `Kind` in cpp/vcf.cc


class Lines(NamedTuple):
    kinds: np.ndarray  # (lines,)
    bounds: np.ndarray  # (lines, 7): where each of the first six fields starts, and where it ends
    calls: np.ndarray  # (lines, n) in int8: those of the kind CALLS
    dosages: np.ndarray  # (lines, n) in float32: those of the kinds with dosages
    is_haploid: np.ndarray  # (lines, n)


def read_lines(text: bytes, n: int) -> Lines | None:
    """Parse whole lines of `n` samples in C++, or return None without the native kernels."""
    if (name := library.chosen()) == library.JAX:
        return None
    native, size = library.load(name), c_int64(len(text))
    native.pcs_count_lines.restype = c_int64
    count = native.pcs_count_lines(text, size)
    # Every sample takes at least two bytes, so only a faulty line can make the tables larger.
    if count * n > len(text):
        return None
    lines = Lines(
        kinds=np.empty(count, np.int8),
        bounds=np.empty((count, 7), np.int64),
        calls=np.empty((count, n), np.int8),
        dosages=np.empty((count, n), np.float32),
        is_haploid=np.zeros((count, n), bool),
    )
    addresses = [c_void_p(array.ctypes.data) for array in lines]
    native.pcs_read_vcf(text, size, c_int64(count), c_int64(n), *addresses)
    return lines
