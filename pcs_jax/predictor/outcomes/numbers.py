"""One or more amounts: least squares, or a ridge."""

from __future__ import annotations

from typing import Any

import numpy as np

from pcs_jax.lazy import pd
from pcs_jax.predictor.linear import Linear, Scaled, least_squares, ridge
from pcs_jax.predictor.metrics import Metric, r2, rmse
from pcs_jax.predictor.outcomes.base import HeldOut, Judged, Outcome, by_unit, squared_errors
from pcs_jax.predictor.refit import Refit, refit_least_squares


class Numbers(Outcome):
    name = "regressor"
    estimate = "the change in the response"

    def regress(
        self, x: np.ndarray, covariates: np.ndarray, y: np.ndarray, *, has_ridge: bool
    ) -> Linear:
        scaled, centred = Scaled.of(np.hstack([x, covariates])), y - y.mean(0)
        if has_ridge and x.size:
            panel, adjusted = np.hsplit(scaled.z, [x.shape[1]])
            coef = ridge(panel, adjusted, centred.reshape(len(y), -1))
        else:
            coef = least_squares(scaled.z, centred)
        return scaled.linear(coef.T.reshape(*y.shape[1:], scaled.z.shape[1]), y.mean(0))

    def method(self, *, has_ridge: bool) -> str:
        return "a ridge" if has_ridge else "least squares"

    def refit(self, z: np.ndarray, observed: np.ndarray) -> Refit:
        return refit_least_squares(z, observed)

    def measures(
        self, judged: Judged, predicted: np.ndarray, threshold: float
    ) -> list[list[Metric]]:
        return [
            [r2(*pair), rmse(*pair)] for pair in zip(judged.observed.T, predicted.T, strict=True)
        ]

    def deviances(self, observed: np.ndarray, linear: np.ndarray) -> np.ndarray:
        squares = np.square(observed - linear).sum(1)
        return len(observed) * np.log(squares.clip(np.finfo(float).tiny)).sum(1)

    def regressions_on_predictions(
        self, observed: np.ndarray, predicted: np.ndarray
    ) -> list[list[tuple[np.ndarray, np.ndarray]]]:
        return [[pair] for pair in zip(observed.T, predicted.T, strict=True)]

    def against_overfitting(self, size: int, k: int) -> str:
        return "The fit is the minimum-norm one: add --ridge. " if size <= k else "Add --ridge. "

    def coefficients(
        self, fitted: Linear, terms: list[str], responses: list[str] | None
    ) -> pd.DataFrame:
        values = np.vstack([np.atleast_1d(fitted.intercept_), np.atleast_2d(fitted.coef_).T])
        return pd.DataFrame(values, ["(intercept)", *terms], responses)

    def predictions(self, fitted: Any, x: np.ndarray, responses: list[str] | None) -> pd.DataFrame:
        values = fitted.predict(x).reshape(len(x), -1)
        return pd.DataFrame(values, columns=headings(responses, values.shape[1]))

    def losses(self, held: HeldOut) -> np.ndarray:
        errors = squared_errors(held)  # the responses count alike, whatever their units
        return by_unit(errors @ (1 / errors[0].sum(0)), held.units)

    def held_out_tables(
        self, observed: np.ndarray, predicted: np.ndarray, responses: pd.Index, labels: Any
    ) -> list[pd.DataFrame]:
        return [
            pd.DataFrame(
                {"response": name, "observed": observed[:, j], "predicted": predicted[:, j]}
            )
            for j, name in enumerate(responses)
        ]


def headings(responses: list[str] | None, q: int) -> list[str]:
    names = responses or [str(j) for j in range(q)]
    return ["prediction"] if names == ["0"] else names
