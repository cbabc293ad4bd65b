"""Refinement: reweight G towards the variables that matter, so that masked ones surface.

Up to `WORKING_SET` variables, this is the plain fixed-point iteration. Beyond that the set
shrinks as the weights die. A masked variable can be dropped before it surfaces, so further
rounds look through all of X again with the current picks explained away.
"""

import numpy as np
from scipy.linalg import solve_triangular

from pcs_jax.algebra.solver import Solver, shrunk_gram
from pcs_jax.engine.core import Engine
from pcs_jax.screening.design.basis import compressed
from pcs_jax.screening.first_pass import FirstPass
from pcs_jax.screening.ranking.sorting import top
from pcs_jax.screening.ranking.working_set import WorkingSet

ITERATIONS = 40
RIDGE = 1e-3
WORKING_SET = 16_384
_THINNING = 8  # until then, each step keeps one variable in this many
_ROUNDS = 3
_READMITTED = 2048
_DEAD = 1e-16  # such a weight adds nothing to G but denormal numbers, which are slow


def refined_weights(first: FirstPass, usable: np.ndarray, k: int) -> np.ndarray:
    """Each variable's gamma, with mean 1 over the last working set and 0 outside it."""
    engine, basis = first.engine, first.hypotheses.common.matrix
    v = compressed(first.design.filled_scores(first.hypotheses.common))
    plain = first.design.plain.matrix
    floor = max(WORKING_SET, 4 * k)

    def gain(over: Engine, gram: np.ndarray) -> np.ndarray:
        """|V' G^-1 u| / sqrt(u' G^-1 u) for each variable."""
        ridged = shrunk_gram(gram, basis, shrinkage=0) + RIDGE * np.eye(len(basis))
        root = np.linalg.cholesky(ridged)
        whitened = solve_triangular(root, np.hstack([basis, v]), lower=True, check_finite=False)
        matrix, responses = np.hsplit(whitened, [basis.shape[1]])
        solver = Solver(matrix)
        return over.score(solver.factor(), solver.targets(responses[None]), delta=None).rho

    def weighted_gram(over: Engine, gamma: np.ndarray) -> np.ndarray:
        return over.gram(np.where(gamma > _DEAD, gamma, 0)).lower

    def iterate(columns: np.ndarray, over: Engine, gram: np.ndarray | None) -> np.ndarray:
        """`gram` is the unweighted one, if that is known."""
        working = WorkingSet(columns, np.ones(len(columns)), over)
        for step in range(ITERATIONS):
            if step > 0 or gram is None:
                gram = weighted_gram(working.engine, working.gamma)
            grown = working.gamma * gain(working.engine, gram)
            working = working.reweighted(grown / (grown.mean() or 1)).thinned(_THINNING, floor)
        weights = np.zeros(len(usable))
        weights[working.columns] = working.gamma
        return weights

    weights = iterate(np.arange(len(usable)), engine, first.gram)
    if len(usable) <= floor:  # nothing was dropped
        return weights
    for _ in range(_ROUNDS):
        picks = np.sort(top(k, usable, weights))
        # G with the picks at their weights, and everyone else's weight spread evenly.
        rest = (weights.sum() - weights[picks].sum()) / len(plain)
        gram = weighted_gram(engine.subset(picks), weights[picks]) + rest * plain.T @ plain
        columns = np.union1d(picks, top(max(_READMITTED, 2 * k), usable, gain(engine, gram)))
        weights = iterate(columns, engine.subset(columns).loaded(), gram=None)
        if np.array_equal(picks, np.sort(top(k, usable, weights))):
            break
    return weights
