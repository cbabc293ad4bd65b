"""Products with PLINK's lines of 2-bit calls, which are never decoded. See cpp/calls.h."""

import math
from ctypes import byref

import numpy as np

from pcs_jax.core.native import interface
from pcs_jax.core.native.library import load

_SIDE = 16  # a run has so many words, of so many calls


class CallMultiplier:
    """Multiplies PLINK's packed lines by a matrix that has a column for each of the `places`."""

    def __init__(
        self, kernels: str, matrix: np.ndarray, places: np.ndarray, line_bytes: int
    ) -> None:
        self._native, runs = load(kernels), math.ceil(4 * line_bytes / _SIDE**2)
        spread = np.zeros((len(matrix), runs * _SIDE**2), np.float32)
        spread[:, places] = matrix
        self._matrix = np.ascontiguousarray(spread.reshape(len(matrix), runs, _SIDE, _SIDE).mT)
        bits = np.zeros(2 * runs * _SIDE**2, bool)
        bits[2 * places] = True
        self._wanted = np.packbits(bits, bitorder="little")

    def __call__(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix's products with each centred line, and its counts of 2, 1 and missing."""
        lines, (rows, runs, _, _) = np.ascontiguousarray(lines), self._matrix.shape
        products, tallies = np.empty((len(lines), rows)), np.empty((len(lines), 3), np.int64)
        job = interface.CallsJob(
            lines=interface.address(lines),
            p=len(lines),
            line_bytes=lines.shape[1],
            runs=runs,
            wanted=interface.address(self._wanted),
            matrix=interface.address(self._matrix),
            rows=rows,
            out=interface.address(products),
            tallies=interface.address(tallies),
        )
        if not self._native.pcs_multiply_calls(byref(job)):
            raise MemoryError("There is no room for the kernels' scratch.")
        return products, tallies
