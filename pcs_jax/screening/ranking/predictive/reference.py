"""The model on all variables that a panel should copy: the mean of a dense fit and a sparse one.

Both are ridge fits, reweighted by their own coefficients, which leads from the ridge towards the
lasso. The dense one starts from the prior and keeps its ridge. The sparse one starts flat and takes
the penalty of the square-root lasso, which is above what noise could earn.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcs_jax.screening.ranking.predictive.prior import Prior
from pcs_jax.screening.ranking.space import Space

_STEPS = 12
_WARM_UP = 2  # steps of the sparse fit that are not averaged, since they are still dense
_PENALTY = 0.8  # of the largest correlation that noise would have with any variable
_WORKING_SET = 20_000  # variables; until it is reached, each step keeps one in _THINNING
_WORKING_VALUES = 20_000_000  # which bounds it for large n
_THINNING = 16
_ROWS_IN_A_PRODUCT = 32  # with fewer, its time goes to reading the candidates
_LEAST_RIDGE = 1e-9  # of the mean eigenvalue, for a response that is fitted exactly


class Step(NamedTuple):
    """One ridge fit. A variable's coefficients are gamma u' dual."""

    columns: np.ndarray  # those still in the working set
    gamma: np.ndarray
    dual: np.ndarray  # (m, r)
    fit: np.ndarray  # (m, r): G dual


@dataclass(frozen=True, eq=False)
class Reference:
    steps: list[Step]
    weights: np.ndarray  # of the steps in the mean
    candidates: np.ndarray  # the columns that stayed in either working set

    @property
    def fit(self) -> np.ndarray:
        return np.tensordot(self.weights, [step.fit for step in self.steps], 1)

    def coefficients(self, u: np.ndarray) -> np.ndarray:
        """(candidates, r), from the candidates' (m, candidates) vectors."""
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
    """How many variables the steps thin down to."""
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
    candidates = np.flatnonzero(np.bincount(np.r_[dense[-1].columns, sparse[-1].columns]))
    return Reference(dense + sparse, np.concatenate(weights), candidates[space.usable[candidates]])


def _to_unit_fit(steps: list[Step], weights: np.ndarray) -> np.ndarray:
    return weights / (np.linalg.norm(np.tensordot(weights, [step.fit for step in steps], 1)) or 1)


def _reweighted(
    space: Space,
    start: np.ndarray,
    gram: np.ndarray,
    ridge_for: Callable[[np.ndarray, np.ndarray | None], float],
) -> list[Step]:
    """`ridge_for` is given G and the last step's residual."""
    floor = working_size(space)
    working, bias = space.everything(start), np.sqrt(start)
    steps, residual = [], None
    while True:
        dual = np.linalg.solve(gram + ridge_for(gram, residual) * np.eye(len(gram)), space.v)
        steps.append(Step(working.columns, working.gamma, dual, gram @ dual))
        if len(steps) == _STEPS:
            return steps
        residual = space.v - steps[-1].fit
        sizes = working.gamma * space.lengths(working, dual)  # of the coefficients
        working = working.reweighted(sizes * bias[working.columns]).thinned(_THINNING, floor)
        gram = space.weighted_gram(working)
