"""The fourth step, score: the second pass, which gives exact scores and any permutations' peaks.

It scores every variable, though bounds could rule most out. A result offers every score, and could
not compute them later from an X that may have changed.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pcs_jax.core.engine.engine import Engine
from pcs_jax.core.engine.scores import AllScores
from pcs_jax.core.fitted import Fitted, Test
from pcs_jax.core.pairs import Rows, map_rows
from pcs_jax.core.problem import Options
from pcs_jax.core.records import Counts
from pcs_jax.core.stats.basis import span
from pcs_jax.core.stats.law import kth_largest_equivalent
from pcs_jax.core.stats.responses import Responses, pack
from pcs_jax.errors import InputError, nothing_usable

_FEWEST_IN_A_PASS, _MOST_IN_A_PASS, _VALUES_IN_A_PASS = 50, 1024, 1 << 24
_INCOMPLETE_COST = 4  # complete responses take as much room as one that is not
_NO_PART = 1e-5  # a variable with less than this fraction of the mean D has no part in a stratum


def score(
    fit: Fitted, columns: np.ndarray | None = None, *, may_be_unusable: bool = False
) -> AllScores:
    """Score all the variables, or some sorted `columns`, against every response.

    The result's `peaks` hold the largest score under each permutation. It is an error if no
    variable is usable, unless `may_be_unusable` is set.
    """
    engine, best = fit.engine if columns is None else fit.engine.subset(columns), None
    for test in fit.each_test():
        if test.responses.is_missing is None:
            scores = _score_complete(engine, test, fit.options, fit.hypotheses.m)
        else:
            scores = _score_incomplete(engine, test, fit.options, fit.hypotheses.m)
        scores = _corrected(scores, fit, test, columns)
        best = scores if best is None else _best_of_both(best, scores)
    assert best is not None
    if not may_be_unusable:
        check_usable(best.counts, fit.n * engine.p)
    return best


def check_usable(counts: Counts, cells: int) -> None:
    """Refuse an X in whose `cells` values a pass found no usable variable."""
    if counts.missing == cells:
        raise InputError("X is empty: every value is missing. Check that X is right.")
    if not counts.usable:
        raise nothing_usable()


def _best_of_both(a: AllScores, b: AllScores) -> AllScores:
    rho, peaks = np.maximum(a.rho, b.rho), np.maximum(a.peaks, b.peaks)
    return AllScores(rho, a.norm + b.norm, peaks, a.counts)


def _corrected(scores: AllScores, fit: Fitted, test: Test, columns: np.ndarray | None) -> AllScores:
    """Correct one test's scores, on the host, for what the kernels do not know of its responses."""
    responses = test.responses
    if fit.recounts_rare(responses):
        scores = scores.on_host()
        _rescore_rare(fit, test, np.arange(fit.engine.p) if columns is None else columns, scores)
    if responses.basis.is_stratum:
        scores = scores.on_host()
        scores.rho[~has_a_part(scores.norm)] = 0
    if len(fit.hypotheses.sets) > 1 and scores.norm.any():
        # Each response then counts alike in the weight.
        scores = scores.on_host()
        scores.norm *= len(responses.columns) / scores.norm.mean()
    return scores


def _rescore_rare(fit: Fitted, test: Test, columns: np.ndarray, scores: AllScores) -> None:
    """Score again, leaving out each response among whose samples a variable is too rare.

    The permutations keep such pairs, which is conservative.
    """

    def rescore(rows: Rows) -> tuple[np.ndarray, ...]:
        at = np.flatnonzero(rows.is_rare.any(1))
        if not len(at):
            return empty
        h = np.abs(Rows(fit, test, rows.columns[at], rows.values[:, at]).h)
        return rows.columns[at], np.sort(h)[:, -fit.options.delta].clip(max=1)

    empty = np.empty(0, int), np.empty(0)
    found, rho = map_rows(fit, test, columns[scores.norm > 0], rescore, empty)
    scores.rho[np.searchsorted(columns, found)] = rho


def has_a_part(norm: np.ndarray) -> np.ndarray:
    """Whether each variable varies within a stratum, judged by its D there."""
    return norm > _NO_PART * norm.mean()


def responses_in_a_pass(units: int) -> int:
    """How many responses one pass may take, permuted ones included. This bounds their memory."""
    return min(_MOST_IN_A_PASS, max(_FEWEST_IN_A_PASS, _VALUES_IN_A_PASS // units))


def _batches(responses: Responses, options: Options) -> Iterator[list[Responses]]:
    """Yield the responses and then their permutations, as many at a time as a pass can take."""
    total = 1 + options.permutations
    most = responses_in_a_pass(responses.basis.units)
    most //= 1 if responses.is_missing is None else _INCOMPLETE_COST
    passes = math.ceil(total / max(1, most // len(responses.columns)))
    every = itertools.chain([responses], responses.permuted(options.seed, options.permutations))
    while batch := list(itertools.islice(every, math.ceil(total / passes))):
        yield batch


def _score_complete(engine: Engine, test: Test, options: Options, m: int) -> AllScores:
    """Score against responses with no missing values, on the scale of `m` dimensions."""
    responses, whitener = test
    q = span(responses.residuals).shape[1] if options.is_joint else len(responses.columns)
    delta = None if options.is_joint else options.delta
    slots, scores, peaks = 0, None, []
    for batch in _batches(responses, options):
        slots = slots or len(batch)  # a last batch of another size would be compiled anew
        stacked = np.zeros((slots, responses.basis.units, q))
        for slot, member in zip(stacked, batch, strict=False):
            v = span(member.residuals)[:, :q] if options.is_joint else member.residuals
            slot[:, : v.shape[1]] = v
        found = engine.score(whitener.factor, whitener.targets(stacked), delta)
        scores = scores or found  # the responses themselves come first
        peaks.append(found.peaks[: len(batch)])
    assert scores is not None
    is_on_scale = responses.basis.m == m and responses.alpha_fraction == 1
    if scores.peaks[0] > 1 or not is_on_scale:  # it can pass 1 by rounding
        scores = scores.on_host()
        scores.rho = responses.restated(np.minimum(scores.rho, 1, out=scores.rho), m)
    scores.peaks = responses.restated(np.concatenate(peaks)[1:], m)
    return scores


def _score_incomplete(engine: Engine, test: Test, options: Options, m: int) -> AllScores:
    matrix, delta = test.whitener.to_units(), options.delta

    def restate(strongest: np.ndarray, member: Responses) -> np.ndarray:
        dimensions = [part.m for part in member.parts]
        return kth_largest_equivalent(strongest, delta, dimensions, m, member.alpha_fraction)

    def score_batch(batch: list[Responses]) -> tuple[np.ndarray, np.ndarray]:
        """Score a batch: every score against its first set of responses, and each set's maximum."""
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
    each_batch = _batches(test.responses, options)
    rho, peaks = score_batch(next(each_batch))
    peaks = np.concatenate([peaks[1:], *(score_batch(batch)[1] for batch in each_batch)])
    return AllScores(rho.astype(engine.dtype), weighed.norm, peaks, weighed.counts)
