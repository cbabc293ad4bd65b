"""The predictive ranking: fit a good model on all variables, then choose the few that copy it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcs_jax.core.fitted import Fitted
from pcs_jax.core.ranking.space import Space, WorkingSet
from pcs_jax.core.stats.basis import squared_lengths

_MOST_PICKS = 500  # each costs more than the last, and later ones add nothing


class Picks(NamedTuple):
    columns: np.ndarray  # in the order chosen, so that every first k are a panel
    used_scales: bool


def predictive_picks(fit: Fitted, usable: np.ndarray, k: int, use_scales: bool) -> Picks:
    space = Space.of(fit, usable)
    if len(usable) <= working_size(space):
        space = space.held()
    prior = best_prior(space, use_scales)
    reference = fit_reference(space, prior)
    u = space.vectors(reference.candidates)
    chosen = _forward(Covariance.of(space, u), reference, min(k, _MOST_PICKS, u.shape[1]))
    return Picks(reference.candidates[chosen], prior.power > 0)


def _forward(covariance: Covariance, reference: Reference, k: int) -> list[int]:
    """Forward selection, by pivoted Cholesky."""
    # Given the picks so far: each variable's covariance with the reference, and its variance.
    pull = covariance.times(reference.coefficients(covariance.u), reference.fit)
    variance = covariance.diagonal
    novelty, factors = np.ones(len(variance)), np.empty((k, len(variance)))
    chosen: list[int] = []
    for step in range(k):
        gains = np.einsum("ij,ij->i", pull, pull) / variance
        gains[chosen] = -1
        while True:  # novelty only falls, so only the leader's must be up to date
            best = int((novelty * gains).argmax())
            if (current := covariance.novelty(best, chosen)) >= novelty[best]:
                break
            novelty[best] = current
        column, size = covariance.column(best), np.sqrt(variance[best])
        factors[step] = (column - factors[:step].T @ factors[:step, best]) / size
        pull -= np.outer(factors[step], pull[best] / size)
        variance = np.maximum(variance - factors[step] ** 2, covariance.own)
        chosen.append(best)
    return chosen


# How much to expect of each variable, and how much noise: whatever best explains the responses.
# In many assays the variables that vary most carry the signal, and the flat ones are noise.

_POWERS = (2, 6)  # the powers of a variable's rank by variance that are tried beside a flat prior
_RIDGES = np.geomspace(1e-6, 1e2, 41)  # relative to the mean eigenvalue of G
_LEAST_PRIOR_RIDGE = 0.03  # with p far above n, the likelihood can hardly tell this from none
_BEYOND_CHANCE = 1.5  # times the spread that equal variances would show
_SAMPLED_FOR_THE_MEDIAN = 1000
_TIE = 2e-3  # variances within this fraction have the same rank
# Log variances are clipped to this before ranking, since float32 goes no further.
_WIDEST_LOG = 80.0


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
    """Choose the ridge of greatest likelihood under V ~ N(0, s (G + ridge I)), with s fitted."""
    values, vectors = np.linalg.eigh(gram * (space.m / np.trace(gram)))
    variances = values.clip(0) + _RIDGES[:, None]
    squares = ((vectors.T @ space.v) ** 2).sum(1)
    determinants = np.log(variances).sum(1) + (space.m - len(gram)) * np.log(_RIDGES)
    evidence = -(space.m * np.log((squares / variances).sum(1)) + determinants) / 2
    best = evidence.argmax()
    return Prior(power, gamma, gram, max(_RIDGES[best], _LEAST_PRIOR_RIDGE), evidence[best])


def _ranks(space: Space) -> np.ndarray | None:
    """Rank the variances from 0 to 1, with midranks for ties.

    The result is None if the variances differ only by chance.
    """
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


# The model on all variables that a panel should copy: the mean of a dense fit and a sparse one.
# Both are ridge fits, reweighted by their own coefficients, which leads from the ridge towards the
# lasso. The dense one starts from the prior and keeps its ridge. The sparse one starts flat and
# takes the penalty of the square-root lasso, which is above what noise could earn.

_STEPS = 12
_WARM_UP = 2  # steps of the sparse fit that are not averaged, since they are still dense
_PENALTY = 0.8  # a fraction of the largest correlation that noise would have with any variable
_WORKING_SET = 20_000  # variables; until it is reached, each step keeps one in _THINNING
_WORKING_VALUES = 20_000_000  # which bounds it for large n
_THINNING = 16
# Variables that a step sums exactly. After a few steps, nearly all of the weight lies on them.
_SUMMED, _SUMMED_FOR_A_DIMENSION = 300, 2
_CANDIDATES = 600  # by each merit of each fit: more than a panel can take
_ROWS_IN_A_PRODUCT = 32  # with fewer, its time goes to reading the candidates
_LEAST_RIDGE = 1e-9  # a fraction of the mean eigenvalue, for a response that is fitted exactly


class Step(NamedTuple):
    """One ridge fit. A variable's coefficients are gamma u' dual."""

    columns: np.ndarray  # the variables that are still in the working set
    gamma: np.ndarray
    dual: np.ndarray  # (m, r)
    fit: np.ndarray  # (m, r): G dual


@dataclass(frozen=True, eq=False)
class Reference:
    steps: list[Step]
    weights: np.ndarray  # each step's weight in the mean
    candidates: np.ndarray  # the columns that a panel is chosen from

    @property
    def fit(self) -> np.ndarray:
        return np.tensordot(self.weights, [step.fit for step in self.steps], 1)

    def coefficients(self, u: np.ndarray) -> np.ndarray:
        """This fit's (candidates, r) coefficients, from the (m, candidates) vectors `u`."""
        r = self.steps[0].dual.shape[1]
        total = np.zeros((r, u.shape[1]))
        together = max(1, _ROWS_IN_A_PRODUCT // r)
        for start in range(0, len(self.steps), together):
            steps = self.steps[start : start + together]
            products = np.vstack([step.dual.T for step in steps]).astype(u.dtype) @ u
            for i, step in enumerate(steps):
                gamma = np.zeros(1 + max(step.columns[-1], self.candidates[-1]))
                gamma[step.columns] = self.weights[start + i] * step.gamma
                total += gamma[self.candidates] * products[i * r : (i + 1) * r]
        return total.T


def working_size(space: Space) -> int:
    """The number of variables to which the steps thin the working set."""
    return min(_WORKING_SET, _WORKING_VALUES // space.m)


def fit_reference(space: Space, prior: Prior) -> Reference:
    def relative_ridge(gram: np.ndarray, _: np.ndarray | None) -> float:
        return prior.ridge * np.trace(gram) / space.m

    noise = math.sqrt(space.q) - 1 + math.sqrt(2 * math.log(max(space.usable.sum(), 2)))
    level = _PENALTY * noise / math.sqrt(space.m * space.q)

    def lasso_ridge(gram: np.ndarray, residual: np.ndarray | None) -> float:
        mean = np.trace(gram) / space.m
        if residual is None:
            return mean
        return max(level * np.linalg.norm(residual), _LEAST_RIDGE * mean)

    dense = _reweighted(space, prior.gamma, prior.gram, relative_ridge)
    sparse = _reweighted(space, space.usable.astype(float), space.gram, lasso_ridge)[_WARM_UP:]
    # The dense steps are averaged as they are. The sparse ones shrink, so each is rescaled.
    sizes = np.array([np.linalg.norm(step.fit) or 1.0 for step in sparse])
    weights = [_to_unit_fit(dense, np.ones(len(dense))), _to_unit_fit(sparse, 1 / sizes)]
    candidates = np.union1d(*(_candidates(space, steps[-1]) for steps in (dense, sparse)))
    return Reference(dense + sparse, np.concatenate(weights), candidates[space.usable[candidates]])


def _candidates(space: Space, step: Step) -> np.ndarray:
    """The columns that weigh most in a fit, and those that correlate most with it."""
    if len(step.columns) <= 2 * _CANDIDATES:
        return step.columns
    working = WorkingSet(step.columns, step.gamma, space.engine.subset(step.columns))
    likeness = space.lengths(working, step.fit)
    best = [np.argpartition(merit, -_CANDIDATES)[-_CANDIDATES:] for merit in (step.gamma, likeness)]
    return step.columns[np.concatenate(best)]


def _to_unit_fit(steps: list[Step], weights: np.ndarray) -> np.ndarray:
    return weights / (np.linalg.norm(np.tensordot(weights, [step.fit for step in steps], 1)) or 1)


def _reweighted(
    space: Space,
    start: np.ndarray,
    gram: np.ndarray,
    ridge_for: Callable[[np.ndarray, np.ndarray | None], float],
) -> list[Step]:
    """Run the steps of reweighted ridge. `ridge_for` is given G and the last step's residual."""
    floor = working_size(space)
    working, bias = space.everything(start), np.sqrt(start)
    steps, residual, usual = [], None, gram / start.sum()
    while True:
        dual = np.linalg.solve(gram + ridge_for(gram, residual) * np.eye(len(gram)), space.v)
        steps.append(Step(working.columns, working.gamma, dual, gram @ dual))
        if len(steps) == _STEPS:
            return steps
        residual = space.v - steps[-1].fit
        sizes = working.gamma * space.lengths(working, dual)  # the coefficients' magnitudes
        working = working.reweighted(sizes * bias[working.columns]).thinned(_THINNING, floor)
        gram = space.rough_gram(working, _SUMMED + _SUMMED_FOR_A_DIMENSION * space.m, usual)


# The variables' covariance in new samples.
# The sample's own is mostly noise outside its leading directions. So those are kept as factors, and
# of the rest only each variable's variance. That understates how alike near-copies are, which
# `novelty` makes up for.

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
        """Multiply by (variables, r) `coefficients`, whose (m, r) fitted values `fit` are known."""
        shared = self.loadings.T @ (self.to_factors @ fit).astype(self.u.dtype)
        return shared + self.own[:, None] * coefficients

    def novelty(self, j: int, chosen: list[int]) -> float:
        """The least fraction of variable j's variance that one of the `chosen` leaves."""
        beyond = self.u[:, j] @ self.u[:, chosen] - self.loadings[:, j] @ self.loadings[:, chosen]
        closest = np.abs(beyond / np.sqrt(self.own[j] * self.own[chosen])).max(initial=0)
        return max(1 - closest**2, _LEAST_OWN_VARIANCE) if closest > self.near_copy else 1
