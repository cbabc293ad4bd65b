"""G_s+ in one basis, held in no larger a form than the study needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pcs_jax.algebra import Solver, invert, mirrored, negligible_eigenvalue, shrunk_in_place
from pcs_jax.stats.basis import NEGLIGIBLE, Basis, unit


@dataclass(frozen=True, eq=False)
class Inverse:
    """A variable's direction, laid out over the units, is frame' solver z.

    In the plain basis the units are the samples, and there need be no frame. Without a solver
    either, the direction is z itself, less what is known: that is shrinkage 1.
    """

    basis: Basis
    frame: np.ndarray | None = None  # (r, units): orthonormal rows
    solver: Solver | None = None  # (r, n)
    is_coarse: bool = False  # the passes are in float32

    @classmethod
    def of_gram(cls, basis: Basis, lower: np.ndarray | None, shrinkage: float) -> Self:
        matrix = basis.matrix
        if lower is None or shrinkage == 1:
            return cls(basis, basis.axes, Solver(matrix))
        shrunk = shrunk_in_place(matrix @ mirrored(lower) @ matrix.T, basis.m, shrinkage)
        return cls(basis, basis.axes, Solver(invert(shrunk).matrix @ matrix))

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
        if self.solver is None:
            return None
        return self.solver.regular_factor() if self.is_coarse else self.solver.factor()

    def targets(self, residuals: np.ndarray) -> np.ndarray:
        """Rows whose products with a unit column are D h, for (..., units, q) responses."""
        if self.solver is None:
            return residuals.mT
        columns = residuals.mT.reshape(-1, residuals.shape[-2]).T  # for one large product
        rows = self.solver.targets(columns if self.frame is None else self.frame @ columns)
        return rows.reshape(*residuals.mT.shape[:-1], -1)

    def to_units(self) -> np.ndarray | None:
        """(units, n): from a unit column to D times its direction."""
        if self.solver is None:
            return None
        return self.matrix if self.frame is None else self.frame.T @ self.matrix

    def in_axes(self) -> Self:
        """The same, with the basis's axes as its frame."""
        if self.frame is not None:
            return self
        axes = self.basis.axes
        return type(self)(
            self.basis, axes, Solver(axes if self.solver is None else axes @ self.matrix)
        )

    def directions(self, z: np.ndarray) -> np.ndarray:
        """(units, variables): G+ u / D of centred columns of length 1."""
        basis = self.basis
        if self.solver is None:
            # Such columns have lost their mean already, which may be all that is known.
            return z if basis.known.shape[1] == 1 else unit(basis.project(z), negligible=0)
        directions = unit(self.solver.matrix @ z, negligible=0)
        directions = directions if self.frame is None else self.frame.T @ directions
        if basis.is_stratum:
            directions[
                :, np.linalg.norm(basis.residuals(basis.on_units(z)), axis=0) < NEGLIGIBLE
            ] = 0
        return directions
