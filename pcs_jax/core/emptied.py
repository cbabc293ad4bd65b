"""Directions that X has been emptied of, by an earlier correction or by duplicated samples.

Rounding leaves G a tiny eigenvalue there, so G+ turns every variable that way, and all of them get
the same score. Taken as covariates, such directions leave the test for X and Y alike.
"""

import numpy as np

from pcs_jax.core.algebra import Solver, is_positive, spectral_norm, without_known
from pcs_jax.core.design import SampleDesign
from pcs_jax.core.stats.basis import NEGLIGIBLE

# The least ratio of neighbouring eigenvalues that sets the lower ones apart. Real data have under
# 2.3. Shrinkage keeps G+ from magnifying a weak direction, so then only an empty one counts.
_STEP, _EMPTY_STEP = 3, 20
_LITTLE_SHRINKAGE = 0.1
_RAGGED_EDGE = 1e4  # one null study in about so many has a step by chance
_LEAST_EIGENVALUE = 1e-11  # a fraction of the largest eigenvalue
_LARGEST_EMPTY = 0.3  # a fraction of the mean eigenvalue
_MARGIN = 0.9  # for an estimate of the inverse's norm, which is from below
_LANCZOS_STEPS = 48
_MOST_TO_DECOMPOSE = 500  # samples, up to which all the eigenvalues cost no more than those steps


def find_emptied(
    lower: np.ndarray | None, design: SampleDesign, shrinkage: float, solver: Solver | None = None
) -> np.ndarray:
    """(n, k): the orthonormal directions that X lacks, found from the lower triangle of G.

    A `solver`, which has inverted that G, can spare the search.
    """
    known, groups = design.plain.known, design.groups
    n, none = len(known), np.empty((len(known), 0))
    if lower is None or not _may_be_emptied(solver, shrinkage):
        return none
    gram = without_known(lower, known)
    m, variables = n - known.shape[1], gram.trace()
    spare = round(variables) - m  # with fewer variables than dimensions, G is singular by nature
    if spare < 0 or m < 4:
        return none
    gram += variables * known @ known.T  # which puts those last
    if _has_no_step(gram, _LARGEST_EMPTY * variables / m):
        return none
    values = np.linalg.eigvalsh(gram)[:m]
    values = values.clip(_LEAST_EIGENVALUE * values[-1])[: m // 2 + 1]
    steps, sizes = values[1:] / values[:-1], np.arange(1, len(values))

    # Near p = m the lower edge of the spectrum is ragged by chance (Marchenko and Pastur).
    least = _STEP if shrinkage < _LITTLE_SHRINKAGE else _EMPTY_STEP
    is_step = steps > max(least, _STEP * _RAGGED_EDGE ** (2 / (spare + 1)))
    is_step &= values[:-1] < _LARGEST_EMPTY * variables / m
    if groups is not None:
        # X is expected to vary less within groups, unless a few of them are just duplicates.
        within = len(groups) - groups.max() - 1
        are_duplicates = (steps > _EMPTY_STEP) & (sizes < m / 4)
        is_step &= (np.abs(sizes - within) > within / 2) | are_duplicates
    if not is_step.any():
        return none
    return np.linalg.eigh(gram).eigenvectors[:, : sizes[is_step][-1]]


def _may_be_emptied(solver: Solver | None, shrinkage: float) -> bool:
    """Whether G may have a direction weak enough to be empty, judged quickly from its inverse.

    Such directions stand apart from the rest, so power iteration on the inverse cannot miss them.
    """
    if solver is None or shrinkage or not np.isfinite(solver.condition):
        return True
    return spectral_norm(solver.matrix) > _MARGIN / _LARGEST_EMPTY


def _has_no_step(gram: np.ndarray, limit: float) -> bool:
    """Try to prove quickly that no eigenvalue below `limit` is followed by a large gap.

    There is an eigenvalue between any two Ritz values. So where those lie close together there is
    no gap, and Cholesky shows that no eigenvalue lies far below them.
    """
    floor = limit
    if len(gram) > _MOST_TO_DECOMPOSE:
        ritz = _ritz_values(gram)
        if len(ritz) > 2 and ritz[-2] > limit:
            is_wide = (ritz[2:] > _STEP * ritz[:-2]) & (ritz[:-2] < limit)
            floor = limit if is_wide.any() else min(limit, ritz[1] / _STEP)
    shifted = gram.copy()
    shifted[np.diag_indices_from(gram)] -= floor
    return is_positive(shifted)


def _ritz_values(gram: np.ndarray) -> np.ndarray:
    """Approximate the eigenvalues by Lanczos's method, from a fixed starting vector."""
    basis, images = np.empty((2, _LANCZOS_STEPS, len(gram)))
    vector = np.cos(np.arange(len(gram)) ** 2)
    for step in range(_LANCZOS_STEPS):
        length = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - (basis[:step] @ vector) @ basis[:step]
        if np.linalg.norm(vector) <= NEGLIGIBLE * length:
            return np.empty(0)
        basis[step] = vector / np.linalg.norm(vector)
        vector = images[step] = gram @ basis[step]
    return np.linalg.eigvalsh(basis @ images.T)
