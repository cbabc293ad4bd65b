"""The second pass: exact scores, with any permutations."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from pcs_jax.engine import hosts
from pcs_jax.engine.core import Engine
from pcs_jax.inference.first_pass import FirstPass
from pcs_jax.inference.inverse import Inverse
from pcs_jax.inference.options import Options
from pcs_jax.records import RowScores
from pcs_jax.stats.basis import span
from pcs_jax.stats.equivalence import kth_largest_equivalent
from pcs_jax.stats.responses import Responses, pack

# Permuted ones included, which is what bounds their memory.
_RESPONSES_IN_A_PASS, _INCOMPLETE_IN_A_PASS = 1024, 256
_ROUNDING = 1e-5  # of the mean D: all that is left of a variable with no part in a stratum
_FLOAT32_REMAINDER = 1e-2  # with less of a direction's square left, cancellation needs float64


@dataclass(frozen=True, eq=False)
class SecondPass:
    """In one basis."""

    engine: Engine
    inverse: Inverse

    def score(
        self, residuals: np.ndarray, delta: int | None, columns: np.ndarray | None = None
    ) -> RowScores:
        """Against sets of responses, (sets, units, q), for all or for some rising `columns`."""
        engine = self.engine if columns is None else self.engine.subset(columns)
        return engine.score(self.inverse.factor, self.inverse.targets(residuals), delta)


def exact_scores(first: FirstPass) -> RowScores:
    """Scores for the responses, and in `peaks` the largest score under each permutation."""
    sets = first.hypotheses.sets
    return reduce(_best_of_both, (_score_set(first, responses) for responses in sets))


def _best_of_both(a: RowScores, b: RowScores) -> RowScores:
    rho, peaks = np.maximum(a.rho, b.rho), np.maximum(a.peaks, b.peaks)
    return RowScores(rho, a.norm + b.norm, peaks, a.counts)


def _score_set(first: FirstPass, responses: Responses) -> RowScores:
    second = SecondPass(first.engine, first.inverse(responses.basis))
    hypotheses, options = first.hypotheses, first.options
    if responses.is_missing is None:
        scores = _score_complete(second, responses, options)
        restate = partial(responses.restated, m=responses.basis.m, common_m=hypotheses.m)
        scores = scores._replace(rho=restate(scores.rho), peaks=restate(scores.peaks))
    else:
        scores = _score_incomplete(second, responses, options, hypotheses.m)
    if responses.basis.is_stratum:
        scores.rho[~has_a_part(scores.norm)] = 0
    if len(hypotheses.sets) > 1 and scores.norm.any():
        # Each response then counts alike in the weight.
        scores.norm[:] *= len(responses.columns) / scores.norm.mean()
    return scores


def has_a_part(norm: np.ndarray) -> np.ndarray:
    """Which variables vary in a stratum, by their D there."""
    return norm > _ROUNDING * norm.mean()


def batches(responses: Responses, options: Options) -> Iterator[list[Responses]]:
    """The responses and then their permutations, as many at a time as a pass can take."""
    total = 1 + options.permutations
    most = _RESPONSES_IN_A_PASS if responses.is_missing is None else _INCOMPLETE_IN_A_PASS
    passes = math.ceil(total / max(1, most // len(responses.columns)))
    every = itertools.chain([responses], responses.permuted(options.seed, options.permutations))
    while batch := list(itertools.islice(every, math.ceil(total / passes))):
        yield batch


def _score_complete(second: SecondPass, responses: Responses, options: Options) -> RowScores:
    q = span(responses.residuals).shape[1] if options.is_joint else len(responses.columns)
    delta = None if options.is_joint else options.delta

    def score_batch(batch: list[Responses], slots: int) -> RowScores:
        stacked = np.zeros((slots, responses.basis.units, q))
        for slot, own in zip(stacked, batch, strict=False):
            v = span(own.residuals)[:, :q] if options.is_joint else own.residuals
            slot[:, : v.shape[1]] = v
        return second.score(stacked, delta)

    each_batch = batches(responses, options)
    head = next(each_batch)
    slots = len(head)  # a last batch of another size would be compiled anew
    scores = score_batch(head, slots)
    if scores.peaks[0] > 1:  # by rounding
        np.minimum(scores.rho, 1, out=scores.rho)
    later = [score_batch(batch, slots).peaks[: len(batch)] for batch in each_batch]
    return scores._replace(peaks=np.concatenate([scores.peaks[1:], *later]))


def _score_incomplete(
    second: SecondPass, responses: Responses, options: Options, m: int
) -> RowScores:
    checked = second.score(responses.residuals[None, :, :1], delta=1)  # for the weights and counts
    score = partial(_score_batch, matrix=second.inverse.to_units(), delta=options.delta, m=m)
    each_batch = batches(responses, options)
    rho, peaks = score(second.engine, next(each_batch))
    later = [score(second.engine, batch)[1] for batch in each_batch]
    rho = rho.astype(checked.rho.dtype)
    return checked._replace(rho=rho, peaks=np.concatenate([peaks[1:], *later]))


def _score_batch(
    engine: Engine, batch: list[Responses], *, matrix: np.ndarray | None, delta: int, m: int
) -> tuple[np.ndarray, np.ndarray]:
    """The scores against the first of some sets of incomplete responses, and the peak of each."""
    incomplete = pack(matrix, [(part, own.residuals) for own in batch for part in own.parts])
    starts = np.cumsum([len(own.parts) for own in batch])[:-1]

    def restate(leaders: np.ndarray, own: Responses) -> np.ndarray:
        dimensions = [part.m for part in own.parts]
        return kth_largest_equivalent(leaders, delta, dimensions, m, own.alpha_fraction)

    def summarise(leaders: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, ...]:
        is_coarse = (least < _FLOAT32_REMAINDER) & (engine.dtype == np.float32)
        head, *rest = np.split(
            np.where(is_coarse, 0, leaders) if is_coarse.any() else leaders, starts
        )
        if delta == 1:  # only their peaks are wanted, and restating keeps the order
            rest = [own.max(2, keepdims=True) for own in rest]
        scores = list(map(restate, [head, *rest], batch))
        return scores[0], np.array([own.max() for own in scores]), is_coarse

    p = engine.source.shape[1]
    rho, coarse, peaks = np.zeros(p), np.zeros(p, bool), np.zeros(len(batch))
    with hosts.together():
        for columns, found in engine.each_incomplete(incomplete, delta, summarise):
            rho[columns], block_peaks, coarse[columns] = found
            peaks = np.maximum(peaks, block_peaks)
    rho, peaks = hosts.concatenate(rho), hosts.stack(peaks).max(0)
    if len(again := np.flatnonzero(hosts.concatenate(coarse))):
        wide = replace(engine.subset(again), dtype=np.float64)
        rho[again], their_peaks = _score_batch(wide, batch, matrix=matrix, delta=delta, m=m)
        peaks = np.maximum(peaks, their_peaks)
    return rho, peaks
