"""Fitting and predicting from files, for a panel that an earlier screen wrote."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcs_jax.data import match
from pcs_jax.data.columns import numeric_only
from pcs_jax.data.formats import open_table
from pcs_jax.data.formats.panel import read_panel
from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.data.study import load_study
from pcs_jax.data.table import Table, distinct_names
from pcs_jax.errors import InputError
from pcs_jax.predictor.panel import Panel, found
from pcs_jax.predictor.two_stage import TwoStage, TwoStageClassifier, TwoStageRegressor


def fit_files(panel_file: Path, stages: Sequence[tuple[Any, Any]], **picks: Any) -> TwoStage:
    """Fit the default second stage on the (X, Y) files of each stage."""
    notes = Notes()
    labels = read_panel(panel_file, notes)
    studies = [load_study(x, y, None, notes, variables=labels, **picks) for x, y in stages]
    frames = [study.y.to_frame() for study in studies]
    first, responses = studies[0].x, frames[0].columns
    at = found(first.column_names.astype(str).get_indexer(labels), labels)
    panel = Panel.of(at, first.shape[1], first.columns)
    ids = pd.Index(
        [
            i
            for s in studies
            if s.x.rows is not None and s.x.rows.dtype.kind == "O"
            for i in s.x.rows
        ]
    )
    if not ids.is_unique:
        notes.doubts.append(
            f"Sample {examples(ids[ids.duplicated()])} is in more than one stage, and counts twice."
        )
    x = pd.concat([_panel_frame(study.x, panel, notes) for study in studies])
    y = pd.concat([_same_responses(frame, responses) for frame in frames])
    if not (complete := y.notna().all(axis=1).to_numpy()).all():
        notes.doubts.append(f"Dropped {count(int((~complete).sum()), 'sample')} with a gap in Y.")
    kinds = {str(dtype) for frame in frames for dtype in frame.dtypes}
    if "category" in kinds and (len(kinds) > 1 or len(responses) > 1):
        raise InputError(
            "A model predicts numbers, or one column of class labels that is coded alike in every "
            "stage. Pick the response with --response."
        )
    model = (TwoStageClassifier if "category" in kinds else TwoStageRegressor)(k=len(labels))
    model._start(panel, [str(name) for name in responses])
    targets = y.to_numpy(str if "category" in kinds else float)[complete]
    if "category" in kinds and len(set(targets.flat)) < 2:
        raise InputError("Every sample has the same class, so there is nothing to predict.")
    if complete.sum() <= len(labels) and "category" not in kinds:
        notes.doubts.append(
            f"{count(int(complete.sum()), 'sample')} cannot determine {len(labels)} coefficients: "
            "the fit is the minimum-norm one. Add samples, or use a smaller panel."
        )
    notes.emit()
    values = model._panel_values(x[complete])
    return model._fit_second_stage(values, targets[:, 0] if len(responses) == 1 else targets)


def predict_file(model: TwoStage, path: Path, samples_in: str | None) -> pd.DataFrame:
    """A row for each sample: its id, the predictions, and for classes their probabilities."""
    notes, panel = Notes(), model._panel
    ways = match.orientations(open_table(path, "X", notes), samples_in, panel.labels, is_x=True)
    fitting = [way for way in ways if way.shape[1] in (panel.p, len(panel.columns))]
    if len(fitting) > 1:
        raise InputError(
            f"The samples could be the rows or the columns of {path}. Use --samples-in."
        )
    x = _panel_frame((fitting or ways)[0], panel, notes)
    notes.emit()
    x = pd.DataFrame(model._complete(x), x.index, x.columns)
    predictions = model.predict(x).reshape(len(x), -1)
    names = model._responses or [str(j) for j in range(predictions.shape[1])]
    names = ["prediction"] if names == ["0"] else names
    table = [pd.DataFrame({"sample": x.index}), pd.DataFrame(predictions, columns=names)]
    if isinstance(model, TwoStageClassifier):
        classes = [f"P({label})" for label in model.classes_]
        table.append(pd.DataFrame(model.predict_proba(x), columns=classes))
    return pd.concat(table, axis=1)


def _panel_frame(table: Table, panel: Panel, notes: Notes) -> pd.DataFrame:
    """Only the panel's columns are read, however large the file is."""
    names = None if table.columns is None else distinct_names(table.columns)
    at = panel.locate(names, table.shape[1], "the model")
    chosen = numeric_only(table.take(columns=np.sort(at)), notes, drop_text=False)
    values = chosen.source.read_floats()[:, np.argsort(np.argsort(at))]
    return pd.DataFrame(values, table.row_names, panel.labels)


def _same_responses(y: pd.DataFrame, responses: pd.Index) -> pd.DataFrame:
    if responses.isin(y.columns).all():
        return y[responses]
    unnamed = "i" in (y.columns.dtype.kind, responses.dtype.kind)
    if not (unnamed and y.shape[1] == len(responses)):
        raise InputError(
            f"The first stage has the responses {examples(responses)} and a later one has "
            f"{examples(y.columns)}. Name them alike."
        )
    return y.set_axis(responses, axis=1)
