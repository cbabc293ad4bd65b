"""Passes over windows of the columns, which may overlap, that still read each block once."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pcs_jax.engine import hosts
from pcs_jax.engine.core import Engine
from pcs_jax.engine.dispatch import Operands, Task
from pcs_jax.engine.hosts import Columns

_ROWS_AT_A_TIME = 1024  # of a matrix that meets a piece
_NARROW = 64  # columns in a piece


class Piece(NamedTuple):
    """Some columns of one block, and the windows that hold them all."""

    windows: list[np.ndarray]  # rising, in batches that are small enough to multiply at once
    columns: np.ndarray  # rising
    project: Callable[[np.ndarray], np.ndarray]  # from a matrix to its product with their z


@dataclass(frozen=True, eq=False)
class Segments:
    """The columns of some windows, divided at every window's ends."""

    engine: Engine  # over those columns
    columns: np.ndarray
    of_column: np.ndarray
    first: np.ndarray  # each window's first segment,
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
        """A window holds those of the rising `columns` whose `places` are between its ends."""
        ends = np.union1d(starts, stops)
        engine = replace(engine.subset(columns), progress=engine.progress)
        of_column = np.searchsorted(ends, places, "right") - 1
        return cls(engine, columns, of_column, *np.searchsorted(ends, [starts, stops]))

    def map_pieces(self, use: Callable[[Piece], list[Columns]], empty: Columns) -> Columns:
        """The table that `use` makes, in parts, of each piece, on the worker threads."""

        def divide(task: Task) -> list[Columns]:
            parts, columns = [], self.columns[self.engine.offset :][task.columns]
            for windows, at in self._divided(task):
                batches = np.split(windows, range(_ROWS_AT_A_TIME, len(windows), _ROWS_AT_A_TIME))
                parts += use(Piece(batches, columns[at], task.part(at).project))
            return parts

        operands = Operands(responses=min(len(self.first), _ROWS_AT_A_TIME))
        blocks = self.engine.each_task("Scoring", divide, operands)
        return hosts.collect((part for _, parts in blocks for part in parts), empty)

    def peaks(self, label: str, factor: np.ndarray | None, targets: np.ndarray) -> np.ndarray:
        """(windows, rows): the largest |h| in each window against each row of `targets`."""
        peaks = np.zeros((len(self.first), len(targets)), np.float32)
        batches = np.array_split(range(len(targets)), math.ceil(len(targets) / _ROWS_AT_A_TIME))
        with hosts.together():
            for batch in batches:
                some = slice(batch[0], batch[-1] + 1)
                for windows, piece_peaks in self._each_peaks(label, factor, targets[some]):
                    peaks[windows, some] = np.fmax(peaks[windows, some], piece_peaks)
        return hosts.stack(peaks).max(0)

    def _each_peaks(
        self, label: str, factor: np.ndarray | None, targets: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        sets, first_set = targets[:, None], targets[:1, None]

        def peaks(task: Task) -> list[tuple[np.ndarray, np.ndarray]]:
            pieces = self._divided(task)
            if task.width >= _NARROW * len(pieces):
                return [
                    (covering, task.part(at).score(factor, sets, 1).peaks)
                    for covering, at in pieces
                ]
            # The kernels would pad each piece to many times its width.
            norm = task.score(factor, first_set, 1).norm
            windows, columns = zip(*pieces, strict=True)
            order, ends = np.concatenate(columns), np.cumsum(list(map(len, columns)))
            h = np.abs(task.project(targets).T[order], order="C")
            h /= np.where(norm > 0, norm, np.inf)[order, None]
            return [
                (covering, part.max(0))
                for covering, part in zip(windows, np.split(h, ends[:-1]), strict=True)
            ]

        operands = Operands((factor, sets, first_set, targets), len(targets))
        for _, results in self.engine.each_task(label, peaks, operands):
            yield from results

    def _divided(self, task: Task) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each segment of a block, its windows and its columns there."""
        segments = self.of_column[self.engine.offset :][task.columns]
        order = np.argsort(segments, kind="stable")
        return [
            (np.flatnonzero((self.first <= segments[at[0]]) & (segments[at[0]] < self.last)), at)
            for at in np.split(order, 1 + np.flatnonzero(np.diff(segments[order])))
        ]
