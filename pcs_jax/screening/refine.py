"""Refinement: reweight G towards the variables that matter, so that masked ones surface.

Up to `WORKING_SET` variables, this is the plain fixed-point iteration. Beyond that the set
shrinks as the weights die. A masked variable can be dropped before it surfaces, so further
rounds look through all of X again with the current picks explained away.
"""

import numpy as np
from scipy.linalg import solve_triangular

from pcs_jax.engine.core import Engine
from pcs_jax.kernels.solver import Solver, shrunk_gram
from pcs_jax.screening.design import filled_scores
from pcs_jax.screening.ranking import top
from pcs_jax.screening.solve import Solution

ITERATIONS = 40
RIDGE = 1e-3
WORKING_SET = 16_384
_THINNING = 8  # until then, each step keeps one variable in this many
_ROUNDS = 3
_READMITTED = 2048
_DEAD = 1e-16  # such a weight adds nothing to G but denormal numbers, which are slow


def refined_weights(solution: Solution, usable: np.ndarray, k: int) -> np.ndarray:
    """Each variable's gamma, with mean 1 over the last working set and 0 outside it."""
    engine, basis = solution.engine, solution.tests.common.matrix
    # Only lengths of V' a matter, so more responses than dimensions can be compressed.
    v = np.asarray(
        np.linalg.qr(filled_scores(solution.design, solution.tests.common).T, mode="r")
    ).T
    plain = solution.design.plain.matrix
    floor = max(WORKING_SET, 4 * k)

    def gain(over: Engine, gram: np.ndarray) -> np.ndarray:
        """|V' G^-1 u| / sqrt(u' G^-1 u) for each variable."""
        root = np.linalg.cholesky(shrunk_gram(gram, basis, 0) + RIDGE * np.eye(len(basis)))
        whitened = solve_triangular(root, np.hstack([basis, v]), lower=True, check_finite=False)
        matrix, responses = np.hsplit(whitened, [basis.shape[1]])
        solver = Solver(matrix)
        return over.score(solver.factor(), solver.targets(responses[None]), None).rho

    def weighted_gram(over: Engine, gamma: np.ndarray) -> np.ndarray:
        return over.gram(np.where(gamma > _DEAD, gamma, 0)).lower

    def iterate(columns: np.ndarray, over: Engine, gram: np.ndarray | None) -> np.ndarray:
        gamma = np.ones(len(columns))
        for _ in range(ITERATIONS):
            grown = gamma * gain(over, weighted_gram(over, gamma) if gram is None else gram)
            gamma, gram = grown / grown.mean() if grown.any() else gamma, None
            if len(columns) > floor:
                size = max(floor, len(columns) // _THINNING)
                kept = np.sort(np.argpartition(gamma, -size)[-size:])
                columns, gamma, over = columns[kept], gamma[kept], over.subset(kept).loaded()
        weights = np.zeros(len(usable))
        weights[columns] = gamma
        return weights

    weights = iterate(np.arange(len(usable)), engine, solution.gram)
    for _ in range(_ROUNDS if len(usable) > floor else 0):
        picks = np.sort(top(k, usable, weights))
        # G with the picks at their weights, and everyone else's weight spread evenly.
        rest = (weights.sum() - weights[picks].sum()) / len(plain)
        gram = weighted_gram(engine.subset(picks), weights[picks]) + rest * plain.T @ plain
        columns = np.union1d(picks, top(max(_READMITTED, 2 * k), usable, gain(engine, gram)))
        weights = iterate(columns, engine.subset(columns).loaded(), None)
        if np.array_equal(picks, np.sort(top(k, usable, weights))):
            break
    return weights
