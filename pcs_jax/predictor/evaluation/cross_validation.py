"""Cross-validation of the whole procedure, with the choice of the panel inside each fold."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pcs_jax.data.notes import Notes, examples
from pcs_jax.errors import InputError
from pcs_jax.predictor.evaluation.held_out import HeldOut
from pcs_jax.predictor.evaluation.protocol import Protocol
from pcs_jax.predictor.evaluation.splits import deal_folds, draw_rows
from pcs_jax.predictor.second_stage import check_estimator, column_means, filled, fit_second_stage
from pcs_jax.predictor.targets import has_classes
from pcs_jax.screening.first_pass import Hardware, Progress
from pcs_jax.screening.options import Options
from pcs_jax.screening.screen import choose_panel
from pcs_jax.study.load import Study


class Fold(NamedTuple):
    repeat: int
    test: np.ndarray  # a mask over the samples


@dataclass(frozen=True, eq=False)
class SecondStage:
    estimator: object
    observed: np.ndarray  # (n, q): numbers, or an indicator for each class
    classes: bool

    def held_out(self, x: np.ndarray, test: np.ndarray) -> np.ndarray:
        """For the `test` rows, from the others: numbers, or the probability of every class."""
        y, new_x = self.observed[~test], x[test]
        if not self.classes:
            y = y[:, 0] if y.shape[1] == 1 else y
            fitted = fit_second_stage(self.estimator, x[~test], y, classes=False)
            return fitted.predict(new_x).reshape(len(new_x), -1)
        fitted = fit_second_stage(self.estimator, x[~test], y.argmax(1), classes=True)
        indicators = np.eye(y.shape[1])
        if not hasattr(fitted, "predict_proba"):
            return indicators[fitted.predict(new_x)]
        return fitted.predict_proba(new_x) @ indicators[fitted.classes_]


def cross_validate(
    study: Study,
    options: Options,
    protocol: Protocol,
    hardware: Hardware,
    notes: Notes,
    progress: Progress | None,
) -> tuple[HeldOut, np.ndarray]:
    """The held-out predictions for every k, and the panel that all the samples choose."""
    classes = has_classes(study.y)
    check_estimator(protocol.estimator, classes=classes)
    observed, strata = study.y.values, np.zeros(study.n, int)
    if classes:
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

    def choose(rows: np.ndarray, n_screen: int | None, seed: int, notes: Notes) -> np.ndarray:
        training = study.take(rows)
        drawn = draw_rows(training.y.values, n_screen, seed, training.related.groups)
        return choose_panel(training.take(drawn), options, hardware, notes)

    chosen = [choose(np.arange(study.n), protocol.n_screen, options.seed, notes)]
    for number, fold in enumerate(folds, 1):
        report(number / (len(folds) + 1))
        train = np.flatnonzero(~fold.test)
        screened = None if protocol.n_screen is None else min(protocol.n_screen, len(train))
        try:
            chosen.append(choose(train, screened, options.seed + number, Notes()))
        except InputError as error:
            raise InputError(
                f"A fold's training samples ({examples(study.x.row_names[train])}) cannot be "
                f"screened, so use more folds, or more samples of the rarest class. {error}"
            ) from error
    shortest = min(map(len, chosen))
    order, *panels = [panel[:shortest] for panel in chosen]

    columns = np.unique(panels)
    values = study.x.source.take(columns=columns).read_floats()
    stage = SecondStage(protocol.estimator, observed, classes)
    predicted = np.empty((protocol.repeats, len(order), *observed.shape))
    baseline = np.empty((protocol.repeats, *observed.shape))
    with threadpool_limits(1):  # threads only slow so many small fits
        for (repeat, test), panel in zip(folds, panels, strict=True):
            x = values[:, np.searchsorted(columns, panel)]
            x = filled(x, column_means(x[~test]))
            baseline[repeat, test] = observed[~test].mean(0)
            for k in range(1, len(panel) + 1):
                predicted[repeat, k - 1, test] = stage.held_out(x[:, :k], test)
    report(1.0)
    return HeldOut(observed, predicted, baseline, dealt, np.array(panels), units), order
