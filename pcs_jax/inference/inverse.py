"""G_s+ in one basis, held in no larger a form than the study needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pcs_jax.algebra import Solver, negligible_eigenvalue, shrunk_gram, solve
from pcs_jax.stats.basis import NEGLIGIBLE, Basis, unit


@dataclass(frozen=True, eq=False)
class Inverse:
    """A variable's direction, laid out over the units, is frame' solver z.

    Without those two it is z itself, less what is known: shrinkage 1 in the plain basis.
    """

    basis: Basis
    frame: np.ndarray | None = None  # (r, units): orthonormal rows
    solver: Solver | None = None  # (r, n)

    @classmethod
    def of_gram(cls, basis: Basis, lower: np.ndarray | None, shrinkage: float) -> Self:
        matrix = basis.matrix
        if lower is None or shrinkage == 1:
            return cls(basis, basis.axes, Solver(matrix))
        return cls(basis, basis.axes, solve(shrunk_gram(lower, matrix, shrinkage), matrix))

    @classmethod
    def of_columns(cls, basis: Basis, u: np.ndarray, shrinkage: float) -> Self:
        """From fewer unit columns than dimensions. They span all of G that any of them meets."""
        values, vectors = np.linalg.eigh(u.T @ u)
        kept = values > negligible_eigenvalue(values.dtype) * values[-1]
        frame = basis.project(u @ (vectors[:, kept] / np.sqrt(values[kept]))).T
        shrunk = (1 - shrinkage) * values[kept] * (basis.m / values.sum()) + shrinkage
        return cls(basis, frame, Solver(frame / shrunk[:, None]))

    @property
    def matrix(self) -> np.ndarray:
        """(r, n): from a unit column to its direction's coordinates, up to scale."""
        assert self.solver is not None
        return self.solver.matrix

    @cached_property
    def factor(self) -> np.ndarray | None:
        return None if self.solver is None else self.solver.factor()

    def targets(self, residuals: np.ndarray) -> np.ndarray:
        """Rows whose products with a unit column are D h, for (..., units, q) responses."""
        return residuals.mT if self.solver is None else self.solver.targets(self.frame @ residuals)

    def to_units(self) -> np.ndarray | None:
        """(units, n): from a unit column to D times its direction."""
        return None if self.frame is None else self.frame.T @ self.matrix

    def whole(self) -> np.ndarray:
        """The same, even where it need not be held."""
        matrix = self.to_units()
        return self.basis.project(np.eye(self.basis.units)) if matrix is None else matrix

    def directions(self, z: np.ndarray) -> np.ndarray:
        """(units, variables): G+ u / D of centred columns of length 1."""
        basis = self.basis
        if self.solver is None or self.frame is None:
            # Such columns have lost their mean already, which may be all that is known.
            return z if basis.known.shape[1] == 1 else unit(basis.project(z), negligible=0)
        directions = self.frame.T @ unit(self.solver.matrix @ z, negligible=0)
        if basis.is_stratum:
            directions[
                :, np.linalg.norm(basis.residuals(basis.on_units(z)), axis=0) < NEGLIGIBLE
            ] = 0
        return directions
