"""Fitting and predicting from files, for a panel that an earlier screen wrote."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.io.formats.panel import read_panel
from pcs_jax.io.study.inputs import Inputs
from pcs_jax.io.study.load import Study, load_new_samples, load_study
from pcs_jax.io.study.values import Traits, spelled_alike
from pcs_jax.notes import Notes, count, examples
from pcs_jax.predictor.covariates import categorical_names, indicator_names
from pcs_jax.predictor.model import Cohort, Model
from pcs_jax.predictor.panel import find_panel, panel_values
from pcs_jax.predictor.protocol import RIDGE
from pcs_jax.predictor.second_stage import CLASSIFIER, COX, REGRESSOR
from pcs_jax.predictor.targets import has_classes, model_kind, zero_one_note

_SAMPLES_FOR_A_COEFFICIENT = 3  # with fewer, the fit's own error is over half of the noise


def fit_files(panel_file: Path, stages: Sequence[Inputs], ridge: bool, notes: Notes) -> Model:
    """The second stage, fitted on every stage's files."""
    saved = read_panel(panel_file, notes)
    labels = list(saved["variable"])
    studies = [load_study(inputs, notes, labels) for inputs in stages]
    _note_shared_samples(studies, notes)
    with notes.explaining_errors():
        panel = find_panel(saved, [study.x for study in studies], notes)
    first = studies[0].y
    notes.facts += [study.events for study in studies if study.is_survival]
    notes.facts += zero_one_note(first, f"--categorical {first.names[0]}")
    studies = [
        replace(study, y=_like(first, study.y)).with_every_response("the fit", notes)
        for study in studies
    ]
    kind, ends = model_kind(studies[0]), np.cumsum([study.n for study in studies])
    with notes.explaining_errors():
        cohort, *rest = (
            Cohort(panel_values(study.x, panel, notes), y, study.covariates)
            for study, y in zip(studies, np.split(_targets(studies), ends[:-1]), strict=True)
        )
    responses = [str(name) for name in first.names]
    for number, (later, study) in enumerate(zip(rest, studies[1:], strict=True), 2):
        stage = f"stage {number} ({study.x.name})"
        cohort = cohort.followed_by(later, study.x.row_names, panel, responses, stage)
    size = int(cohort.y[:, 0].sum()) if kind == COX else len(cohort.x)
    if size < _SAMPLES_FOR_A_COEFFICIENT * len(labels) and not ridge:
        notes.warnings.append(_overfitting(size, len(labels), kind))
    notes.emit()

    samples = pd.Index([sample for study in studies for sample in study.x.row_names])
    panel.check(cohort.x, samples, Inputs.missing)
    return Model.fit(kind, RIDGE if ridge else None, panel, responses, cohort)


def predict_file(model: Model, inputs: Inputs, times: list[float], notes: Notes) -> pd.DataFrame:
    """A row for each sample: its id, the predictions, and any chances of classes or of survival."""
    panel, fitted, trained = model.panel, model.second_stage, model.training.covariates
    names = trained.names.astype(str)
    if inputs.covariates is None or not names.str.isdigit().all():
        inputs = replace(inputs, covariate=list(names))
    inputs = replace(inputs, categorical=categorical_names(trained))
    with notes.explaining_errors():
        table, covariates = load_new_samples(inputs, panel.labels, panel.p, notes)
        x = panel_values(table, panel, notes)
    notes.emit()
    panel.check(x, table.row_names, inputs.missing)
    columns = model.columns(x, covariates, table.row_names)
    predictions = fitted.predict(columns).reshape(len(x), -1)
    headers = model.responses or [str(j) for j in range(predictions.shape[1])]
    if headers == ["0"]:
        headers = ["prediction"]
    if model.kind == COX:
        headers = ["risk"]
    parts = [pd.DataFrame({"sample": table.row_names}), pd.DataFrame(predictions, columns=headers)]
    if model.kind == CLASSIFIER:
        classes = [f"P({label})" for label in fitted.classes_]
        parts.append(pd.DataFrame(fitted.predict_proba(columns), columns=classes))
    if times:
        parts.append(model.survival(predictions[:, 0], times).rename(columns="S({:g})".format))
    return pd.concat(parts, axis=1)


def coefficients(model: Model) -> pd.DataFrame:
    """A row for the intercept, each variable and each covariate; a column for each response."""
    fitted, names = model.second_stage, model.responses
    values = np.vstack([np.atleast_1d(fitted.intercept_), np.atleast_2d(fitted.coef_).T])
    if model.kind == CLASSIFIER:
        names = [f"log odds of {label}" for label in fitted.classes_[-values.shape[1] :]]
    terms = ["(intercept)", *model.panel.labels, *indicator_names(model.training.covariates)]
    if model.kind == COX:
        return pd.DataFrame(values, terms, ["log hazard ratio"])[1:]
    return pd.DataFrame(values, terms, names)


def _note_shared_samples(studies: list[Study], notes: Notes) -> None:
    named = [study.x.row_names.unique() for study in studies if study.x.row_names.dtype.kind == "O"]
    ids = pd.Index([sample for own in named for sample in own])
    if not ids.is_unique:
        notes.warnings.append(
            f"Sample {examples(ids[ids.duplicated()])} is in more than one stage, and counts twice."
        )


def _like(first: Traits, y: Traits) -> Traits:
    """A stage's responses, in the order of the first stage's."""
    if first.names.isin(y.names).all():
        y = y.select(y.names.get_indexer(first.names))
    else:
        is_unnamed = y.names.dtype.kind == "i" or first.names.dtype.kind == "i"
        if not is_unnamed or y.width != first.width:
            raise InputError(
                f"The first stage has the responses {examples(first.names)} and a later one has "
                f"{examples(y.names)}. Name them alike."
            )
    if has_classes(y) != has_classes(first):
        raise InputError(
            f"{examples(first.names)} is class labels in one stage and numbers in another. It "
            "must be coded alike in every stage; or name it in --categorical."
        )
    return y


def _targets(studies: list[Study]) -> np.ndarray:
    """Those of every stage, end to end."""
    ys = [study.y for study in studies]
    if not has_classes(ys[0]):
        numbers = np.vstack([y.values for y in ys])
        return numbers[:, 0] if numbers.shape[1] == 1 else numbers
    labels = np.concatenate([y.labels[0][y.values[:, 0].astype(int)] for y in ys])
    labels = spelled_alike(labels.astype(str))
    if len(set(labels)) < 2:
        raise InputError("Every sample has the same class, so there is nothing to predict.")
    return labels


def _overfitting(n: int, k: int, kind: str) -> str:
    size = count(n, "event" if kind == COX else "sample")
    warning = f"A panel of {k} is too large for {size}, and will overfit. "
    if kind == REGRESSOR and n <= k:
        warning += "The fit is the minimum-norm one: add --ridge. "
    elif kind != CLASSIFIER:
        warning += "Add --ridge. "
    return warning + "pcs evaluate suggests a size."
