"""`evaluate`, from the inputs to the result."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcs_jax.engine import hosts
from pcs_jax.engine.hardware import Hardware
from pcs_jax.engine.plan import DEFAULT_MEMORY
from pcs_jax.errors import MIN_SAMPLES, InputError, check_integer
from pcs_jax.inference.design import check_survival
from pcs_jax.inference.first_pass import load_in_place
from pcs_jax.inference.options import Options
from pcs_jax.io.study.inputs import Codes, Inputs, Names
from pcs_jax.io.study.load import Study
from pcs_jax.io.study.relatedness import is_estimate
from pcs_jax.notes import Notes, Progress, examples
from pcs_jax.predictor.covariates import indicator_columns, with_seen_levels
from pcs_jax.predictor.evaluation import Evaluation, HeldOut, HeldOutRisks
from pcs_jax.predictor.protocol import PANEL_RANKING, Protocol
from pcs_jax.predictor.second_stage import (
    CLASSIFIER,
    COX,
    check_estimator,
    column_means,
    filled,
    nested_fits,
)
from pcs_jax.predictor.targets import (
    are_class_numbers,
    as_classes,
    class_labels,
    model_kind,
    zero_one_note,
)
from pcs_jax.selection.screen import choose_panel
from pcs_jax.threads import in_order, quiet_blas

# Those of `Options` that bear on a panel.
_RECORDED = (
    "rank_by",
    "use_scales",
    "delta",
    "shrinkage",
    "statistic",
    "transform",
    "min_count",
    "equal_var",
    "seed",
)


def evaluate(
    X: Any,
    Y: Any = None,
    max_k: int = Protocol.max_k,
    n_screen: int | None = None,
    groups: Any = None,
    rank_by: str = PANEL_RANKING,
    *,
    folds: int = Protocol.folds,
    repeats: int = Protocol.repeats,
    estimator: object = None,
    target: str = Protocol.target,
    use_scales: bool = Options.use_scales,
    delta: int = Options.delta,
    shrinkage: float = Options.shrinkage,
    statistic: str = Options.statistic,
    transform: str | None = Options.transform,
    min_count: int = Options.min_count,
    equal_var: bool = Options.equal_var,
    covariates: Any = None,
    kinship: Any = None,
    seed: int = Options.seed,
    missing: str = Inputs.missing,
    response: Names = None,
    time: Any = None,
    event: Any = None,
    covariate: Names = None,
    categorical: Names = None,
    samples_in: str | None = None,
    sample_id: Names = None,
    missing_code: Codes = None,
    device: str | None = None,
    memory: int | str | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """How well would a panel of each size predict new samples?

    Each fold chooses its own panel and fits its own second stage, so the error is honest.

    Args:
        max_k: The largest panel.
        n_screen: Choose the panel on only this many of a fold's training samples.
        groups: As in `screen`. A group is never split between training and testing.
        folds: How many parts the samples are split into, stratified by class or by event.
        repeats: How many different splits are averaged.
        estimator: The second stage: None for least squares, logistic or Cox's regression,
            "ridge", or a scikit-learn estimator.
        target: "numbers", "classes", or "auto", which takes text, categoricals and an array of
            at most 10 different integers for classes.

    The other arguments are those of `screen`. Covariates are in the model too, and `baseline` is
    their error alone. The others bear only on the choice of the panel.
    """
    protocol = Protocol(max_k, n_screen, folds, repeats, estimator, target)
    inputs = Inputs(
        X=X,
        Y=Y,
        covariates=covariates,
        groups=groups,
        kinship=kinship,
        response=response,
        time=time,
        event=event,
        covariate=covariate,
        categorical=categorical,
        samples_in=samples_in,
        sample_id=sample_id,
        missing_code=missing_code,
        missing=missing,
    )
    options = Options(
        top_k=max_k,
        rank_by=rank_by,
        use_scales=use_scales,
        delta=delta,
        shrinkage=shrinkage,
        statistic=statistic,
        transform=transform,
        min_count=min_count,
        equal_var=equal_var,
        seed=seed,
    )
    notes = Notes(warnings=options.idle_in_ranking())
    study, hardware = load_in_place(inputs, device, memory, notes, progress)
    study = study.with_every_response("cross-validation", notes)
    preface = [study.pairing] if study.pairing else []
    if study.is_survival:
        if target == "classes":
            raise InputError("A survival outcome is not classes. Leave target out.")
        preface.append(study.events)
    elif target == "classes":
        study = replace(study, y=as_classes(study.y))
    elif target == "auto" and are_class_numbers(Y):
        study = replace(study, y=as_classes(study.y))
        preface.append(
            f"Took the {len(study.y.classes(0))} different integers of Y for classes. If they are "
            "amounts, give target='numbers'."
        )
        notes.facts.append(preface[-1])
    elif target == "auto":
        remedy = f"categorical={str(study.y.names[0])!r} (--categorical {study.y.names[0]})"
        preface += zero_one_note(study.y, remedy)
        notes.facts += zero_one_note(study.y, remedy)
    held_out, order = cross_validate(study, options, protocol, hardware, notes, progress)
    notes.emit()
    return Evaluation(
        variables=study.x.column_names,
        responses=study.y.names,
        classes=class_labels(study.y),
        samples=study.x.row_names,
        options=inputs.record()
        | protocol.record()
        | {key: vars(options)[key] for key in _RECORDED},
        notes=tuple(notes.facts),
        warnings=tuple(notes.warnings),
        _preface=tuple(preface),
        _held_out=held_out,
        _order=order,
        _covariates=tuple(map(str, study.covariates.names)),
        _call=_fitting_call(study, options, protocol),
    )


def _fitting_call(study: Study, options: Options, protocol: Protocol) -> str:
    """The estimators' own defaults differ, so it spells out every option that matters."""
    chosen = {name: vars(options)[name] for name in _RECORDED}
    defaults = vars(Options(rank_by=PANEL_RANKING if study.is_survival else Options.rank_by))
    chosen = {name: value for name, value in chosen.items() if value != defaults[name]}
    chosen |= {"n_screen": protocol.n_screen, "estimator": protocol.estimator}
    settings = [f"{name}={value!r}" for name, value in chosen.items() if value is not None]
    given = {
        "covariates": study.covariates.width > 0,
        "groups": study.related.groups is not None,
        "kinship": isinstance(study.related.kinship, np.ndarray),
    }
    data = ["X", "y", *(f"{name}={name}" for name, is_given in given.items() if is_given)]
    if is_estimate(study.related.kinship):
        data.append("kinship='estimate'")
    kind = model_kind(study).capitalize()
    text = " ".join(", ".join(["", *settings]).split()).replace("{", "{{").replace("}", "}}")
    return f"pcs.TwoStage{kind}(k={{k}}{text}).fit({', '.join(data)})"


