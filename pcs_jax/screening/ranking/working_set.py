"""The variables that an iteration still carries, as the weights of the others die."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcs_jax.engine.core import Engine


@dataclass(frozen=True, eq=False)
class WorkingSet:
    columns: np.ndarray  # rising
    gamma: np.ndarray  # their weights
    engine: Engine  # over those columns

    def reweighted(self, gamma: np.ndarray) -> Self:
        """Weights that are all zero say nothing, so the old ones stay."""
        return replace(self, gamma=gamma) if gamma.any() else self

    def thinned(self, one_in: int, floor: int) -> Self:
        """The heaviest one in so many, but at least `floor`, gathered for the passes to come."""
        if len(self.columns) <= floor:
            return self
        size = max(floor, len(self.columns) // one_in)
        kept = np.sort(np.argpartition(self.gamma, -size)[-size:])
        return type(self)(self.columns[kept], self.gamma[kept], self.engine.subset(kept).loaded())
