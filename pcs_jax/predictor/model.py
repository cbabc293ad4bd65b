"""A fitted second stage with its panel and its training samples. It needs no scikit-learn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pcs_jax.errors import InputError
from pcs_jax.io.cells import parse_cells
from pcs_jax.io.study.values import Traits, spelled_alike
from pcs_jax.notes import Notes
from pcs_jax.phrases import examples
from pcs_jax.predictor.linear import Linear, Scaled, column_means, filled
from pcs_jax.predictor.outcomes.base import Outcome
from pcs_jax.predictor.outcomes.classes import with_last
from pcs_jax.predictor.panel import Panel


class Cohort(NamedTuple):
    """Some samples' values of the panel, with their covariates and outcomes."""

    x: np.ndarray  # with NaN where missing
    y: np.ndarray
    covariates: Traits

    def followed_by(
        self, later: "Cohort", samples: pd.Index, panel: Panel, responses: list[str] | None, of: str
    ) -> "Cohort":
        """Append a later cohort, whose rows `samples` names. A covariate may gain levels."""
        covariates = as_trained(later.covariates, self.covariates, samples, add_levels=True)
        later = later._replace(covariates=covariates)
        warnings = self.scale_warnings(later, panel.labels, of)
        if later.y.dtype.kind == self.y.dtype.kind == "f":
            trained, new = (cohort.y.reshape(len(cohort.y), -1) for cohort in (self, later))
            numbered = ["y"] if new.shape[1] == 1 else [f"y{j}" for j in range(new.shape[1])]
            warnings += scale_warnings(trained, new, responses or numbered, of)
        Notes(warnings=warnings).emit()
        x, y = np.vstack([self.x, later.x]), np.concatenate([self.y, later.y])
        return Cohort(x, y, appended(self.covariates, covariates))

    def scale_warnings(self, later: "Cohort", labels: list[str], of: str) -> list[str]:
        """Warn if the panel or a numeric covariate is on another scale in new samples."""
        numeric = [j for j in range(self.covariates.width) if j not in self.covariates.labels]
        names = [*labels, *map(str, self.covariates.names[numeric])]
        trained, new = (
            np.hstack([cohort.x, cohort.covariates.values[:, numeric]]) for cohort in (self, later)
        )
        return scale_warnings(trained, new, names, of)


@dataclass(frozen=True, eq=False)
class Model:
    outcome: Outcome
    panel: Panel
    responses: list[str] | None
    training: Cohort
    fill: np.ndarray  # the panel's means, which the model file keeps
    second_stage: Any  # on the panel's columns, and then the covariates'
    infinite: tuple[str, ...] = ()  # the terms that its fit found to have no finite estimate

    @classmethod
    def fit(
        cls,
        outcome: Outcome,
        estimator: object,
        panel: Panel,
        responses: list[str] | None,
        on: Cohort,
        positive: object = None,
    ) -> Self:
        """Fit the second stage. With two classes, the coefficients are for `positive`."""
        on = on._replace(covariates=with_seen_levels(on.covariates))
        covariates = indicator_columns(on.covariates)
        x = filled(on.x, covariates, on.x, covariates)
        fitted = with_last(outcome.fit(estimator, x, covariates, on.y), positive)
        model = cls(outcome, panel, responses, on, column_means(on.x), fitted)
        if not isinstance(fitted, Linear):
            return model
        is_penalised = outcome.is_penalised(has_ridge=estimator is not None)
        z = Scaled.of(covariates if is_penalised else np.hstack([x, covariates])).z
        if not z.size or not (is_infinite := outcome.refit(z, on.y).is_infinite(z).any(1)).any():
            return model
        infinite = tuple(np.array(model.terms[-z.shape[1] :])[is_infinite])
        Notes(warnings=[infinite_estimates(outcome, infinite, on.y, on.covariates)]).emit()
        return replace(model, infinite=infinite)

    @property
    def terms(self) -> list[str]:
        """The names of the second stage's columns."""
        return [*self.panel.labels, *indicator_names(self.training.covariates)]

    def survival(self, risk: np.ndarray, times: ArrayLike | None) -> pd.DataFrame:
        """For each `risk`, the chance of no event up to `times` (default: the event times)."""
        x, y, covariates = self.training
        if not isinstance(self.second_stage, Linear):
            raise InputError("Only the built-in Cox models give survival curves.")
        trained = self.second_stage.predict(self._columns(x, covariates))
        return self.outcome.survival(y, trained, risk, times)

    def columns(
        self, x: np.ndarray, covariates: Traits, samples: pd.Index, notes: Notes
    ) -> np.ndarray:
        """The second stage's design matrix for new `samples`."""
        covariates = as_trained(covariates, self.training.covariates, samples, add_levels=False)
        new = Cohort(x, np.empty(0), covariates)
        notes.warnings += self.training.scale_warnings(new, self.panel.labels, "the new samples")
        return self._columns(x, covariates)

    def _columns(self, x: np.ndarray, covariates: Traits) -> np.ndarray:
        new, trained = map(indicator_columns, (covariates, self.training.covariates))
        return np.hstack([filled(x, new, self.training.x, trained), new])


