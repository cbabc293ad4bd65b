"""Signs in X that its samples are not independent: near-duplicates, and tight clusters."""

import math
from typing import NamedTuple

import numpy as np

from pcs_jax.algebra.matrices import mirrored
from pcs_jax.data.notes import examples
from pcs_jax.screening.design.basis import unit
from pcs_jax.screening.design.groups import same_group
from pcs_jax.screening.first_pass import FirstPass

_FEWEST_SAMPLES, _FEWEST_VARIABLES = 12, 50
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


class Partners(NamedTuple):
    correlation: np.ndarray  # each sample's highest with another
    standing: np.ndarray  # how many robust deviations that is above the usual


def cluster_warnings(first: FirstPass) -> list[str]:
    if first.hypotheses.components is not None or not (sign := _find_clusters(first)):
        return []
    return [
        f"{sign} If they are repeats or relatives, the p-values are too small: give groups "
        "(--groups), or kinship='estimate' (--kinship estimate)."
    ]


def leakage_warnings(first: FirstPass) -> list[str]:
    """For a cross-validation, whose folds keep only the groups together."""
    if not (sign := _find_clusters(first)):
        return []
    return [
        f"{sign} They fall into different folds, so if they are repeats or relatives, the held-out "
        "errors are too small. Give groups (--groups) that keep them together; kinship does not."
    ]


def _find_clusters(first: FirstPass) -> str:
    """What shows that samples of different groups are not independent, if anything does."""
    x, design = first.study.x, first.design
    n, p = x.shape
    if n < _FEWEST_SAMPLES or p < _FEWEST_VARIABLES:
        return ""
    if first.gram is None:
        z = unit(design.plain.project(first.subsample.z))
        gram = z @ z.T
    else:
        gram = mirrored(first.gram)
    variables = np.trace(gram)  # each usable one adds 1
    if design.covariates is not None:
        # Taking these out ties the samples together, so put back what independent ones would have.
        m = n - 1 - design.covariates.shape[1]
        gram += variables / m * design.covariates @ design.covariates.T
    if variables < _FEWEST_VARIABLES - 1 or np.diag(gram).min() < _EMPTY_SAMPLE * variables / n:
        return ""
    together = np.eye(n, dtype=bool) if design.groups is None else same_group(design.groups) > 0
    # Independent variables alone would spread the samples' correlations this much.
    least_spread = 1 / math.sqrt(variables)
    if _correlations(gram).max(where=~together, initial=0) < (_PARTNER - 1) * least_spread:
        return ""
    partners = _partners(gram, together, least_spread)
    if len(twins := _near_duplicates(gram, together, partners)):
        return f"Samples {examples(x.row_names[twins])} are near-duplicates in X."
    clustered = np.quantile(partners.standing, _CLUSTERED_QUANTILE) > _PARTNER
    if not clustered and n <= _MOST_TO_FLATTEN:
        # Strong factors can hide clusters. This brings all large eigenvalues near to 1.
        flattened = np.eye(n) - np.linalg.inv(np.eye(n) + gram * (n / variables))
        partners = _partners(flattened, together, _FLATTENED_SPREAD * least_spread)
        clustered = np.median(partners.standing) > _PARTNER
    return "The samples of X fall into tight clusters." if clustered else ""


def _correlations(gram: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.diag(gram))
    return gram / lengths / lengths[:, None]


def _partners(gram: np.ndarray, together: np.ndarray, least_spread: float) -> Partners:
    correlations = _correlations(gram)
    usual = _fisher(correlations[:: math.ceil(len(gram) / _ROWS_FOR_THE_SPREAD)])
    centre = np.median(usual)
    spread = _DEVIATIONS_IN_A_MAD * np.median(np.abs(usual - centre))
    closest = correlations.max(1, where=~together, initial=-1)
    return Partners(closest, (_fisher(closest) - centre) / max(spread, least_spread))


def _fisher(correlations: np.ndarray) -> np.ndarray:
    return np.arctanh(correlations.clip(-_LARGEST_CORRELATION, _LARGEST_CORRELATION))


def _near_duplicates(gram: np.ndarray, together: np.ndarray, partners: Partners) -> np.ndarray:
    squares = np.diag(gram)
    distances = squares + squares[:, None] - 2 * gram
    nearest = distances.min(1, where=~together, initial=np.inf)
    usual = np.median(nearest)
    close = (nearest < _CLOSE * usual) & (partners.standing > _PARTNER - 1)
    same = nearest < _DUPLICATE * usual + _ROUNDING * squares.mean()
    twins = np.flatnonzero((close | same) & (partners.correlation > _CLOSE_CORRELATION))
    return twins[np.argsort(nearest[twins], kind="stable")]
