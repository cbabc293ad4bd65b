"""Directions that X has been emptied of, by an earlier correction or by duplicated samples.

Rounding leaves G a tiny eigenvalue there, so G+ turns every variable that way, and all of them get
the same score. Taken as covariates, such directions leave the test for X and Y alike.
"""

from contextlib import suppress

import numpy as np

from pcs_jax.io.table import Table
from pcs_jax.notes import count, examples

# The least ratio of neighbouring eigenvalues that sets the lower ones apart. Real data have under
# 2.3. Shrinkage keeps G+ from magnifying a weak direction, so then only an empty one counts.
_STEP, _EMPTY_STEP = 3, 20
_LITTLE_SHRINKAGE = 0.1
_RAGGED_EDGE = 1e4  # one null study in about so many has a step by chance
_ROUNDING = 1e-11  # of the largest eigenvalue
_LARGEST_EMPTY = 0.3  # of the mean eigenvalue
_UNLIKE_BATCHES = 0.1  # the squared distance between two projectors, for each direction
_IN_A_PAIR, _ALONE = 0.35, 0.8  # a sample's leverage on the directions


def find_emptied(
    gram: np.ndarray, variables: float, shrinkage: float, groups: np.ndarray | None
) -> np.ndarray:
    """(m, k) orthonormal columns, for an (m, m) `gram` that was summed over so many `variables`."""
    m, none = len(gram), np.empty((len(gram), 0))
    spare = round(variables) - m  # with fewer variables than dimensions, G is singular by nature
    if spare < 0 or m < 4:
        return none
    with suppress(np.linalg.LinAlgError):  # which shows a small eigenvalue
        np.linalg.cholesky(gram - _LARGEST_EMPTY * gram.trace() / m * np.eye(m))
        return none
    values = np.linalg.eigvalsh(gram)
    values = values.clip(_ROUNDING * values[-1])[: m // 2 + 1]
    steps, sizes = values[1:] / values[:-1], np.arange(1, len(values))

    # Near p = m the lower edge of the spectrum is ragged by chance (Marchenko and Pastur).
    least = _STEP if shrinkage < _LITTLE_SHRINKAGE else _EMPTY_STEP
    is_step = steps > max(least, _STEP * _RAGGED_EDGE ** (2 / (spare + 1)))
    is_step &= values[:-1] < _LARGEST_EMPTY * gram.trace() / m
    if groups is not None:
        # X is expected to vary less within groups, unless a few of them are just duplicates.
        within = len(groups) - groups.max() - 1
        are_duplicates = (steps > _EMPTY_STEP) & (sizes < m / 4)
        is_step &= (np.abs(sizes - within) > within / 2) | are_duplicates
    if not is_step.any():
        return none
    return np.linalg.eigh(gram).eigenvectors[:, : sizes[is_step][-1]]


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
