"""The second pass: exact scores, with any permutations."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Self

import numpy as np

from pcs_jax.algebra.records import RowScores
from pcs_jax.algebra.solver import Solver
from pcs_jax.engine import hosts
from pcs_jax.engine.core import Engine
from pcs_jax.screening.design.basis import Basis, span
from pcs_jax.screening.design.responses import Responses
from pcs_jax.screening.first_pass import FirstPass
from pcs_jax.screening.options import Options

_RESPONSES_IN_A_PASS = 1024  # permuted ones included, which is what bounds their memory
_ROUNDING = 1e-5  # of the mean D: all that is left of a variable with no part in a stratum


@dataclass(frozen=True, eq=False)
class SecondPass:
    """In one basis."""

    engine: Engine
    solver: Solver
    keeps_lengths: bool  # as B does at shrinkage 1, so that D is 1

    @classmethod
    def of(cls, first: FirstPass, basis: Basis) -> Self:
        keeps_lengths = basis is first.design.plain and first.options.shrinkage == 1
        return cls(first.engine, first.solver(basis), keeps_lengths)

    @cached_property
    def factor(self) -> np.ndarray | None:
        return None if self.keeps_lengths else self.solver.factor()

    def score(
        self, v: np.ndarray, delta: int | None, columns: np.ndarray | None = None
    ) -> RowScores:
        """Scores against sets of responses, (sets, m, q), for all or for some rising `columns`."""
        engine = self.engine if columns is None else self.engine.subset(columns)
        return engine.score(self.factor, self.solver.targets(v), delta)


def exact_scores(first: FirstPass) -> RowScores:
    """Scores for the responses, and in `peaks` the largest score under each permutation."""
    sets = first.hypotheses.sets
    return reduce(_best_of_both, (_score_set(first, responses) for responses in sets))


def _best_of_both(a: RowScores, b: RowScores) -> RowScores:
    rho, peaks = np.maximum(a.rho, b.rho), np.maximum(a.peaks, b.peaks)
    return RowScores(rho, a.norm + b.norm, peaks, a.counts)


def _score_set(first: FirstPass, responses: Responses) -> RowScores:
    second = SecondPass.of(first, responses.basis)
    hypotheses, options = first.hypotheses, first.options
    if responses.is_missing is None:
        scores = _score_complete(second, responses, options)
        restate = partial(responses.restated, m=responses.basis.m, common_m=hypotheses.m)
        scores = scores._replace(rho=restate(scores.rho), peaks=restate(scores.peaks))
    else:
        scores = _score_incomplete(second, responses, options, hypotheses.m)
    if responses.basis.is_stratum:
        scores.rho[scores.norm < _ROUNDING * scores.norm.mean()] = 0
    if len(hypotheses.sets) > 1 and scores.norm.any():
        # Each response then counts alike in the weight.
        scores.norm[:] *= len(responses.columns) / scores.norm.mean()
    return scores


def _batches(responses: Responses, options: Options) -> Iterator[list[Responses]]:
    """The responses and then their permutations, as many at a time as a pass can take."""
    total = 1 + options.permutations
    passes = math.ceil(total / max(1, _RESPONSES_IN_A_PASS // len(responses.columns)))
    every = itertools.chain([responses], responses.permuted(options.seed, options.permutations))
    for _ in range(passes):
        yield list(itertools.islice(every, math.ceil(total / passes)))


def _score_complete(second: SecondPass, responses: Responses, options: Options) -> RowScores:
    q = span(responses.v).shape[1] if options.is_joint else len(responses.columns)
    delta = None if options.is_joint else options.delta

    def score_batch(batch: list[Responses], slots: int) -> RowScores:
        stacked = np.zeros((slots, responses.basis.m, q))
        for slot, own in zip(stacked, batch, strict=False):
            v = span(own.v)[:, :q] if options.is_joint else own.v
            slot[:, : v.shape[1]] = v
        return second.score(stacked, delta)

    batches = _batches(responses, options)
    head = next(batches)
    slots = len(head)  # a last batch of another size would be compiled anew
    scores = score_batch(head, slots)
    if scores.peaks[0] > 1:  # by rounding
        np.minimum(scores.rho, 1, out=scores.rho)
    later = [score_batch(batch, slots).peaks[: len(batch)] for batch in batches]
    return scores._replace(peaks=np.concatenate([scores.peaks[1:], *later]))


def _score_incomplete(
    second: SecondPass, responses: Responses, options: Options, m: int
) -> RowScores:
    """Each response shortens a direction in its own way, so the directions come to the host."""
    checked = second.score(responses.v[None, :, :1], delta=1)  # for the weights and the counts
    engine, matrix = second.engine, responses.basis.axes.T @ second.solver.matrix

    def score_batch(batch: list[Responses]) -> RowScores:
        def score_block(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The scores against the first of the batch, and the peak of each."""
            scores = (_kth_largest(own, directions.T, options.delta, m) for own in batch)
            head = next(scores)
            return head, np.array([head.max(), *(later.max() for later in scores)])

        rho, peaks = np.zeros(engine.source.shape[1]), np.zeros(len(batch))
        effort = len(batch) * len(responses.columns)
        with hosts.together():
            blocks = engine.each_direction(matrix, score_block, effort, "Scoring")
            for columns, (block_rho, block_peaks) in blocks:
                rho[columns] = block_rho
                peaks = np.maximum(peaks, block_peaks)
        return checked._replace(rho=rho, peaks=hosts.stack(peaks).max(0))

    batches = _batches(responses, options)
    scores = score_batch(next(batches))
    rho = hosts.concatenate(scores.rho).astype(checked.rho.dtype)
    later = [score_batch(batch).peaks for batch in batches]
    return scores._replace(rho=rho, peaks=np.concatenate([scores.peaks[1:], *later]))


def _kth_largest(responses: Responses, directions: np.ndarray, k: int, m: int) -> np.ndarray:
    """For each direction, the k-th largest |h|, stated for `m` dimensions."""

    def largest(magnitudes: np.ndarray) -> np.ndarray:
        if k == 1:
            return magnitudes.max(0, keepdims=True)
        return magnitudes if len(magnitudes) <= k else np.partition(magnitudes, -k, axis=0)[-k:]

    leaders = []
    for part in responses.parts:
        pieces = part.correlations(responses.residuals, directions)
        own = np.hstack([largest(np.abs(h, out=h)) for h in pieces])
        leaders.append(responses.restated(np.minimum(own, 1), part.m, m))
    return largest(np.vstack(leaders)).min(0)
