"""Signs in X that its samples are not independent: near-duplicates, and tight clusters."""

import math

import numpy as np

from pcs_jax.data.notes import examples
from pcs_jax.data.table import Table
from pcs_jax.engine import hosts
from pcs_jax.screening.solve import Solution

_FEWEST_SAMPLES, _FEWEST_VARIABLES = 12, 50
_SAMPLED_VARIABLES = 1000  # where there was no first pass
_SAMPLED_SHARE = 1 / 16  # of a file
_ROWS_FOR_THE_SPREAD = 64
_MOST_TO_FLATTEN = 500  # samples, since that takes an inverse
# A sample has a partner if their correlation is this many robust deviations above the usual.
_PARTNER = 6
# Squared distances, as shares of the usual one to the nearest sample.
_DUPLICATE, _CLOSE = 0.01, 0.2
_CLOSE_CORRELATION = 0.9  # which near-duplicates need too

_REMEDY = (
    "If they are repeats or relatives, p-values and held-out errors are too small: give groups "
    "(--groups), or kinship='estimate' (--kinship estimate)."
)


def cluster_doubts(solution: Solution, x: Table) -> list[str]:
    n, p = x.shape
    if solution.tests.shares is not None or n < _FEWEST_SAMPLES or p < _FEWEST_VARIABLES:
        return []
    lower = _sampled_gram(solution) if solution.gram is None else solution.gram
    gram = np.tril(lower) + np.tril(lower, -1).T
    variables = np.trace(gram)  # each usable one adds 1
    if (covariates := solution.design.covariates) is not None:
        # Taking these out ties the samples together, so put back what independent ones would have.
        gram += variables / solution.design.plain.m * covariates @ covariates.T
    if variables < _FEWEST_VARIABLES - 1 or np.diag(gram).min() < 1e-9 * variables / n:
        return []
    # Independent variables alone would spread the samples' correlations this much.
    least_spread = 1 / math.sqrt(variables)
    lengths = np.sqrt(np.diag(gram))
    if (np.tril(gram, -1) / lengths / lengths[:, None]).max() < (_PARTNER - 1) * least_spread:
        return []
    closest, standing = _partners(gram, least_spread)
    if len(twins := _near_duplicates(gram, closest, standing)):
        return [f"Samples {examples(x.row_names[twins])} are near-duplicates in X. {_REMEDY}"]
    clustered = np.quantile(standing, 0.75) > _PARTNER
    if not clustered and n <= _MOST_TO_FLATTEN:
        # Strong factors can hide clusters. This brings all large eigenvalues near to 1.
        flattened = np.eye(n) - np.linalg.inv(np.eye(n) + gram * (n / variables))
        clustered = np.median(_partners(flattened, 0.6 * least_spread)[1]) > _PARTNER
    return [f"The samples of X fall into tight clusters. {_REMEDY}"] if clustered else []


def _sampled_gram(solution: Solution) -> np.ndarray:
    engine = solution.engine
    columns = engine.source.spread(_SAMPLED_VARIABLES, _SAMPLED_SHARE)
    if not len(columns):
        p = engine.source.shape[1]
        columns = np.arange(0, p, max(1, p // _SAMPLED_VARIABLES))
    return engine.subset(hosts.concatenate(engine.offset + columns)).gram().lower


def _partners(gram: np.ndarray, least_spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's highest correlation with another, and how far that stands out."""
    lengths = np.sqrt(np.diag(gram))
    correlations = gram / lengths / lengths[:, None]
    usual = _fisher(correlations[:: math.ceil(len(gram) / _ROWS_FOR_THE_SPREAD)])
    centre = np.median(usual)
    spread = 1.4826 * np.median(np.abs(usual - centre))  # a Gaussian's deviation
    np.fill_diagonal(correlations, -1)
    closest = correlations.max(1)
    return closest, (_fisher(closest) - centre) / max(spread, least_spread)


def _fisher(correlations: np.ndarray) -> np.ndarray:
    return np.arctanh(correlations.clip(-0.9999, 0.9999))


def _near_duplicates(gram: np.ndarray, closest: np.ndarray, standing: np.ndarray) -> np.ndarray:
    squares = np.diag(gram)
    distances = squares + squares[:, None] - 2 * gram
    np.fill_diagonal(distances, np.inf)
    nearest = distances.min(1)
    usual = np.median(nearest)
    close = (nearest < _CLOSE * usual) & (standing > _PARTNER - 1)
    same = nearest < _DUPLICATE * usual + 1e-6 * squares.mean()
    twins = np.flatnonzero((close | same) & (closest > _CLOSE_CORRELATION))
    return twins[np.argsort(nearest[twins], kind="stable")]