def infinite_estimates(
    outcome: Outcome, terms: Sequence[str], y: np.ndarray, covariates: Traits
) -> str:
    """Warn of infinite estimates, naming any level of a covariate that is to blame."""
    causes = [
        f"{str(covariates.names[j])!r} has {lack} at the level {str(level)!r}"
        for j, levels in covariates.labels.items()
        for code, level in enumerate(levels)
        if (among := covariates.values[:, j] == code).any() and (lack := outcome.lacks(y, among))
    ]
    named = f"estimates of {examples(terms)} are infinite"
    if causes:
        return (
            f"The covariate {', and '.join(causes)}, so the {named}. Merge that level with a "
            "neighbour, or leave its samples out."
        )
    return (
        f"The {named}, since these terms separate the outcomes of some samples perfectly. Use "
        "fewer terms, or more samples."
    )


_FEWEST = 10  # training values, for their range to say anything
_LEVEL = 1e-3  # for all the columns together
_APART = 0.7  # Kuiper's statistic: a shift of 2 standard deviations, or 6 times the spread
_FAR = 10  # times the training range, beyond it; or times nearer to zero than its least value
_FAR_FRACTION = 0.1


def scale_warnings(trained: np.ndarray, new: np.ndarray, names: list[str], of: str) -> list[str]:
    """Warn of columns whose `new` values are on another scale than in training.

    The values are (samples, columns), with NaN where missing. `of` says whose the new ones are.
    """
    pairs = {
        name: (np.sort(a[np.isfinite(a)]), np.sort(b[np.isfinite(b)]))
        for name, a, b in zip(names, trained.T, new.T, strict=True)
    }
    pairs = {name: (a, b) for name, (a, b) in pairs.items() if len(a) >= _FEWEST and len(b)}
    far = [name for name, pair in pairs.items() if _is_far(*pair)]
    if len(new) < _FEWEST and len(far) < len(pairs) / 2:  # one variable may just have a long tail
        far = []
    odd = [name for name, pair in pairs.items() if name in far or _is_apart(*pair, len(pairs))]
    if not odd:
        return []
    a, b = pairs[odd[0]]
    return [
        f"The values of {examples(odd)} in {of} seem to be on another scale than in training: "
        f"{odd[0]!r} runs from {b[0]:.3g} to {b[-1]:.3g}, where its training range is "
        f"{a[0]:.3g} to {a[-1]:.3g}. Bring the cohorts to the same units and normalisation, or the "
        "model will be wrong."
    ]


def _is_far(trained: np.ndarray, new: np.ndarray) -> bool:
    low, high = trained[[0, -1]]
    reach = _FAR * (high - low or np.inf)
    is_far = (new < low - reach) | (new > high + reach)
    if low > high / _FAR:
        is_far |= (new > 0) & (new < low / _FAR)
    return bool(is_far.sum() >= max(min(len(new), 2), _FAR_FRACTION * len(new)))


def _is_apart(trained: np.ndarray, new: np.ndarray, columns: int) -> bool:
    """Whether two samples differ by Kuiper's test, which sees a change of spread or of level."""
    n, m = len(trained), len(new)
    if new[0] > trained[-1] or new[-1] < trained[0]:  # where its exact law is known
        return math.comb(n + m, m) > 2 * columns / _LEVEL
    both = np.r_[trained, new]
    statistic = np.ptp(
        trained.searchsorted(both, "right") / n - new.searchsorted(both, "right") / m
    )
    square = statistic**2 * n * m / (n + m)
    pvalue = 2 * max(4 * square - 1, 1) * np.exp(-2 * square)
    return bool(statistic >= _APART and pvalue < _LEVEL / columns)


