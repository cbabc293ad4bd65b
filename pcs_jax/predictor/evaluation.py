"""What cross-validation found: the held-out error for every size of panel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError, check_integer
from pcs_jax.notes import Summarised
from pcs_jax.phrases import count, examples
from pcs_jax.predictor.calibration import FACTORS, held_out_losses
from pcs_jax.predictor.folds import SecondStages
from pcs_jax.predictor.outcomes.base import HeldOut, Outcome
from pcs_jax.settings import RIDGE

_SPACED_ROWS = 10  # the rows of the curve that the summary shows
# Every held-out loss shares its training samples with the others, and the model that is fitted in
# the end is none of the folds'. So the error in new samples is about this many times as uncertain
# as independent losses would make it. With 2, the intervals of 40 samples are too short.
DEPENDENCE = 2.5
_RIDGE_SIZES = 4  # at which it is tried, besides the suggested one
_CLEARLY = 0.95  # the fraction of another error that is clearly better
_USEFUL = 0.8  # the fraction of the baseline's error that a panel worth having would reach
_CHANCE_GAIN = 1  # the deviance that fitting one needless number saves, on average


class Ratio(NamedTuple):
    """A ratio of two sums of losses, for each panel size k from 0."""

    value: np.ndarray
    se: np.ndarray


class Ridge(NamedTuple):
    """How a ridge does with a panel of the suggested size."""

    error: float
    is_best_elsewhere: bool  # at another size
    predicted: np.ndarray  # (repeats, n, outputs)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation(Summarised):
    """The outcome of `evaluate`. `print` gives a summary, and `to_frame` the error for each k."""

    variables: pd.Index
    responses: pd.Index
    classes: pd.Index | None  # if the response is class labels
    samples: pd.Index
    options: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _preface: tuple[str, ...]  # the notes that every summary gives
    _outcome: Outcome
    _held_out: HeldOut
    _panels: np.ndarray  # (fits, max_k): each fold's columns, in the order chosen
    _order: np.ndarray  # the columns that all the samples choose
    _values: pd.DataFrame  # of those columns, in that order
    _covariates: tuple[str, ...]  # their names
    _call: str  # that fits the model, with {k} for its size and {remedies} for more options
    _second_stages: SecondStages | None  # if they were the plain ones

    @property
    def k(self) -> int:
        """The suggested size: the smallest whose error is within 0.4 `se` of the least.

        The plain second stage needs three samples, or events, for each variable.
        """
        errors, best = self._curve["error"], self._best
        return int(self._curve["k"][errors <= best["error"] + best["se"] / DEPENDENCE].iloc[0])

    @property
    def baseline(self) -> float:
        """The held-out error of the covariates alone; or 1, that of guessing, if there are none."""
        return float(self._error.value[0]) if self._covariates else 1.0

    @property
    def has_skill(self) -> bool:
        """Whether the best panel improves on the `baseline` by more than a standard error."""
        gain, k = self._gain, int(self._best["k"])
        return bool(gain.value[k] + gain.se[k] < 1)

    def to_frame(self) -> pd.DataFrame:
        """For each k, the held-out squared error over the training mean's, and its `se`.

        For classes that is the Brier score, and there are `accuracy` and `auc` too. For a survival
        outcome it is 2 (1 - `concordance`).
        """
        return self._curve.copy()

    def panel(self, k: int | None = None) -> pd.DataFrame:
        """The variables that all the samples choose, and the fraction of folds that chose each."""
        columns = self._order[: self._size(k)]
        chosen = [(self._panels[:, : len(columns)] == j).any(1).mean() for j in columns]
        return pd.DataFrame({"variable": self.variables.take(columns), "chosen": chosen})

    def stability(self, k: int | None = None) -> pd.DataFrame:
        """Every variable that was in some fold's panel, and the fraction of folds that chose it."""
        panels = self._panels[:, : self._size(k)]
        columns, counts = np.unique(panels, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        fractions = counts[order] / len(panels)
        return pd.DataFrame({"variable": self.variables.take(columns[order]), "chosen": fractions})

    def predictions(self, k: int | None = None) -> pd.DataFrame:
        """A row for each repeat, sample and response, predicted without the sample's fold."""
        held, tables = self._held_out, []
        for repeat, predicted in enumerate(held.predicted[:, self._size(k)]):
            rows = pd.DataFrame(
                {"sample": self.samples, "repeat": repeat, "fold": held.folds[repeat]}
            )
            parts = self._outcome.held_out_tables(
                held.observed, predicted, self.responses, self.classes
            )
            tables += [rows.join(part) for part in parts]
        return pd.concat(tables, ignore_index=True)

    def _size(self, k: int | None) -> int:
        if k is None:
            return self.k
        check_integer("k", k, 1)
        if k > len(self._curve):
            raise InputError(f"Panels were evaluated up to k = {len(self._curve)}. Raise max_k.")
        return k

    @property
    def _best(self) -> pd.Series:
        curve, outcome = self._curve, self._outcome
        if self._second_stages is not None:
            curve = curve[
                curve["k"] <= outcome.largest_panel(outcome.to_fit(self._held_out.observed))
            ]
        return curve.loc[curve["error"].idxmin()]

    @cached_property
    def _ridge(self) -> Ridge | None:
        """How a ridge does, if that is clearly better than the plain fit."""
        if self._second_stages is None or not self._outcome.takes_ridge:
            return None
        spaced = np.linspace(0, len(self._curve), _RIDGE_SIZES + 1)[1:].round().clip(1)
        sizes = sorted({self.k, *map(int, spaced)})
        held = self._held_out._replace(predicted=self._second_stages.predict(RIDGE, sizes))
        guessing, *losses = self._outcome.losses(held).sum(1)
        errors, plain = pd.Series(losses / guessing, sizes), self._curve["error"][self.k - 1]
        is_better = (
            errors[self.k] < _CLEARLY * plain or errors.min() < _CLEARLY * self._best["error"]
        )
        if not (is_better and errors.min() < _CLEARLY * self.baseline):
            return None
        is_best_elsewhere = errors.min() < _CLEARLY * errors[self.k]
        return Ridge(errors[self.k], is_best_elsewhere, held.predicted[:, sizes.index(self.k)])

    @cached_property
    def _calibration(self) -> float | None:
        """The suggested model's calibration factor, if applying it clearly helps."""
        if self.options["estimator"] not in (None, RIDGE):
            return None
        observed, each_k, *_ = self._held_out
        full = each_k[:, self.k] if self._ridge is None else self._ridge.predicted
        losses = held_out_losses(self._outcome, observed, np.stack([each_k[:, 0], full], 1))
        factor, gain = FACTORS[losses.argmin()], losses[-1] - losses.min()
        return float(factor) if factor <= _CLEARLY and gain > _CHANCE_GAIN else None

    def _remedies(self) -> list[str]:
        """Sentences on the options that would improve the suggested model."""
        lines = []
        if (ridge := self._ridge) is not None:
            line = f"A ridge (--ridge) does better: its error is {ridge.error:.3g} with this panel."
            other = " It may suit another size better still, so evaluate again with it."
            lines.append(line + other if ridge.is_best_elsewhere else line)
        if (factor := self._calibration) is not None:
            lines.append(
                "Its predictions are too extreme. Calibration (--calibrate) shrinks what the panel "
                f"adds, here to about {factor:.0%}."
            )
        return lines

    @cached_property
    def _curve(self) -> pd.DataFrame:
        error, se = self._error
        curve = {"k": np.arange(len(error)), "error": error, "se": se}
        curve |= self._outcome.metrics(self._held_out, error)
        return pd.DataFrame(curve)[1:].reset_index(drop=True)

    @cached_property
    def _losses(self) -> np.ndarray:
        return self._outcome.losses(self._held_out)

    @property
    def _error(self) -> Ratio:
        return self._over(self._losses[0])

    @property
    def _gain(self) -> Ratio:
        """The error as a fraction of that of the covariates alone."""
        return self._over(self._losses[1].clip(np.finfo(float).tiny))

    def _over(self, base: np.ndarray) -> Ratio:
        """Divide the losses by a `base`, which has a loss for each unit."""
        losses, units = self._losses[1:], len(base)
        value = losses.sum(1) / base.sum()
        squares = np.square(losses - np.outer(value, base)).sum(1)
        if_independent = np.sqrt(squares * units / (units - 1)) / base.sum()
        return Ratio(value, DEPENDENCE * self._outcome.samples_in_a_loss * if_independent)

    def _every_note(self) -> tuple[str, ...]:
        return self.notes

    def _account(self) -> list[str]:
        held = self._held_out
        units = held.units.max() + 1
        split = f", by {count(int(units), 'group')}" if units < len(held.units) else ""
        return [
            *self._preface,
            f"Cross-validated {count(len(self.samples), 'sample')} in {held.folds.max() + 1} folds"
            f"{split}, {count(len(held.folds), 'time')}, choosing each fold's panel from "
            f"{count(len(self.variables), 'variable')}.",
        ]

    def _answer(self) -> list[str]:
        at = self._curve.loc[self.k - 1]
        rival, scale = "guessing", "where guessing is 1"
        if self._covariates:
            rival = "the covariates alone"
            scale += (
                f" and the covariates alone ({examples(self._covariates)}) give {self.baseline:.3g}"
            )
        figures = f"{at['error']:.3g} ± {at['se']:.2g}, {scale}.{self._outcome.quality(at)}"
        if not self.has_skill:
            gain, best = self._gain, int(self._best["k"])
            verdict = f"No skill: no panel predicts clearly better than {rival}."
            remedy = "Do not rely on a panel from these data."
            if gain.value[best] - gain.se[best] < _USEFUL:
                verdict = f"There are too few samples to tell whether a panel improves on {rival}."
                remedy = "Add samples, or validate the panel on others before you rely on it."
            return [
                verdict,
                f"With a panel of {self.k}, the held-out error is {figures}",
                remedy,
                f"The model that was evaluated: {self._call.format(k=self.k, remedies='')}",
            ]
        remedies = "" if self._ridge is None else f", estimator={RIDGE!r}"
        remedies += "" if self._calibration is None else ", calibrate=True"
        return [
            f"Suggested: a panel of {self.k}.",
            f"Its held-out error is {figures}",
            f"The panel: {examples(self.panel()['variable'].to_numpy(), 10)}.",
            *self._remedies(),
            f"To fit this model: {self._call.format(k=self.k, remedies=remedies)}",
        ]

    def _preview(self) -> pd.DataFrame:
        """Some rows of the curve as text, with the suggested and the best among them."""
        last = len(self._curve)
        sizes = {*np.geomspace(1, last, _SPACED_ROWS).round(), self.k, self._best["k"]}
        rows = self._curve[self._curve["k"].isin(sizes)]
        return rows.set_index("k").map("{:.3f}".format).reset_index()

    def _body(self) -> list[str]:
        return self._preview().to_string(index=False).splitlines()
