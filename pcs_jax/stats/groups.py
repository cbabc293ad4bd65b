"""Samples in groups: what varies between the groups, and what varies within them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcs_jax.errors import FEWEST_DIMENSIONS, InputError
from pcs_jax.stats.basis import NEGLIGIBLE, Basis, span


class GroupValues(NamedTuple):
    constant: np.ndarray  # (k,): whether a response has one value in each group
    values: np.ndarray  # (groups, k): that value, or NaN if the group has none


def _reduced(operation: np.ufunc, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    order = np.argsort(groups, kind="stable")
    return operation.reduceat(
        values[order], np.searchsorted(groups[order], range(groups.max() + 1))
    )


def group_sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(groups, k), from (n, k). `groups` numbers them from 0, here and below."""
    return _reduced(np.add, values, groups)


def group_values(values: np.ndarray, groups: np.ndarray) -> GroupValues:
    """`values` are columns of length 1."""
    high, low = _reduced(np.fmax, values, groups), _reduced(np.fmin, values, groups)
    return GroupValues(np.fmax.reduce(high - low) <= NEGLIGIBLE**2, high)


class Strata(NamedTuple):
    """Two orthogonal parts of some columns, which keep their lengths."""

    between: np.ndarray  # (groups, k): the groups' means, times the roots of their sizes
    within: np.ndarray  # (n, k)


def strata(values: np.ndarray, groups: np.ndarray) -> Strata:
    sizes = np.bincount(groups)[:, None]
    means = group_sums(values, groups) / sizes
    return Strata(means * np.sqrt(sizes), values - means[groups])


def shuffled_in_groups(
    values: np.ndarray, groups: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Samples change places within their groups, and the groups' means between the groups.

    It returns the order of the samples too.
    """
    order = np.empty(len(groups), int)
    order[np.argsort(groups, kind="stable")] = np.lexsort([rng.random(len(groups)), groups])
    between, within = strata(values, groups)
    means = rng.permutation(between) / np.sqrt(np.bincount(groups))[:, None]
    return order, within[order] + means[groups]


def same_group(groups: np.ndarray) -> np.ndarray:
    """The covariance of the groups' effect."""
    return np.equal.outer(groups, groups).astype(float)


def within_groups(groups: np.ndarray, plain: Basis) -> Basis:
    """With the groups as fixed effects."""
    members = groups[:, None] == np.arange(groups.max() + 1)
    basis = plain.adjusted_for(members / np.sqrt(members.sum(0)))
    return replace(basis, groups=groups, is_stratum=True)


def between_groups(groups: np.ndarray, covariates: np.ndarray) -> Basis:
    """The groups' means, less what the means of the orthonormal `covariates` explain."""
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
