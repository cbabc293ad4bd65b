"""Responses that share a basis, and so a scoring pass."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcs_jax.errors import FEWEST_DIMENSIONS
from pcs_jax.screening.design.basis import Basis, unit
from pcs_jax.screening.design.groups import shuffled_in_groups
from pcs_jax.screening.design.missing import Restriction, restrictions
from pcs_jax.stats.equivalence import equivalent


@dataclass(frozen=True, eq=False)
class Responses:
    basis: Basis
    columns: np.ndarray  # which of the study's they are
    residuals: np.ndarray  # (units, k): unit vectors in the span of the basis
    lengths: np.ndarray  # (k,): what those had, in the responses' own units
    is_missing: np.ndarray | None = None  # (units, k), if there are any
    parts: tuple[Restriction, ...] = ()  # with missing values
    alpha_fraction: float = 1  # of the error rate, for a response that is tested in two bases

    @classmethod
    def of(cls, basis: Basis, columns: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> Self:
        """From (units, k) values, NaN where missing, which are the responses over their `sizes`."""
        is_missing = np.isnan(values)
        residuals = basis.residuals(np.where(is_missing, 0, values))
        return cls(basis, columns, residuals, sizes)._restricted(is_missing)

    @property
    def dimensions(self) -> np.ndarray:
        """(k,): the m of each."""
        dimensions = np.full(len(self.columns), self.basis.m)
        for part in self.parts:
            dimensions[part.responses] = part.m
        return dimensions

    def take(self, chosen: np.ndarray) -> Self:
        """Those at some rising places."""
        parts = (part.among(chosen) for part in self.parts if np.isin(chosen, part.responses).any())
        return replace(
            self,
            columns=self.columns[chosen],
            residuals=self.residuals[:, chosen],
            lengths=self.lengths[chosen],
            is_missing=None if self.is_missing is None else self.is_missing[:, chosen],
            parts=tuple(parts),
        )

    def restated(self, h: np.ndarray, m: int, common_m: int) -> np.ndarray:
        """Their h in `m` dimensions, on the scale that the study's one null law has."""
        return equivalent(h, m, common_m, self.alpha_fraction)

    def restricted(self, vectors: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """(units, j) vectors, each on the units that its `chosen` response has."""
        vectors = vectors.copy()
        for part in self.parts:
            own = np.isin(chosen, part.responses)
            places = np.searchsorted(part.responses, chosen[own])
            vectors[:, own] = part.apply(vectors[:, own], places)
        return vectors

    def permuted(self, seed: int, number: int) -> Iterator[Self]:
        """With the units' residuals shuffled together, missing or not, and projected again."""
        if not number:  # NumPy's generators are slow to import
            return
        rng, groups = np.random.default_rng(seed), self.basis.groups
        for _ in range(number):
            if groups is None:
                order = rng.permutation(self.basis.units)
                values = self.residuals[order]
            else:
                order, values = shuffled_in_groups(self.residuals, groups, rng)
            shuffled = replace(self, residuals=self.basis.project(values))
            yield shuffled._restricted(None if self.is_missing is None else self.is_missing[order])

    def _restricted(self, is_missing: np.ndarray | None) -> Self:
        is_missing = is_missing if is_missing is not None and is_missing.any() else None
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
