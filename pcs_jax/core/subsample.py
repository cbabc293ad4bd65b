"""Variables from all over X, which show how its samples vary without costing a pass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcs_jax.core.engine.engine import Engine
from pcs_jax.core.stats.basis import Basis, centre, unit

_ALL_UP_TO, _USUAL_SIZE, _FEWEST, _VERY_FEWEST = 2000, 1000, 100, 12  # variables
_USUAL_VALUES, _MOST_VALUES = 400_000, 1_000_000
# The fraction that is read of a file, or of an array that has to leave its devices.
_FRACTION_READ = 1 / 32


@dataclass(frozen=True, eq=False)
class Subsample:
    """A sample of the variables, which is read on first use."""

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
        return self.engine.sample(size, _FRACTION_READ)

    @cached_property
    def z(self) -> np.ndarray:
        """The (n, k) columns, centred and of length 1. Constant and unusable columns are zero."""
        values = self.engine.subset(self.columns).values()
        with np.errstate(all="ignore"):
            z, lengths = centre(values)
        z[:, np.isnan(lengths)] = 0
        return z

    def usable(self, is_allowed: np.ndarray | bool) -> np.ndarray:
        """The columns of `z` that vary, among those that a mask allows."""
        is_usable = self.z.any(0) & is_allowed
        return self.z if is_usable.all() else self.z[:, is_usable]

    @cached_property
    def u(self) -> np.ndarray:
        """The unit columns with the covariates removed."""
        return self.z if self.plain.known.shape[1] == 1 else unit(self.plain.project(self.z))

    @cached_property
    def gram(self) -> np.ndarray:
        return self.u @ self.u.T