_BYTES_FOR_A_VALUE = 32  # of X, that a fold's screen may hold


class Fold(NamedTuple):
    repeat: int
    test: np.ndarray  # a mask over the samples


def cross_validate(
    study: Study,
    options: Options,
    protocol: Protocol,
    hardware: Hardware,
    notes: Notes,
    progress: Progress | None,
) -> tuple[HeldOut, np.ndarray]:
    """The held-out predictions for every k, and the panel that all the samples choose."""
    kind = model_kind(study)
    check_estimator(protocol.estimator, kind)
    observed, strata = study.y.values, np.zeros(study.n, int)
    if kind == COX:
        check_survival(study, options.transform)
        strata = observed[:, 0].astype(int)
    if kind == CLASSIFIER:
        observed = (observed == study.y.classes(0)).astype(float)
        strata = observed.argmax(1)
    units = np.arange(study.n) if study.related.groups is None else study.related.groups
    rng = np.random.default_rng(options.seed)
    dealt = np.array(
        [deal_folds(units, strata, protocol.folds, rng) for _ in range(protocol.repeats)]
    )
    folds = [
        Fold(repeat, own == fold) for repeat, own in enumerate(dealt) for fold in np.unique(own)
    ]

    def report(done: float) -> None:
        if progress is not None:
            progress("Cross-validating", done)

    def choose(
        rows: np.ndarray, n_screen: int | None, seed: int, notes: Notes | None
    ) -> np.ndarray:
        training = study.take(rows)
        drawn = draw_rows(training.y.values, n_screen, seed, training.related.groups)
        return choose_panel(training.take(drawn), options, hardware, notes)

    def choose_within(fold: Fold, number: int) -> np.ndarray:
        train = np.flatnonzero(~fold.test)
        screened = None if protocol.n_screen is None else min(protocol.n_screen, len(train))
        try:
            return choose(train, screened, options.seed + number, notes=None)
        except InputError as error:
            raise InputError(
                f"A fold's training samples ({examples(study.x.row_names[train])}) cannot be "
                f"screened, so use more folds, or more samples of the rarest class. {error}"
            ) from error

    tasks = [partial(choose, np.arange(study.n), protocol.n_screen, options.seed, notes)]
    tasks += [partial(choose_within, fold, number) for number, fold in enumerate(folds, 1)]
    chosen, at_once = [], _screens_at_once(study, hardware)
    with quiet_blas(1 if at_once > 1 else study.n):
        for panel in in_order(tasks, at_once, ahead=2 * at_once):
            chosen.append(panel)
            report(len(chosen) / (len(tasks) + 1))
    shortest = min(map(len, chosen))
    order, *panels = [panel[:shortest] for panel in chosen]

    columns = np.unique(panels)
    values = study.x.source.take(columns=columns).read_floats()
    covariates = indicator_columns(with_seen_levels(study.covariates))
    outputs = 1 if kind == COX else observed.shape[1]
    predicted = np.empty((protocol.repeats, 1 + len(order), study.n, outputs))
    guessed = np.empty((protocol.repeats, *observed.shape))
    with quiet_blas(len(order)):  # threads only slow so many small fits
        for (repeat, test), panel in zip(folds, panels, strict=True):
            x = values[:, np.searchsorted(columns, panel)]
            x = filled(x, column_means(x[~test]))
            guessed[repeat, test] = observed[~test].mean(0)
            each_k = _predict_fold(protocol.estimator, kind, x, covariates, observed, test)
            predicted[repeat][:, test] = list(each_k)
    report(1.0)
    held_out = (HeldOutRisks if kind == COX else HeldOut)(
        observed, predicted, guessed, dealt, np.array(panels), units, classes=kind == CLASSIFIER
    )
    notes.warnings += _too_small_classes(held_out, study)
    return held_out, order


