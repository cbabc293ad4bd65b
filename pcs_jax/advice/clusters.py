"""Signs in X that its samples are not independent: near-duplicates, and tight clusters."""

import math
from typing import NamedTuple

import numpy as np

from pcs_jax.analysis.state import Analysis
from pcs_jax.core.algebra import mirrored
from pcs_jax.core.stats.basis import squared_lengths
from pcs_jax.phrases import examples

_FEWEST_SAMPLES, _FEWEST_VARIABLES = 12, 50
_FEWEST_MARKS = 6  # values off their variables' medians, for a sample to be recognised
_ROWS_FOR_THE_SPREAD = 64
_SPIKE = 6  # standard deviations
_MOST_TO_COMPARE = 500  # samples, each with each, where that takes an inverse or G is not at hand
# A sample has a partner if their correlation is this many robust deviations above the usual.
_PARTNER = 6
# Squared distances, as fractions of the usual one to the nearest sample.
_DUPLICATE, _CLOSE = 0.01, 0.2
_CLOSE_CORRELATION = 0.9  # which near-duplicates need too
_CLUSTERED_QUANTILE = 0.75  # so that a quarter of the samples must have partners
_FLATTENED_SPREAD = 0.6  # a fraction of the least spread: what flattening leaves of it
_DEVIATIONS_IN_A_MAD = 1.4826  # for a Gaussian
_LARGEST_CORRELATION = 0.9999  # so that Fisher's transform is finite
_EMPTY_SAMPLE = 1e-9  # a fraction of the mean squared length
_IDENTICAL = 1e-6  # a fraction of the mean squared length


class SampleProducts(NamedTuple):
    """The inner products of some samples with every sample."""

    some: np.ndarray
    values: np.ndarray  # (some, n)
    squares: np.ndarray  # (n,): each one's with itself

    @classmethod
    def of(cls, gram: np.ndarray) -> "SampleProducts":
        return cls(np.arange(len(gram)), gram, np.diag(gram))

    def correlations(self) -> np.ndarray:
        lengths = np.sqrt(self.squares)
        correlations = self.values / lengths
        correlations /= lengths[self.some, None]
        return correlations


class Partners(NamedTuple):
    correlation: np.ndarray  # each sample's highest with another
    standing: np.ndarray  # how many robust deviations that is above the usual


def find_clusters(analysis: Analysis) -> str:
    """Look for evidence that samples of different groups are not independent."""
    x, design = analysis.study.x, analysis.fit.design
    n, p = x.shape
    if n < _FEWEST_SAMPLES or p < _FEWEST_VARIABLES:
        return ""
    products = _products(analysis)
    variables = products.squares.sum()  # each usable one adds 1
    if variables < _FEWEST_VARIABLES - 1 or products.squares.min() < _EMPTY_SAMPLE * variables / n:
        return ""
    units = np.arange(n) if design.groups is None else design.groups
    apart = units[products.some, None] != units
    # Independent variables alone would spread the samples' correlations this much.
    least_spread = 1 / math.sqrt(variables)
    correlations = products.correlations()
    if correlations.max(where=apart, initial=0) < (_PARTNER - 1) * least_spread:
        return ""
    partners = _partners(correlations, apart, least_spread)
    twins = _near_duplicates(products, apart, partners)
    if len(twins) and len(twins := twins[_stand_out(analysis.fit.subsample.z, twins)]):
        return f"Samples {examples(x.row_names[twins])} are near-duplicates in X."
    clustered = np.quantile(partners.standing, _CLUSTERED_QUANTILE) > _PARTNER
    if not clustered and n <= _MOST_TO_COMPARE:
        # Strong factors can hide clusters. This brings all large eigenvalues near to 1.
        flattened = SampleProducts.of(
            np.eye(n) - np.linalg.inv(np.eye(n) + products.values * (n / variables))
        )
        partners = _partners(flattened.correlations(), apart, _FLATTENED_SPREAD * least_spread)
        clustered = np.median(partners.standing) > _PARTNER
    clustered = (
        clustered
        and _stand_out(analysis.fit.subsample.z, products.some).mean() > _CLUSTERED_QUANTILE
    )
    return "The samples of X fall into tight clusters." if clustered else ""


def _stand_out(z: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Whether each of the `samples` differs from the median in enough variables to be compared.

    In sparse data, such as mutations, samples with next to nothing are alike by chance.
    """
    return (z[samples] != np.median(z, axis=0)).sum(1) >= _FEWEST_MARKS


def _products(analysis: Analysis) -> SampleProducts:
    n, covariates = analysis.study.n, analysis.fit.design.covariates
    if analysis.fit.gram is not None:
        products = SampleProducts.of(mirrored(analysis.fit.gram))
    elif n <= _MOST_TO_COMPARE:
        products = SampleProducts.of(analysis.fit.subsample.gram)
    else:
        some, u = np.linspace(0, n - 1, _ROWS_FOR_THE_SPREAD).astype(int), analysis.fit.subsample.u
        # Among so few variables, two samples that shared a rare allele would seem related.
        u = u[:, np.abs(u).max(0) <= _SPIKE / math.sqrt(n)]
        products = SampleProducts(some, u[some] @ u.T, squared_lengths(u.T))
    if covariates is None:
        return products
    # Taking these out ties the samples together, so put back what independent ones would have.
    some, values, squares = products
    back = covariates * math.sqrt(squares.sum() / (n - 1 - covariates.shape[1]))
    return SampleProducts(some, values + back[some] @ back.T, squares + squared_lengths(back.T))


def _partners(correlations: np.ndarray, apart: np.ndarray, least_spread: float) -> Partners:
    usual = _fisher(correlations[:: math.ceil(len(correlations) / _ROWS_FOR_THE_SPREAD)])
    centre = np.median(usual)
    spread = _DEVIATIONS_IN_A_MAD * np.median(np.abs(usual - centre))
    closest = correlations.max(1, where=apart, initial=-1)
    return Partners(closest, (_fisher(closest) - centre) / max(spread, least_spread))


def _fisher(correlations: np.ndarray) -> np.ndarray:
    return np.arctanh(correlations.clip(-_LARGEST_CORRELATION, _LARGEST_CORRELATION))


def _near_duplicates(products: SampleProducts, apart: np.ndarray, partners: Partners) -> np.ndarray:
    some, values, squares = products
    nearest = (squares + squares[some, None] - 2 * values).min(1, where=apart, initial=np.inf)
    usual = np.median(nearest)
    close = (nearest < _CLOSE * usual) & (partners.standing > _PARTNER - 1)
    same = nearest < _DUPLICATE * usual + _IDENTICAL * squares.mean()
    twins = np.flatnonzero((close | same) & (partners.correlation > _CLOSE_CORRELATION))
    return some[twins[np.argsort(nearest[twins], kind="stable")]]
