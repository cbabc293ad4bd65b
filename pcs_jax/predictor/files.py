"""Fitting and predicting from files, for a panel that an earlier screen wrote."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.data.table import Table, distinct_names
from pcs_jax.errors import InputError
from pcs_jax.formats.panel import read_panel
from pcs_jax.predictor.alleles import aligned, alleles_of
from pcs_jax.predictor.linear import RIDGE
from pcs_jax.predictor.panel import Panel, found
from pcs_jax.predictor.two_stage import TwoStage, TwoStageClassifier, TwoStageRegressor
from pcs_jax.study.doubts import lone_codes
from pcs_jax.study.inputs import Inputs
from pcs_jax.study.load import Study, load_study
from pcs_jax.study.opening import open_variables
from pcs_jax.study.traits import spelled_alike
from pcs_jax.study.variables import numeric_only

_SAMPLES_FOR_A_COEFFICIENT = 3  # with fewer, the fit's own error is over half of the noise


def fit_files(
    panel_file: Path, stages: Sequence[Inputs], ridge: bool
) -> tuple[TwoStage, list[str]]:
    """The second stage, fitted on every stage's files; and how those were read."""
    notes = Notes()
    labels = read_panel(panel_file, notes)
    studies = [load_study(inputs, notes, labels) for inputs in stages]
    _note_shared_samples(studies, notes)
    panel = _panel(labels, [study.x for study in studies], notes)
    x = pd.concat([_panel_frame(study.x, panel, notes) for study in studies])
    y, has_classes = _responses(studies)
    if not (complete := y.notna().all(axis=1).to_numpy()).all():
        notes.doubts.append(f"Dropped {count(int((~complete).sum()), 'sample')} with a gap in Y.")
    targets = spelled_alike(y.to_numpy(str if has_classes else float)[complete])
    if has_classes and len(set(targets.flat)) < 2:
        raise InputError("Every sample has the same class, so there is nothing to predict.")
    n, k = int(complete.sum()), len(labels)
    if n < _SAMPLES_FOR_A_COEFFICIENT * k and not ridge:
        doubt = f"A panel of {k} is too large for {count(n, 'sample')}, and will overfit. "
        if not has_classes:
            doubt += "Add --ridge. " if n > k else "The fit is the minimum-norm one: add --ridge. "
        notes.doubts.append(doubt + "pcs evaluate suggests a size.")
    notes.emit()
    kind = TwoStageClassifier if has_classes else TwoStageRegressor
    model = kind(k=k, estimator=RIDGE if ridge else None)
    model._start(panel, [str(name) for name in y.columns])
    values = model._panel_values(x[complete])
    model._fit_second_stage(values, targets[:, 0] if y.shape[1] == 1 else targets)
    return model, notes.facts


def predict_file(model: TwoStage, inputs: Inputs) -> pd.DataFrame:
    """A row for each sample: its id, the predictions, and for classes their probabilities."""
    notes, panel = Notes(), model._panel
    x = _panel_frame(open_variables(inputs, panel.labels, panel.p, notes), panel, notes)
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


def coefficients(model: TwoStage) -> pd.DataFrame:
    """A row for the intercept and each variable, and a column for each response or class."""
    values = np.vstack([np.atleast_1d(model.intercept_), np.atleast_2d(model.coef_).T])
    names = model._responses
    if isinstance(model, TwoStageClassifier):
        names = [f"log odds of {label}" for label in model.classes_[-values.shape[1] :]]
    return pd.DataFrame(values, ["(intercept)", *model._panel.labels], names)


def _note_shared_samples(studies: list[Study], notes: Notes) -> None:
    named = [study.x.row_names.unique() for study in studies if study.x.row_names.dtype.kind == "O"]
    ids = pd.Index([sample for own in named for sample in own])
    if not ids.is_unique:
        notes.doubts.append(
            f"Sample {examples(ids[ids.duplicated()])} is in more than one stage, and counts twice."
        )


