"""Responses that share a basis, and so a scoring pass."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcs_jax.screening.design.basis import Basis, unit
from pcs_jax.screening.design.missing import Restriction, restrictions

FEWEST_DIMENSIONS = 2


@dataclass(frozen=True, eq=False)
class Responses:
    basis: Basis
    columns: np.ndarray  # which of the study's they are
    residuals: np.ndarray  # (units, k): unit vectors in the span of the basis
    lengths: np.ndarray  # (k,): what those had, in the responses' own units
    is_missing: np.ndarray | None = None  # (units, k), if there are any
    parts: tuple[Restriction, ...] = ()  # with missing values

    @classmethod
    def of(cls, basis: Basis, columns: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> Self:
        """From (units, k) values, NaN where missing, which are the responses over their `sizes`."""
        is_missing = np.isnan(values)
        residuals = basis.residuals(np.where(is_missing, 0, values))
        return cls(basis, columns, residuals, sizes)._restricted(
            is_missing if is_missing.any() else None
        )

    @property
    def v(self) -> np.ndarray:
        """(m, k): their U-scores."""
        return self.basis.axes @ self.residuals

    @property
    def dimensions(self) -> np.ndarray:
        """(k,): the m of each."""
        dimensions = np.full(len(self.columns), self.basis.m)
        for part in self.parts:
            dimensions[part.responses] = part.m
        return dimensions

    def permuted(self, seed: int, number: int) -> Iterator[Self]:
        """With the units' residuals shuffled together, missing or not, and projected again."""
        rng, axes = np.random.default_rng(seed), self.basis.axes
        for _ in range(number):
            order = rng.permutation(len(self.residuals))
            shuffled = replace(self, residuals=axes.T @ (axes @ self.residuals[order]))
            yield shuffled._restricted(None if self.is_missing is None else self.is_missing[order])

    def _restricted(self, is_missing: np.ndarray | None) -> Self:
        residuals = self.residuals.copy()
        parts = [] if is_missing is None else restrictions(self.basis, is_missing)
        for part in parts:
            own = residuals[:, part.responses]
            residuals[:, part.responses] = part.apply(own) if part.m >= FEWEST_DIMENSIONS else 0
        lengths = self.lengths * np.linalg.norm(residuals, axis=0)
        return replace(
            self,
            residuals=unit(residuals),
            lengths=lengths,
            is_missing=is_missing,
            parts=tuple(parts),
        )
