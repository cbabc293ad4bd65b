"""Variables that are not what they seem: a numbering of the rows, or missing for a reason."""

import math

import numpy as np

from pcs_jax.analysis.alleles import haploids
from pcs_jax.analysis.state import Analysis
from pcs_jax.core.engine.scores import AllScores
from pcs_jax.io.loci import Haploid
from pcs_jax.io.study.meanings import is_headed_as_numbering
from pcs_jax.io.table import Table
from pcs_jax.phrases import examples

_MOST_CHOSEN = 200  # variables that are looked at, best first
_FEWEST_ROWS = 10  # for their order to be no accident
_MOST_CELLS, _MOST_RESPONSES = 50_000_000, 50  # that are searched for missing values
_FEWEST_MISSING = 3
_SUGGESTIVE = 2.5  # standard deviations, from which the exact test is made
_MOST_TESTED = 100
_LEVEL = 0.05  # for all the variables and responses together


def row_number_warnings(x: Table, chosen: np.ndarray) -> list[str]:
    """Warn of `chosen` columns that number the samples. Only an X in memory is looked at."""
    columns, n = np.sort(chosen[:_MOST_CHOSEN]), x.shape[0]
    if not x.source.in_memory or x.is_genotypes or n < _FEWEST_ROWS or not len(columns):
        return []
    values = x.source.take(columns=columns).read_floats()
    are_ids = (values % 1 == 0).all(0) & (np.diff(np.sort(values, 0), axis=0) > 0).all(0)
    if not are_ids.any():
        return []
    values, names = values[:, are_ids], x.column_names.take(columns[are_ids])
    is_in_order = np.abs(np.sign(np.diff(values, axis=0)).sum(0)) == n - 1
    is_count = np.ptp(values, axis=0) == n - 1
    found = names[is_in_order | is_count | np.array(list(map(is_headed_as_numbering, names)))]
    if not len(found):
        return []
    return [
        f"{examples(found)} seems only to number the samples, and was chosen because their order "
        "goes with the response. Take it out of X, or name it in sample_id (--sample-id)."
    ]


def informative_missing(analysis: Analysis, scores: AllScores) -> list[str]:
    """Warn of variables whose missing values go with a response, which a mean fill hides.

    Fisher's exact test sets each one's missing values against the halves of each response.
    """
    fit, (n, p) = analysis.fit, analysis.study.x.shape
    if not scores.counts.missing or fit.design.q > _MOST_RESPONSES:
        return []
    is_whole = n * p <= _MOST_CELLS and not analysis.study.x.is_genotypes
    columns = np.arange(p) if is_whole else fit.subsample.columns
    columns = columns[haploids(analysis.study.x, columns) != Haploid.EVERYONE]  # females lack Y
    y, is_observed = fit.design.y, fit.design.is_observed
    middle = np.nanmedian(y, axis=0)
    is_high = np.where((y > middle).any(0), y > middle, y >= middle)
    halves = np.hstack([is_observed, is_high]).astype(float)

    def count_missing(values: np.ndarray, _: int) -> list[tuple[np.ndarray, ...]]:
        return [(np.isnan(values).T @ halves,)]

    [counts] = fit.engine.subset(columns).map_values(count_missing, (halves[:0],))
    (missing, in_high), (size, high) = np.hsplit(counts, 2), np.split(halves.sum(0), 2)
    share, is_tested = high / size, (missing >= _FEWEST_MISSING) & (missing < size)
    spread = np.sqrt(missing * share * (1 - share) * (size - missing) / (size - 1).clip(1))
    deviations = np.where(is_tested, np.abs(in_high - missing * share) / spread.clip(1e-9), 0)
    found = {}
    for flat in np.argsort(-deviations, axis=None)[:_MOST_TESTED]:
        i, j = np.unravel_index(flat, deviations.shape)
        table = map(int, (size[j], high[j], missing[i, j], in_high[i, j]))
        if deviations[i, j] > _SUGGESTIVE and _fisher(*table) * is_tested.sum() <= _LEVEL:
            found[int(columns[i])] = int(j)
    if not found:
        return []
    return [
        f"The missing values of {examples(analysis.study.x.column_names.take(list(found)), 10)} go "
        f"with response {examples(analysis.responses[np.unique(list(found.values()))])}, beyond "
        "chance. Filling them with the mean hides that, so those scores are too low. If missing "
        "means too low to detect, put a low value there, or screen whether each was detected."
    ]


def _fisher(size: int, high: int, missing: int, in_high: int) -> float:
    """Twice the hypergeometric tail, for so many missing values being among the `high` samples."""
    if in_high * size < missing * high:
        high, in_high = size - high, missing - in_high

    def log_ways(n: int, k: int) -> float:
        return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)

    return 2 * sum(
        math.exp(log_ways(high, k) + log_ways(size - high, missing - k) - log_ways(size, missing))
        for k in range(in_high, min(high, missing) + 1)
    )
