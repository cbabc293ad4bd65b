"""Signs in X that its samples are not independent: near-duplicates, and tight clusters."""

import math
from typing import NamedTuple

import numpy as np

from pcs_jax.algebra.matrices import mirrored
from pcs_jax.data.notes import examples
from pcs_jax.engine import hosts
from pcs_jax.screening.first_pass import FirstPass

_FEWEST_SAMPLES, _FEWEST_VARIABLES = 12, 50
_SAMPLED_VARIABLES = 1000  # where there was no first pass
_SAMPLED_FRACTION = 1 / 16  # of a file
_ROWS_FOR_THE_SPREAD = 64
_MOST_TO_FLATTEN = 500  # samples, since that takes an inverse
# A sample has a partner if their correlation is this many robust deviations above the usual.
_PARTNER = 6
# Squared distances, as fractions of the usual one to the nearest sample.
_DUPLICATE, _CLOSE = 0.01, 0.2
_CLOSE_CORRELATION = 0.9  # which near-duplicates need too
_CLUSTERED_QUANTILE = 0.75  # so that a quarter of the samples must have partners
_FLATTENED_SPREAD = 0.6  # of the least one, which is what flattening leaves of it
_DEVIATIONS_IN_A_MAD = 1.4826  # for a Gaussian
_LARGEST_CORRELATION = 0.9999  # so that Fisher's transform is finite
_EMPTY_SAMPLE = 1e-9  # of the mean squared length
_ROUNDING = 1e-6  # likewise

_REMEDY = (
    "If they are repeats or relatives, p-values and held-out errors are too small: give groups "
    "(--groups), or kinship='estimate' (--kinship estimate)."
)


class Partners(NamedTuple):
    correlation: np.ndarray  # each sample's highest with another
    standing: np.ndarray  # how many robust deviations that is above the usual


def cluster_warnings(first: FirstPass) -> list[str]:
    x = first.study.x
    n, p = x.shape
    if first.hypotheses.components is not None or n < _FEWEST_SAMPLES or p < _FEWEST_VARIABLES:
        return []
    lower = _sampled_gram(first) if first.gram is None else first.gram
    gram = mirrored(lower)
    variables = np.trace(gram)  # each usable one adds 1
    if (covariates := first.design.covariates) is not None:
        # Taking these out ties the samples together, so put back what independent ones would have.
        gram += variables / first.design.plain.m * covariates @ covariates.T
    if variables < _FEWEST_VARIABLES - 1 or np.diag(gram).min() < _EMPTY_SAMPLE * variables / n:
        return []
    # Independent variables alone would spread the samples' correlations this much.
    least_spread = 1 / math.sqrt(variables)
    if np.tril(_correlations(gram), -1).max() < (_PARTNER - 1) * least_spread:
        return []
    partners = _partners(gram, least_spread)
    if len(twins := _near_duplicates(gram, partners)):
        return [f"Samples {examples(x.row_names[twins])} are near-duplicates in X. {_REMEDY}"]
    clustered = np.quantile(partners.standing, _CLUSTERED_QUANTILE) > _PARTNER
    if not clustered and n <= _MOST_TO_FLATTEN:
        # Strong factors can hide clusters. This brings all large eigenvalues near to 1.
        flattened = np.eye(n) - np.linalg.inv(np.eye(n) + gram * (n / variables))
        partners = _partners(flattened, _FLATTENED_SPREAD * least_spread)
        clustered = np.median(partners.standing) > _PARTNER
    return [f"The samples of X fall into tight clusters. {_REMEDY}"] if clustered else []


def _sampled_gram(first: FirstPass) -> np.ndarray:
    engine = first.engine
    columns = engine.source.spread(_SAMPLED_VARIABLES, _SAMPLED_FRACTION)
    if not len(columns):
        p = engine.source.shape[1]
        columns = np.arange(0, p, max(1, p // _SAMPLED_VARIABLES))
    return engine.subset(hosts.concatenate(engine.offset + columns)).gram().lower


def _correlations(gram: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.diag(gram))
    return gram / lengths / lengths[:, None]


def _partners(gram: np.ndarray, least_spread: float) -> Partners:
    correlations = _correlations(gram)
    usual = _fisher(correlations[:: math.ceil(len(gram) / _ROWS_FOR_THE_SPREAD)])
    centre = np.median(usual)
    spread = _DEVIATIONS_IN_A_MAD * np.median(np.abs(usual - centre))
    np.fill_diagonal(correlations, -1)
    closest = correlations.max(1)
    return Partners(closest, (_fisher(closest) - centre) / max(spread, least_spread))


def _fisher(correlations: np.ndarray) -> np.ndarray:
    return np.arctanh(correlations.clip(-_LARGEST_CORRELATION, _LARGEST_CORRELATION))


def _near_duplicates(gram: np.ndarray, partners: Partners) -> np.ndarray:
    squares = np.diag(gram)
    distances = squares + squares[:, None] - 2 * gram
    np.fill_diagonal(distances, np.inf)
    nearest = distances.min(1)
    usual = np.median(nearest)
    close = (nearest < _CLOSE * usual) & (partners.standing > _PARTNER - 1)
    same = nearest < _DUPLICATE * usual + _ROUNDING * squares.mean()
    twins = np.flatnonzero((close | same) & (partners.correlation > _CLOSE_CORRELATION))
    return twins[np.argsort(nearest[twins], kind="stable")]
