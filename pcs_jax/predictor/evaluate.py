"""`evaluate`: cross-validation of the whole procedure, with the choice inside each fold."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pcs_jax.arguments import gather, taken_by
from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.errors import InputError, check_choice, check_integer
from pcs_jax.predictor.evaluation import Evaluation, HeldOut
from pcs_jax.predictor.linear import check_estimator, column_means, fit_second_stage
from pcs_jax.predictor.related import draw_rows
from pcs_jax.predictor.targets import TARGETS, are_class_numbers, as_classes, has_classes
from pcs_jax.screening.run import choose_panel
from pcs_jax.screening.session import Job, Progress, prepare
from pcs_jax.study.inputs import Codes, Names
from pcs_jax.study.load import Study

_FEWEST_TO_TRAIN = 3


@dataclass(frozen=True)
class Protocol:
    """`evaluate` describes these."""

    max_k: int
    n_screen: int | None
    folds: int
    repeats: int
    estimator: Any
    target: str

    def __post_init__(self) -> None:
        check_integer("max_k", self.max_k, 1)
        check_integer("folds", self.folds, 2)
        check_integer("repeats", self.repeats, 1)
        check_choice("target", self.target, TARGETS)


def evaluate(
    X: Any,
    Y: Any = None,
    max_k: int = 30,
    n_screen: int | None = None,
    groups: Any = None,
    rank_by: str = "predictive",
    *,
    folds: int = 5,
    repeats: int = 2,
    estimator: Any = None,
    target: str = "auto",
    use_scales: bool = True,
    delta: int = 1,
    shrinkage: float = 0.0,
    statistic: str = "degree",
    covariates: Any = None,
    kinship: Any = None,
    seed: int = 0,
    missing: str = "impute",
    response: Names = None,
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
        folds: How many parts the samples are split into, stratified by class.
        repeats: How many different splits are averaged.
        estimator: The second stage: None for least squares or logistic regression, "ridge", or
            a scikit-learn estimator.
        target: "numbers", "classes", or "auto", which takes text, categoricals and an array of
            at most 10 different integers for classes.

    The other arguments are those of `screen`. Covariates and kinship bear on the choice alone.
    """
    arguments, notes = dict(locals(), top_k=max_k), Notes()
    protocol = gather(Protocol, arguments)
    job = prepare(arguments, notes)
    study = _complete(job.study, notes)
    if target == "classes" or (target == "auto" and are_class_numbers(Y)):
        study = replace(study, y=as_classes(study.y))
    evaluation = _evaluate(replace(job, study=study, progress=None), protocol, progress, notes)
    notes.emit()
    return evaluation


def _complete(study: Study, notes: Notes) -> Study:
    complete = ~np.isnan(study.y.values).any(1)
    if not complete.all():
        notes.doubts.append(f"Dropped {count(int((~complete).sum()), 'sample')} with a gap in Y.")
    return study.take(np.flatnonzero(complete))


