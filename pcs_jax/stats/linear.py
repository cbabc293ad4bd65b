"""A fitted linear model as plain coefficients, so that it can be stored; and the ridge."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pcs_jax.stats.logistic import probabilities

_PENALTIES = np.geomspace(1e-6, 1e2, 33)  # for each sample, on standardised variables
_NEGLIGIBLE = 1e-10  # of the largest singular value, so that copies of a variable share its weight


@dataclass(frozen=True, eq=False)
class Linear:
    coef_: np.ndarray
    intercept_: np.ndarray
    classes_: np.ndarray | None = None

    def predict(self, x: np.ndarray) -> np.ndarray:
        if self.classes_ is None:
            return x @ self.coef_.T + self.intercept_
        return self.classes_[self.predict_proba(x).argmax(1)]

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return probabilities(x @ self.coef_.T + self.intercept_)


class Scaled(NamedTuple):
    """Columns with mean 0 and variance 1, and what they had."""

    z: np.ndarray
    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray) -> Self:
        mean, scale = x.mean(0), x.std(0)
        scale[scale <= len(x) * np.finfo(float).eps * np.abs(mean)] = 1  # a constant
        return cls((x - mean) / scale, mean, scale)

    def linear(
        self, coef: np.ndarray, intercept: np.ndarray, classes: np.ndarray | None = None
    ) -> Linear:
        """In the columns' own units."""
        coef = coef / self.scale
        return Linear(coef, intercept - coef @ self.mean, classes)


def column_means(x: np.ndarray) -> np.ndarray:
    """What fills each column's missing values."""
    seen = ~np.isnan(x)
    return np.where(seen, x, 0).sum(0) / np.maximum(seen.sum(0), 1)


def filled(x: np.ndarray, means: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(x), means, x)


def least_squares(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(z, y, rcond=_NEGLIGIBLE)[0]


def ridge(z: np.ndarray, covariates: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(columns, responses), each response with the penalty that errs least by leave-one-out."""
    inverse = np.linalg.pinv(covariates, rtol=_NEGLIGIBLE)
    z_left, y_left = z - covariates @ (inverse @ z), y - covariates @ (inverse @ y)
    u, sizes, vt = np.linalg.svd(z_left, full_matrices=False)
    along, penalties = u.T @ y_left, len(y) * _PENALTIES
    unpenalised_leverage = 1 / len(y) + np.einsum("ij,ji->i", covariates, inverse)
    errors = []
    for kept in sizes**2 / (sizes**2 + penalties[:, None]):
        freedom = 1 - unpenalised_leverage - (u * u) @ kept
        residuals = y_left - u @ (kept[:, None] * along)
        errors.append(np.square(residuals / freedom.clip(_NEGLIGIBLE)[:, None]).sum(0))
    best = penalties[np.argmin(errors, axis=0)]
    coef = vt.T @ (sizes[:, None] / (sizes[:, None] ** 2 + best) * along)
    return np.vstack([coef, inverse @ (y - z @ coef)])