def _screens_at_once(study: Study, hardware: Hardware) -> int:
    """A small study's passes are too short to divide, so there each core takes a fold."""
    if not hardware.native or not study.x.source.in_memory or hosts.count() > 1:
        return 1
    each = _BYTES_FOR_A_VALUE * math.prod(study.x.shape)
    return max(1, min(hardware.workers, (hardware.memory or DEFAULT_MEMORY) // each))


def _predict_fold(
    estimator: object,
    kind: str,
    x: np.ndarray,
    covariates: np.ndarray,
    observed: np.ndarray,
    test: np.ndarray,
) -> Iterator[np.ndarray]:
    """For each k from 0, the `test` rows from the others: numbers, risks or classes' chances."""
    y, indicators, classes = observed[~test], np.eye(observed.shape[1]), kind == CLASSIFIER
    if classes or y.shape[1] == 1:
        y = y.argmax(1) if classes else y[:, 0]
    for k, fitted in enumerate(nested_fits(estimator, kind, x[~test], covariates[~test], y)):
        new = np.hstack([x[test, :k], covariates[test]])
        if not classes:
            yield fitted.predict(new).reshape(len(new), -1)
        elif hasattr(fitted, "predict_proba"):
            yield fitted.predict_proba(new) @ indicators[fitted.classes_]
        else:
            yield indicators[fitted.predict(new)]


def _too_small_classes(held_out: HeldOut, study: Study) -> list[str]:
    if (labels := class_labels(study.y)) is None or held_out.is_predictable.all():
        return []
    unit = "sample" if study.related.groups is None else "group"
    return [
        f"Class {examples(labels[~held_out.is_predictable])} has a single {unit}, so it can never "
        "be predicted from the others, and is left out of the AUC. Merge it with another class, or "
        "leave its samples out."
    ]


def deal_folds(
    units: np.ndarray, strata: np.ndarray, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Each sample's fold. The units are shuffled, sorted by their commonest class, and dealt."""
    size = int(units.max(initial=-1)) + 1
    if size - math.ceil(size / folds) < MIN_SAMPLES:
        raise InputError(
            f"{size} independent samples or groups are too few for {folds} folds: each must leave "
            f"{MIN_SAMPLES} to train on. Add samples."
        )
    counts = np.zeros((size, strata.max() + 1))
    np.add.at(counts, (units, strata), 1)
    dealt = np.lexsort([rng.permutation(size), counts.argmax(1)])
    fold_of_unit = np.argsort(dealt) % folds
    return fold_of_unit[units]


def draw_rows(
    y: np.ndarray, n_screen: int | None, seed: int, groups: np.ndarray | None = None
) -> np.ndarray:
    """A random subset in which every class, if there are classes, keeps its proportion.

    With `groups` it is whole groups, as many as `n_screen` rows can hold.
    """
    if n_screen is None:
        return np.arange(len(y))
    check_integer("n_screen", n_screen, MIN_SAMPLES)
    if n_screen > len(y):
        raise InputError(f"n_screen = {n_screen}, but there are only {len(y)} samples. Lower it.")
    groups = np.arange(len(y)) if groups is None else groups
    _, firsts, groups, sizes = np.unique(
        groups, return_index=True, return_inverse=True, return_counts=True
    )
    order = np.random.default_rng(seed).permutation(len(firsts))
    labels = pd.Series(y.reshape(len(y), -1)[firsts[order], 0])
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
    return np.flatnonzero(np.isin(groups, drawn))
