"""Passes that keep segments of the columns apart, still reading each block once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from pcs_jax.algebra.matrices import EitherArray
from pcs_jax.engine.core import Engine
from pcs_jax.engine.dispatch import Operands, Task
from pcs_jax.engine.plan import size_class

T = TypeVar("T")

ROWS_AT_A_TIME = 1024  # of a matrix that meets a piece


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
            start = self.engine.offset + task.columns.start
            own = self.of_column[start : self.engine.offset + task.columns.stop]
            order = np.argsort(own, kind="stable")
            results = []
            for at in np.split(order, 1 + np.flatnonzero(np.diff(own[order]))):
                block = task.block._replace(x=task.passes.take(task.block.x, at))
                results.append(use(Piece(own[at[0]], start + at, task._replace(block=block))))
            return results

        for _, results in self.engine.each_task(label, divide, operands):
            yield from results

    def each_peaks(
        self, label: str, factor: np.ndarray | None, targets: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """For each piece, its segment and its largest |h| against each row of `targets`."""

        def peaks(piece: Piece) -> tuple[int, np.ndarray]:
            passes, block, _, (factor, targets) = piece.task
            rho, norm = np.empty((2, len(piece.columns)), self.engine.dtype)
            return piece.segment, passes.score(block, factor, targets, 1, (rho, norm)).peaks

        return self.each_piece(label, peaks, Operands((factor, targets[:, None]), len(targets)))
