"""Cross-validation of the whole procedure, with the choice of the panel inside each fold."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pcs_jax.data.notes import Notes, Progress, examples
from pcs_jax.engine import hosts
from pcs_jax.engine.hardware import Hardware
from pcs_jax.engine.plan import DEFAULT_MEMORY
from pcs_jax.errors import InputError
from pcs_jax.predictor.covariates import indicator_columns, with_seen_levels
from pcs_jax.predictor.evaluation.held_out import HeldOut, HeldOutRisks
from pcs_jax.predictor.evaluation.protocol import Protocol
from pcs_jax.predictor.evaluation.splits import deal_folds, draw_rows
from pcs_jax.predictor.second_stage import (
    CLASSIFIER,
    COX,
    check_estimator,
    column_means,
    filled,
    nested_fits,
)
from pcs_jax.predictor.targets import class_labels, model_kind
from pcs_jax.screening.design.design import check_survival
from pcs_jax.screening.options import Options
from pcs_jax.screening.screen import choose_panel
from pcs_jax.study.load import Study
from pcs_jax.threads import in_order, quiet_blas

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
