"""The variables' covariance in new samples.

The sample's own is mostly noise outside its leading directions. So those are kept as factors, and
of the rest only each variable's variance. That understates how alike near-copies are, which
`novelty` makes up for.
"""

import math
from dataclasses import dataclass

import numpy as np

from pcs_jax.screening.design.basis import squared_lengths
from pcs_jax.screening.ranking.space import Space

_NOISE_LEVEL = 2  # an eigenvalue of G this many times the median counts as half a factor
_LEAST_OWN_VARIANCE = 1e-6  # above the rounding of float32
_NEAR_COPY = 0.92  # the least correlation, beyond the factors, that is believed


@dataclass(frozen=True, eq=False)
class Covariance:
    u: np.ndarray  # (m, variables)
    to_factors: np.ndarray  # (m, m)
    loadings: np.ndarray  # (m, variables)
    own: np.ndarray  # the variance that the factors leave
    near_copy: float

    @classmethod
    def of(cls, space: Space, u: np.ndarray) -> "Covariance":
        p = int(space.usable.sum())
        values, vectors = np.linalg.eigh(space.gram)
        values = values.clip(np.finfo(float).eps * values[-1])
        noise = _NOISE_LEVEL * np.median(values[-min(space.m, p) :])
        to_factors = np.sqrt(values / (values + noise))[:, None] * vectors.T
        loadings = to_factors.astype(u.dtype) @ u
        own = squared_lengths(u).astype(float) - squared_lengths(loadings)
        by_chance = math.tanh(2 * math.sqrt(math.log(max(p, 2)) / space.m))
        return cls(
            u, to_factors, loadings, own.clip(_LEAST_OWN_VARIANCE), max(_NEAR_COPY, by_chance)
        )

    @property
    def diagonal(self) -> np.ndarray:
        return squared_lengths(self.loadings) + self.own

    def column(self, j: int) -> np.ndarray:
        column = (self.loadings.T @ self.loadings[:, j]).astype(float)
        column[j] += self.own[j]
        return column

    def times(self, coefficients: np.ndarray, fit: np.ndarray) -> np.ndarray:
        """The product with (variables, r) `coefficients`, whose (m, r) `fit` is known."""
        shared = self.loadings.T @ (self.to_factors @ fit).astype(self.u.dtype)
        return shared + self.own[:, None] * coefficients

    def novelty(self, j: int, chosen: list[int]) -> float:
        """The least fraction of variable j's own variance that any of the `chosen` lacks."""
        beyond = self.u[:, j] @ self.u[:, chosen] - self.loadings[:, j] @ self.loadings[:, chosen]
        closest = np.abs(beyond / np.sqrt(self.own[j] * self.own[chosen])).max(initial=0)
        return max(1 - closest**2, _LEAST_OWN_VARIANCE) if closest > self.near_copy else 1
