"""The scores of all the variables, and the few questions that a selection asks of them."""

from dataclasses import dataclass

import numpy as np

from pcs_jax.core.algebra import DType
from pcs_jax.core.records import Counts, RowScores
from pcs_jax.core.top import top

Index = np.ndarray | slice  # some columns
_FLOAT32_TERMS = 1 << 15  # that a sum can take and keep six digits


@dataclass(eq=False, repr=False)
class AllScores:
    """The result of a second pass.

    After a pass on devices, `rho` and `norm` stay there until they are read. So wherever one of
    the methods will do, use it in their place.
    """

    rho: np.ndarray  # (p,), against the first set of targets
    norm: np.ndarray  # (p,): the length D of a variable's direction; 0 for an unusable variable
    peaks: np.ndarray  # (sets,): the largest score against each set of targets
    counts: Counts

    @property
    def p(self) -> int:
        return len(self.rho)

    def on_host(self) -> "AllScores":
        """These scores as plain arrays, which may be changed in place."""
        return self

    def rho_at(self, columns: Index) -> np.ndarray:
        return self.rho[columns]

    def norm_at(self, columns: Index) -> np.ndarray:
        return self.norm[columns]

    def are_usable(self, columns: np.ndarray) -> np.ndarray:
        if self.counts.usable == self.p:
            return np.ones(len(columns), bool)
        return self.norm_at(columns) > 0

    def are_scored(self, columns: np.ndarray) -> np.ndarray:
        """Whether each column is usable, and has not been given a score of 0 since the pass."""
        return self.rho[columns] > 0

    def best(self, k: int) -> np.ndarray:
        """The `k` usable columns with the largest scores, best first."""
        return top(k, self.norm, self.rho)

    def at_least(self, level: float) -> np.ndarray:
        """The sorted columns whose scores reach a `level`."""
        return np.flatnonzero(self.rho >= level)

    def count_at_least(self, level: float) -> int:
        return int(np.count_nonzero(self.rho >= level))

    def sum_of_norms(self) -> float:
        return float(self.norm.sum(dtype=np.float64))

    def sum_of_squares(self) -> float:
        """The sum of rho squared."""
        parts = np.array_split(self.rho, 1 + self.p // _FLOAT32_TERMS)
        return sum(float(part @ part) for part in parts)


class ScoreSheet:
    """The scores of a host's columns, filled in a block at a time."""

    def __init__(self, width: int, sets: int, dtype: DType) -> None:
        self.rho, self.norm = np.empty(width, dtype), np.empty(width, dtype)
        self.peaks, self.counts = np.zeros(sets), np.zeros(len(Counts._fields), np.int64)

    def add(self, columns: Index, scores: RowScores | AllScores) -> None:
        self.rho[columns], self.norm[columns] = scores.rho, scores.norm
        self.peaks, self.counts = np.maximum(self.peaks, scores.peaks), self.counts + scores.counts

    def total(self) -> AllScores:
        return AllScores(self.rho, self.norm, self.peaks, Counts(*self.counts.tolist()))
