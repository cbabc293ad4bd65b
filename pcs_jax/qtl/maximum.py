"""P-values for the largest of many correlated scores, from permutations and beyond their reach.

As in FastQTL (Ongen and others, 2016), the permutations' largest scores become p-values, with the
degrees of freedom that suit them best, and a beta law is fitted to those.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pcs_jax.core.stats.rates import TIE

_FEWEST = 100  # permutations, for a law to be fitted
_SEEN_ENOUGH = 40  # larger scores
_SECANT_STEPS, _NEWTON_STEPS = 3, 8
_MISFIT_LEVEL = 1e-5  # for each of the order statistics that are checked
_CHECKED = np.array([0.001, 0.003, 0.01, 0.03, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9])
_ROWS_AT_A_TIME = 2000
_TINY, _BELOW_ONE = 1e-300, 1 - 1e-12


class BetaLaw(NamedTuple):
    """A beta law fitted to each row of some null scores."""

    freedom: np.ndarray
    a: np.ndarray
    b: np.ndarray

    def tail(self, scores: np.ndarray) -> np.ndarray:
        """The tail probabilities of (rows, k) `scores`."""
        nominal = _nominal(_stretched(scores), self.freedom)
        return special.betainc(self.a[:, None], self.b[:, None], nominal)


@dataclass(frozen=True, eq=False)
class Maxima:
    """The largest scores of permutations, in a row for each set of variables."""

    null: np.ndarray  # each row is sorted
    law: BetaLaw | None = None
    fits: np.ndarray | None = None  # whether it does, for each row

    @classmethod
    def of(cls, null: np.ndarray, m: int) -> Self:
        null = np.sort(null, axis=1)
        if null.shape[1] < _FEWEST:
            return cls(null)
        found = []
        with np.errstate(all="ignore"):
            for start in range(0, len(null), _ROWS_AT_A_TIME):
                some = null[start : start + _ROWS_AT_A_TIME].astype(np.float64)
                law = fit_beta(some, m)
                found.append((*law, _fits(law, some)))
        *fields, fits = map(np.concatenate, zip(*found, strict=True))
        return cls(null, BetaLaw(*fields), fits)

    def edge(self, rows: np.ndarray) -> np.ndarray:
        """The score up to which these rows have enough permutations to be trusted.

        It is 1 if no fitted law takes their p-values beyond what was counted.
        """
        return (
            np.ones(len(rows)) if self.law is None else self.null[rows, -_SEEN_ENOUGH].astype(float)
        )

    def counted(self, scores: np.ndarray, rows: np.ndarray) -> np.ndarray:
        null, size = self.null, self.null.shape[1]
        beaten = [
            np.searchsorted(null[row], score - TIE) for score, row in zip(scores, rows, strict=True)
        ]
        return (1 + size - np.array(beaten)) / (1 + size)

    def pvalues(self, scores: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The p-value of each score against its row in `rows`.

        Where the beta law plainly does not fit, as when outliers meet rare variants, the
        permutations are counted instead.
        """
        null, size, counted = self.null, self.null.shape[1], self.counted(scores, rows)
        if self.law is None or self.fits is None:
            return counted
        with np.errstate(all="ignore"):
            both = np.column_stack([scores, null[rows, -1]])
            fitted, at_the_largest = BetaLaw(*(field[rows] for field in self.law)).tail(both).T
            beyond = np.fmin(fitted / np.minimum(at_the_largest * (1 + size), 1), counted)
        return np.where(
            self.fits[rows], fitted, np.where(counted == 1 / (1 + size), beyond, counted)
        )


def fit_beta(null: np.ndarray, m: int) -> BetaLaw:
    x = _stretched(null)
    freedom = _effective_freedom(x, m)
    p = _nominal(x, freedom).clip(_TINY, _BELOW_ONE)
    (a, b), mean_log, mean_log_rest = _by_moments(p), np.log(p).mean(1), np.log1p(-p).mean(1)
    for _ in range(_NEWTON_STEPS):  # towards the maximum likelihood
        slope_a = mean_log - special.psi(a) + special.psi(a + b)
        slope_b = mean_log_rest - special.psi(b) + special.psi(a + b)
        shared = special.zeta(2, a + b)
        aa, bb = special.zeta(2, a) - shared, special.zeta(2, b) - shared
        determinant = aa * bb - shared**2
        a = np.maximum(a + (bb * slope_a + shared * slope_b) / determinant, a / 4)
        b = np.maximum(b + (aa * slope_b + shared * slope_a) / determinant, b / 4)
    return BetaLaw(freedom, a, b)


def _stretched(scores: np.ndarray) -> np.ndarray:
    """Put scores on a nearly Gaussian scale, with variance 1 / degrees of freedom."""
    return np.sqrt(-np.log1p(-np.minimum(scores * scores, _BELOW_ONE)))


def _nominal(x: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    return special.erfc(x * np.sqrt(freedom[:, None] / 2))


def _by_moments(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = p.mean(1)
    total = mean * (1 - mean) / p.var(1, ddof=1) - 1
    return mean * total, (1 - mean) * total


def _effective_freedom(x: np.ndarray, m: int) -> np.ndarray:
    """The degrees of freedom at which the beta law's a is 1, as for independent p-values."""

    def log_a(log_freedom: np.ndarray) -> np.ndarray:
        return np.log(_by_moments(_nominal(x, np.exp(log_freedom)))[0])

    at, step = np.full(len(x), np.log(m)), np.full(len(x), -0.1)
    value = log_a(at)
    for _ in range(_SECANT_STEPS):
        at, before, value = at + step, value, log_a(at + step)
        step = np.nan_to_num(-value * step / (value - before)).clip(-0.5, 0.5)
    return np.exp(at)


def _fits(law: BetaLaw, null: np.ndarray) -> np.ndarray:
    """Whether the beta law gives plausible tails to each row's order statistics."""
    size = null.shape[1]
    ranks = np.ceil(_CHECKED * size).astype(int)
    chance = special.betainc(ranks, size + 1 - ranks, law.tail(null[:, -ranks]))
    return ((chance > _MISFIT_LEVEL) & (chance < 1 - _MISFIT_LEVEL**2)).all(1)