def _evaluate(job: Job, protocol: Protocol, progress: Progress | None, notes: Notes) -> Evaluation:
    study, rng = job.study, np.random.default_rng(job.options.seed)
    classes, observed = None, study.y.values
    if has_classes(study.y):
        present = study.y.classes(0)[0]
        classes, observed = pd.Index(study.y.labels[0][present]), 1.0 * (observed == present)
    check_estimator(protocol.estimator, classes=classes is not None)
    units = np.arange(study.n) if study.groups is None else study.groups
    strata = observed.argmax(1) if classes is not None else np.zeros(study.n, int)
    folds = np.array([_folds(units, strata, protocol.folds, rng) for _ in range(protocol.repeats)])
    tests = [(repeat, own == fold) for repeat, own in enumerate(folds) for fold in np.unique(own)]

    order = _choose(job, np.arange(study.n), protocol.n_screen, 0, notes)
    panels = []
    for done, (_, test) in enumerate(tests, 1):
        if progress is not None:
            progress("Cross-validating", done / (len(tests) + 1))
        panels.append(_choose_in_fold(job, np.flatnonzero(~test), protocol.n_screen, done))
    max_k = min(map(len, [order, *panels]))
    chosen = np.array([panel[:max_k] for panel in panels])

    columns = np.unique(chosen)
    values = study.x.source.take(columns=columns).read_floats()
    predicted = np.empty((protocol.repeats, max_k, *observed.shape))
    baseline = np.empty((protocol.repeats, *observed.shape))
    with threadpool_limits(1):  # threads only slow so many small fits
        for (repeat, test), panel in zip(tests, chosen, strict=True):
            x = values[:, np.searchsorted(columns, panel)]
            x = np.where(np.isnan(x), column_means(x[~test]), x)
            baseline[repeat, test] = observed[~test].mean(0)
            for k in range(1, max_k + 1):
                fold = Fold(x[~test, :k], observed[~test], x[test, :k], classes is not None)
                predicted[repeat, k - 1, test] = fold.predict(protocol.estimator)
    if progress is not None:
        progress("Cross-validating", 1.0)
    record = (
        job.record | vars(protocol) | {"estimator": protocol.estimator and str(protocol.estimator)}
    )
    return Evaluation(
        variables=study.x.column_names,
        responses=study.y.names,
        classes=classes,
        samples=study.x.row_names,
        options=taken_by(evaluate, record),
        notes=tuple(notes.facts),
        warnings=tuple(notes.doubts),
        _held_out=HeldOut(observed, predicted, baseline, folds, chosen, units),
        _order=order[:max_k],
    )


def _folds(
    units: np.ndarray, strata: np.ndarray, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Each sample's fold. The units are shuffled, sorted by their commonest class, and dealt."""
    size = units.max() + 1 if len(units) else 0
    if size - np.ceil(size / folds) < _FEWEST_TO_TRAIN:
        raise InputError(
            f"{size} independent samples or groups are too few for {folds} folds: each must leave "
            f"{_FEWEST_TO_TRAIN} to train on. Add samples."
        )
    counts = np.zeros((size, strata.max() + 1))
    np.add.at(counts, (units, strata), 1)
    dealt = np.lexsort([rng.permutation(size), counts.argmax(1)])
    return (np.argsort(dealt) % folds)[units]


def _choose(
    job: Job, rows: np.ndarray, n_screen: int | None, draw: int, notes: Notes
) -> np.ndarray:
    study = job.study.take(rows)
    drawn = draw_rows(study.y.values, n_screen, job.options.seed + draw, study.groups)
    return choose_panel(replace(job, study=study.take(drawn)), notes)


def _choose_in_fold(job: Job, train: np.ndarray, n_screen: int | None, draw: int) -> np.ndarray:
    try:
        return _choose(job, train, n_screen and min(n_screen, len(train)), draw, Notes())
    except InputError as error:
        raise InputError(
            f"A fold's training samples ({examples(job.study.x.row_names[train])}) cannot be "
            f"screened, so use more folds, or more samples of the rarest class. {error}"
        ) from error


@dataclass(frozen=True, eq=False)
class Fold:
    x: np.ndarray
    y: np.ndarray  # numbers, or indicators of classes
    new_x: np.ndarray
    classes: bool

    def predict(self, estimator: Any) -> np.ndarray:
        """Numbers, or the probability of every class."""
        if not self.classes:
            y = self.y[:, 0] if self.y.shape[1] == 1 else self.y
            fitted = fit_second_stage(estimator, self.x, y, classes=False)
            return fitted.predict(self.new_x).reshape(len(self.new_x), -1)
        fitted = fit_second_stage(estimator, self.x, self.y.argmax(1), classes=True)
        every = np.eye(self.y.shape[1])
        if not hasattr(fitted, "predict_proba"):
            return every[fitted.predict(self.new_x)]
        return fitted.predict_proba(self.new_x) @ every[fitted.classes_]
