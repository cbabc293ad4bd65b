"""The coordinates in which a null response is white noise, also for samples in groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pcs_jax.errors import FEWEST_DIMENSIONS, InputError

NEGLIGIBLE = 1e-6  # a negligible part of a unit vector, though above the rounding of float32 data


class Decorrelation(NamedTuple):
    """The transformation that makes samples independent under a random effect."""

    axes: np.ndarray  # (m, units): those along which its covariance is diagonal
    scale: np.ndarray  # (m,)


@dataclass(frozen=True, eq=False)
class Basis:
    """The space in which a response is tested, once the mean and the covariates are removed.

    Its units are the samples or, for a response that is constant within groups, the groups.
    """

    known: np.ndarray  # (units, r): orthonormal columns that span the weighted mean and covariates
    averaging: np.ndarray | None = None  # (units, n): takes the groups' means
    weights: np.ndarray | None = None  # (units,): each is multiplied by this first
    decorrelation: Decorrelation | None = None
    groups: np.ndarray | None = None  # each unit's group, if the units are not exchangeable
    # Whether this basis is within or between groups, so that a variable may have no part in it.
    is_stratum: bool = False

    @property
    def units(self) -> int:
        return len(self.known)

    @property
    def m(self) -> int:
        return self.units - self.known.shape[1]

    @cached_property
    def axes(self) -> np.ndarray:
        """The (m, units) orthonormal rows that span the space. They are orthogonal to `known`."""
        if self.decorrelation is not None:
            return self.decorrelation.axes
        return np.linalg.qr(self.known, mode="complete").Q[:, self.known.shape[1] :].T

    @property
    def of_units(self) -> np.ndarray:
        """The (m, units) matrix that takes a value for each unit to coordinates."""
        axes = (
            self.axes
            if self.decorrelation is None
            else self.decorrelation.scale[:, None] * self.axes
        )
        return axes if self.weights is None else axes * self.weights

    @property
    def matrix(self) -> np.ndarray:
        """The (m, n) matrix that takes a value for each sample to coordinates.

        It is B, or W under a random effect.
        """
        return self.of_units if self.averaging is None else self.of_units @ self.averaging

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Remove the `known` directions from (units, k) vectors."""
        return vectors - self.known @ (self.known.T @ vectors)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """The residuals of (units, k) values: their coordinates, laid out over the units again."""
        if self.decorrelation is not None:
            return self.axes.T @ (self.of_units @ values)
        return self.project(self._weighted(values))

    def on_units(self, values: np.ndarray) -> np.ndarray:
        """Convert (n, k) values for the samples to (units, k)."""
        return values if self.averaging is None else self.averaging @ values

    def adjusted_for(self, columns: np.ndarray) -> Self:
        """Add more covariates, whose lengths must be about 1."""
        return replace(self, known=np.hstack([self.known, span(self.residuals(columns))]))

    def with_weights(self, weights: np.ndarray) -> Self:
        """Give weights to a basis that has none."""
        return replace(self, known=np.linalg.qr(weights[:, None] * self.known).Q, weights=weights)

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.weights is None else self.weights[:, None] * values


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis for the span of columns whose lengths are at most about 1."""
    u, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return u[:, sizes > NEGLIGIBLE * max(sizes.max(initial=0), 1)]


def squared_lengths(columns: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", columns, columns)


def unit(columns: np.ndarray, negligible: float = NEGLIGIBLE) -> np.ndarray:
    lengths = np.sqrt(squared_lengths(columns))
    return columns / np.where(lengths > negligible, lengths, np.inf)


class Centred(NamedTuple):
    columns: np.ndarray  # with mean 0 and length 1, and missing values at the mean
    lengths: np.ndarray  # that they had


def centre(values: np.ndarray) -> Centred:
    """Centre each column, so that a constant one becomes exactly zero and no scale overflows."""
    is_missing = np.isnan(values)
    centred = np.subtract(values, np.fmax.reduce(values), dtype=np.float64)
    if any_missing := is_missing.any():
        centred[is_missing] = 0
    ranges = -centred.min(0)
    ranges[ranges == 0] = 1
    centred /= ranges
    observed = len(values) - is_missing.sum(0) if any_missing else len(values)
    centred -= centred.sum(0) / np.maximum(observed, 1)
    if any_missing:
        centred[is_missing] = 0
    lengths = np.sqrt(squared_lengths(centred))
    centred /= np.where(lengths > 0, lengths, 1)
    with np.errstate(over="ignore"):
        return Centred(centred, lengths * ranges)


def compressed(v: np.ndarray) -> np.ndarray:
    """Rotate (m, q) responses into at most m columns, keeping the length of every product."""
    return np.asarray(np.linalg.qr(v.T, mode="r")).T


_STEPS = 6
_WIDEST = 10  # the factor by which a weight may differ from the usual one


def equalising(basis: Basis, z: np.ndarray) -> Basis:
    """Weight the basis so that the variables `z`, (n, k), vary alike in every unit.

    Their directions are then spherical, so the null law holds for a response of any variances.
    """
    values, weighted, weights = basis.on_units(z), basis, np.ones(basis.units)
    for _ in range(_STEPS):
        squares = np.square(unit(weighted.residuals(values))).sum(1)
        freedom = 1 - np.square(weighted.known).sum(1)
        is_informative = (freedom > NEGLIGIBLE) & (squares > NEGLIGIBLE**2)
        if not is_informative.any():
            break
        variances = squares[is_informative] / freedom[is_informative]
        weights[is_informative] /= np.sqrt(variances / variances.mean())
        weights = (weights / np.median(weights)).clip(1 / _WIDEST, _WIDEST)
        weighted = basis.with_weights(weights.copy())
    return weighted


class GroupValues(NamedTuple):
    constant: np.ndarray  # (k,): whether a response has one value in each group
    values: np.ndarray  # (groups, k): that value, or NaN if the group has none


def _reduced(operation: np.ufunc, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    order = np.argsort(groups, kind="stable")
    return operation.reduceat(
        values[order], np.searchsorted(groups[order], range(groups.max() + 1))
    )


def group_sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Sum (n, k) values within `groups`, which are numbered from 0, to give (groups, k)."""
    return _reduced(np.add, values, groups)


