"""A fitted second stage with its panel and its training samples. It needs no scikit-learn."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pcs_jax.data.notes import Notes
from pcs_jax.errors import InputError
from pcs_jax.predictor.covariates import appended, as_trained, indicator_columns, with_seen_levels
from pcs_jax.predictor.panel import Panel
from pcs_jax.predictor.scales import scale_warnings
from pcs_jax.predictor.second_stage import COX, Linear, column_means, filled, fit_second_stage
from pcs_jax.stats.survival import baseline_hazard
from pcs_jax.study.traits import Traits


class Cohort(NamedTuple):
    """Samples that have the panel."""

    x: np.ndarray  # with NaN where missing
    y: np.ndarray
    covariates: Traits

    def followed_by(
        self, later: "Cohort", samples: pd.Index, panel: Panel, responses: list[str] | None, of: str
    ) -> "Cohort":
        """`samples` names the later ones, which may bring new levels of a covariate."""
        covariates = as_trained(later.covariates, self.covariates, samples, add_levels=True)
        later = later._replace(covariates=covariates)
        warnings = self.scale_warnings(later, panel.labels, of)
        if later.y.dtype.kind == self.y.dtype.kind == "f":
            trained, new = (own.y.reshape(len(own.y), -1) for own in (self, later))
            numbered = ["y"] if new.shape[1] == 1 else [f"y{j}" for j in range(new.shape[1])]
            warnings += scale_warnings(trained, new, responses or numbered, of)
        Notes(warnings=warnings).emit()
        x, y = np.vstack([self.x, later.x]), np.concatenate([self.y, later.y])
        return Cohort(x, y, appended(self.covariates, covariates))

    def scale_warnings(self, later: "Cohort", labels: list[str], of: str) -> list[str]:
        """Of the panel and the numeric covariates."""
        numeric = [j for j in range(self.covariates.width) if j not in self.covariates.labels]
        names = [*labels, *map(str, self.covariates.names[numeric])]
        trained, new = (
            np.hstack([own.x, own.covariates.values[:, numeric]]) for own in (self, later)
        )
        return scale_warnings(trained, new, names, of)


@dataclass(frozen=True, eq=False)
class Model:
    kind: str
    panel: Panel
    responses: list[str] | None
    training: Cohort
    fill: np.ndarray  # for missing values in the panel
    second_stage: Any  # on the panel's columns, and then the covariates'

    @classmethod
    def fit(
        cls, kind: str, estimator: object, panel: Panel, responses: list[str] | None, on: Cohort
    ) -> Self:
        on, fill = on._replace(covariates=with_seen_levels(on.covariates)), column_means(on.x)
        covariates = indicator_columns(on.covariates)
        fitted = fit_second_stage(estimator, kind, filled(on.x, fill), covariates, on.y)
        return cls(kind, panel, responses, on, fill, fitted)

    def survival(self, risk: np.ndarray, times: ArrayLike | None) -> pd.DataFrame:
        """For each `risk`, the chance of no event up to `times`: by default, training's events'."""
        x, outcome, covariates = self.training
        if self.kind != COX or not isinstance(self.second_stage, Linear):
            raise InputError("Only the built-in Cox models give survival curves.")
        columns = np.hstack([filled(x, self.fill), indicator_columns(covariates)])
        hazard = baseline_hazard(outcome, self.second_stage.predict(columns))
        times = hazard.times if times is None else np.atleast_1d(np.asarray(times, float))
        if times.ndim > 1 or not ((times >= 0) & (times <= outcome[:, 1].max())).all():
            raise InputError(
                f"The model knows survival from time 0 to {outcome[:, 1].max():g}, its longest "
                "follow-up. Ask for times in that range, and in the same units."
            )
        with np.errstate(over="ignore", divide="ignore"):
            curves = np.exp(-np.exp(risk[:, None] + np.log(hazard.at(times))))
        return pd.DataFrame(curves, columns=pd.Index(times, name="time"))

    def columns(self, x: np.ndarray, covariates: Traits, samples: pd.Index) -> np.ndarray:
        """What the second stage takes for new `samples`."""
        covariates = as_trained(covariates, self.training.covariates, samples, add_levels=False)
        new = Cohort(x, np.empty(0), covariates)
        Notes(
            warnings=self.training.scale_warnings(new, self.panel.labels, "the new samples")
        ).emit()
        return np.hstack([filled(x, self.fill), indicator_columns(covariates)])
