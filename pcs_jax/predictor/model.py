"""A fitted second stage with its panel and its training samples. It needs no scikit-learn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pcs_jax.analysis.cox import Baseline
from pcs_jax.errors import InputError
from pcs_jax.io.study.values import Traits
from pcs_jax.notes import Notes
from pcs_jax.phrases import examples
from pcs_jax.predictor.calibration import Calibration, shrunk
from pcs_jax.predictor.cohort import Cohort, numeric_covariates
from pcs_jax.predictor.covariates import (
    as_trained,
    indicator_columns,
    indicator_names,
    with_seen_levels,
)
from pcs_jax.predictor.linear import Linear, Scaled, filling
from pcs_jax.predictor.outcomes.base import Outcome
from pcs_jax.predictor.outcomes.classes import with_last
from pcs_jax.predictor.panel import Panel
from pcs_jax.predictor.units import ADD_A_STAGE, scale_warnings

_ADDS_NOTHING = (
    "The calibration factor is 0: in samples that did not choose it, the panel adds nothing. So "
    "the model ignores it. Add samples, or choose another panel."
)


class TrainingSummary(NamedTuple):
    """All that prediction and validation need to know of the training samples."""

    n: int
    width: int  # the columns of the outcome
    covariates: Traits  # their names and levels, without any rows
    filling: Linear  # predicts a missing value of the panel from the covariates
    typical: np.ndarray  # values of the panel and the numeric covariates, which show their scales
    null_model: Linear  # of the covariates alone
    baseline: Baseline | None  # for a built-in Cox model

    @classmethod
    def of(cls, outcome: Outcome, fitted: Any, null_model: Linear, cohort: Cohort) -> Self:
        covariates, baseline = indicator_columns(cohort.covariates), None
        if isinstance(fitted, Linear):
            baseline = outcome.baseline(fitted, np.hstack([cohort.filled(), covariates]), cohort.y)
        return cls(
            n=len(cohort.x),
            width=np.size(cohort.y[0]),
            covariates=cohort.covariates.take(np.arange(0)),
            filling=filling(cohort.x, covariates),
            typical=np.hstack([cohort.x, numeric_covariates(cohort.covariates)[0]]),
            null_model=null_model,
            baseline=baseline,
        )


@dataclass(frozen=True, eq=False)
class Model:
    outcome: Outcome
    panel: Panel
    responses: list[str] | None
    training: Cohort | None  # None if it was saved without its samples
    summary: TrainingSummary
    second_stage: Any  # on the panel's columns, and then the covariates'
    calibration: Calibration | None = None
    infinite: tuple[str, ...] = ()  # the terms that its fit found to have no finite estimate

    @classmethod
    def fit(
        cls,
        outcome: Outcome,
        estimator: object,
        panel: Panel,
        responses: list[str] | None,
        on: Cohort,
        positive: object = None,
        calibration: Calibration | None = None,
    ) -> Self:
        """Fit the second stage. With two classes, the coefficients are for `positive`."""
        on = replace(on, covariates=with_seen_levels(on.covariates))
        x, covariates = on.filled(), indicator_columns(on.covariates)
        fitted, null = outcome.fit(estimator, x, covariates, on.y), fit_null_model(outcome, on)
        if calibration is not None:
            fitted = shrunk(fitted, null, calibration.factor)
            Notes(warnings=[] if calibration.factor else [_ADDS_NOTHING]).emit()
        fitted = with_last(fitted, positive)
        summary = TrainingSummary.of(outcome, fitted, null, on)
        model = cls(outcome, panel, responses, on, summary, fitted, calibration)
        if not isinstance(fitted, Linear):
            return model
        is_penalised = outcome.is_penalised(has_ridge=estimator is not None)
        z = Scaled.of(covariates if is_penalised else np.hstack([x, covariates])).z
        if not z.size or not (is_infinite := outcome.refit(z, on.y).is_infinite(z).any(1)).any():
            return model
        infinite = tuple(np.array(model.terms[-z.shape[1] :])[is_infinite])
        Notes(warnings=[infinite_estimates(outcome, infinite, on.y, on.covariates)]).emit()
        return replace(model, infinite=infinite)

    @property
    def terms(self) -> list[str]:
        """The names of the second stage's columns."""
        return [*self.panel.labels, *indicator_names(self.summary.covariates)]

    def survival(self, risk: np.ndarray, times: ArrayLike | None) -> pd.DataFrame:
        """For each `risk`, the chance of no event up to `times` (default: the event times)."""
        if (baseline := self.summary.baseline) is None:
            raise InputError("Only the built-in Cox models give survival curves.")
        times = baseline.hazard.times if times is None else np.atleast_1d(np.asarray(times, float))
        if times.ndim > 1 or not ((times >= 0) & (times <= baseline.follow_up)).all():
            raise InputError(
                f"The model knows survival from time 0 to {baseline.follow_up:g}, its longest "
                "follow-up. Ask for times in that range, and in the same units."
            )
        return pd.DataFrame(baseline.survival(risk, times), columns=pd.Index(times, name="time"))

    def columns(
        self, x: np.ndarray, covariates: Traits, samples: pd.Index, notes: Notes
    ) -> np.ndarray:
        """The second stage's design matrix for new `samples`."""
        covariates = as_trained(covariates, self.summary.covariates, samples, add_levels=False)
        (amounts, names), of = numeric_covariates(covariates), "the new samples"
        typical_x, typical_amounts = np.hsplit(self.summary.typical, [x.shape[1]])
        notes.warnings += scale_warnings(typical_x, x, self.panel.labels, of, ADD_A_STAGE)
        notes.warnings += scale_warnings(typical_amounts, amounts, names, of)
        known = indicator_columns(covariates)
        return np.hstack([np.where(np.isnan(x), self.summary.filling.predict(known), x), known])


def fit_null_model(outcome: Outcome, cohort: Cohort) -> Linear:
    """Fit the built-in model to the covariates alone."""
    return outcome.fit(None, cohort.x[:, :0], indicator_columns(cohort.covariates), cohort.y)


def infinite_estimates(
    outcome: Outcome, terms: Sequence[str], y: np.ndarray, covariates: Traits
) -> str:
    """Warn of infinite estimates, naming any level of a covariate that is to blame."""
    causes = [
        f"{str(covariates.names[j])!r} has {lack} at the level {str(level)!r}"
        for j, levels in covariates.labels.items()
        for code, level in enumerate(levels)
        if (among := covariates.values[:, j] == code).any() and (lack := outcome.lacks(y, among))
    ]
    named = f"estimates of {examples(terms)} are infinite"
    if causes:
        return (
            f"The covariate {', and '.join(causes)}, so the {named}. Merge that level with a "
            "neighbour, or leave its samples out."
        )
    return (
        f"The {named}, since these terms separate the outcomes of some samples perfectly. Use "
        "fewer terms, or more samples."
    )
