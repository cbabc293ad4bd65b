"""The second pass: exact scores, with any permutations.

It scores every variable, though bounds could rule most out. A result offers them all, and could not
compute them later from an X that may have changed.
"""

import itertools
import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from pcs_jax.engine.core import Engine
from pcs_jax.inference.first_pass import Fitted, Test, check_usable
from pcs_jax.inference.pairs import Rows, map_rows
from pcs_jax.records import RowScores
from pcs_jax.settings import Settings
from pcs_jax.stats.basis import span
from pcs_jax.stats.law import kth_largest_equivalent
from pcs_jax.stats.responses import Responses, pack

_FEWEST_IN_A_PASS, _MOST_IN_A_PASS, _VALUES_IN_A_PASS = 50, 1024, 1 << 24
_INCOMPLETE_COST = 4  # complete responses take as much room as one that is not
_ROUNDING = 1e-5  # of the mean D: all that is left of a variable with no part in a stratum


def exact_scores(fit: Fitted, columns: np.ndarray | None = None) -> RowScores:
    """Of all or of some rising `columns`; and in `peaks` the largest under each permutation."""
    scores = any_scores(fit, columns)
    check_usable(scores.counts, fit.study.n * len(scores.rho))
    return scores


def any_scores(fit: Fitted, columns: np.ndarray | None = None) -> RowScores:
    """The same, even if no variable is usable."""
    return reduce(_best_of_both, (_score_set(fit, columns, test) for test in fit.each_test()))


def _best_of_both(a: RowScores, b: RowScores) -> RowScores:
    rho, peaks = np.maximum(a.rho, b.rho), np.maximum(a.peaks, b.peaks)
    return RowScores(rho, a.norm + b.norm, peaks, a.counts)


def _score_set(fit: Fitted, columns: np.ndarray | None, test: Test) -> RowScores:
    engine = fit.engine if columns is None else fit.engine.subset(columns)
    responses, hypotheses = test.responses, fit.hypotheses
    score = _score_complete if responses.is_missing is None else _score_incomplete
    scores = score(engine, test, fit.settings, hypotheses.m)
    if fit.counts_again(responses):
        _rescore_rare(fit, test, np.arange(engine.p) if columns is None else columns, scores)
    if responses.basis.is_stratum:
        scores.rho[~has_a_part(scores.norm)] = 0
    if len(hypotheses.sets) > 1 and scores.norm.any():
        # Each response then counts alike in the weight.
        scores.norm[:] *= len(responses.columns) / scores.norm.mean()
    return scores


def _rescore_rare(fit: Fitted, test: Test, columns: np.ndarray, scores: RowScores) -> None:
    """Without the responses among whose samples a variable is too rare. The permutations keep such
    pairs, which is cautious."""

    def rescore(rows: Rows) -> tuple[np.ndarray, ...]:
        at = np.flatnonzero(rows.is_rare.any(1))
        if not len(at):
            return empty
        h = np.abs(Rows(fit, test, rows.columns[at], rows.values[:, at]).h)
        return rows.columns[at], np.sort(h)[:, -fit.settings.delta].clip(max=1)

    empty = np.empty(0, int), np.empty(0)
    found, rho = map_rows(fit, test, columns[scores.norm > 0], rescore, empty)
    scores.rho[np.searchsorted(columns, found)] = rho


def has_a_part(norm: np.ndarray) -> np.ndarray:
    """Which variables vary in a stratum, by their D there."""
    return norm > _ROUNDING * norm.mean()


def responses_in_a_pass(units: int) -> int:
    """Permuted ones included, which is what bounds their memory."""
    return min(_MOST_IN_A_PASS, max(_FEWEST_IN_A_PASS, _VALUES_IN_A_PASS // units))


def _batches(responses: Responses, settings: Settings) -> Iterator[list[Responses]]:
    """The responses and then their permutations, as many at a time as a pass can take."""
    total = 1 + settings.permutations
    most = responses_in_a_pass(responses.basis.units)
    most //= 1 if responses.is_missing is None else _INCOMPLETE_COST
    passes = math.ceil(total / max(1, most // len(responses.columns)))
    every = itertools.chain([responses], responses.permuted(settings.seed, settings.permutations))
    while batch := list(itertools.islice(every, math.ceil(total / passes))):
        yield batch


def _score_complete(engine: Engine, test: Test, settings: Settings, m: int) -> RowScores:
    responses = test.responses
    q = span(responses.residuals).shape[1] if settings.is_joint else len(responses.columns)
    delta = None if settings.is_joint else settings.delta

    def score_batch(batch: list[Responses], slots: int) -> RowScores:
        stacked = np.zeros((slots, responses.basis.units, q))
        for slot, member in zip(stacked, batch, strict=False):
            v = span(member.residuals)[:, :q] if settings.is_joint else member.residuals
            slot[:, : v.shape[1]] = v
        return test.score(engine, stacked, delta)

    each_batch = _batches(responses, settings)
    head = next(each_batch)
    slots = len(head)  # a last batch of another size would be compiled anew
    scores = score_batch(head, slots)
    if scores.peaks[0] > 1:  # by rounding
        np.minimum(scores.rho, 1, out=scores.rho)
    later = [score_batch(batch, slots).peaks[: len(batch)] for batch in each_batch]
    peaks = np.concatenate([scores.peaks[1:], *later])
    return scores._replace(
        rho=responses.restated(scores.rho, m), peaks=responses.restated(peaks, m)
    )


def _score_incomplete(engine: Engine, test: Test, settings: Settings, m: int) -> RowScores:
    matrix, delta = test.inverse.to_units(), settings.delta

    def restate(strongest: np.ndarray, member: Responses) -> np.ndarray:
        dimensions = [part.m for part in member.parts]
        return kth_largest_equivalent(strongest, delta, dimensions, m, member.alpha_fraction)

    def score_batch(batch: list[Responses]) -> tuple[np.ndarray, np.ndarray]:
        """The scores against the first of its sets, and the peak of each."""
        starts = np.cumsum([len(member.parts) for member in batch])[:-1]

        def summarise(strongest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            head, *rest = np.split(strongest, starts)
            if delta == 1:  # only their peaks are wanted, and restating keeps the order
                rest = [part.max(2, keepdims=True) for part in rest]
            scores = list(map(restate, [head, *rest], batch))
            return scores[0], np.array([score.max() for score in scores])

        packed = pack(
            matrix, [(part, member.residuals) for member in batch for part in member.parts]
        )
        return engine.score_incomplete(packed, delta, summarise, len(batch))

    weighed = test.score(engine, test.responses.residuals[None, :, :1], delta=1)  # and counted
    each_batch = _batches(test.responses, settings)
    rho, peaks = score_batch(next(each_batch))
    peaks = np.concatenate([peaks[1:], *(score_batch(batch)[1] for batch in each_batch)])
    return weighed._replace(rho=rho.astype(weighed.rho.dtype), peaks=peaks)
