"""How much more h varies than the null law says, given how the samples of X vary.

These are the sandwich estimates of a regression of the variables' directions on the response,
pooled over a subsample of the variables. Its residuals leave a true signal out of them.
"""

import numpy as np

from pcs_jax.screening.design.basis import NEGLIGIBLE, Basis, squared_lengths
from pcs_jax.screening.design.groups import group_sums


def unequal_variance_factors(a: np.ndarray, v: np.ndarray, basis: Basis) -> np.ndarray:
    """For each unit column of `v`, if the units are independent but of unequal variance (HC2)."""
    h, v2 = a.T @ v, v * v
    squares = squared_lengths(a.T)[:, None] - 2 * v * (a @ h) + v2 * np.square(h).sum(0)
    freedom = 1 - np.square(basis.known).sum(1, keepdims=True) - v2
    counts = (freedom > NEGLIGIBLE) & (v != 0)
    squares, freedom = squares * counts, np.where(counts, freedom, 0)
    variances = squares / np.where(counts, freedom, 1)
    pooled = squares.sum(0) / freedom.sum(0).clip(NEGLIGIBLE)
    return (v2 * variances).sum(0) / pooled.clip(NEGLIGIBLE**2)


def follow_covariates(a: np.ndarray, basis: Basis) -> bool:
    """Whether the covariates, a named batch say, explain most of how the variances differ."""
    freedom = 1 - np.square(basis.known).sum(1)
    variances = np.square(a).sum(1) / freedom.clip(NEGLIGIBLE)
    return bool(np.square(basis.project(variances)).sum() / basis.m < variances.var() / 2)


def within_group_factors(a: np.ndarray, v: np.ndarray, basis: Basis) -> np.ndarray:
    """Likewise, if only the groups are independent."""
    assert basis.groups is not None
    factors = []
    for own in v.T[:, :, None]:
        h, weights = own.T @ a, group_sums(own * own, basis.groups)
        by_group = group_sums(own * a, basis.groups) - weights * h
        explained = np.square(group_sums(own * basis.known, basis.groups)).sum()
        freedom = 1 - explained - np.square(weights).sum()
        pooled = (np.square(a).sum() - np.square(h).sum()) / (basis.m - 1)
        factors.append(np.square(by_group).sum() / max(freedom * pooled, NEGLIGIBLE**2))
    return np.array(factors)
