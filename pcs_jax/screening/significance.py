"""Which scores are significant, under the error rate that was asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcs_jax.screening.options import Options
from pcs_jax.stats import rates
from pcs_jax.stats.law import NullLaw

_ROUNDING = 1e-6  # scores so near the threshold are decided by their p-values


class PValues(NamedTuple):
    plain: np.ndarray
    log10: np.ndarray  # finite where the plain one underflows


@dataclass(frozen=True, eq=False)
class Significance:
    """A p-value costs more than a score, so alpha is turned into one threshold on rho."""

    rho: np.ndarray
    weight: np.ndarray
    law: NullLaw
    peaks: np.ndarray  # the largest score under each permutation
    options: Options

    def pvalues(self, columns: np.ndarray | slice) -> PValues:
        rho = self.rho[columns].astype(np.float64)
        if self.options.permutations:
            plain = rates.permutation_pvalues(rho, self.peaks)
            return PValues(plain, np.log10(plain))
        log10 = np.where(self.weight[columns] > 0, self.law.log_familywise(rho) / np.log(10), 0)
        return PValues(10**log10, log10)

    @cached_property
    def qvalue(self) -> np.ndarray | None:
        if self.options.error_rate != "fdr":
            return None
        usable, qvalue = self.weight > 0, np.ones(len(self.rho))
        qvalue[usable] = rates.benjamini_hochberg(np.exp(self.law.log_tail(self.rho[usable])))
        return qvalue

    @cached_property
    def threshold(self) -> float:
        alpha = self.options.alpha
        if self.options.permutations:
            return rates.permutation_threshold(alpha, self.peaks)
        if self.qvalue is not None:
            found = max(len(self.significant), 1)
            return self.law.quantile(alpha * found / self.law.p)
        return self.law.threshold(alpha)

    @cached_property
    def significant(self) -> np.ndarray:
        """The significant columns, in rising order."""
        if self.qvalue is not None:
            return np.flatnonzero(self.qvalue <= self.options.alpha)
        near = np.flatnonzero(self.rho >= self.threshold * (1 - _ROUNDING))
        return near[self.pvalues(near).plain <= self.options.alpha]
