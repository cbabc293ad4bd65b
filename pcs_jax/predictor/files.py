"""Fitting and predicting from files, for a panel that an earlier screen wrote."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.io.formats.panel import read_panel
from pcs_jax.io.study.load import Study, load_new_samples, load_study
from pcs_jax.io.study.values import Traits, spelled_alike
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.predictor.model import Cohort, Model, categorical_names
from pcs_jax.predictor.outcomes import outcome_of
from pcs_jax.predictor.outcomes.base import Outcome
from pcs_jax.predictor.outcomes.classes import in_classes, zero_one_note
from pcs_jax.predictor.panel import FILLED_WHOLE, find_panel, panel_values
from pcs_jax.settings import Settings


def fit_files(panel_file: Path, stages: Sequence[Settings], notes: Notes) -> Model:
    """Fit the second stage on the files of every stage."""
    saved = read_panel(panel_file, notes)
    labels = list(saved["variable"])
    studies = [load_study(settings, notes, labels) for settings in stages]
    _note_shared_samples(studies, notes)
    with notes.explaining_errors():
        panel = find_panel(saved, [study.x for study in studies], notes)
    first = studies[0].y
    notes.facts += dict.fromkeys(line for study in studies for line in study.account)
    notes.facts += zero_one_note(first, f"--categorical {first.names[0]}")
    studies = [
        replace(study, y=_like(first, study.y)).with_every_response("the fit", notes)
        for study in studies
    ]
    outcome, ends = outcome_of(studies[0]), np.cumsum([study.n for study in studies])
    targets = np.split(_targets(outcome, studies), ends[:-1])
    with notes.explaining_errors():
        cohort, *rest = (
            Cohort(panel_values(study.x, panel, notes), y, study.covariates)
            for study, y in zip(studies, targets, strict=True)
        )
    responses = [str(name) for name in first.names]
    for number, (later, study) in enumerate(zip(rest, studies[1:], strict=True), 2):
        stage = f"stage {number} ({study.x.name})"
        cohort = cohort.followed_by(later, study.x.row_names, panel, responses, stage)
    (size, unit), k, estimator = outcome.information(cohort.y), len(labels), stages[0].estimator
    if k > outcome.largest_panel(cohort.y) and estimator is None:
        notes.warnings.append(
            f"A panel of {k} is too large for {count(size, unit)}, and will overfit. "
            f"{outcome.against_overfitting(size, k)}pcs evaluate suggests a size."
        )
    samples = pd.Index([sample for study in studies for sample in study.x.row_names])
    notes.warnings += panel.check(cohort.x, samples, stages[0].missing, FILLED_WHOLE)
    notes.emit()
    positive = first.labels[0][-1] if first.has_positive else None
    return Model.fit(outcome, estimator, panel, responses, cohort, positive)


def predict_file(
    model: Model, settings: Settings, times: list[float], notes: Notes
) -> pd.DataFrame:
    """Predict the samples of a file.

    Each row has a sample's id, its predictions, any chances of classes or of survival, and how many
    of the panel's values it lacks.
    """
    panel, fitted = model.panel, model.second_stage
    with notes.explaining_errors():
        settings = with_its_covariates(model, settings)
        table, covariates = load_new_samples(settings, panel.labels, panel.p, notes)
        x = panel_values(table, panel, notes)
    notes.warnings += panel.check(x, table.row_names, settings.missing, "They get no prediction.")
    columns = model.columns(x, covariates, table.row_names, notes)
    notes.emit()
    parts = [model.outcome.predictions(fitted, columns, model.responses)]
    if times:
        curves = model.survival(fitted.predict(columns), times)
        parts.append(curves.rename(columns="S({:g})".format))
    predictions = pd.concat(parts, axis=1)
    if (is_empty := np.isnan(x).all(1)).any():
        labels = predictions.select_dtypes(exclude=float).columns  # which must not become floats
        predictions = predictions.astype(dict.fromkeys(labels, object))[~is_empty].reindex(
            predictions.index
        )
    lacking = pd.DataFrame({"missing": np.isnan(x).sum(1)})
    return pd.concat([pd.DataFrame({"sample": table.row_names}), predictions, lacking], axis=1)


def with_its_covariates(model: Model, settings: Settings) -> Settings:
    """Set the covariates to the model's. They are found by name, if they had names in training."""
    trained = model.training.covariates
    names = trained.names.astype(str)
    if settings.covariates is None or not names.str.isdigit().all():
        settings = replace(settings, covariate=list(names))
    return replace(settings, categorical=categorical_names(trained))


def coefficients(model: Model) -> pd.DataFrame:
    table = model.outcome.coefficients(model.second_stage, model.terms, model.responses)
    is_infinite = table.index.isin(model.infinite)
    for j, levels in model.training.covariates.labels.items():
        is_first = model.training.covariates.values[:, j] == 0
        if len(levels) > 1 and model.outcome.lacks(model.training.y, is_first):
            is_infinite |= table.index == "(intercept)"
    table[is_infinite] = np.copysign(np.inf, table[is_infinite])
    return table


def _note_shared_samples(studies: list[Study], notes: Notes) -> None:
    named = [study.x.row_names.unique() for study in studies if study.x.row_names.dtype.kind == "O"]
    ids = pd.Index([sample for names in named for sample in names])
    if not ids.is_unique:
        notes.warnings.append(
            f"Sample {examples(ids[ids.duplicated()])} is in more than one stage, and counts twice."
        )


def _like(first: Traits, y: Traits) -> Traits:
    """Put a stage's responses in the order of the first stage's."""
    if first.names.isin(y.names).all():
        y = y.select(y.names.get_indexer(first.names))
    else:
        is_unnamed = y.names.dtype.kind == "i" or first.names.dtype.kind == "i"
        if not is_unnamed or y.width != first.width:
            raise InputError(
                f"The first stage has the responses {examples(first.names)} and a later one has "
                f"{examples(y.names)}. Name them alike."
            )
    if bool(y.labels) != bool(first.labels):
        raise InputError(
            f"{examples(first.names)} is class labels in one stage and numbers in another. It "
            "must be coded alike in every stage; or name it in --categorical."
        )
    return y


def _targets(outcome: Outcome, studies: list[Study]) -> np.ndarray:
    """Concatenate the outcomes of every stage."""
    targets = spelled_alike(np.concatenate([outcome.targets(study.y) for study in studies]))
    if studies[0].y.has_positive:  # a later stage may have only one of the other classes
        targets = in_classes(targets, np.unique(targets))
    if studies[0].y.labels and len(set(targets)) < 2:
        raise InputError("Every sample has the same class, so there is nothing to predict.")
    return targets
