"""Shrinking what a panel adds to the covariates, by the factor that held-out samples bear out.

The samples that chose a panel make it look too good, and a penalty that is tuned on them does not
know it. So each sample is predicted by a model whose panel it did not help to choose:

    prediction = null + b (full - null)

on the scale of the mean, the log odds or the log hazard. `null` has the covariates alone, and
`full` has the panel too. The factor is the b from 0 to 1 with the least loss.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.predictor.cohort import Cohort
from pcs_jax.predictor.covariates import indicator_columns, with_seen_levels
from pcs_jax.predictor.folds import Fold, SecondStages, deal
from pcs_jax.predictor.linear import Linear
from pcs_jax.predictor.outcomes.base import Outcome
from pcs_jax.settings import Settings

FACTORS = np.arange(101) / 100
_FEWEST_LATER = 10  # independent samples or groups, for the later stages to be cross-validated
_FEWEST_EVENTS = 4  # among those; or samples outside the largest class
_ENOUGH_LATER = 20  # samples, beyond which the first stage counts for less
_REPEATS = 4
_PRIOR_DEVIANCE = 6  # up to which the first stage's loss counts in full


def check_can_be_calibrated(estimator: object) -> None:
    if not (estimator is None or isinstance(estimator, str)):
        raise InputError(
            "calibrate shrinks the coefficients of a built-in second stage. Use estimator=None or "
            "'ridge', or leave calibrate out."
        )


class Calibration(NamedTuple):
    factor: float
    first_stage: np.ndarray | None  # its `held_out_losses`, kept for when samples are added

    @classmethod
    def of(cls, first_stage: np.ndarray | None, later: np.ndarray | None, cohort: Cohort) -> Self:
        """Choose the factor by the `held_out_losses` of the first stage and of the later ones.

        A few later samples would give a noisy factor alone, so the first stage serves as a prior.
        But its folds have fewer samples and other panels than the final model, and it errs towards
        0. So it fades as the later samples grow, and its loss grows only as a logarithm.
        """
        if first_stage is None and later is None:
            raise InputError(
                f"A calibration needs {_FEWEST_LATER} samples or groups that did not choose the "
                "panel, with several events or of several classes. Add more at once, or fit again "
                "with calibrate=True."
            )
        losses = np.zeros_like(FACTORS) if later is None else later
        if first_stage is not None:
            weight = (_ENOUGH_LATER / max(_ENOUGH_LATER, (~cohort.chose_panel).sum())) ** 2
            excess = (first_stage - first_stage.min()) / _PRIOR_DEVIANCE
            losses = losses + weight * _PRIOR_DEVIANCE * np.log1p(excess)
        return cls(float(FACTORS[losses.argmin()]), first_stage)


def held_out_losses(outcome: Outcome, observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """The deviance at each of the `FACTORS`. `predicted` is (repeats, null or full, n, outputs)."""
    each_repeat = [
        outcome.deviances(observed, null + FACTORS[:, None, None] * (full - null))
        for null, full in outcome.linear_scale(predicted)
    ]
    return np.mean(each_repeat, 0).clip(max=np.finfo(np.float32).max)


def later_stage_losses(
    outcome: Outcome, estimator: object, cohort: Cohort, seed: int
) -> np.ndarray | None:
    """Cross-validate over the samples that did not choose the panel, if there are enough of them.

    Those that chose it stay in every training set.
    """
    observed, is_later = outcome.as_observed(cohort.y), ~cohort.chose_panel
    groups, units = np.unique(cohort.groups[is_later], return_inverse=True)
    if len(groups) < _FEWEST_LATER or outcome.events(observed[is_later]) < _FEWEST_EVENTS:
        return None
    rng, strata = np.random.default_rng(seed), outcome.strata(observed[is_later])
    dealt = np.full((_REPEATS, len(observed)), -1)
    dealt[:, is_later] = [deal(units, strata, Settings.folds, rng) for _ in dealt]
    folds = [Fold(i, each == j) for i, each in enumerate(dealt) for j in range(Settings.folds)]
    covariates, k = indicator_columns(with_seen_levels(cohort.covariates)), cohort.x.shape[1]
    panels = np.tile(np.arange(k), (len(folds), 1))
    second_stages = SecondStages(outcome, observed, covariates, cohort.x, folds, panels)
    predicted = second_stages.predict(estimator, [0, k])
    return held_out_losses(outcome, observed[is_later], predicted[:, :, is_later])


def shrunk(full: Linear, null: Linear, factor: float) -> Linear:
    """The model `factor` of the way from `null`, which lacks the panel's columns, to `full`."""
    coef = np.zeros_like(full.coef_)
    coef[..., coef.shape[-1] - null.coef_.shape[-1] :] = null.coef_
    return replace(
        full,
        coef_=coef + factor * (full.coef_ - coef),
        intercept_=null.intercept_ + factor * (full.intercept_ - null.intercept_),
    )
