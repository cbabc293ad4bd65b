"""A frozen model on a second cohort: how well it predicts, and what its panel's effects are."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.io.study.load import Study, load_study
from pcs_jax.io.study.survival import EITHER, outcome_array
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.predictor.coefficients import refitted
from pcs_jax.predictor.files import with_its_covariates
from pcs_jax.predictor.metrics import Interval, intervals
from pcs_jax.predictor.model import Model, indicator_columns
from pcs_jax.predictor.outcomes import SURVIVAL, outcome_of
from pcs_jax.predictor.outcomes.base import Judged
from pcs_jax.predictor.panel import panel_values
from pcs_jax.predictor.recognition import seen_before
from pcs_jax.predictor.validation import Validation
from pcs_jax.settings import Settings, is_path

_FEWEST_GROUPS = 3


def validate_model(model: Model, settings: Settings, threshold: float, notes: Notes) -> Validation:
    study = _load(model, with_its_covariates(model, settings), notes)
    with notes.explaining_errors():
        x = panel_values(study.x, model.panel, notes)
    notes.warnings += model.panel.check(
        x, study.x.row_names, settings.missing, "They were left out."
    )
    kept = np.flatnonzero(~np.isnan(x).all(1))
    study, x = study.take(kept), x[kept]
    samples, outcome = study.x.row_names, model.outcome
    groups = np.arange(study.n) if study.related.groups is None else study.related.groups
    if len(np.unique(groups)) < _FEWEST_GROUPS:
        raise InputError(
            f"A validation needs at least {_FEWEST_GROUPS} independent samples or groups that have "
            f"the panel. {' '.join(notes.warnings)}"
        )

    judged = outcome.judged(study.y, model.second_stage)
    columns = model.columns(x, study.covariates, samples, notes)
    classes = () if judged.classes is None else judged.classes
    predicted = outcome.forecast(model.second_stage, columns, classes)
    if threshold != 0.5 and len(classes) != 2:
        raise InputError("threshold applies to a model of two classes. Leave it out.")
    notes.warnings += _seen_in_training(model, x, columns, judged, samples)
    responses = list(map(str, study.y.names)) if len(judged.observed.T) == study.y.width else []
    metrics = _metrics(model, judged, columns, predicted, threshold, groups, settings.seed)
    if (is_undefined := metrics["estimate"].isna()).any():
        notes.warnings.append(
            f"These samples cannot give {examples(metrics['metric'][is_undefined].unique())}, "
            "since they lack a class, an event or any spread in the response. Add some that differ."
        )
    if len(whole := np.flatnonzero(~np.isnan(x).any(1))) < len(x):
        notes.facts.append(f"Refitted the panel on the {len(whole):,} samples that have all of it.")
    complete = judged._replace(observed=judged.observed[whole])
    coefficients = refitted(
        model, study.take(whole), columns[whole], complete, settings.seed, notes
    )
    if outcome is not SURVIVAL and len(responses) > 1:
        metrics["response"] = np.repeat(responses, len(metrics) // len(responses))
        coefficients["response"] = np.repeat(responses, len(model.terms))
    return Validation(
        coefficients=coefficients,
        n=study.n,
        options=settings.record() | {"threshold": threshold},
        notes=tuple(notes.facts),
        warnings=tuple(notes.warnings),
        _metrics=metrics,
        _preface=(*filter(None, [study.pairing]), *study.account),
        _outcome=outcome,
        _judged=judged,
        _predicted=predicted,
        _size=len(model.panel.columns),
        _groups=int(groups.max()) + 1,
    )


def _load(model: Model, settings: Settings, notes: Notes) -> Study:
    """Load the study, by the first reading of Y with the model's kind and number of responses."""
    errors = []
    for reading in _readings(model, settings):
        attempt = Notes()
        try:
            study = load_study(reading, attempt, model.panel.labels)
            _check_responses(model, study)
        except InputError as error:
            errors.append(error)
            continue
        notes.facts += attempt.facts
        notes.warnings += attempt.warnings
        if errors:
            theirs = examples(model.responses or [])
            notes.facts.append(f"Took {examples(study.y.names)} for the model's {theirs}.")
        return study.with_every_response("a validation", notes)
    raise errors[0]


def _readings(model: Model, settings: Settings) -> list[Settings]:
    """The ways to choose the responses: as named, or else those of the model, or else all of Y."""
    names, y, time, event = model.responses or [], settings.Y, settings.time, settings.event
    is_named = bool(settings.response) or time is not None or event is not None
    has_names = y is None or is_path(y) or isinstance(y, dict) or hasattr(y, "columns")
    if not (names and has_names):
        return [settings]
    if model.outcome is not SURVIVAL:
        return [settings] if is_named else [replace(settings, response=names), settings]

    if isinstance(y, pd.DataFrame) and y.shape[1] == 2 and not is_named:
        outcome = pd.DataFrame(outcome_array(y), y.index, ["event", "time"])
        return [replace(settings, Y=outcome, time="time", event="event")]
    if y is None and is_named:
        return [settings]
    time = names[1].split(EITHER) if time is None else time
    return [replace(settings, time=time, event=names[0] if event is None else event)]


def _check_responses(model: Model, study: Study) -> None:
    width = np.size(model.training.y[0])
    is_alike = (outcome_of(study) is SURVIVAL) == (model.outcome is SURVIVAL)
    if study.y.width != width or not is_alike:
        predicted = examples(model.responses or []) or count(width, "response")
        raise InputError(
            f"The model predicts {predicted}, and Y has {examples(study.y.names)}. Pick the same "
            "with response (--response), or with time and event for a survival model."
        )


def _seen_in_training(
    model: Model, x: np.ndarray, columns: np.ndarray, judged: Judged, samples: pd.Index
) -> list[str]:
    """Find the samples that were also in training.

    A small panel tells few samples apart, so the covariates and the outcome may have to help.
    """
    trained, y, covariates = model.training
    if judged.classes is not None:
        y = y[:, None] == np.array(list(judged.classes), object)
    found = np.union1d(
        seen_before(trained, x),
        seen_before(
            np.column_stack([trained, indicator_columns(covariates), y]),
            np.hstack([x, columns[:, x.shape[1] :], judged.observed]),
        ),
    )
    if not len(found):
        return []
    return [
        f"{len(found):,} of these {len(x):,} samples have the values of samples that the model was "
        f"trained on: {examples(samples[found])}. They make it look better than it is, and the "
        "coefficients' p-values too small. Leave them out."
    ]


def _metrics(
    model: Model,
    judged: Judged,
    columns: np.ndarray,
    predicted: np.ndarray,
    threshold: float,
    groups: np.ndarray,
    seed: int,
) -> pd.DataFrame:
    """Compute the metrics. With covariates, the main one is also given for the covariates alone."""
    outcome, (x, y, covariates) = model.outcome, model.training
    each = outcome.measures(judged, predicted, threshold)
    if covariates.width:
        alone = outcome.fit(None, x[:, :0], indicator_columns(covariates), y)
        classes = () if judged.classes is None else judged.classes
        theirs = outcome.forecast(alone, columns[:, x.shape[1] :], classes)
        for own, [rival, *_] in zip(each, outcome.measures(judged, theirs, threshold), strict=True):
            own.append(replace(rival, name=f"{rival.name}_of_covariates"))
            own.append(own[0].less(rival, f"{rival.name}_added"))
    metrics = [metric for own in each for metric in own]
    table = pd.DataFrame(intervals(metrics, groups, seed), columns=list(Interval._fields))
    table.insert(0, "metric", [metric.name for metric in metrics])
    return table
