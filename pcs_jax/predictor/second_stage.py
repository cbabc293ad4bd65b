"""The second stages. The built-in ones are plain coefficients, so that they can be stored.

Each is fitted on the panel's columns and then the covariates', which are never penalised.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io.study.survival import check_events, structured
from pcs_jax.predictor.protocol import RIDGE
from pcs_jax.stats.cox import UNPENALISED, fit_cox
from pcs_jax.stats.logistic import fit_logistic, probabilities

REGRESSOR, CLASSIFIER, COX = "regressor", "classifier", "cox"  # the kinds of model

_PENALTIES = np.geomspace(1e-6, 1e2, 33)  # for each sample, on standardised variables
_COX_PENALTIES = np.geomspace(10, 1000, 5)  # none is slight, since being chosen flatters a panel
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


def check_estimator(estimator: object, kind: str) -> None:
    if isinstance(estimator, str) and estimator != RIDGE:
        raise InputError(f"estimator must be 'ridge' or an estimator, not {estimator!r}.")
    if isinstance(estimator, str) and kind == CLASSIFIER:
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


def fit_second_stage(
    estimator: object, kind: str, x: np.ndarray, covariates: np.ndarray, y: np.ndarray
) -> Any:
    """A built-in model of this `kind` on standardised variables, or a clone of `estimator`."""
    check_estimator(estimator, kind)
    if estimator is not None and not isinstance(estimator, str):
        from sklearn.base import clone

        return clone(estimator).fit(np.hstack([x, covariates]), structured(y) if kind == COX else y)
    if kind == COX:
        return _cox(x, covariates, y, has_ridge=estimator == RIDGE)
    if kind == CLASSIFIER and covariates.size:
        return next(_logistic_path(x, covariates, y, [x.shape[1]]))
    scaled = Scaled.of(np.hstack([x, covariates]))
    if kind == CLASSIFIER:  # so that it equals scikit-learn's to the last digit
        from sklearn.linear_model import LogisticRegression

        model = LogisticRegression(max_iter=_MOST_ITERATIONS).fit(scaled.z, y)
        return scaled.linear(model.coef_, model.intercept_, model.classes_)
    centred = y - y.mean(0)
    if estimator == RIDGE and x.size:
        panel, adjusted = np.hsplit(scaled.z, [x.shape[1]])
        coef = _ridge(panel, adjusted, centred.reshape(len(y), -1))
    else:
        coef = np.linalg.lstsq(scaled.z, centred, rcond=_NEGLIGIBLE)[0]
    return scaled.linear(coef.T.reshape(*y.shape[1:], scaled.z.shape[1]), y.mean(0))


def nested_fits(
    estimator: object, kind: str, x: np.ndarray, covariates: np.ndarray, y: np.ndarray
) -> Iterator[Any]:
    """On none of the columns of `x`, on its first, on its first two, and so on."""
    sizes = range(x.shape[1] + 1)
    if kind == CLASSIFIER and estimator is None:
        yield from _logistic_path(x, covariates, y, sizes)
        return
    if covariates.size:
        yield fit_second_stage(estimator, kind, x[:, :0], covariates, y)
    elif kind == COX:
        yield _mean(np.zeros(len(y)))
    else:  # the training mean, which few estimators could fit
        yield next(_logistic_path(x, covariates, y, [0])) if kind == CLASSIFIER else _mean(y)
    for k in sizes[1:]:
        yield fit_second_stage(estimator, kind, x[:, :k], covariates, y)


def _mean(y: np.ndarray) -> Linear:
    return Linear(np.empty((*y.shape[1:], 0)), y.mean(0))


def _logistic_path(
    x: np.ndarray, covariates: np.ndarray, y: np.ndarray, sizes: range | list[int]
) -> Iterator[Linear]:
    """For each of the rising `sizes`, starting from the one before."""
    classes, codes = np.unique(y, return_inverse=True)
    indicators, free = np.eye(len(classes))[codes], 1 + covariates.shape[1]
    z, mean, scale = Scaled.of(np.hstack([covariates, x]))
    columns = np.column_stack([np.ones(len(y)), z])
    penalties = np.where(np.arange(columns.shape[1]) < free, UNPENALISED, 1)
    coef = None
    for k in sizes:
        coef = fit_logistic(columns[:, : free + k], indicators, penalties[: free + k], coef)
        panel_first = np.roll(np.arange(free - 1 + k), k)
        scaled = Scaled(z, mean[panel_first], scale[panel_first])
        yield scaled.linear(coef[1:][panel_first].T, coef[0], classes)


def _cox(x: np.ndarray, covariates: np.ndarray, y: np.ndarray, *, has_ridge: bool) -> Linear:
    """It predicts the log of the hazard, over that of the training samples' mean.

    The ridge's penalty is the one with the best marginal likelihood, by Laplace's method.
    """
    check_events(y)
    scaled, tried = Scaled.of(np.hstack([x, covariates])), _COX_PENALTIES if has_ridge else [0]
    is_panel = np.arange(scaled.z.shape[1]) < x.shape[1]
    penalties = np.maximum(np.outer(tried, is_panel), UNPENALISED)
    fit = fit_cox(np.broadcast_to(scaled.z, (len(tried), *scaled.z.shape)), y, penalties)
    volumes = np.log(penalties).sum(1) - np.linalg.slogdet(fit.information).logabsdet
    return scaled.linear(fit.coef[np.argmax(volumes / 2 - fit.loss)], np.zeros(()))


def _ridge(z: np.ndarray, covariates: np.ndarray, y: np.ndarray) -> np.ndarray:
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
