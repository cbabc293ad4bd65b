"""Regressions without a penalty, with their standard errors, on standardised columns.

Each has a trace of one, so that an estimate which does not exist is only very uncertain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcs_jax.analysis.cox import fit_cox
from pcs_jax.predictor.linear import fit_logistic, logistic_information, probabilities

_TRACE = 1e-9
# Variances beyond these say that the data do not determine an estimate: for noise of variance 1,
# and on the scale of a log odds.
_COLLINEAR, _UNDETERMINED = 1e9, 1e3
_FAR = 5  # on the scale of a log odds, over a column's range
_MOST_BLOCKS = 100  # the most blocks of groups that the jackknife leaves out in turn


class Refit(NamedTuple):
    """An unpenalised fit. The arrays are (columns, outputs), without the intercept."""

    coef: np.ndarray
    se: np.ndarray
    is_undetermined: np.ndarray
    freedom: float  # Student's degrees of freedom, or infinite for the normal law

    def is_infinite(self, z: np.ndarray) -> np.ndarray:
        """Whether each estimate is infinite, because the likelihood rises without end."""
        is_far = np.abs(self.coef) * np.ptp(z, axis=0)[:, None] > _FAR
        return self.is_undetermined & is_far & np.isinf(self.freedom)


def refit_least_squares(z: np.ndarray, y: np.ndarray) -> Refit:
    y = (y - y.mean(0)).reshape(len(y), -1)
    u, sizes, vt = np.linalg.svd(z, full_matrices=False)
    is_real = sizes**2 > _TRACE
    coef = vt[is_real].T / sizes[is_real] @ (u[:, is_real].T @ y)
    variances = np.square(vt.T) @ (1 / np.maximum(sizes**2, _TRACE**2))
    freedom = len(z) - 1 - is_real.sum()
    noise = np.square(y - z @ coef).sum(0) / max(freedom, 1)
    is_undetermined = np.broadcast_to((variances > _COLLINEAR)[:, None], coef.shape)
    return Refit(coef, np.sqrt(np.outer(variances, noise)), is_undetermined, freedom)


def refit_logistic(z: np.ndarray, indicators: np.ndarray) -> Refit:
    """Fit the log odds of each later class against the first, without a penalty."""
    x, penalties = np.column_stack([np.ones(len(z)), z]), np.full(1 + z.shape[1], _TRACE)
    coef = fit_logistic(x, indicators, penalties)
    information = logistic_information(x, probabilities(x @ coef)[:, 1:], penalties)
    variances = np.abs(np.diag(np.linalg.inv(information))).reshape(-1, x.shape[1]).T[1:]
    coef = coef[1:] if coef.shape[1] == 1 else coef[1:, 1:] - coef[1:, :1]
    return Refit(coef, np.sqrt(variances), variances > _UNDETERMINED, np.inf)


def refit_cox(z: np.ndarray, outcome: np.ndarray) -> Refit:
    fit = fit_cox(z[None], outcome, np.full(z.shape[1], _TRACE))
    variances = np.abs(np.diag(np.linalg.inv(fit.information[0])))[:, None]
    return Refit(fit.coef.T, np.sqrt(variances), variances > _UNDETERMINED, np.inf)


def between_groups(
    whole: Refit, refit: Callable[[np.ndarray], Refit], groups: np.ndarray, rng: np.random.Generator
) -> Refit:
    """Refit with the jackknife's errors, which let the samples of a group depend on one another.

    `refit` fits the rows of a mask.
    """
    blocks = rng.permutation(groups.max() + 1)[groups] % _MOST_BLOCKS
    count = blocks.max() + 1
    changes = np.array([refit(blocks != block).coef - whole.coef for block in range(count)])
    return whole._replace(se=np.sqrt(np.square(changes).mean(0) * (count - 1)), freedom=count - 1)
