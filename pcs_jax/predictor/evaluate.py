"""Cross-validation of the whole procedure, with the choice of the panel inside each fold."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pcs_jax.advice import remarks, summary
from pcs_jax.advice.diagnose import diagnose
from pcs_jax.advice.remarks import idle_options
from pcs_jax.advice.variables import row_number_warnings
from pcs_jax.analysis.problem import check_outcome
from pcs_jax.analysis.state import Analysis, analysed
from pcs_jax.core.engine.hardware import Hardware
from pcs_jax.core.engine.plan import screens_at_once
from pcs_jax.core.ranking.order import Ranking
from pcs_jax.core.score import score
from pcs_jax.errors import MIN_SAMPLES, InputError
from pcs_jax.io.study.load import Study
from pcs_jax.io.study.relatedness import is_estimate
from pcs_jax.notes import Notes
from pcs_jax.phrases import examples
from pcs_jax.predictor.calibration import held_out_losses
from pcs_jax.predictor.evaluation import Evaluation
from pcs_jax.predictor.folds import Fold, SecondStages, deal
from pcs_jax.predictor.outcomes import outcome_of
from pcs_jax.predictor.outcomes.base import HeldOut
from pcs_jax.predictor.outcomes.classes import are_class_numbers, as_classes, zero_one_note
from pcs_jax.settings import Settings
from pcs_jax.threads import in_order, quiet_blas

_OF_THE_EVALUATION = ("max_k", "folds", "repeats", "target")  # options that no model has


def cross_validate(
    study: Study, hardware: Hardware, settings: Settings, notes: Notes
) -> Evaluation:
    notes.warnings += idle_options(settings)
    study, guesses = _with_its_target(
        study.with_every_response("cross-validation", notes), settings
    )
    notes.facts += guesses
    outcome = outcome_of(study)
    classes, observed = outcome.labels(study.y), outcome.observed(study.y)
    check_outcome(study, settings)
    outcome.check_estimator(settings.estimator)

    units, dealt, folds = _split(study, settings)
    order, *panels = _choose_panels(study, hardware, settings, folds, notes)
    second_stages = SecondStages.of(study, observed, folds, panels)
    held_out = HeldOut(observed, second_stages.predict(settings.estimator), dealt, units)
    _report(settings, 1.0)
    notes.warnings += outcome.held_out_warnings(study, held_out)
    columns, places = np.unique(order, return_inverse=True)
    values = study.x.source.take(columns=columns).read_floats()[:, places]
    study.stamps.check_unchanged()
    notes.warnings += row_number_warnings(study.x, order)
    return Evaluation(
        variables=study.x.column_names,
        responses=study.y.names,
        classes=classes,
        samples=study.x.row_names,
        options=settings.record(),
        notes=tuple(notes.facts),
        warnings=tuple(notes.warnings),
        _preface=(*filter(None, [study.pairing]), *study.account, *guesses),
        _outcome=outcome,
        _held_out=held_out,
        _panels=np.array(panels),
        _order=order,
        _values=pd.DataFrame(values, columns=study.x.column_names.take(order)),
        _covariates=tuple(map(str, study.covariates.names)),
        _call=_fitting_call(study, settings),
        _second_stages=second_stages if settings.estimator is None else None,
    )


def first_stage_losses(
    study: Study, hardware: Hardware, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """A calibration's losses for a panel of `max_k`, from folds that each choose their own.

    It also returns the panel that all the samples choose.
    """
    outcome, (_, _, folds) = outcome_of(study), _split(study, settings)
    order, *panels = _choose_panels(study, hardware, settings, folds, None)
    observed = outcome.observed(study.y)
    second_stages = SecondStages.of(study, observed, folds, panels)
    predicted = second_stages.predict(settings.estimator, [0, len(order)])
    return held_out_losses(outcome, observed, predicted), order


def _split(study: Study, settings: Settings) -> tuple[np.ndarray, np.ndarray, list[Fold]]:
    """Each sample's independent unit, its fold in each repeat, and all those folds."""
    outcome, rng = outcome_of(study), np.random.default_rng(settings.seed)
    units = np.arange(study.n) if study.related.groups is None else study.related.groups
    strata = outcome.strata(outcome.observed(study.y))
    dealt = np.array([deal(units, strata, settings.folds, rng) for _ in range(settings.repeats)])
    folds = [
        Fold(repeat, assigned == fold)
        for repeat, assigned in enumerate(dealt)
        for fold in np.unique(assigned)
    ]
    return units, dealt, folds


def _with_its_target(study: Study, settings: Settings) -> tuple[Study, list[str]]:
    """Read the study's response as numbers or as classes, and note any guess that this took."""
    if settings.target != "auto":
        return as_classes(study) if settings.target == "classes" else study, []
    if are_class_numbers(settings.Y):
        study = as_classes(study)
        return study, [
            f"Took the {len(study.y.classes(0))} different integers of Y for classes. If they are "
            "amounts, give target='numbers'."
        ]
    name = study.y.names[0]
    return study, zero_one_note(study.y, f"categorical={str(name)!r} (--categorical {name})")


