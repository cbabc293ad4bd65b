"""Refinement: reweight G towards the variables that matter, so that masked ones surface.

Up to `WORKING_SET` variables, this is the plain fixed-point iteration. Beyond that the set
shrinks as the weights die. A masked variable can be dropped before it surfaces, so further
rounds look through all of X again with the current picks explained away.
"""

import numpy as np

from pcs_jax.core.algebra import REFINING_RIDGE, REFINING_STEPS, Solver, triangular_inverse
from pcs_jax.core.engine.engine import Engine
from pcs_jax.core.fitted import Fitted
from pcs_jax.core.ranking.space import Space, WorkingSet
from pcs_jax.core.top import top

WORKING_SET = 16_384
_THINNING = 8  # until then, each step keeps one variable in this many
_ROUNDS = 3
_READMITTED = 2048


def refined_weights(fit: Fitted, usable: np.ndarray, k: int) -> np.ndarray:
    """Each variable's gamma, with mean 1 over the last working set and 0 outside it."""
    space, floor = Space.of(fit, usable), max(WORKING_SET, 4 * k)
    engine, p = space.engine, len(usable)

    def gain(over: Engine, gram: np.ndarray) -> np.ndarray:
        """|V' G^-1 u| / sqrt(u' G^-1 u) for each variable."""
        root = np.linalg.cholesky(
            gram * (space.m / (gram.trace() or 1)) + REFINING_RIDGE * np.eye(len(gram))
        )
        both = np.hstack([space.matrix, space.v])
        whitened = triangular_inverse(root.T).T @ both
        matrix, responses = np.hsplit(whitened, [space.matrix.shape[1]])
        solver = Solver(matrix)
        return over.score(solver.factor(), solver.targets(responses[None]), delta=None).rho

    def iterate(working: WorkingSet, gram: np.ndarray) -> np.ndarray:
        for step in range(REFINING_STEPS):
            gram = space.weighted_gram(working) if step else gram
            grown = working.gamma * gain(working.engine, gram)
            working = working.reweighted(grown / (grown.mean() or 1)).thinned(_THINNING, floor)
        weights = np.zeros(p)
        weights[working.columns] = working.gamma
        return weights

    weights = iterate(space.everything(np.ones(p)), space.gram)
    if p <= floor:  # nothing was dropped
        return weights
    for _ in range(_ROUNDS):
        picks = np.sort(top(k, usable, weights))
        # G with the picks at their weights, and everyone else's weight spread evenly.
        rest = (weights.sum() - weights[picks].sum()) / fit.design.plain.m
        gram = space.weighted_gram(WorkingSet(picks, weights[picks], engine.subset(picks)))
        gram += rest * space.matrix @ space.matrix.T
        columns = np.union1d(picks, top(max(_READMITTED, 2 * k), usable, gain(engine, gram)))
        working = WorkingSet(columns, np.ones(len(columns)), engine.subset(columns).loaded())
        weights = iterate(working, space.weighted_gram(working))
        if np.array_equal(picks, np.sort(top(k, usable, weights))):
            break
    return weights
