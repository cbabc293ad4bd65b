"""Which scores are significant, under the error rate that was asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcs_jax.core.stats.law import NullLaw

# Scores this close are equal but for rounding, and a tie counts against the discovery.
TIE = 1e-5
_NEAR = 1e-6  # scores so near the threshold are decided by their p-values
_CERTAIN = 40  # where more chance discoveries are expected, a family-wise p-value rounds to 1


def permutation_pvalues(rho: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Family-wise p-values from each permutation's largest score."""
    beaten = np.searchsorted(np.sort(peaks), rho - TIE)
    return (1 + len(peaks) - beaten) / (1 + len(peaks))


def permutation_threshold(alpha: float, peaks: np.ndarray) -> float:
    """The score above which `permutation_pvalues` is at most `alpha`; infinite if none is."""
    reachable = np.count_nonzero(np.arange(1, len(peaks) + 1) / (1 + len(peaks)) <= alpha)
    return float(np.sort(peaks)[-reachable]) + TIE if reachable else np.inf


def benjamini_hochberg(tails: np.ndarray) -> np.ndarray:
    """The q-value of each of these single-variable p-values."""
    order = np.argsort(tails)[::-1]
    ranks = np.arange(len(tails), 0, -1)
    qvalues = np.empty_like(tails)
    qvalues[order] = np.minimum.accumulate(tails[order] * len(tails) / ranks)
    return qvalues


class PValues(NamedTuple):
    plain: np.ndarray
    log10: np.ndarray  # finite where the plain one underflows


@dataclass(frozen=True, eq=False)
class Significance:
    """Decides which scores are significant.

    A p-value costs more than a score, so alpha is turned into one threshold on rho.
    """

    rho: np.ndarray
    weight: np.ndarray
    law: NullLaw
    peaks: np.ndarray  # the largest score under each permutation
    alpha: float
    error_rate: str

    def pvalues(self, columns: np.ndarray | slice) -> PValues:
        rho = self.rho[columns].astype(np.float64)
        if len(self.peaks):
            plain = permutation_pvalues(rho, self.peaks)
            return PValues(plain, np.log10(plain))
        is_low = rho < self.law.quantile(_CERTAIN / self.law.p)
        at, log10 = np.flatnonzero((self.weight[columns] > 0) & ~is_low), np.zeros(len(rho))
        log10[at] = self.law.log_familywise(rho[at]) / np.log(10)
        return PValues(10**log10, log10)

    @cached_property
    def qvalue(self) -> np.ndarray | None:
        if self.error_rate != "fdr":
            return None
        usable, qvalue = self.weight > 0, np.ones(len(self.rho))
        qvalue[usable] = benjamini_hochberg(np.exp(self.law.log_tail(self.rho[usable])))
        return qvalue

    @cached_property
    def threshold(self) -> float:
        alpha = self.alpha
        if len(self.peaks):
            return permutation_threshold(alpha, self.peaks)
        if self.qvalue is not None:
            found = max(len(self.significant), 1)
            return self.law.quantile(alpha * found / self.law.p)
        return self.law.threshold(alpha)

    @cached_property
    def significant(self) -> np.ndarray:
        """The significant columns, sorted."""
        if self.qvalue is not None:
            return np.flatnonzero(self.qvalue <= self.alpha)
        near = np.flatnonzero(self.rho >= self.threshold * (1 - _NEAR))
        return near[self.pvalues(near).plain <= self.alpha]
