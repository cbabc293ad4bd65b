"""The third step, whiten: shrink G and invert it, in no larger a form than the study needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pcs_jax.core.algebra import (
    Solver,
    invert,
    mirrored,
    negligible_eigenvalue,
    shrunk_in_place,
    solve_in_samples,
)
from pcs_jax.core.design import SampleDesign
from pcs_jax.core.engine.engine import Engine
from pcs_jax.core.stats.basis import NEGLIGIBLE, Basis, centre, unit
from pcs_jax.errors import nothing_usable


def whiten(
    design: SampleDesign, gram: np.ndarray | None, shrinkage: float, engine: Engine
) -> "BasisWhitener":
    """Invert the shrunk G in the design's plain basis, from the lower triangle of G.

    Without `gram`, the variables are few enough for the `engine` to supply them all instead.
    """
    if shrinkage == 1:
        return BasisWhitener(design.plain)
    if gram is None:
        return BasisWhitener.of_columns(design.plain, unit_columns(engine, design), shrinkage)
    solver = solve_in_samples(gram, design.plain.known, shrinkage)
    return BasisWhitener(design.plain, None, solver, for_float32=engine.is_float32)


def unit_columns(engine: Engine, design: SampleDesign) -> np.ndarray:
    """(n, p): the unit vector u of every variable, with zeros for one that is not usable."""
    usable = engine.score(None, np.zeros((1, 1, design.plain.units)), delta=1).norm > 0
    if not usable.any():
        raise nothing_usable()
    return unit(design.plain.project(centre(engine.values()).columns * usable), negligible=0)


@dataclass(frozen=True, eq=False)
class BasisWhitener:
    """The inverse of the shrunk G in one basis. It plays the part of `stages.Whitener`.

    It takes a unit column z to the variable's direction, frame' @ solver @ z. The plain basis
    needs no frame. At shrinkage 1 there is no solver, and the direction is z less the covariates.
    """

    basis: Basis
    frame: np.ndarray | None = None  # (r, units): orthonormal rows
    solver: Solver | None = None  # (r, n)
    for_float32: bool = False  # whether the passes work in float32, and so need fewer digits

    @classmethod
    def of_gram(cls, basis: Basis, lower: np.ndarray | None, shrinkage: float) -> Self:
        matrix = basis.matrix
        if lower is None or shrinkage == 1:
            return cls(basis, basis.axes, Solver(matrix))
        shrunk = shrunk_in_place(matrix @ mirrored(lower) @ matrix.T, basis.m, shrinkage)
        return cls(basis, basis.axes, Solver(invert(shrunk).matrix @ matrix))

    @classmethod
    def of_columns(cls, basis: Basis, u: np.ndarray, shrinkage: float) -> Self:
        """Whiten from the unit columns themselves, when they are fewer than the dimensions.

        They span all of G that any of them meets.
        """
        values, vectors = np.linalg.eigh(u.T @ u)
        kept = values > negligible_eigenvalue(values.dtype) * values[-1]
        frame = basis.project(u @ (vectors[:, kept] / np.sqrt(values[kept]))).T
        shrunk = (1 - shrinkage) * values[kept] * (basis.m / values.sum()) + shrinkage
        return cls(basis, frame, Solver(frame / shrunk[:, None]))

    @property
    def matrix(self) -> np.ndarray:
        """The (r, n) matrix from a unit column to its direction's coordinates, up to scale."""
        assert self.solver is not None
        return self.solver.matrix

    @property
    def condition(self) -> float:
        """The condition number of the shrunk G, roughly. It is infinite if that is singular."""
        return 1.0 if self.solver is None else self.solver.condition

    @cached_property
    def factor(self) -> np.ndarray | None:
        """A triangular matrix F such that |F z| is the length D of a variable's direction."""
        if self.solver is None:
            return None
        return self.solver.regular_factor() if self.for_float32 else self.solver.factor()

    def targets(self, residuals: np.ndarray) -> np.ndarray:
        """Rows whose products with a unit column are D h, for (..., units, q) responses."""
        if self.solver is None:
            return residuals.mT
        columns = residuals.mT.reshape(-1, residuals.shape[-2]).T  # for one large product
        rows = self.solver.targets(columns if self.frame is None else self.frame @ columns)
        return rows.reshape(*residuals.mT.shape[:-1], -1)

    def to_units(self) -> np.ndarray | None:
        """The (units, n) matrix that takes a unit column to D times its direction."""
        if self.solver is None:
            return None
        return self.matrix if self.frame is None else self.frame.T @ self.matrix

    def in_axes(self) -> Self:
        """Express this whitener in the axes of its basis."""
        if self.frame is not None:
            return self
        axes = self.basis.axes
        return type(self)(
            self.basis, axes, Solver(axes if self.solver is None else axes @ self.matrix)
        )

    def directions(self, z: np.ndarray) -> np.ndarray:
        """The directions G+ u / D of centred columns of length 1, as (units, variables)."""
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
