"""Class labels: multinomial logistic regression, with a penalty of 1 on the panel."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pcs_jax.analysis.cox import UNPENALISED
from pcs_jax.errors import InputError
from pcs_jax.io.study.load import Study
from pcs_jax.io.study.values import Traits, rest_of, spelled_alike
from pcs_jax.lazy import pd
from pcs_jax.phrases import examples
from pcs_jax.predictor.linear import Linear, Scaled, fit_logistic
from pcs_jax.predictor.metrics import Metric, auc, averaged, mean_of
from pcs_jax.predictor.outcomes.base import HeldOut, Judged, Outcome, by_unit, squared_errors
from pcs_jax.predictor.outcomes.numbers import headings
from pcs_jax.predictor.refit import Refit, refit_logistic

_MOST_INTEGER_CLASSES = 10
_LEAST_CHANCE = 1e-15  # stands for 0, as for a class that a fold's training samples lack


class Classes(Outcome):
    """An outcome of classes. A cross-validation compares their indicators with probabilities."""

    name = "classifier"
    estimate = "the log of the odds ratio"
    takes_ridge = False

    def check_estimator(self, estimator: object) -> None:
        if isinstance(estimator, str):
            raise InputError(
                "The ridge is for numeric responses. The logistic regression for classes has a "
                "ridge penalty already: leave the option out."
            )

    def targets(self, y: Traits) -> np.ndarray:
        return _only_labels(y)[y.values[:, 0].astype(int)].astype(str)

    def as_given(self, targets: np.ndarray) -> tuple[Any, dict[str, str]]:
        return pd.Categorical(spelled_alike(targets)), {}

    def regress(
        self, x: np.ndarray, covariates: np.ndarray, y: np.ndarray, *, has_ridge: bool
    ) -> Linear:
        return next(_logistic_path(x, covariates, y, [x.shape[1]]))

    def method(self, *, has_ridge: bool) -> str:
        return "logistic regression"

    def is_penalised(self, *, has_ridge: bool) -> bool:
        return True

    def refit(self, z: np.ndarray, observed: np.ndarray) -> Refit:
        are_labels = observed.ndim == 1
        return refit_logistic(z, self.as_observed(observed) if are_labels else observed)

    def events(self, observed: np.ndarray) -> int:
        return int(len(observed) - observed.sum(0).max())

    def wald_samples(self, observed: np.ndarray) -> tuple[np.ndarray, str]:
        sizes = observed.sum(0)
        return np.minimum(sizes[0], sizes[1:]), "samples of the smaller class"

    def lacks(self, y: np.ndarray, among: np.ndarray) -> str:
        absent = np.setdiff1d(y, y[among])
        return f"no sample of {examples(absent)}" if len(absent) else ""

    def judged(self, y: Traits, fitted: Any) -> Judged:
        classes = pd.Index(fitted.classes_)
        known = np.array([_spelled(label) for label in classes], object)
        labels = _only_labels(y)[y.values[:, 0].astype(int)] if y.labels else y.values[:, 0]
        labels = in_classes(
            spelled_alike(np.array(list(map(_spelled, labels)), object), known), known
        )
        if len(unknown := pd.unique(labels[~np.isin(labels, known)])):
            raise InputError(
                f"The model knows the classes {examples(classes, 8)}, and not {examples(unknown)}. "
                "Spell them as in training, or leave those samples out."
            )
        if y.has_positive and len(known) == 2 and _spelled(y.labels[0][-1]) == known[0]:
            classes, known = classes[::-1], known[::-1]
        return Judged((labels[:, None] == known).astype(float), classes)

    def measures(
        self, judged: Judged, predicted: np.ndarray, threshold: float
    ) -> list[list[Metric]]:
        """The metrics of the classes. With more than two, the mean of each against the rest."""
        observed, called = judged.observed > 0, called_classes(predicted, threshold)
        is_binary = observed.shape[1] == 2
        each = [1] if is_binary else np.flatnonzero(observed.any(0))
        squares = np.square(predicted - observed).sum(1) / (2 if is_binary else 1)
        return [
            [
                averaged([auc(observed[:, j], predicted[:, j]) for j in each]),
                mean_of("accuracy", called == observed.argmax(1)),
                replace(mean_of("brier", squares), bounds=(0, 1 if is_binary else 2)),
                averaged([mean_of("sensitivity", called == j, observed[:, j]) for j in each]),
                averaged([mean_of("specificity", called != j, ~observed[:, j]) for j in each]),
            ]
        ]

    def predictive_values(
        self, judged: Judged, predicted: np.ndarray, threshold: float
    ) -> list[Metric]:
        if predicted.shape[1] != 2:
            return []
        is_positive, is_called = judged.observed[:, 1] > 0, called_classes(predicted, threshold) > 0
        return [mean_of("ppv", is_positive, is_called), mean_of("npv", ~is_positive, ~is_called)]

    def mixes(self, earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        classes, is_shared = np.unique(later), np.isin(earlier, later)
        if not is_shared.any():
            raise InputError(
                "The two stages have no class in common, so a change of units cannot be told from "
                "a difference between the classes. Add samples of the earlier classes."
            )
        indicators = np.where(is_shared[:, None], earlier[:, None] == classes, np.nan)
        return indicators, self.as_observed(later)

    def linear_scale(self, predicted: np.ndarray) -> np.ndarray:
        return np.log(predicted.clip(_LEAST_CHANCE))

    def deviances(self, observed: np.ndarray, linear: np.ndarray) -> np.ndarray:
        return -2 * (observed * special.log_softmax(linear, axis=2)).sum((1, 2))

    def regressions_on_predictions(
        self, observed: np.ndarray, predicted: np.ndarray
    ) -> list[list[tuple[np.ndarray, np.ndarray]]]:
        each = [1] if observed.shape[1] == 2 else np.flatnonzero(observed.any(0))
        log_odds = special.logit(predicted.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))
        return [[(np.c_[1 - observed[:, j], observed[:, j]], log_odds[:, j]) for j in each]]

    def against_overfitting(self, size: int, k: int) -> str:
        return ""

    def coefficients(
        self, fitted: Linear, terms: list[str], responses: list[str] | None
    ) -> pd.DataFrame:
        assert fitted.classes_ is not None
        names = [f"log odds of {label}" for label in fitted.classes_[-len(fitted.coef_) :]]
        return pd.DataFrame(
            np.vstack([fitted.intercept_, fitted.coef_.T]), ["(intercept)", *terms], names
        )

    def predictions(self, fitted: Any, x: np.ndarray, responses: list[str] | None) -> pd.DataFrame:
        labels = pd.DataFrame(fitted.predict(x)[:, None], columns=headings(responses, 1))
        return pd.concat([labels, _chances(fitted.predict_proba(x), fitted.classes_)], axis=1)

    def labels(self, y: Traits) -> pd.Index:
        return pd.Index(_only_labels(y)[y.classes(0)])

    def observed(self, y: Traits) -> np.ndarray:
        return (y.values == y.classes(0)).astype(float)

    def strata(self, observed: np.ndarray) -> np.ndarray:
        return observed.argmax(1)

    def as_observed(self, targets: np.ndarray) -> np.ndarray:
        return (targets[:, None] == np.unique(targets)).astype(float)

    def to_fit(self, observed: np.ndarray) -> np.ndarray:
        return observed.argmax(1)

    def forecast(self, fitted: Any, x: np.ndarray, classes: Sequence[object]) -> np.ndarray:
        columns = np.array(list(classes), object)
        if hasattr(fitted, "predict_proba"):
            return fitted.predict_proba(x) @ (fitted.classes_[:, None] == columns)
        return (fitted.predict(x)[:, None] == columns).astype(float)

    def nested_fits(
        self, estimator: Any, x: np.ndarray, covariates: np.ndarray, y: np.ndarray
    ) -> Iterator[Any]:
        if estimator is None:
            return _logistic_path(x, covariates, y, range(x.shape[1] + 1))
        return super().nested_fits(estimator, x, covariates, y)

    def losses(self, held: HeldOut) -> np.ndarray:
        return by_unit(squared_errors(held).sum(2), held.units)

    def metrics(self, held: HeldOut, error: np.ndarray) -> dict[str, np.ndarray]:
        is_right = held.predicted.argmax(-1) == held.observed.argmax(-1)
        return {"accuracy": is_right.mean((0, 2)), "auc": _auc(held)}

    def quality(self, metrics: pd.Series) -> str:
        return f" Its accuracy is {metrics['accuracy']:.0%}, and its AUC {metrics['auc']:.2f}."

    def held_out_warnings(self, study: Study, held: HeldOut) -> list[str]:
        if not len(lone := self.labels(study.y)[~_is_predictable(held)]):
            return []
        unit = "sample" if study.related.groups is None else "group"
        return [
            f"Class {examples(lone)} has a single {unit}, so it can never be predicted from the "
            "others, and is left out of the AUC. Merge it with another class, or leave its "
            "samples out."
        ]

    def held_out_tables(
        self, observed: np.ndarray, predicted: np.ndarray, responses: pd.Index, labels: Any
    ) -> list[pd.DataFrame]:
        table = {
            "response": responses[0],
            "observed": labels[observed.argmax(1)],
            "predicted": labels[predicted.argmax(1)],
        }
        return [pd.DataFrame(table).join(_chances(predicted, labels))]


def called_classes(chances: np.ndarray, threshold: float) -> np.ndarray:
    """The predicted class: of two, the second from a threshold on, and of more, the likeliest."""
    return (chances[:, 1] >= threshold).astype(int) if chances.shape[1] == 2 else chances.argmax(1)


def in_classes(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Map labels to `classes`. If those are some against the rest, any other label is the rest."""
    for positive in classes:
        if (rest := rest_of(positive)) in classes:
            return np.where(np.isin(labels, [positive, *positive.split(",")]), positive, rest)
    return labels


