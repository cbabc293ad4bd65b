"""How much to expect of each variable, and how much noise: whatever best explains the responses.

In many assays the variables that vary most carry the signal, and the flat ones are noise.
"""

from typing import NamedTuple

import numpy as np

from pcs_jax.screening.ranking.space import Space

_POWERS = (2, 6)  # of a variable's rank by variance, tried beside a flat prior
_RIDGES = np.geomspace(1e-6, 1e2, 41)  # relative to the mean eigenvalue of G
_LEAST_RIDGE = 0.03  # with p far above n, the likelihood can hardly tell this from none
_BEYOND_CHANCE = 1.5  # times the spread that equal variances would show
_SAMPLED_FOR_THE_MEDIAN = 1000
_TIE = 2e-3  # variances within this fraction have the same rank
_WIDEST_LOG = 80.0  # of a variance, before ranking; float32 goes no further


class Prior(NamedTuple):
    power: int  # 0 if it is flat
    gamma: np.ndarray  # (p,)
    gram: np.ndarray
    ridge: float
    evidence: float  # the log of the marginal likelihood


def best_prior(space: Space, use_scales: bool) -> Prior:
    priors = [_with_best_ridge(space, 0, space.usable.astype(float), space.gram)]
    ranks = _ranks(space) if use_scales else None
    if ranks is not None:
        for power in _POWERS:
            gamma = ranks**power
            gram = space.weighted_gram(space.everything(gamma))
            priors.append(_with_best_ridge(space, power, gamma, gram))
    return max(priors, key=lambda prior: prior.evidence)


def _with_best_ridge(space: Space, power: int, gamma: np.ndarray, gram: np.ndarray) -> Prior:
    """Under V ~ N(0, s (G + ridge I)), with the best scale s."""
    values, vectors = np.linalg.eigh(gram * (space.m / np.trace(gram)))
    variances = values.clip(0) + _RIDGES[:, None]
    squares = ((vectors.T @ space.v) ** 2).sum(1)
    determinants = np.log(variances).sum(1) + (space.m - len(gram)) * np.log(_RIDGES)
    evidence = -(space.m * np.log((squares / variances).sum(1)) + determinants) / 2
    best = evidence.argmax()
    return Prior(power, gamma, gram, max(_RIDGES[best], _LEAST_RIDGE), evidence[best])


def _ranks(space: Space) -> np.ndarray | None:
    """From 0 to 1, with ties at their middle; or None if the variances differ only by chance."""
    usable = space.usable
    logs = np.log(space.engine.variances()[usable].clip(np.finfo(float).tiny))
    logs = np.nan_to_num(logs - np.median(logs[:: 1 + len(logs) // _SAMPLED_FOR_THE_MEDIAN]))
    logs = logs.clip(-_WIDEST_LOG, _WIDEST_LOG)
    # The log of a Gaussian sample's variance has a variance of about 2 / n.
    if logs.var() < _BEYOND_CHANCE * 2 / space.matrix.shape[1]:
        return None
    bins = np.rint(logs / _TIE).astype(np.intp)
    bins -= bins.min()
    counts = np.bincount(bins)
    ranks = np.zeros(len(usable))
    middles = np.cumsum(counts) - (counts - 1) / 2
    ranks[usable] = middles[bins] / len(bins)
    return ranks
