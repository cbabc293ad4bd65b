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
from pcs_jax.predictor.covariates import indicator_columns
from pcs_jax.predictor.metrics import Interval, Metric, intervals
from pcs_jax.predictor.model import Model
from pcs_jax.predictor.outcomes import SURVIVAL, outcome_of
from pcs_jax.predictor.outcomes.base import Judged
from pcs_jax.predictor.panel import panel_values
from pcs_jax.predictor.predict import check_threshold_applies, with_its_covariates
from pcs_jax.predictor.recognition import seen_before
from pcs_jax.predictor.slope import calibration_slopes
from pcs_jax.predictor.validation import Validation
from pcs_jax.settings import Settings, is_path

_FEWEST_GROUPS = 3
_NEGLIGIBLE = 0.05  # a fraction of the samples
_WHY_UNDEFINED = {
    "ppv": "no sample was called positive. Check the threshold",
    "npv": "no sample was called negative. Check the threshold",
    "calibration_slope": "the predictions are all alike, or separate the outcomes perfectly",
}
_NO_SPREAD = "they lack a class, an event or any spread in the response. Add some that differ"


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
    classes = [] if judged.classes is None else list(judged.classes)
    predicted = outcome.forecast(model.second_stage, columns, classes)
    if threshold != 0.5:
        check_threshold_applies(len(classes))
    notes.warnings += _seen_in_training(model, x, columns, judged, samples)
    unchecked = _chose_the_panel(model, study.n, notes)
    responses = list(map(str, study.y.names)) if len(judged.observed.T) == study.y.width else []
    metrics = _metrics(model, judged, columns, predicted, threshold, groups, settings.seed, notes)
    if len(classes) == 2 and classes[1] != model.second_stage.classes_[1] and threshold != 0.5:
        notes.facts.append(
            f"The model's own positive class is {str(classes[0])!r}, so give pcs predict a "
            f"threshold of {1 - threshold:g}."
        )
    if len(whole := np.flatnonzero(~np.isnan(x).any(1))) < len(x):
        notes.facts.append(f"Refitted the panel on the {len(whole):,} samples that have all of it.")
    complete = judged._replace(observed=judged.observed[whole])
    coefficients = refitted(
        model, study.take(whole), columns[whole], complete, settings.seed, notes
    )
    if outcome is not SURVIVAL and len(responses) > 1:
        metrics["response"] = np.array(responses)[metrics.index]
        coefficients["response"] = np.repeat(responses, len(model.terms))
    return Validation(
        coefficients=coefficients,
        n=study.n,
        options=settings.record() | {"threshold": threshold},
        notes=tuple(notes.facts),
        warnings=tuple(notes.warnings),
        _metrics=metrics.reset_index(drop=True),
        _preface=(*filter(None, [study.pairing]), *study.account, *unchecked),
        _outcome=outcome,
        _judged=judged,
        _predicted=predicted,
        _baseline=model.summary.baseline,
        _values=pd.DataFrame(x, columns=model.panel.labels),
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
    width = model.summary.width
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
    if model.training is None:
        return []
    trained, y, covariates = model.training.x, model.training.y, model.training.covariates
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


def _chose_the_panel(model: Model, n: int, notes: Notes) -> list[str]:
    """Warn if some of `n` samples may have chosen the panel. Return what cannot be checked."""
    outsiders, unchecked = model.panel.outsiders, []
    if outsiders is None:
        unchecked.append(
            "The model does not record which samples chose its panel. These figures hold only if "
            "none of these did."
        )
    elif outsiders >= _NEGLIGIBLE * n:
        notes.warnings.append(
            f"The panel was chosen with {count(outsiders, 'sample')} besides those of the first "
            "stage, so these samples may have helped to choose it. If they did, even pure noise "
            "can look excellent, and none of these figures holds. Choose the panel without them."
        )
    if model.training is None:
        unchecked.append(
            "The model was saved without its samples, so any that it was trained on cannot be "
            "recognised here."
        )
    return unchecked


def _metrics(
    model: Model,
    judged: Judged,
    columns: np.ndarray,
    predicted: np.ndarray,
    threshold: float,
    groups: np.ndarray,
    seed: int,
    notes: Notes,
) -> pd.DataFrame:
    """Compute the metrics, and warn of any that are left out. The index numbers the responses."""
    outcome, each = model.outcome, _measures(model, judged, columns, predicted, threshold)
    numbered = [(j, metric) for j, own in enumerate(each) for metric in own]
    numbered += [(0, metric) for metric in outcome.predictive_values(judged, predicted, threshold)]
    responses, metrics = zip(*numbered, strict=True)
    slopes = calibration_slopes(outcome, judged.observed, predicted, groups, seed)
    table = pd.DataFrame(
        intervals(metrics, groups, seed) + slopes,
        index=[*responses, *range(len(slopes))],
        columns=list(Interval._fields),
    )
    names = [metric.name for metric in metrics] + ["calibration_slope"] * len(slopes)
    table.insert(0, "metric", names)

    undefined = table["metric"][table["estimate"].isna()].drop_duplicates()
    reasons = np.array([_WHY_UNDEFINED.get(name, _NO_SPREAD) for name in undefined], object)
    if _NO_SPREAD in reasons:  # which then explains them all
        reasons[:] = _NO_SPREAD
    notes.warnings += [
        f"These samples cannot give {examples(undefined[reasons == why].to_numpy())}, since {why}."
        for why in dict.fromkeys(reasons)
    ]
    notes.warnings += [
        f"The interval of {metric.name} is left out, since {metric.doubt}. It would be too short. "
        "Add samples, or rely on r2."
        for metric in metrics
        if metric.doubt
    ][:1]
    return table


def _measures(
    model: Model, judged: Judged, columns: np.ndarray, predicted: np.ndarray, threshold: float
) -> list[list[Metric]]:
    """Each response's metrics. With covariates, the main one is also given for those alone."""
    outcome, each = model.outcome, model.outcome.measures(judged, predicted, threshold)
    if model.summary.covariates.width:
        classes = () if judged.classes is None else judged.classes
        covariates = columns[:, len(model.panel.columns) :]
        theirs = outcome.forecast(model.summary.null_model, covariates, classes)
        for own, [rival, *_] in zip(each, outcome.measures(judged, theirs, threshold), strict=True):
            own.append(replace(rival, name=f"{rival.name}_of_covariates"))
            own.append(own[0].less(rival, f"{rival.name}_added"))
    return each
