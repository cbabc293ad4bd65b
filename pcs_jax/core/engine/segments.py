"""Passes over windows of the columns, which may overlap, that still read each block once."""

from collections.abc import Callable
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
_FEW_PIECES = 8  # in a block, for which an accelerator can be waited for one at a time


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
            segments, numbers = self._segments_in(task)
            if self.engine.hardware.is_accelerator and len(segments) > _FEW_PIECES:
                task = task.on_cpu()
            near = self._windows_near(segments)
            for segment, at in zip(segments, _pieces(numbers), strict=True):
                windows = near[self._holds(near, segment)]
                parts += use(Piece(_batches(windows), columns[at], task.part(at)))
            return parts

        operands = Operands(
            (square,), min(self._deepest, _ROWS_AT_A_TIME), square=square is not None
        )
        blocks = self.engine.each_task("Scoring", divide, operands)
        return hosts.collect((part for _, parts in blocks for part in parts), empty)

    def leads(self, factor: np.ndarray | None, targets: np.ndarray, places: np.ndarray) -> Columns:
        """For each window and each of its segments: the window, its lead's place, and its |h|.

        Each window has its own row of `targets`. Of columns that tie, the one with the least of the
        `places` leads. A block takes one call, which suits an accelerator.
        """

        def of_block(task: Task) -> list[Columns]:
            segments, numbers = self._segments_in(task)
            near = self._windows_near(segments)
            parts: list[Columns] = []
            own_places = places[self.columns[self.engine.offset :][task.columns]]
            for windows in _batches(near[np.argsort(self.first[near, 0], kind="stable")]):
                ends = self.first[windows].min(), self.last[windows].max()
                start, stop = np.searchsorted(segments, ends)
                if not len(at := np.flatnonzero((start <= numbers) & (numbers < stop))):
                    continue
                part = task if len(at) == task.width else task.part(at)
                found = part.segment_peaks(
                    factor, targets[windows], numbers[at] - start, own_places[at]
                )
                inside = np.nonzero(self._holds(windows, segments[start:stop]))
                leads, peaks = found.leads[inside].astype(int), found.peaks[inside].astype(float)
                parts.append((windows[inside[1]], leads, peaks))
            return parts

        rows = min(len(targets), _ROWS_AT_A_TIME)
        operands = Operands((factor,), rows, square=factor is not None)
        blocks = self.engine.each_task("Scoring", of_block, operands)
        empty = np.empty(0, int), np.empty(0, int), np.empty(0)
        return hosts.collect((part for _, parts in blocks for part in parts), empty)

    def peaks(self, label: str, factor: np.ndarray | None, targets: np.ndarray) -> np.ndarray:
        """The largest |h| in each window against each row of `targets`, as (windows, rows)."""
        sets = targets[:, None]
        coarse = self.engine.coarse(factor, sets)

        def of_segments(task: Task, numbers: np.ndarray) -> np.ndarray:
            # A CPU scores wide pieces one at a time, and never holds their h.
            are_wide = not numbers.any() or task.width >= _NARROW * (numbers.max() + 1)
            if self.engine.hardware.is_accelerator or not are_wide:
                return task.segment_peaks(factor, targets, numbers).peaks
            scores = [task.part(at).score(factor, sets, 1, coarse) for at in _pieces(numbers)]
            return np.array(task.kernels.fetch([each.peaks for each in scores]))

        operands = Operands((factor, sets, targets), len(sets), square=factor is not None)
        return self._by_window(label, of_segments, operands)

    def incomplete_peaks(self, label: str, responses: Incomplete) -> np.ndarray:
        """The largest |h| in each window, against responses that have missing values."""
        shared, rows = (responses.matrix, responses.targets), len(responses.targets)
        return self._by_window(
            label,
            lambda task, numbers: _largest_in(task.correlations(responses), _pieces(numbers)),
            Operands(shared, rows, square=responses.matrix is not None),
        )

    def _by_window(
        self, label: str, of_segments: Callable[[Task, np.ndarray], np.ndarray], operands: Operands
    ) -> np.ndarray:
        """Reduce the (segments, rows) peaks that `of_segments` finds in blocks to each window's."""

        def of_block(task: Task) -> tuple[np.ndarray, np.ndarray]:
            segments, numbers = self._segments_in(task)
            return segments, of_segments(task, numbers)

        peaks = np.zeros((self.last.max(), operands.responses), np.float32)
        with hosts.together():
            for _, (segments, found) in self.engine.each_task(label, of_block, operands):
                peaks[segments] = np.fmax(peaks[segments], found)
        by_run = _largest_between(peaks, self.first.ravel(), self.last.ravel())
        return hosts.stack(by_run.reshape(*self.first.shape, -1).max(1)).max(0)

    def _segments_in(self, task: Task) -> tuple[np.ndarray, np.ndarray]:
        """The sorted segments that meet a block, and each of its columns' index among them."""
        return np.unique(self.of_column[self.engine.offset :][task.columns], return_inverse=True)

    def _windows_near(self, segments: np.ndarray) -> np.ndarray:
        """The windows that reach between the first and the last of some sorted segments."""
        return np.flatnonzero(((self.first <= segments[-1]) & (segments[0] < self.last)).any(1))

    def _holds(self, windows: np.ndarray, segments: np.ndarray) -> np.ndarray:
        """(..., windows): whether each of some segments lies in each of some windows."""
        each = segments[..., None, None]
        return np.any((self.first[windows] <= each) & (each < self.last[windows]), axis=-1)

    @cached_property
    def _deepest(self) -> int:
        """The largest number of windows that overlap in one segment."""
        opened, closed = (
            np.bincount(ends.ravel(), minlength=self.last.max() + 1)
            for ends in (self.first, self.last)
        )
        return int(np.cumsum(opened - closed).max())


def _pieces(numbers: np.ndarray) -> list[np.ndarray]:
    """The sorted columns of each segment, from the number of each column's segment."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def _batches(windows: np.ndarray) -> list[np.ndarray]:
    return [windows[i : i + _ROWS_AT_A_TIME] for i in range(0, len(windows), _ROWS_AT_A_TIME)]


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
