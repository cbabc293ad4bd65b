"""Least squares, the ridge and logistic regression, as plain coefficients that can be stored."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

_PENALTIES = np.geomspace(1e-6, 1e2, 33)  # for each sample, on standardised variables
# A fraction of the largest singular value, so that copies of a variable share its weight.
_NEGLIGIBLE = 1e-10
_WELL_POSED = 1e6  # a condition number
_FEWEST_TO_FILL = 5  # degrees of freedom, for the covariates to be trusted with that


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
    """Columns scaled to mean 0 and variance 1, with their original means and scales."""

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
        """Convert coefficients of the scaled columns back to the columns' own units."""
        coef = coef / self.scale
        return Linear(coef, intercept - coef @ self.mean, classes)


def column_means(x: np.ndarray) -> np.ndarray:
    """The mean of each column, which fills its missing values."""
    seen = ~np.isnan(x)
    return np.where(seen, x, 0).sum(0) / np.maximum(seen.sum(0), 1)


def filling(x: np.ndarray, covariates: np.ndarray) -> Linear:
    """The model that fills a missing value of x, from the covariates: mostly its column's mean.

    Where the covariates explain most of a column, as a batch may, they predict the value instead.
    """
    means, slopes = column_means(x), np.zeros((x.shape[1], covariates.shape[1]))
    for j, is_seen in enumerate(~np.isnan(x.T)) if covariates.size else ():
        if (freedom := is_seen.sum() - 1 - covariates.shape[1]) < _FEWEST_TO_FILL:
            continue
        scaled, centred = Scaled.of(covariates[is_seen]), x[is_seen, j] - means[j]
        coef = least_squares(scaled.z, centred)
        if np.square(centred - scaled.z @ coef).sum() / freedom < centred.var(ddof=1) / 2:
            line = scaled.linear(coef, means[j])
            slopes[j], means[j] = line.coef_, line.intercept_
    return Linear(slopes, means)


def filled(
    x: np.ndarray, covariates: np.ndarray, trained: np.ndarray, trained_covariates: np.ndarray
) -> np.ndarray:
    """Impute the missing values of x, by the `filling` of some `trained` samples."""
    if not (is_missing := np.isnan(x)).any():
        return x
    return np.where(is_missing, filling(trained, trained_covariates).predict(covariates), x)


def least_squares(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(z, y, rcond=_NEGLIGIBLE)[0]


def ridge(z: np.ndarray, covariates: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Ridge coefficients, (columns, responses), with each penalty chosen by leave-one-out."""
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


_MOST_STEPS = 100
_CONVERGED = 1e-9  # the fall in the loss that the next step promises
_SHORTEST_STEP = 1e-6
_MOST_TO_FACTORISE = 200  # coefficients
_STEP_TOLERANCE = 1e-2  # an inexact step only costs another


def probabilities(logits: np.ndarray) -> np.ndarray:
    """Convert logits to probabilities. A single column is the second class against the first."""
    return np.exp(_log_probabilities(logits))


def _log_probabilities(logits: np.ndarray) -> np.ndarray:
    if logits.shape[1] == 1:
        logits = np.hstack([np.zeros_like(logits), logits])
    logits = logits - logits.max(1, keepdims=True)
    return logits - np.log(np.exp(logits).sum(1, keepdims=True))


def fit_logistic(
    x: np.ndarray, indicators: np.ndarray, penalties: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """Fit a logistic regression, giving (columns, classes) coefficients, or one column for two.

    They minimise the negative log likelihood plus half of `penalties` times their squares. `start`
    may give the first few rows.
    """
    width = 1 if indicators.shape[1] == 2 else indicators.shape[1]
    coef = np.zeros((x.shape[1], width))
    if start is not None:
        coef[: len(start)] = start

    def loss_at(coef: np.ndarray) -> tuple[float, np.ndarray]:
        log_p = _log_probabilities(x @ coef)
        return penalties @ (coef * coef).sum(1) / 2 - (indicators * log_p).sum(), log_p

    loss, log_p = loss_at(coef)
    for _ in range(_MOST_STEPS):
        p = np.exp(log_p[:, -width:])
        gradient = x.T @ (p - indicators[:, -width:]) + penalties[:, None] * coef
        solve = _by_factorising if coef.size <= _MOST_TO_FACTORISE else _by_iterating
        step = solve(x, p, penalties, gradient)
        if (step * gradient).sum() < _CONVERGED:
            return coef - step
        length = 1.0
        while (tried := loss_at(coef - length * step))[0] > loss and length > _SHORTEST_STEP:
            length /= 2
        coef, (loss, log_p) = coef - length * step, tried
    return coef


def _by_factorising(
    x: np.ndarray, p: np.ndarray, penalties: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """Solve for Newton's step by factorising the Hessian, at the class probabilities `p`."""
    d, width = gradient.shape
    return (
        np.linalg.solve(logistic_information(x, p, penalties), gradient.T.ravel())
        .reshape(width, d)
        .T
    )


def logistic_information(x: np.ndarray, p: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """The Fisher information of the coefficients, class by class, at the probabilities `p`."""
    d, width = x.shape[1], p.shape[1]
    weighted = (p[:, :, None] * x[:, None, :]).reshape(len(x), -1)
    hessian = np.diag(np.tile(penalties, width)) - weighted.T @ weighted
    for block in (slice(c * d, (c + 1) * d) for c in range(width)):
        hessian[block, block] += weighted[:, block].T @ x
    return hessian


def _by_iterating(
    x: np.ndarray, p: np.ndarray, penalties: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """Solve for Newton's step by conjugate gradients, which never form the Hessian."""
    from scipy.sparse.linalg import LinearOperator, cg

    def times_hessian(flat: np.ndarray) -> np.ndarray:
        direction = flat.reshape(gradient.shape)
        change = p * (x @ direction)
        change -= p * change.sum(1, keepdims=True)
        return (x.T @ change + penalties[:, None] * direction).ravel()

    hessian = LinearOperator((gradient.size,) * 2, times_hessian, dtype=float)
    return cg(hessian, gradient.ravel(), rtol=_STEP_TOLERANCE)[0].reshape(gradient.shape)