def with_last(fitted: Any, positive: object) -> Any:
    """Restate a model of two classes in the log odds of the `positive` one."""
    classes = fitted.classes_ if isinstance(fitted, Linear) else None
    if classes is None or len(classes) != 2 or classes[0] != positive:
        return fitted
    return Linear(-fitted.coef_, -fitted.intercept_, classes[::-1])


def _spelled(label: object) -> str:
    """Spell a label so that a file's 1 matches an array's 1.0 or True."""
    text = {"True": "1", "False": "0", "TRUE": "1", "FALSE": "0"}.get(str(label), str(label))
    return text.removesuffix(".0") if text.removesuffix(".0").lstrip("-").isdigit() else text


def _only_labels(y: Traits) -> np.ndarray:
    if y.width > 1:
        raise InputError(
            "A model predicts numbers, or one column of class labels. Pick the response with "
            "response (--response)."
        )
    return y.labels[0]


def _chances(values: np.ndarray, labels: Iterable[object]) -> pd.DataFrame:
    return pd.DataFrame(values, columns=[f"P({label})" for label in labels])


def _logistic_path(
    x: np.ndarray, covariates: np.ndarray, y: np.ndarray, sizes: Iterable[int]
) -> Iterator[Linear]:
    """Fit a logistic regression for each of the sorted `sizes`, starting from the previous fit."""
    classes, codes = np.unique(y, return_inverse=True)
    indicators, free = np.eye(len(classes))[codes], 1 + covariates.shape[1]
    z, mean, scale = Scaled.of(np.hstack([covariates, x]))
    columns = np.column_stack([np.ones(len(y)), z])
    penalties = np.where(np.arange(columns.shape[1]) < free, UNPENALISED, 1)
    coef = None
    for k in sizes:
        coef = fit_logistic(columns[:, : free + k], indicators, penalties[: free + k], coef)
        panel_first = np.roll(np.arange(free - 1 + k), k)
        scaled = Scaled(z, mean[panel_first], scale[panel_first])
        yield scaled.linear(coef[1:][panel_first].T, coef[0], classes)


