"""The variables and responses in the one basis that a ranking uses, and those still in play."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcs_jax.core.algebra import mirrored
from pcs_jax.core.engine.engine import Engine
from pcs_jax.core.fitted import Fitted
from pcs_jax.core.gram import has_few_variables
from pcs_jax.core.stats.basis import compressed
from pcs_jax.core.whiten import unit_columns

# This fraction of the mean weight adds nothing to G but denormal numbers, which are slow.
_DEAD = 1e-12


@dataclass(frozen=True, eq=False)
class Space:
    """The variables that a ranking works on, as vectors u = matrix @ z of mean square length 1.

    Of the m dimensions it keeps r: all, or those that a few variables and the responses span.
    """

    engine: Engine
    usable: np.ndarray  # (p,)
    m: int
    matrix: np.ndarray  # (r, n)
    v: np.ndarray  # (r, responses): the unit responses, compressed if there are more than r
    q: int
    gram: np.ndarray  # (r, r): the sum of u u'
    u: np.ndarray | None = None  # (r, p), if it is held

    @classmethod
    def of(cls, fit: Fitted, usable: np.ndarray) -> "Space":
        engine, design, basis = fit.engine, fit.design, fit.hypotheses.common
        v, p = design.filled_scores(basis), len(usable)
        q = v.shape[1]
        if has_few_variables(fit.problem, design, fit.options) and p + q < basis.m:
            columns = unit_columns(engine, design)
            matrix = np.linalg.qr(np.hstack([basis.known, columns, v])).Q[:, -p - q :].T
            u = matrix @ columns
            return cls(engine, usable, basis.m, matrix, matrix @ v, q, u @ u.T, u)
        lower = engine.gram() if fit.gram is None else fit.gram
        gram = _in_basis(lower, basis.matrix)
        scale = usable.sum() / np.trace(gram)
        matrix = np.sqrt(scale) * basis.matrix
        return cls(engine, usable, basis.m, matrix, compressed(basis.axes @ v), q, scale * gram)

    def held(self) -> "Space":
        """Keep the variables in memory, if they are few enough, for the many steps to come."""
        gathered = replace(self, engine=self.engine.loaded())
        return replace(gathered, u=gathered.vectors(np.arange(len(self.usable))))

    def everything(self, gamma: np.ndarray) -> WorkingSet:
        return WorkingSet(np.arange(len(gamma)), gamma, self.engine)

    def weighted_gram(self, working: WorkingSet) -> np.ndarray:
        """The sum of gamma u u'."""
        mean = working.gamma.mean() or 1.0
        weights = np.where(working.gamma > _DEAD * mean, working.gamma / mean, 0)
        if self.u is None or len(self.u) >= self.m:  # the pass is quicker than BLAS
            return mean * _in_basis(working.engine.gram(weights), self.matrix)
        weighted = self.vectors(working.columns) * np.sqrt(mean * weights)
        return weighted @ weighted.T

    def rough_gram(self, working: WorkingSet, exact: int, usual: np.ndarray) -> np.ndarray:
        """Approximate the sum of gamma u u'.

        The `exact` heaviest variables are summed exactly. Each other adds its weight times `usual`.
        """
        gamma = working.gamma
        if len(gamma) <= exact:
            return self.weighted_gram(working)
        mean, heavy = gamma.mean(), np.sort(np.argpartition(gamma, -exact)[-exact:])
        heavy = heavy[gamma[heavy] > _DEAD * mean]
        if self.u is None:
            u = working.engine.subset(heavy).products(self.matrix)
        else:
            u = self.vectors(working.columns[heavy])
        u = u * np.sqrt(gamma[heavy] / mean).astype(u.dtype)
        return mean * (u @ u.T) + max(gamma.sum() - gamma[heavy].sum(), 0) * usual

    def lengths(self, working: WorkingSet, dual: np.ndarray) -> np.ndarray:
        """The length |u' dual| for each variable."""
        size = np.abs(dual).max() or 1.0
        if self.u is not None:
            products = (dual.T / size).astype(self.u.dtype) @ self.vectors(working.columns)
            return size * np.linalg.norm(products, axis=0)
        targets = dual.T @ self.matrix / size
        return size * working.engine.score(factor=None, targets=targets[None], delta=None).rho

    def vectors(self, columns: np.ndarray) -> np.ndarray:
        """The vectors u of some sorted columns, as (r, columns)."""
        if self.u is not None:
            return self.u if len(columns) == self.u.shape[1] else self.u[:, columns]
        return self.engine.subset(columns).products(self.matrix)


def _in_basis(lower: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return matrix @ mirrored(lower) @ matrix.T


@dataclass(frozen=True, eq=False)
class WorkingSet:
    columns: np.ndarray  # sorted
    gamma: np.ndarray  # their weights
    engine: Engine  # over those columns

    def reweighted(self, gamma: np.ndarray) -> Self:
        """Replace the weights, unless the new ones are all zero and so say nothing."""
        return replace(self, gamma=gamma) if gamma.any() else self

    def thinned(self, one_in: int, floor: int) -> Self:
        """Keep the heaviest fraction of the variables, but at least `floor`, and gather them."""
        if len(self.columns) <= floor:
            return self
        size = max(floor, len(self.columns) // one_in)
        kept = np.sort(np.argpartition(self.gamma, -size)[-size:])
        return type(self)(self.columns[kept], self.gamma[kept], self.engine.subset(kept).loaded())