def group_values(values: np.ndarray, groups: np.ndarray) -> GroupValues:
    """Find which columns of length 1 are constant within groups, and each group's value."""
    high, low = _reduced(np.fmax, values, groups), _reduced(np.fmin, values, groups)
    return GroupValues(np.fmax.reduce(high - low) <= NEGLIGIBLE**2, high)


class Strata(NamedTuple):
    """The parts of some columns within groups and between groups, which are orthogonal."""

    between: np.ndarray  # (groups, k): the groups' means, times the roots of their sizes
    within: np.ndarray  # (n, k)


def strata(values: np.ndarray, groups: np.ndarray) -> Strata:
    sizes = np.bincount(groups)[:, None]
    means = group_sums(values, groups) / sizes
    return Strata(means * np.sqrt(sizes), values - means[groups])


def shuffled_in_groups(
    values: np.ndarray, groups: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Permute the samples within their groups, and the groups' means between the groups.

    The new order of the samples is returned too.
    """
    order = np.empty(len(groups), int)
    order[np.argsort(groups, kind="stable")] = np.lexsort([rng.random(len(groups)), groups])
    between, within = strata(values, groups)
    means = rng.permutation(between) / np.sqrt(np.bincount(groups))[:, None]
    return order, within[order] + means[groups]


def same_group(groups: np.ndarray) -> np.ndarray:
    """The covariance of a random effect of the groups: 1 within a group, and 0 between groups."""
    return np.equal.outer(groups, groups).astype(float)


def within_groups(groups: np.ndarray, plain: Basis) -> Basis:
    """The basis for a test within groups, which takes the groups as fixed effects."""
    members = groups[:, None] == np.arange(groups.max() + 1)
    basis = plain.adjusted_for(members / np.sqrt(members.sum(0)))
    return replace(basis, groups=groups, is_stratum=True)


def between_groups(groups: np.ndarray, covariates: np.ndarray) -> Basis:
    """The basis for a test of the groups' means, adjusted for the means of the `covariates`.

    The covariates must be orthonormal.
    """
    members = groups == np.arange(groups.max() + 1)[:, None]
    averaging = members / members.sum(1, keepdims=True)
    basis = Basis(span(averaging @ covariates), averaging, is_stratum=True)
    if basis.m < FEWEST_DIMENSIONS:
        raise InputError(
            f"A response that is constant within groups is tested between them, and the "
            f"{len(members)} groups leave {basis.m} dimensions after the mean and the covariates. "
            f"At least {FEWEST_DIMENSIONS} are needed: add groups, or drop a covariate."
        )
    return basis