def no_covariates(n: int) -> Traits:
    return Traits.join([], n)


def indicator_columns(covariates: Traits) -> np.ndarray:
    """Encode covariates: numbers as they are, and an indicator for each level but the first."""
    columns = [
        values[:, None] == np.arange(1, len(covariates.labels[j]))
        if j in covariates.labels
        else values[:, None]
        for j, values in enumerate(covariates.values.T)
    ]
    return np.hstack([np.empty((len(covariates.values), 0)), *columns])


def indicator_names(covariates: Traits) -> list[str]:
    names = []
    for j, name in enumerate(map(str, covariates.names)):
        levels = covariates.labels.get(j)
        names += [name] if levels is None else [f"{name}={level}" for level in levels[1:]]
    return names


def categorical_names(covariates: Traits) -> list[str]:
    return [str(covariates.names[j]) for j in covariates.labels]


def with_seen_levels(covariates: Traits) -> Traits:
    """Drop the levels of categorical covariates that none of these samples has."""
    values, labels = covariates.values.copy(), {}
    for j, levels in covariates.labels.items():
        seen, values[:, j] = np.unique(values[:, j], return_inverse=True)
        labels[j] = levels[seen.astype(int)]
    return replace(covariates, values=values, labels=labels)


def as_trained(new: Traits, trained: Traits, samples: pd.Index, *, add_levels: bool) -> Traits:
    """The covariates of new `samples`, in the order and with the levels of those in training."""
    new = new.select(_positions(new, trained))
    if len(bad := np.argwhere(~np.isfinite(new.values))):
        row, j = bad[0]
        raise InputError(
            f"The covariate {str(trained.names[j])!r} is missing or infinite in sample "
            f"{str(samples[row])!r}, and the model needs it. Fill it in, or leave the sample out."
        )
    values, labels = new.values.copy(), {}
    for j, name in enumerate(map(str, trained.names)):
        if j in trained.labels:
            values[:, j], labels[j] = _coded(new, j, trained.labels[j])
            if len(unseen := labels[j][len(trained.labels[j]) :]) and not add_levels:
                raise InputError(
                    f"The covariate {name!r} has the level {examples(unseen)}, which the model has "
                    f"not seen. Use one of {examples(trained.labels[j], 10)}, or fit with it."
                )
        elif j in new.labels:
            numbers, _, words = parse_cells(list(new.labels[j]))
            if len(words):
                raise InputError(
                    f"The covariate {name!r} was a number in training, and is {words[0]!r} here. "
                    "Code it the same way."
                )
            values[:, j] = numbers[values[:, j].astype(int)]
    return Traits(values, trained.names, labels)


def appended(trained: Traits, new: Traits) -> Traits:
    """Append `new` covariates, which have been through `as_trained`."""
    return replace(new, values=np.vstack([trained.values, new.values]))


def _positions(new: Traits, trained: Traits) -> np.ndarray:
    """Match new covariates to the trained ones by name, or in order if either has no names."""
    wanted, given = trained.names.astype(str), new.names.astype(str)
    if not len(wanted) and len(given):
        raise InputError("The model was fitted without covariates. Leave them out, or fit again.")
    at = given.get_indexer(wanted)
    if (at >= 0).all():
        return at
    is_unnamed = wanted.str.isdigit().all() or given.str.isdigit().all()
    if is_unnamed and len(given) == len(wanted):
        return np.arange(len(wanted))
    raise InputError(
        f"The model needs the covariate {examples(wanted[at < 0], 10)}. Give every one that it was "
        "fitted with in covariates (--covariates)."
    )


def _coded(new: Traits, j: int, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's index in `levels`, and the levels with any new ones appended."""
    column = new.values[:, j]
    if j in new.labels:
        text = spelled_alike(new.labels[j][column.astype(int)].astype(object), levels)
    else:
        text = np.array([f"{value:.15g}" for value in column], object)
    # A level that is a number may be written as 2 or as 2.0.
    numbers = zip(parse_cells(list(levels)).values, levels, strict=True)
    by_number = {number: level for number, level in numbers if not np.isnan(number)}
    spelled = [
        word if word in levels else by_number.get(number, word)
        for word, number in zip(text, parse_cells(list(text)).values, strict=True)
    ]
    codes, every = pd.factorize(np.array([*levels, *spelled], object))
    return codes[len(levels) :], every