def _choose_panels(
    study: Study, hardware: Hardware, settings: Settings, folds: list[Fold], notes: Notes | None
) -> list[np.ndarray]:
    """Choose the panel of all the samples, and then that of each fold, all equally long."""
    quietly, n_screen = replace(settings, progress=None), settings.n_screen

    def choose(rows: np.ndarray, size: int | None, seed: int, notes: Notes | None) -> np.ndarray:
        training = draw_samples(study.take(rows), size, seed)
        with analysed(training, hardware, quietly, notes or Notes()) as analysis:
            return _choose_panel(analysis, settings.max_k, notes)

    def choose_within(fold: Fold, number: int) -> np.ndarray:
        train = np.flatnonzero(~fold.test)
        try:
            return choose(
                train, n_screen and min(n_screen, len(train)), settings.seed + number, None
            )
        except InputError as error:
            raise InputError(
                f"A fold's training samples ({examples(study.x.row_names[train])}) cannot be "
                f"screened, so use more folds, or more samples of the rarest class. {error}"
            ) from error

    tasks = [partial(choose, np.arange(study.n), n_screen, settings.seed, notes)]
    tasks += [partial(choose_within, fold, number) for number, fold in enumerate(folds, 1)]
    panels, at_once = [], screens_at_once(hardware, study.x.source)
    with quiet_blas(1 if at_once > 1 else study.n):
        for panel in in_order(tasks, at_once, ahead=2 * at_once):
            panels.append(panel)
            _report(settings, len(panels) / (len(tasks) + 1))
    return [panel[: min(map(len, panels))] for panel in panels]


def _choose_panel(analysis: Analysis, k: int, notes: Notes | None) -> np.ndarray:
    """The `k` best columns, best first. Without `notes`, it spends nothing on checks."""
    scores = score(analysis.fit)
    ranking = Ranking.find(analysis.fit, scores, k)
    if notes is not None:
        diagnose(analysis, scores, None, notes, for_folds=True)
        notes.facts += summary.the_test(analysis) + remarks.ranking_facts(ranking)
    return ranking.top(scores, k)


def _report(settings: Settings, done: float) -> None:
    if settings.progress is not None:
        settings.progress("Cross-validating", done)


def _fitting_call(study: Study, settings: Settings) -> str:
    """The Python call that fits the suggested model.

    The estimators' own defaults differ, so it spells out every option that matters.
    """
    outcome = outcome_of(study)
    defaults = Settings(rank_by=outcome.ranking)
    chosen = "".join(
        f", {name}={getattr(settings, name)!r}"
        for name in settings.record(inputs=False)
        if name not in _OF_THE_EVALUATION and getattr(settings, name) != getattr(defaults, name)
    )
    given = {
        "covariates": study.covariates.width > 0,
        "groups": study.related.groups is not None,
        "kinship": isinstance(study.related.kinship, np.ndarray),
    }
    data = ["X", "y", *(f"{name}={name}" for name, is_given in given.items() if is_given)]
    if is_estimate(study.related.kinship):
        data.append("kinship='estimate'")
    text = " ".join(chosen.split()).replace("{", "{{").replace("}", "}}")
    return (
        f"pcs.TwoStage{outcome.name.capitalize()}(k={{k}}{text}{{remedies}}).fit({', '.join(data)})"
    )


def draw_samples(study: Study, n_screen: int | None, seed: int) -> Study:
    """A random subset in which every class, if there are classes, keeps its proportion.

    With groups it is whole groups, as many as `n_screen` rows can hold.
    """
    if n_screen is None:
        return study
    y, groups = study.y.values[:, 0], study.related.groups
    if n_screen > len(y):
        raise InputError(f"n_screen = {n_screen}, but there are only {len(y)} samples. Lower it.")
    groups = np.arange(len(y)) if groups is None else groups
    _, firsts, groups, sizes = np.unique(
        groups, return_index=True, return_inverse=True, return_counts=True
    )
    order = np.random.default_rng(seed).permutation(len(firsts))
    labels = pd.Series(y[firsts[order]])
    has_room_for_two_of_each = labels.nunique() <= n_screen / sizes.mean() // 2
    if has_room_for_two_of_each:
        classes = labels.groupby(labels, dropna=False)
        place_in_class = classes.cumcount() / classes.transform("size")
        order = order[np.argsort(place_in_class, kind="stable")]
    drawn, room = [], n_screen
    for group in order:
        if sizes[group] <= room:
            drawn.append(group)
            room -= sizes[group]
    if len(drawn) < min(MIN_SAMPLES, len(order)):
        raise InputError(f"n_screen = {n_screen} holds only {len(drawn)} whole groups. Raise it.")
    return study.take(np.flatnonzero(np.isin(groups, drawn)))
