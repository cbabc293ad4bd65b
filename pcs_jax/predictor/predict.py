"""Predicting the samples of a file."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.io.study.load import load_new_samples
from pcs_jax.notes import Notes
from pcs_jax.predictor.covariates import categorical_names
from pcs_jax.predictor.model import Model
from pcs_jax.predictor.outcomes.classes import called_classes
from pcs_jax.predictor.panel import panel_values
from pcs_jax.settings import Settings


def predict_file(
    model: Model, settings: Settings, times: list[float], threshold: float | None, notes: Notes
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
    if threshold is not None:
        classes = fitted.classes_
        check_threshold_applies(0 if classes is None else len(classes))
        parts[0].iloc[:, 0] = classes[called_classes(fitted.predict_proba(columns), threshold)]
        notes.facts.append(f"Called {str(classes[1])!r} from a probability of {threshold:g}.")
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


def check_threshold_applies(classes: int) -> None:
    if classes != 2:
        raise InputError("threshold applies to a model of two classes. Leave it out.")


def with_its_covariates(model: Model, settings: Settings) -> Settings:
    """Set the covariates to the model's. They are found by name, if they had names in training."""
    trained = model.summary.covariates
    names = trained.names.astype(str)
    if settings.covariates is None or not names.str.isdigit().all():
        settings = replace(settings, covariate=list(names))
    return replace(settings, categorical=categorical_names(trained))
