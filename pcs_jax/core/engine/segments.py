"""Passes over windows of the columns, which may overlap, that still read each block once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pcs_jax.core.engine import hosts
from pcs_jax.core.engine.engine import Engine
from pcs_jax.core.engine.hosts import Columns
from pcs_jax.core.engine.task import Operands, Task
from pcs_jax.core.records import Incomplete

_ROWS_AT_A_TIME = 1024  # the rows of a matrix by which a piece is multiplied at once
_NARROW = 64  # columns in a piece


class Piece(NamedTuple):
    """Some columns of one block, and the windows that contain all of those columns."""

    windows: list[np.ndarray]  # sorted, in batches that are small enough to multiply at once
    columns: np.ndarray  # sorted
    task: Task  # over them


@dataclass(frozen=True, eq=False)
class Segments:
    """The columns of some windows, cut into segments at the ends of every window."""

    engine: Engine  # over those columns
    columns: np.ndarray
    of_column: np.ndarray
    first: np.ndarray  # (windows, runs): each run's first segment,
    last: np.ndarray  # and the one after its last

    @classmethod
    def of(
        cls,
        engine: Engine,
        columns: np.ndarray,
        places: np.ndarray,
        starts: np.ndarray,
        stops: np.ndarray,
    ) -> Self:
        """Cut the sorted `columns` wherever a window's run of `places` starts or stops."""
        ends = np.union1d(starts, stops)
        engine = replace(engine.subset(columns), progress=engine.progress)
        of_column = np.searchsorted(ends, places, "right") - 1
        return cls(engine, columns, of_column, *np.searchsorted(ends, [starts, stops]))

    def map_pieces(
        self,
        use: Callable[[Piece], list[Columns]],
        empty: Columns,
        square: np.ndarray | None = None,
    ) -> Columns:
        """Map `use` over the pieces on the worker threads, and concatenate its tables.

        `square` is an n x n matrix by which every piece is multiplied, if there is one.
        """

        def divide(task: Task) -> list[Columns]:
            parts, columns = [], self.columns[self.engine.offset :][task.columns]
            for windows, at in self._divided(task):
                batches = np.split(windows, range(_ROWS_AT_A_TIME, len(windows), _ROWS_AT_A_TIME))
                parts += use(Piece(batches, columns[at], task.part(at)))
            return parts

        operands = Operands(
            (square,), min(self._deepest, _ROWS_AT_A_TIME), square=square is not None
        )
        blocks = self.engine.each_task("Scoring", divide, operands)
        return hosts.collect((part for _, parts in blocks for part in parts), empty)

    def peaks(self, label: str, factor: np.ndarray | None, targets: np.ndarray) -> np.ndarray:
        """The largest |h| in each window against each row of `targets`, as (windows, rows)."""
        sets, first_set = targets[:, None], targets[:1, None]
        coarse = self.engine.coarse(factor, sets)

        def of_pieces(task: Task, pieces: list[np.ndarray]) -> np.ndarray:
            if len(pieces) == 1 or task.width >= _NARROW * len(pieces):
                return np.array(
                    [task.part(at).score(factor, sets, 1, coarse).peaks for at in pieces]
                )
            # The kernels would pad each piece to many times its width.
            norm = task.score(factor, first_set, 1).norm
            h = np.abs(task.project(targets))
            h /= np.where(norm > 0, norm, np.inf)
            return _largest_in(h, pieces)

        shared = factor, sets, first_set, targets
        return self._by_window(
            label, of_pieces, Operands(shared, len(sets), square=factor is not None)
        )

    def incomplete_peaks(self, label: str, responses: Incomplete) -> np.ndarray:
        """The largest |h| in each window, against responses that have missing values."""
        shared, rows = (responses.matrix, responses.targets), len(responses.targets)
        return self._by_window(
            label,
            lambda task, pieces: _largest_in(task.correlations(responses), pieces),
            Operands(shared, rows, square=responses.matrix is not None),
        )

    def _by_window(
        self,
        label: str,
        of_pieces: Callable[[Task, list[np.ndarray]], np.ndarray],
        operands: Operands,
    ) -> np.ndarray:
        def of_block(task: Task) -> tuple[np.ndarray, np.ndarray]:
            segments, pieces = self._pieces(task)
            return segments, of_pieces(task, pieces)

        peaks = np.zeros((self.last.max(), operands.responses), np.float32)
        with hosts.together():
            for _, (segments, found) in self.engine.each_task(label, of_block, operands):
                peaks[segments] = np.fmax(peaks[segments], found)
        by_run = _largest_between(peaks, self.first.ravel(), self.last.ravel())
        return hosts.stack(by_run.reshape(*self.first.shape, -1).max(1)).max(0)

    def _pieces(self, task: Task) -> tuple[np.ndarray, list[np.ndarray]]:
        """The segments that meet a block, and each one's columns in that block."""
        segments = self.of_column[self.engine.offset :][task.columns]
        order = np.argsort(segments, kind="stable")
        starts = np.flatnonzero(np.diff(segments[order], prepend=-1))
        return segments[order[starts]], np.split(order, starts[1:])

    def _divided(self, task: Task) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each segment that meets a block, its windows and its columns in that block."""
        segments, pieces = self._pieces(task)
        near = np.flatnonzero(((self.first <= segments[-1]) & (segments[0] < self.last)).any(1))
        first, last = self.first[near], self.last[near]
        for segment, at in zip(segments, pieces, strict=True):
            yield near[((first <= segment) & (segment < last)).any(1)], at

    @cached_property
    def _deepest(self) -> int:
        """The largest number of windows that overlap in one segment."""
        opened, closed = (
            np.bincount(ends.ravel(), minlength=self.last.max() + 1)
            for ends in (self.first, self.last)
        )
        return int(np.cumsum(opened - closed).max())


def _largest_in(h: np.ndarray, pieces: list[np.ndarray]) -> np.ndarray:
    """Reduce (rows, columns) values to their maximum in each piece, as (pieces, rows)."""
    starts = np.cumsum([0, *map(len, pieces[:-1])])
    return np.maximum.reduceat(h.T[np.concatenate(pieces)], starts)


def _largest_between(rows: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The maximum over each run of the `rows`, which are overwritten.

    This is a sparse table: two runs whose length is a power of 2 cover any run.
    """
    found, span = np.zeros((len(first), rows.shape[1]), rows.dtype), 1
    while (last - first >= span).any():
        now = np.flatnonzero((last - first) // span == 1)
        found[now] = np.maximum(rows[first[now]], rows[last[now] - span])
        rows = np.maximum(rows[:-span], rows[span:], out=rows[:-span])
        span *= 2
    return found
