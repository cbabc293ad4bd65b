"""Directions that X has been emptied of, by an earlier correction or by duplicated samples.

Rounding leaves G a tiny eigenvalue there, so G+ turns every variable that way, and all of them get
the same score. Taken as covariates, such directions leave the test for X and Y alike.
"""

import numpy as np

from pcs_jax.algebra import is_positive, without_known
from pcs_jax.io.table import Table
from pcs_jax.notes import count, examples
from pcs_jax.stats.basis import NEGLIGIBLE

# The least ratio of neighbouring eigenvalues that sets the lower ones apart. Real data have under
# 2.3. Shrinkage keeps G+ from magnifying a weak direction, so then only an empty one counts.
_STEP, _EMPTY_STEP = 3, 20
_LITTLE_SHRINKAGE = 0.1
_RAGGED_EDGE = 1e4  # one null study in about so many has a step by chance
_ROUNDING = 1e-11  # of the largest eigenvalue
_LARGEST_EMPTY = 0.3  # of the mean eigenvalue
_UNLIKE_BATCHES = 0.1  # the squared distance between two projectors, for each direction
_LANCZOS_STEPS = 48
_MOST_TO_DECOMPOSE = 500  # samples, up to which all the eigenvalues cost no more than those steps
_IN_A_PAIR, _ALONE = 0.35, 0.8  # a sample's leverage on the directions


def find_emptied(
    lower: np.ndarray, known: np.ndarray, shrinkage: float, groups: np.ndarray | None
) -> np.ndarray:
    """(n, k) orthonormal columns, besides those that are `known`, from the lower triangle of G."""
    gram, n = without_known(lower, known), len(known)
    m, variables, none = n - known.shape[1], gram.trace(), np.empty((n, 0))
    spare = round(variables) - m  # with fewer variables than dimensions, G is singular by nature
    if spare < 0 or m < 4:
        return none
    gram += variables * known @ known.T  # which puts those last
    if _has_no_step(gram, _LARGEST_EMPTY * variables / m):
        return none
    values = np.linalg.eigvalsh(gram)[:m]
    values = values.clip(_ROUNDING * values[-1])[: m // 2 + 1]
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


def _has_no_step(gram: np.ndarray, limit: float) -> bool:
    """A quick proof, if there is one, that no eigenvalue below the `limit` is followed by a step.

    There is an eigenvalue between any two Ritz values. So where those lie close together there is
    no step, and Cholesky shows that no eigenvalue lies far below them.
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
    """By Lanczos's method, from a fixed start."""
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


def describe_emptied(directions: np.ndarray, x: Table) -> str:
    """What (n, k) orthonormal `directions` look like, in words."""
    k = directions.shape[1]
    return (
        f"Left {count(k, 'direction')} in which X hardly varies out of the test. "
        f"{'It looks' if k == 1 else 'They look'} like {_likeness(directions, x)}."
    )


def _likeness(directions: np.ndarray, x: Table) -> str:
    n, k = directions.shape
    leverage = np.square(directions).sum(1)
    order = np.argsort(-leverage, kind="stable")
    if (leverage > _ALONE).sum() == k:
        return f"samples that are all but the mean of X ({examples(x.row_names[order[:k]])})"
    few = order[: (leverage > _IN_A_PAIR).sum()]
    if len(few) > k and leverage[few].sum() > _ALONE * k and _are_contrasts(directions[few]):
        return f"differences between near-duplicate samples ({examples(x.row_names[np.sort(few)])})"
    # With the mean, the projector on batches is 1 / size for two samples of one, and otherwise 0.
    projector = directions @ directions.T + 1 / n
    is_alike = projector > np.diag(projector) / 2
    blocks = is_alike / is_alike.sum(0)
    if np.square(projector - blocks).sum() < _UNLIKE_BATCHES * k:
        return f"the means of {k + 1} batches, which an earlier correction removed"
    return "covariates or batches that an earlier correction removed"


def _are_contrasts(rows: np.ndarray) -> bool:
    """Whether every sample has an opposite, and not the like that a small batch would give it."""
    return bool(((rows @ rows.T).min(1) < -_IN_A_PAIR / 3).all())
