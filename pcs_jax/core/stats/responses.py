"""Responses that share a basis, and so a pass. Each is scored on the samples that it has."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pcs_jax.core.records import NOTHING_LEFT, Incomplete
from pcs_jax.core.stats.basis import NEGLIGIBLE, Basis, shuffled_in_groups, unit
from pcs_jax.core.stats.law import equivalent
from pcs_jax.errors import FEWEST_DIMENSIONS


@dataclass(frozen=True, eq=False)
class Responses:
    basis: Basis
    columns: np.ndarray  # which of the study's they are
    residuals: np.ndarray  # (units, k): unit vectors in the span of the basis
    lengths: np.ndarray  # (k,): what those had, in the responses' own units
    is_missing: np.ndarray | None = None  # (units, k), if there are any
    parts: tuple[Restriction, ...] = ()  # with missing values, or picks
    # The share of the error rate, for a response that is tested in two bases.
    alpha_fraction: float = 1
    picks: np.ndarray | None = None  # (k, units, picks): directions that are each one's covariates

    @classmethod
    def of(cls, basis: Basis, columns: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> Self:
        """Build the set from (units, k) values, already divided by `sizes`. NaN is missing."""
        is_missing = np.isnan(values)
        residuals = basis.residuals(np.where(is_missing, 0, values))
        return cls(basis, columns, residuals, sizes)._restricted(is_missing)

    @property
    def dimensions(self) -> np.ndarray:
        """The number of dimensions m of each response."""
        dimensions = np.full(len(self.columns), self.basis.m)
        for part in self.parts:
            dimensions[part.responses] = part.m
        return dimensions

    @property
    def is_testable(self) -> np.ndarray:
        return self.dimensions >= FEWEST_DIMENSIONS

    def take(self, chosen: np.ndarray) -> Self:
        """Select the responses at some sorted indices."""
        parts = (part.among(chosen) for part in self.parts if np.isin(chosen, part.responses).any())
        return replace(
            self,
            columns=self.columns[chosen],
            residuals=self.residuals[:, chosen],
            lengths=self.lengths[chosen],
            is_missing=None if self.is_missing is None else self.is_missing[:, chosen],
            parts=tuple(parts),
            picks=None if self.picks is None else self.picks[chosen],
        )

    def without(self, is_lacking: np.ndarray) -> Self:
        """Leave some more (units, k) out of the responses."""
        if not is_lacking.any():
            return self
        return self._restricted(
            is_lacking | (False if self.is_missing is None else self.is_missing)
        )

    def given(self, picks: np.ndarray) -> Self:
        """Adjust each response for its own covariates, as (k, units, picks) unit directions."""
        k, units, _ = picks.shape
        whole = np.arange(k), self.basis.m, np.zeros(k, int), np.ones((1, units))
        parts: list[Restriction] = []
        for part in self.parts or [Restriction(*whole, removed=np.empty((1, 0, units)))]:
            parts += part.given(picks[part.responses])
        return replace(self, picks=picks)._in_parts(parts)

    def correlations(self, directions: np.ndarray) -> np.ndarray:
        """The (variables, k) h of unit `directions`, in each response's own dimensions."""
        if not self.parts:
            return directions.T @ self.residuals
        h = np.empty((len(self.columns), directions.shape[1]))
        for part in self.parts:
            h[part.responses] = np.hstack(list(part.correlations(self.residuals, directions)))
        return h.T

    def restated(
        self, h: np.ndarray, m: int, chosen: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Restate h on the scale of a null law in `m` dimensions.

        The last axis of h runs over the `chosen` responses.
        """
        if not self.parts:
            return equivalent(h, self.basis.m, m, self.alpha_fraction)
        dimensions, restated = self.dimensions[chosen], np.empty_like(h)
        for size in np.unique(dimensions):
            alike = dimensions == size
            restated[..., alike] = equivalent(h[..., alike], size, m, self.alpha_fraction)
        return restated

    def restricted(self, vectors: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Restrict each of the (units, j) vectors to the units that its `chosen` response has."""
        vectors = vectors.copy()
        for part in self.parts:
            in_part = np.isin(chosen, part.responses)
            places = np.searchsorted(part.responses, chosen[in_part])
            vectors[:, in_part] = part.apply(vectors[:, in_part], places)
        return vectors

    def permuted(self, seed: int, number: int) -> Iterator[Self]:
        """Permute the units' residuals, with their missing values, and project them again."""
        if not number:  # NumPy's generators are slow to import
            return
        rng, at_once = np.random.default_rng(seed), max(1, _VALUES_AT_A_TIME // self.residuals.size)
        for start in range(0, number, at_once):
            draws = [self._shuffled(rng) for _ in range(min(at_once, number - start))]
            projected = unit(self.basis.project(np.hstack([values for _, values in draws])))
            for (order, _), residuals in zip(draws, np.hsplit(projected, len(draws)), strict=True):
                shuffled = replace(self, residuals=residuals)
                if self.is_missing is not None:
                    shuffled = shuffled._restricted(self.is_missing[order])
                yield shuffled

    def _shuffled(self, rng: "np.random.Generator") -> tuple[np.ndarray, np.ndarray]:
        """A random order of the units that respects any groups, and the residuals in it."""
        if self.basis.groups is not None:
            return shuffled_in_groups(self.residuals, self.basis.groups, rng)
        order = rng.permutation(self.basis.units)
        return order, self.residuals[order]

    def _restricted(self, is_missing: np.ndarray | None) -> Self:
        is_missing = is_missing if is_missing is not None and is_missing.any() else None
        parts = [] if is_missing is None else restrictions(self.basis, is_missing)
        return replace(self, is_missing=is_missing)._in_parts(parts)

    def _in_parts(self, parts: list[Restriction]) -> Self:
        residuals = self.residuals.copy()
        for part in parts:
            of_part = residuals[:, part.responses]
            residuals[:, part.responses] = part.apply(of_part) if part.m >= FEWEST_DIMENSIONS else 0
        lengths = self.lengths * np.linalg.norm(residuals, axis=0)
        return replace(self, residuals=unit(residuals), lengths=lengths, parts=tuple(parts))


# A response is scored on the samples that it has, so each missing value is a dummy covariate for
# that response alone. Taking the dummies out of a direction costs a product for each. Without a
# random effect it is the same to mask the direction and take the intercept and covariates out
# again, which costs the same however many are missing.

_VALUES_AT_A_TIME = 1 << 18  # so that the products stay in the cache
_FEWEST_AT_A_TIME = 64  # directions, for those products to be efficient


class Patterns(NamedTuple):
    is_missing: np.ndarray  # (patterns, units)
    of_response: np.ndarray  # (k,)


def find_patterns(is_missing: np.ndarray) -> Patterns:
    """The distinct columns of (units, k) `is_missing`."""
    places: dict[bytes, int] = {}
    rows = np.ascontiguousarray(is_missing.T)
    of_response = np.array([places.setdefault(row.tobytes(), len(places)) for row in rows])
    _, firsts = np.unique(of_response, return_index=True)
    return Patterns(rows[firsts], of_response)


@dataclass(frozen=True, eq=False)
class Restriction:
    """How to restrict vectors to the units of some responses that have equally many dimensions."""

    responses: np.ndarray  # their places among the k
    m: int
    pattern: np.ndarray  # each response's pattern of missing values
    seen: np.ndarray  # (patterns, units): 0 where a vector is masked, and otherwise 1
    removed: np.ndarray  # (patterns, r, units): orthonormal rows that are then taken out

    def apply(self, vectors: np.ndarray, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Restrict each (units, j) vector to the units of its response in `among`."""
        patterns = self.pattern[among]
        restricted = vectors * self.seen[patterns].T
        order = np.argsort(patterns, kind="stable")
        distinct, starts = np.unique(patterns[order], return_index=True)
        for pattern, alike in zip(distinct, np.split(order, starts[1:]), strict=False):
            rows = self.removed[pattern]
            restricted[:, alike] -= rows.T @ (rows @ restricted[:, alike])
        return restricted

    def given(self, picks: np.ndarray) -> Iterator["Restriction"]:
        """Also remove each response's (units, picks) directions."""
        seen, removed = self.seen[self.pattern], self.removed[self.pattern]
        picks = picks * seen[:, :, None]
        rows, ranks = _orthonormal_rows(picks - removed.mT @ (removed @ picks))
        removed = np.concatenate([removed, rows], axis=1)
        for rank in np.unique(ranks):
            at = np.flatnonzero(ranks == rank)
            m = self.m - int(rank)
            yield Restriction(self.responses[at], m, np.arange(len(at)), seen[at], removed[at])

    def among(self, chosen: np.ndarray) -> "Restriction":
        """Keep the responses in the sorted `chosen`, numbered by their places in it."""
        is_chosen = np.isin(self.responses, chosen)
        patterns, pattern = np.unique(self.pattern[is_chosen], return_inverse=True)
        places = np.searchsorted(chosen, self.responses[is_chosen])
        return Restriction(places, self.m, pattern, self.seen[patterns], self.removed[patterns])

    def correlations(self, residuals: np.ndarray, directions: np.ndarray) -> Iterator[np.ndarray]:
        """Compute h of (units, k) `residuals` against runs of the (units, b) `directions`."""
        targets = np.ascontiguousarray(residuals[:, self.responses].T)
        removed = self.removed.reshape(-1, len(directions))
        step = max(_FEWEST_AT_A_TIME, _VALUES_AT_A_TIME // (len(targets) + len(removed)))
        for start in range(0, directions.shape[1], step):
            some = directions[:, start : start + step]
            taken = np.square(removed @ some).reshape(*self.removed.shape[:2], some.shape[1])
            left = self.seen @ (some * some) - taken.sum(1)
            yield (
                targets @ some / np.sqrt(np.where(left < NOTHING_LEFT, np.inf, left))[self.pattern]
            )


def pack(matrix: np.ndarray | None, parts: list[tuple[Restriction, np.ndarray]]) -> Incomplete:
    """Pack restrictions for the kernels. Each comes with the (units, k) residuals of its set."""
    removed, removed_from, pattern_of, patterns, q = [], [], [], 0, 0
    sizes = [len(part.responses) for part, _ in parts]
    members = np.full((len(parts), max(sizes)), sum(sizes), np.int32)
    for (part, _), places, size in zip(parts, members, sizes, strict=True):
        count, rows, units = part.removed.shape
        removed.append(part.removed.reshape(-1, units))
        removed_from.append(patterns + np.repeat(np.arange(count), rows))
        pattern_of.append(patterns + part.pattern)
        places[:size] = q + np.arange(size)
        patterns, q = patterns + count, q + size
    return Incomplete(
        matrix=matrix,
        seen=np.vstack([part.seen for part, _ in parts]),
        removed=np.vstack(removed),
        removed_from=np.concatenate(removed_from, dtype=np.int32),
        targets=np.vstack([residuals[:, part.responses].T for part, residuals in parts]),
        pattern_of=np.concatenate(pattern_of, dtype=np.int32),
        parts=members,
    )


def restrictions(basis: Basis, is_missing: np.ndarray) -> list[Restriction]:
    """Build the restrictions for responses whose missing values are the (units, k) `is_missing`."""
    patterns, found = find_patterns(is_missing), []
    counts = patterns.is_missing.sum(1)
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        seen, removed, dimensions = _removal(basis, patterns.is_missing[alike])
        for m in np.unique(dimensions):
            kept = dimensions == m
            responses = np.flatnonzero(np.isin(patterns.of_response, alike[kept]))
            pattern = np.searchsorted(alike[kept], patterns.of_response[responses])
            found.append(Restriction(responses, int(m), pattern, seen[kept], removed[kept]))
    return found


class Removal(NamedTuple):
    """The fields of a `Restriction`, for each of some patterns of missing values."""

    seen: np.ndarray
    removed: np.ndarray
    m: np.ndarray


def _removal(basis: Basis, is_missing: np.ndarray) -> Removal:
    """Compute the directions to remove, for patterns that lack equally many units.

    With groups as fixed effects, a dummy for each missing unit can be the cheaper way.
    """
    count = int(is_missing[0].sum())
    if basis.decorrelation is None and (count > basis.known.shape[1] or basis.groups is None):
        removed, rank = _orthonormal_rows(basis.known * ~is_missing[:, :, None])
        return Removal((~is_missing).astype(float), removed, is_missing.shape[1] - count - rank)
    places = np.nonzero(is_missing)[1].reshape(len(is_missing), count)
    dummies, rank = _orthonormal_rows(basis.of_units.T[places].mT)
    return Removal(np.ones(is_missing.shape), dummies @ basis.axes, basis.m - rank)


def _orthonormal_rows(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each matrix of a stack, orthonormal rows that span its columns, and its rank.

    The rows are padded with zeros.
    """
    u, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    real = sizes > NEGLIGIBLE
    return np.ascontiguousarray(u.mT * real[:, :, None]), real.sum(1)
