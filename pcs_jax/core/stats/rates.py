"""Which scores are significant, under the error rate that was asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from pcs_jax.core.engine.scores import AllScores, Index
from pcs_jax.core.stats.law import NullLaw

# Scores this close are equal but for rounding, and a tie counts against the discovery.
TIE = 1e-5
_NEAR = 1e-6  # scores so near the threshold are decided by their p-values
_CERTAIN = 40  # where more chance discoveries are expected, a family-wise p-value rounds to 1
_FEW_QVALUES = 200
_SLOW_DESCENT = 0.8  # a step that leaves this fraction of the candidates is the last
_RANKS_IN_A_GRID = 20_000


def permutation_pvalues(rho: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Family-wise p-values from each permutation's largest score."""
    beaten = np.searchsorted(np.sort(peaks), rho - TIE)
    return (1 + len(peaks) - beaten) / (1 + len(peaks))


def permutation_threshold(alpha: float, peaks: np.ndarray) -> float:
    """The score above which `permutation_pvalues` is at most `alpha`; infinite if none is."""
    reachable = np.count_nonzero(np.arange(1, len(peaks) + 1) / (1 + len(peaks)) <= alpha)
    return float(np.sort(peaks)[-reachable]) + TIE if reachable else np.inf


def benjamini_hochberg(tails: np.ndarray, tests: int | None = None) -> np.ndarray:
    """The q-value of each of these single-variable p-values.

    If they are only the smallest of so many `tests`, the results are upper bounds.
    """
    order = np.argsort(tails)[::-1]
    ranks = np.arange(len(tails), 0, -1)
    qvalues = np.empty_like(tails)
    qvalues[order] = np.minimum.accumulate(tails[order] * (tests or len(tails)) / ranks)
    return qvalues


def _qvalues_at_ranks(
    ranks: np.ndarray, tests: int, tail_at: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The least of tests * tail / rank from each of some `ranks` on, without finding every tail.

    Tails rise with the rank. So between two ranks of a grid, no ratio is below the tail at the
    first over the rank of the second, and most stretches need no closer look.
    """
    grid = np.union1d(ranks, np.geomspace(1, tests, _RANKS_IN_A_GRID).round().astype(int))
    tails = tail_at(grid)
    largest = (tails / grid)[grid >= ranks.max()].min()  # of the answers, over `tests`
    stretches = np.flatnonzero((tails[:-1] / grid[1:] < largest) & (np.diff(grid) > 1))
    at = np.unique(np.concatenate([grid, *(np.arange(*grid[i : i + 2]) for i in stretches)]))
    least = np.minimum.accumulate((tail_at(at) * tests / at)[::-1])[::-1]
    return least[np.searchsorted(at, ranks)]


class PValues(NamedTuple):
    plain: np.ndarray
    log10: np.ndarray  # finite where the plain one underflows


@dataclass(frozen=True, eq=False)
class Significance:
    """Decides which scores are significant.

    A p-value costs more than a score, so alpha is turned into one threshold on rho.
    """

    scores: AllScores
    law: NullLaw
    alpha: float
    error_rate: str

    def rho_at(self, columns: Index) -> np.ndarray:
        return self.scores.rho_at(columns)

    def weight_at(self, columns: Index) -> np.ndarray:
        """D / mean(D) of some columns. It is 0 for one that is not usable."""
        norm = self.scores.norm_at(columns)
        return norm * norm.dtype.type(1 / self._mean_norm)

    def pvalues(self, columns: Index) -> PValues:
        rho = self.scores.rho_at(columns).astype(np.float64)
        if len(self.scores.peaks):
            plain = permutation_pvalues(rho, self.scores.peaks)
            return PValues(plain, np.log10(plain))
        floor = self.law.quantile(_CERTAIN / self.law.p)
        at = np.flatnonzero(rho >= floor if floor else self.weight_at(columns))
        log10 = np.zeros(len(rho))
        log10[at] = self.law.log_familywise(rho[at]) / np.log(10)
        return PValues(10**log10, log10)

    @cached_property
    def qvalue(self) -> np.ndarray | None:
        """Every variable's q-value. `qvalues` is far quicker for a few."""
        if self.error_rate != "fdr":
            return None
        usable, qvalue = self.scores.norm > 0, np.ones(self.scores.p)
        qvalue[usable] = benjamini_hochberg(self._tails(self.scores.rho[usable]))
        return qvalue

    def qvalues(self, columns: np.ndarray) -> np.ndarray | None:
        """The q-values of some columns, if the error rate is the false discovery rate."""
        if self.error_rate != "fdr":
            return None
        discoveries, qvalues = self._discoveries
        if np.isin(columns, discoveries).all():
            return qvalues[np.searchsorted(discoveries, columns)]
        if len(columns) > _FEW_QVALUES:
            return cast(np.ndarray, self.qvalue)[columns]
        scores = np.sort(self.scores.rho[self.scores.norm > 0])
        ranks = len(scores) - np.searchsorted(scores, self.scores.rho[columns])
        found = _qvalues_at_ranks(ranks, len(scores), lambda at: self._tails(scores[-at]))
        return np.where(self.scores.norm[columns] > 0, found, 1)

    @cached_property
    def threshold(self) -> float:
        alpha = self.alpha
        if len(self.scores.peaks):
            return permutation_threshold(alpha, self.scores.peaks)
        if self.error_rate == "fdr":
            return self.law.quantile(alpha * max(len(self.significant), 1) / self.law.p)
        return self.law.threshold(alpha)

    @cached_property
    def significant(self) -> np.ndarray:
        """The significant columns, sorted."""
        if self.error_rate == "fdr":
            return self._discoveries[0]
        near = self.scores.at_least(self.threshold * (1 - _NEAR))
        return near[self.pvalues(near).plain <= self.alpha]

    @cached_property
    def _discoveries(self) -> tuple[np.ndarray, np.ndarray]:
        """The sorted columns that Benjamini and Hochberg's rule selects, and their q-values.

        If at most k are selected, each passes the threshold for alpha k / p. Counting the scores
        that do gives a smaller k, and so on, until few are left to sort.
        """
        most = p = self.law.p
        while True:
            level = self.law.quantile(self.alpha * most / p) * (1 - _NEAR)
            most, before = self.scores.count_at_least(level), most
            if most <= _FEW_QVALUES or most > _SLOW_DESCENT * before:
                break
        columns = self.scores.at_least(level)
        qvalues = benjamini_hochberg(self._tails(self.scores.rho_at(columns)), p)
        return columns[qvalues <= self.alpha], qvalues[qvalues <= self.alpha]

    @cached_property
    def _mean_norm(self) -> float:
        usable = self.scores.counts.usable
        return self.scores.sum_of_norms() / usable if usable else 1

    def _tails(self, rho: np.ndarray) -> np.ndarray:
        return np.exp(self.law.log_tail(rho))
