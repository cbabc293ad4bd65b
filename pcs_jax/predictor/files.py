"""Fitting a model from files, for a panel that an earlier screen wrote."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.io.formats.panel import read_panel
from pcs_jax.io.study.load import Study, load_study
from pcs_jax.io.study.values import Traits, spelled_alike
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.predictor.calibration import Calibration, later_stage_losses
from pcs_jax.predictor.cohort import Cohort
from pcs_jax.predictor.model import Model
from pcs_jax.predictor.outcomes import outcome_of
from pcs_jax.predictor.outcomes.base import Outcome
from pcs_jax.predictor.outcomes.classes import in_classes, zero_one_note
from pcs_jax.predictor.panel import FILLED_WHOLE, Panel, find_panel, panel_values
from pcs_jax.predictor.units import SAME
from pcs_jax.settings import Settings


def fit_files(
    panel_file: Path, stages: Sequence[Settings], units: str, calibrate: bool, notes: Notes
) -> Model:
    """Fit the second stage on the files of every stage. `units` are those of the later stages."""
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
    outcome, responses = outcome_of(studies[0]), [str(name) for name in first.names]
    choosing, outsiders = _who_chose(saved, studies, notes)
    panel = replace(panel, outsiders=outsiders)
    with notes.explaining_errors():
        cohort = _joined(studies, choosing, panel, notes)
    samples = pd.Index([sample for study in studies for sample in study.x.row_names])
    notes.warnings += panel.check(cohort.x, samples, stages[0].missing, FILLED_WHOLE)
    cohort, warnings = cohort.in_units_of_later(studies[0].n, units, outcome, panel.labels)
    notes.warnings += warnings
    if units != SAME:
        notes.facts.append(f"Converted the first stage to the later units, which are {units}.")
    ends = np.cumsum([study.n for study in studies])
    for number, (study, rows) in enumerate(zip(studies[1:], pairwise(ends), strict=True), 2):
        stage = f"stage {number} ({study.x.name})"
        notes.warnings += cohort.scale_warnings(slice(*rows), panel.labels, responses, stage)
    (size, unit), k, estimator = outcome.information(cohort.y), len(labels), stages[0].estimator
    if k > outcome.largest_panel(cohort.y) and estimator is None:
        notes.warnings.append(
            f"A panel of {k} is too large for {count(size, unit)}, and will overfit. "
            f"{outcome.against_overfitting(size, k)}pcs evaluate suggests a size."
        )
    calibration = _calibration(cohort, panel, studies[0], stages[0], notes) if calibrate else None
    notes.emit()
    positive = first.labels[0][-1] if first.has_positive else None
    return Model.fit(outcome, estimator, panel, responses, cohort, positive, calibration)


def _who_chose(saved: pd.DataFrame, studies: list[Study], notes: Notes) -> tuple[int, int | None]:
    """How many stages chose the panel, and how many other samples did, going by its table's `n`."""
    if pd.isna(n := pd.to_numeric(saved["n"], errors="coerce").max()):
        return 1, None
    ends = np.cumsum([study.n for study in studies])
    choosing = max(1, int((ends <= n).sum()))
    if outsiders := max(0, int(n - ends[choosing - 1])):
        notes.facts.append(
            f"The panel was chosen on {n:,.0f} samples, so {outsiders:,} more took part than "
            f"{'the first stage has' if choosing == 1 else 'these stages have'}. They cannot "
            "validate the model."
        )
    return choosing, outsiders


def _joined(studies: list[Study], choosing: int, panel: Panel, notes: Notes) -> Cohort:
    """The samples of all the stages, of which the first `choosing` chose the panel."""
    ends = np.cumsum([study.n for study in studies])
    targets = np.split(_targets(outcome_of(studies[0]), studies), ends[:-1])
    cohort, *rest = (
        Cohort.of(
            panel_values(study.x, panel, notes),
            targets[stage],
            study.covariates,
            chose_panel=stage < choosing,
            groups=study.related.groups,
        )
        for stage, study in enumerate(studies)
    )
    for later, study in zip(rest, studies[1:], strict=True):
        cohort = cohort.followed_by(later, study.x.row_names)
    return cohort


def _calibration(
    cohort: Cohort, panel: Panel, first: Study, settings: Settings, notes: Notes
) -> Calibration:
    """Calibrate by folds of the `first` stage, and by the later samples if there are enough."""
    from pcs_jax.analysis.state import hardware_for
    from pcs_jax.predictor.evaluate import first_stage_losses

    k, rule = len(panel.columns), f"--rank-by {settings.rank_by} --shrinkage {settings.shrinkage:g}"
    later = later_stage_losses(outcome_of(first), settings.estimator, cohort, settings.seed)
    losses, chosen = first_stage_losses(
        first, hardware_for(first, settings), replace(settings, max_k=k)
    )
    doubt = ""
    if first.x.shape[1] == k:
        doubt = (
            f"{first.x.name} has the panel's variables alone, so the folds could not choose their "
            "own. If these samples chose the panel, its predictions are still too extreme. Give "
            "the file that was screened."
        )
    elif (shared := np.isin(chosen, panel.columns).sum()) < k / 2:
        doubt = (
            f"Only {shared} of the panel's {count(k, 'variable')} would be chosen by {rule}, so "
            "the calibration may not suit it. Give those flags as they were when it was chosen."
        )
    if later is not None:
        samples = count(int((~cohort.chose_panel).sum()), "later sample")
        notes.facts.append(f"Calibrated by folds of the {samples}.")
        if doubt:  # which they can do without
            return Calibration.of(None, later, cohort)
    notes.facts.append(f"Calibrated by folds of the first stage, each choosing {k} by {rule}.")
    notes.warnings += filter(None, [doubt])
    return Calibration.of(losses, later, cohort)


def coefficients(model: Model) -> pd.DataFrame:
    table = model.outcome.coefficients(model.second_stage, model.terms, model.responses)
    assert model.training is not None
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
