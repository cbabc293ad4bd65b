"""Passes that keep segments of the columns apart, still reading each block once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from pcs_jax.algebra import EitherArray
from pcs_jax.engine.core import Engine
from pcs_jax.engine.dispatch import Operands, Task
from pcs_jax.engine.plan import size_class

T = TypeVar("T")

ROWS_AT_A_TIME = 1024  # of a matrix that meets a piece
_NARROW = 64  # columns in a piece


class Piece(NamedTuple):
    """The columns of one block that are in one segment."""

    segment: int
    columns: np.ndarray  # rising, among all the hosts'
    task: Task  # whose block has those alone

    def products(self, matrix: np.ndarray) -> np.ndarray:
        """`matrix` @ z."""
        passes, rows = self.task.passes, len(matrix)
        if not isinstance(self.task.block.x, np.ndarray):  # a device compiles for each shape
            matrix = np.pad(matrix, ((0, size_class(rows) - rows), (0, 0)))
        held: EitherArray = passes.hold(matrix)
        return passes.project(self.task.block, held)[:rows, : len(self.columns)]


@dataclass(frozen=True, eq=False)
class Segments:
    """Another pass must have checked the columns already. Each host yields its own pieces."""

    engine: Engine
    of_column: np.ndarray

    def each_piece(self, label: str, use: Callable[[Piece], T], operands: Operands) -> Iterator[T]:
        """`use` runs on the worker threads."""

        def divide(task: Task) -> list[T]:
            return [use(piece) for piece in self._pieces(task)]

        for _, results in self.engine.each_task(label, divide, operands):
            yield from results

    def each_peaks(
        self, label: str, factor: np.ndarray | None, targets: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """For each piece, its segment and its largest |h| against each row of `targets`."""

        def room(columns: int) -> tuple[np.ndarray, np.ndarray]:
            return np.empty(columns, self.engine.dtype), np.empty(columns, self.engine.dtype)

        def peaks(task: Task) -> list[tuple[int, np.ndarray]]:
            own = self._of_block(task)
            order = np.argsort(own, kind="stable")
            segments, starts = np.unique(own[order], return_index=True)
            factor, sets, first_set, rows = task.matrices
            if len(own) >= _NARROW * len(segments):
                return [
                    (segment, task.passes.score(part.block, factor, sets, 1, room(len(at))).peaks)
                    for segment, at, part in self._pieces(task)
                ]
            # The kernels would pad each piece to many times its width.
            norm = task.passes.score(task.block, factor, first_set, 1, room(len(own))).norm
            h = np.abs(task.passes.project(task.block, rows).T[order], order="C")
            h /= np.where(norm > 0, norm, np.inf)[order, None]
            return [
                (own, part.max(0))
                for own, part in zip(segments, np.split(h, starts[1:]), strict=True)
            ]

        matrices = factor, targets[:, None], targets[:1, None], targets
        for _, results in self.engine.each_task(label, peaks, Operands(matrices, len(targets))):
            yield from results

    def _of_block(self, task: Task) -> np.ndarray:
        return self.of_column[self.engine.offset :][task.columns]

    def _pieces(self, task: Task) -> Iterator[Piece]:
        own, start = self._of_block(task), self.engine.offset + task.columns.start
        order = np.argsort(own, kind="stable")
        for at in np.split(order, 1 + np.flatnonzero(np.diff(own[order]))):
            block = task.block._replace(x=task.passes.take(task.block.x, at))
            yield Piece(own[at[0]], start + at, task._replace(block=block))