def _panel(labels: list[str], tables: list[Table], notes: Notes) -> Panel:
    """As the first stage has it, with the alleles of the first stage that gives any."""
    first = tables[0]
    names = _names(first, labels, notes)
    known = first.column_names if names is None else names
    at = found(known.astype(str).get_indexer(labels), labels)
    panel = Panel.of(at, first.shape[1], first.columns)
    for table in tables:
        if alleles := alleles_of(table, _locate(table, panel, Notes())):
            return replace(panel, alleles=alleles)
    return panel


def _panel_frame(table: Table, panel: Panel, notes: Notes) -> pd.DataFrame:
    """Only the panel's columns are read, however large the file is."""
    at = _locate(table, panel, notes)
    chosen = numeric_only(table.take(columns=np.sort(at)), notes, drop_text=False)
    values = chosen.source.read_floats()[:, np.argsort(np.argsort(at))]
    frame = pd.DataFrame(values, table.row_names, panel.labels)
    notes.doubts += lone_codes(values, frame.columns)
    alleles = alleles_of(table, at)
    if alleles and panel.alleles:
        return aligned(frame, alleles, panel.alleles, table.name, notes)
    if panel.alleles:
        notes.doubts.append(
            f"{table.name} does not say which alleles it counts. They were taken to be the "
            f"model's: {examples([pair.counted for pair in panel.alleles])}."
        )
    return frame


def _locate(table: Table, panel: Panel, notes: Notes) -> np.ndarray:
    if panel.names is None and table.shape[1] == panel.p:
        return np.array(panel.columns)
    names = _names(table, panel.labels, notes)
    if names is not None and panel.alleles and alleles_of(table, np.arange(1)):
        names = _as_panel_names(names, table, panel)
    return panel.locate(names, table.shape[1], "the model")


def _names(table: Table, labels: list[str], notes: Notes) -> pd.Index | None:
    """The variables' names; or their row numbers, if it is by those that the panel knows them."""
    if table.columns is None:
        return None
    names = distinct_names(table.columns)
    if table.numbers is None or not all(map(str.isdigit, labels)):
        return names
    wanted, numbers = pd.Index(labels), table.numbers.astype(str)
    if wanted.isin(names).all() or not wanted.isin(numbers).all():
        return names
    notes.doubts.append(
        f"The panel names its variables by row number, so they were taken from those rows of "
        f"{table.name}: {examples(names[numbers.get_indexer(wanted)])}."
    )
    return numbers


def _as_panel_names(names: pd.Index, table: Table, panel: Panel) -> pd.Index:
    """A .raw file adds the counted allele to a name, so that rs7_A, rs7_G and rs7 are one."""
    wanted = {
        label.removesuffix(f"_{pair.counted}"): label
        for label, pair in zip(panel.labels, panel.alleles or (), strict=True)
        if label not in names
    }
    if not wanted or table.loci is None:
        return names
    bare = [
        name.removesuffix(f"_{own}") for name, own in zip(names, table.loci["allele"], strict=True)
    ]
    # Where two variables share a bare name, they are different ALT alleles of one record.
    lone = ~pd.Index(bare).duplicated(keep=False)
    return pd.Index(
        np.where(lone, [wanted.get(*pair) for pair in zip(bare, names, strict=True)], names)
    )


def _responses(studies: list[Study]) -> tuple[pd.DataFrame, bool]:
    """Those of every stage, and whether they are classes."""
    frames = [study.y.to_frame() for study in studies]
    names = frames[0].columns
    y = pd.concat([_same_responses(frame, names) for frame in frames])
    kinds = {str(dtype) for frame in frames for dtype in frame.dtypes}
    if "category" in kinds and (len(kinds) > 1 or len(names) > 1):
        raise InputError(
            "A model predicts numbers, or one column of class labels that is coded alike in every "
            "stage. Pick the response with --response."
        )
    return y, "category" in kinds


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