def _is_predictable(held: HeldOut) -> np.ndarray:
    """For each class, whether it is in the training samples when it is held out."""
    return np.array([len(np.unique(held.units[members > 0])) > 1 for members in held.observed.T])


def _auc(held: HeldOut) -> np.ndarray:
    """The AUC of each class against the rest, for each panel size k."""
    everyone, observed = np.ones((1, len(held.observed))), held.observed > 0
    areas = [
        [auc(observed[:, j], chances[:, j]).of(everyone) for chances in each_k]
        for each_k in held.predicted
        for j in np.flatnonzero(_is_predictable(held))
    ]
    return np.mean(areas, axis=(0, 2))


def are_class_numbers(y: object) -> bool:
    """Whether y is one column of a few different integers, each of which recurs on average."""
    if not isinstance(y, np.ndarray | pd.Series | list) or np.ndim(y) != 1:
        return False
    values = np.asarray(y)
    if values.dtype.kind not in "biu":
        return False
    return len(np.unique(values)) <= min(_MOST_INTEGER_CLASSES, len(values) / 2)


def zero_one_note(y: Traits, remedy: str) -> list[str]:
    """Note that a response of two whole numbers was taken for numbers, though it may be classes."""
    if y.labels or y.width != 1:
        return []
    values = np.unique(y.values[~np.isnan(y.values)])
    if len(values) != 2 or (values % 1).any():
        return []
    return [
        f"Took {str(y.names[0])!r}, which is only {values[0]:g} or {values[1]:g}, for an amount. "
        f"If those are classes, give {remedy}."
    ]


def as_classes(study: Study) -> Study:
    """Take the numbers of a study's response for class labels."""
    if study.events:
        raise InputError("A survival outcome is not classes. Leave target out.")
    if (y := study.y).labels:
        return study
    numbers, codes = np.unique(y.values[:, 0], return_inverse=True)
    values = np.column_stack([codes, y.values[:, 1:]]).astype(float)
    labels = numbers.astype(int) if (numbers % 1 == 0).all() else numbers
    return replace(study, y=replace(y, values=values, labels={0: labels}))
