"""A matrix, wherever it lives, read a run of columns at a time."""

import math
import mmap
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcs_jax.errors import InputError

# Reads from disk are at least this large, so that their fixed cost does not count.
_READ_BYTES = 8 << 20
_SKIP_BYTES = 1 << 19  # a stretch that is not wanted is skipped, not read, from this size


def is_sparse(value: object) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def staged_dtype(dtype: np.dtype) -> np.dtype:
    """The type in which values go to a device: the stored type, if devices have it."""
    if dtype.kind == "b":
        return np.dtype(np.uint8)
    return np.dtype(np.float64) if dtype.itemsize > 8 else dtype.newbyteorder("=")


@dataclass(frozen=True, eq=False)
class Source:
    """A lazy view of `store`: anything with `shape`, `dtype` and two-dimensional slicing."""

    store: Any
    transposed: bool = False
    rows: np.ndarray | None = None
    columns: np.ndarray | None = None
    missing_code: int | None = None  # marks a missing value in integer data

    @property
    def shape(self) -> tuple[int, int]:
        n, p = self._transposed(self.store.shape)
        return (
            n if self.rows is None else len(self.rows),
            p if self.columns is None else len(self.columns),
        )

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.store.dtype)

    @property
    def T(self) -> "Source":
        return replace(self, transposed=not self.transposed, rows=self.columns, columns=self.rows)

    @property
    def in_memory(self) -> bool:
        return isinstance(self.store, np.ndarray) and not isinstance(self.store, np.memmap)

    @property
    def is_resident(self) -> bool:
        """Whether the store lies on JAX's devices."""
        return getattr(self.store, "is_resident", False)

    @property
    def packed(self) -> "Source | None":
        """The packed bytes of every row, if each column is a line of PLINK's 2-bit calls."""
        lines = getattr(self.store, "packed", None) if self.transposed else None
        return None if lines is None else Source(lines, transposed=True, columns=self.columns)

    @property
    def is_view(self) -> bool:
        """Whether reading copies nothing."""
        return self.in_memory and self.rows is None and self.columns is None

    @property
    def is_chunked(self) -> bool:
        return self._chunks is not None

    @property
    def column_bytes(self) -> int:
        """The bytes that reading one column takes, counting rows that are then left out."""
        stored_rows, _ = self._transposed(self.store.shape)
        return stored_rows * self.dtype.itemsize

    @property
    def grain(self) -> int:
        """How many columns are worth reading at once: for a chunked store, whole chunks."""
        if self.in_memory:
            return 1
        _, chunk = self._transposed(self._chunks or (1, 1))
        return chunk * max(1, _READ_BYTES // (chunk * self.column_bytes))

    def spread(self, size: int, fraction: float) -> np.ndarray:
        """Sample at least `size` columns from all over, reading about `fraction` of the store.

        If that fraction holds too few columns, the sample is empty.
        """
        p, grain = self.shape[1], self.grain
        if size > fraction * p:
            return np.empty(0, int)
        grain = min(grain, p)
        reads = min(size, max(1, int(fraction * p / grain)))
        starts = np.linspace(0, p // grain, reads, endpoint=False).astype(int) * grain
        within = np.linspace(0, grain, math.ceil(size / reads), endpoint=False).astype(int)
        return np.unique(starts[:, None] + within)

    def take(self, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> "Source":
        """Select some rows and columns. The `columns` must be sorted."""

        def compose(old: np.ndarray | None, new: np.ndarray | None, size: int) -> np.ndarray | None:
            if new is None or (len(new) == size and np.array_equal(new, np.arange(size))):
                return old
            return new if old is None else old[new]

        n, p = self.shape
        return replace(
            self, rows=compose(self.rows, rows, n), columns=compose(self.columns, columns, p)
        )

    def read(self, start: int = 0, stop: int | None = None, reach: int | None = None) -> np.ndarray:
        """Columns `start` to `stop`, as a view where possible.

        Scattered columns on disk are gathered from reads of at most `reach` columns.
        """
        stop = self.shape[1] if stop is None else stop
        if self.columns is None or start == stop:
            return self._fetch(slice(start, stop))
        wanted = self.columns[start:stop]
        if wanted[-1] - wanted[0] == len(wanted) - 1:
            return self._fetch(slice(int(wanted[0]), int(wanted[-1]) + 1))
        if self.in_memory:
            matrix = self.store.T if self.transposed else self.store
            return self._own_rows(_take_columns(matrix, wanted))
        if is_sparse(self.store):
            return self._fetch(wanted)
        return self._gathered(wanted, reach or self.grain)

    def read_floats(self) -> np.ndarray:
        """The whole matrix in float64, with NaN for missing values."""
        values = self.read()
        floats = values.astype(np.float64)
        if self.missing_code is not None:
            floats[values == self.missing_code] = np.nan
        return floats

    @property
    def _chunks(self) -> tuple[int, int] | None:
        return getattr(self.store, "chunks", None)

    def _transposed(self, sizes: tuple[int, int]) -> tuple[int, int]:
        """Convert sizes along the store's two axes to sizes along this view's rows and columns."""
        down, across = map(int, sizes)
        return (across, down) if self.transposed else (down, across)

    def _gathered(self, wanted: np.ndarray, reach: int) -> np.ndarray:
        """Read scattered columns from disk, with one read for each run of neighbours."""
        ends_a_run = np.diff(wanted // reach) > 0
        if not self._chunks:
            ends_a_run |= np.diff(wanted) * self.column_bytes > _SKIP_BYTES
        parts = []
        for run in np.split(wanted, np.flatnonzero(ends_a_run) + 1):
            first, last = int(run[0]), int(run[-1])
            parts.append(self._fetch(slice(first, last + 1))[:, run - first])
        return np.hstack(parts)

    def _fetch(self, columns: slice | np.ndarray) -> np.ndarray:
        try:
            part = self.store[columns, :].T if self.transposed else self.store[:, columns]
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"The data could not be read ({error}). The file may be truncated or damaged: "
                "copy or write it again."
            ) from error
        if is_sparse(part):
            part = part.toarray(order="F")
        elif isinstance(part, np.memmap) and part.mode != "c":
            part = np.array(part)
            _release_pages(self.store)
        return self._own_rows(part)

    def _own_rows(self, part: np.ndarray) -> np.ndarray:
        return part if self.rows is None else _take_columns(part.T, self.rows).T


def _take_columns(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Compute `matrix[:, columns]`, walking through memory in the order in which it is laid out."""
    # `take` would first copy an array that is not contiguous.
    return matrix.take(columns, axis=1) if matrix.flags.c_contiguous else matrix[:, columns]


def _release_pages(mapped: object) -> None:
    """Drop a memory map's pages from this process. They stay in the page cache.

    Until they are dropped, they count towards its resident size.
    """
    while isinstance(mapped, np.ndarray):
        mapped = mapped.base
    if isinstance(mapped, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        mapped.madvise(mmap.MADV_DONTNEED)
