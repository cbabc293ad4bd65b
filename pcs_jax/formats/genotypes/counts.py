"""Rows of allele counts, kept compact: in memory or, past a budget, in a scratch file."""

import bisect
import math
import tempfile
import threading
import weakref
from typing import IO

import numpy as np

from pcs_jax.data.source import Source
from pcs_jax.errors import InputError

NO_CALL = -127  # among int8 counts


def narrowed(block: np.ndarray) -> np.ndarray:
    """Counts with NaN where missing: as int8 if all are whole, or else as float32."""
    filled = np.where(np.isnan(block), NO_CALL, block)
    calls = filled.clip(NO_CALL, -NO_CALL).astype(np.int8)
    return calls if np.array_equal(calls, filled) else block.astype(np.float32)


def widened(block: np.ndarray) -> np.ndarray:
    """The way back, to float32."""
    return (
        block if block.dtype == np.float32 else np.where(block == NO_CALL, np.float32("nan"), block)
    )


class CountRows:
    """A store that grows by `narrowed` blocks."""

    def __init__(self, budget: float = math.inf) -> None:
        self.dtype, self.shape = np.dtype(np.int8), (0, 0)
        self._budget = budget
        self._blocks: list[np.ndarray] = []  # those that are in memory
        self._scratch: IO[bytes] | None = None
        self._starts = [0]  # each written block's first row, and the next one's
        self._written: list[tuple[int, np.dtype]] = []  # its offset and its type
        self._lock = threading.Lock()

    def append(self, block: np.ndarray) -> None:
        self.dtype = np.promote_types(self.dtype, block.dtype)
        self.shape = self.shape[0] + len(block), block.shape[1]
        self._blocks.append(block)
        if math.prod(self.shape) * self.dtype.itemsize > self._budget:
            self._spill()

    def source(self) -> Source:
        missing_code = NO_CALL if self.dtype == np.int8 else None
        if self._scratch is not None:
            return Source(self, missing_code=missing_code)
        whole, stop = np.empty(self.shape, self.dtype), self.shape[0]
        while self._blocks:  # they go as they are copied, so that the values are not held twice
            block = self._as_stored(self._blocks.pop())
            whole[stop - len(block) : stop] = block
            stop -= len(block)
        return Source(whole, missing_code=missing_code)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        assert self._scratch is not None
        rows, width = range(self.shape[0])[index[0]], self.shape[1]
        out, row = np.empty((len(rows), width), self.dtype), rows.start
        while row < rows.stop:
            i = bisect.bisect_right(self._starts, row) - 1
            (offset, dtype), stop = self._written[i], min(self._starts[i + 1], rows.stop)
            part = np.empty((stop - row, width), dtype)
            with self._lock:
                self._scratch.seek(offset + (row - self._starts[i]) * part[0].nbytes)
                self._scratch.readinto(part.data)  # type: ignore[attr-defined]
            out[row - rows.start : stop - rows.start], row = self._as_stored(part), stop
        return out[:, index[1]]

    def _as_stored(self, block: np.ndarray) -> np.ndarray:
        return block if block.dtype == self.dtype else widened(block)

    def _spill(self) -> None:
        try:
            if self._scratch is None:  # it has no name, so it goes however the process ends
                self._scratch = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._scratch.close)
            for block in self._blocks:
                self._written.append((self._scratch.tell(), block.dtype))
                self._starts.append(self._starts[-1] + len(block))
                self._scratch.write(np.ascontiguousarray(block).data)
            self._scratch.flush()
        except OSError as error:
            raise InputError(
                f"A scratch file in {tempfile.gettempdir()} cannot be written ({error.strerror}). "
                "Point TMPDIR at a folder with more room, or raise memory."
            ) from error
        self._blocks.clear()
