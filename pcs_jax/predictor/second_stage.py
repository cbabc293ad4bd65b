"""The second stages. The built-in ones are plain coefficients, so that they can be stored."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, RidgeCV

from pcs_jax.errors import InputError
from pcs_jax.predictor.evaluation.protocol import RIDGE

_PENALTIES = np.geomspace(1e-6, 1e2, 33)  # for each sample, on standardised variables
_MOST_ITERATIONS = 5000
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
        logits = x @ self.coef_.T + self.intercept_
        if len(self.coef_) == 1:  # of two classes, the second against the first
            logits = np.hstack([np.zeros_like(logits), logits])
        return softmax(logits, axis=1)


def check_estimator(estimator: object, *, classes: bool) -> None:
    if isinstance(estimator, str) and estimator != RIDGE:
        raise InputError(f"estimator must be 'ridge' or an estimator, not {estimator!r}.")
    if isinstance(estimator, str) and classes:
        raise InputError(
            "The ridge is for numeric responses. The logistic regression for classes has a ridge "
            "penalty already: leave the option out."
        )


def column_means(x: np.ndarray) -> np.ndarray:
    """What fills each column's missing values."""
    seen = ~np.isnan(x)
    return np.where(seen, x, 0).sum(0) / np.maximum(seen.sum(0), 1)


def filled(x: np.ndarray, means: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(x), means, x)


def fit_second_stage(estimator: object, x: np.ndarray, y: np.ndarray, *, classes: bool) -> Any:
    """Least squares, the ridge or logistic regression on standardised variables; or a clone."""
    check_estimator(estimator, classes=classes)
    if estimator is not None and not isinstance(estimator, str):
        return clone(estimator).fit(x, y)
    mean, scale = x.mean(0), x.std(0)
    scale[scale <= len(x) * np.finfo(float).eps * np.abs(mean)] = 1  # a constant
    z = (x - mean) / scale
    if classes:
        model = LogisticRegression(max_iter=_MOST_ITERATIONS).fit(z, y)
        coef, intercept = model.coef_, model.intercept_
    elif estimator == RIDGE:  # each response's penalty is chosen by leave-one-out
        model = RidgeCV(len(x) * _PENALTIES, alpha_per_target=True).fit(z, y)
        coef, intercept = model.coef_.reshape(*y.shape[1:], -1), y.mean(0)
    else:
        intercept = y.mean(0)
        coef = np.linalg.lstsq(z, y - intercept, rcond=_NEGLIGIBLE)[0].T
    coef = coef / scale
    return Linear(coef, intercept - coef @ mean, model.classes_ if classes else None)
