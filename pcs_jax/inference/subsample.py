"""Variables from all over X, which show how its samples vary without costing a pass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcs_jax.engine.core import Engine
from pcs_jax.stats.basis import Basis, centre, unit

_ALL_UP_TO, _USUAL_SIZE, _FEWEST, _VERY_FEWEST = 2000, 1000, 100, 12  # variables
_USUAL_VALUES, _MOST_VALUES = 400_000, 1_000_000
_FRACTION_READ = 1 / 32  # of a file, or of an array that has to leave its devices


@dataclass(frozen=True, eq=False)
class Subsample:
    """It is read on first use."""

    engine: Engine
    plain: Basis

    @cached_property
    def columns(self) -> np.ndarray:
        p, source = self.engine.p, self.engine.source
        size = p if p <= _ALL_UP_TO else _USUAL_SIZE
        n = source.shape[0]
        size = min(size, max(_USUAL_VALUES // n, min(_FEWEST, _MOST_VALUES // n), _VERY_FEWEST))
        if source.is_resident and p > _ALL_UP_TO:
            size = min(size, max(int(_FRACTION_READ * p), _FEWEST))
        return self.engine.spread(size, _FRACTION_READ)

    @cached_property
    def z(self) -> np.ndarray:
        """(n, k): centred, and of length 1. A constant is zero, as is one that a pass refuses."""
        values = self.engine.subset(self.columns).values()
        with np.errstate(all="ignore"):
            z, lengths = centre(values)
        z[:, np.isnan(lengths)] = 0
        return z

    def usable(self, scores: np.ndarray | None) -> np.ndarray:
        """The columns of `z` that vary, and that have `scores` above 0 in any pass over all."""
        is_usable = self.z.any(0) & (scores is None or scores[self.columns] > 0)
        return self.z if is_usable.all() else self.z[:, is_usable]

    @cached_property
    def u(self) -> np.ndarray:
        """The same without the covariates."""
        return self.z if self.plain.known.shape[1] == 1 else unit(self.plain.project(self.z))

    @cached_property
    def gram(self) -> np.ndarray:
        return self.u @ self.u.T
