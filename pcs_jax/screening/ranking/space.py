"""The variables and responses in the one basis that the ranking uses."""

from dataclasses import dataclass

import numpy as np

from pcs_jax.algebra.matrices import mirrored
from pcs_jax.engine.core import Engine
from pcs_jax.screening.design.basis import compressed
from pcs_jax.screening.first_pass import FirstPass

_DEAD = 1e-12  # of the mean weight: this adds nothing to G but denormal numbers, which are slow


@dataclass(frozen=True, eq=False)
class Space:
    """A variable is u = matrix @ z, whose mean square length is 1."""

    engine: Engine
    usable: np.ndarray  # (p,)
    matrix: np.ndarray  # (m, n)
    v: np.ndarray  # (m, r): the unit responses, compressed if there are more than m
    q: int
    gram: np.ndarray  # (m, m): the sum of u u'

    @classmethod
    def of(cls, first: FirstPass, usable: np.ndarray) -> "Space":
        engine, basis = first.engine, first.hypotheses.common
        lower = engine.gram().lower if first.gram is None else first.gram
        gram = _in_basis(lower, basis.matrix)
        scale = usable.sum() / np.trace(gram)
        v = first.design.filled_scores(basis)
        matrix = np.sqrt(scale) * basis.matrix
        return cls(engine, usable, matrix, compressed(v), q=v.shape[1], gram=scale * gram)

    @property
    def m(self) -> int:
        return len(self.matrix)

    def weighted_gram(self, over: Engine, gamma: np.ndarray) -> np.ndarray:
        """The sum of gamma u u' over an engine's columns."""
        mean = gamma.mean() or 1.0
        weights = np.where(gamma > _DEAD * mean, gamma / mean, 0)
        return mean * _in_basis(over.gram(weights).lower, self.matrix)

    def lengths(self, over: Engine, dual: np.ndarray) -> np.ndarray:
        """|u' dual| for each of an engine's columns."""
        size = np.abs(dual).max() or 1.0
        targets = dual.T @ self.matrix / size
        return size * over.score(factor=None, targets=targets[None], delta=None).rho


def _in_basis(lower: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return matrix @ mirrored(lower) @ matrix.T
