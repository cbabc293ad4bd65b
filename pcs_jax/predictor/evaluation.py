"""What cross-validation found: the held-out error for every size of panel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError, check_integer
from pcs_jax.notes import count, examples, printable
from pcs_jax.stats.cox import discordance

_SPACED_ROWS = 10  # of the curve, in the summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation:
    """The outcome of `evaluate`. `print` gives a summary, and `to_frame` the error for each k."""

    variables: pd.Index
    responses: pd.Index
    classes: pd.Index | None  # if the response is class labels
    samples: pd.Index
    options: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _preface: tuple[str, ...]  # those of the notes that every summary gives
    _held_out: HeldOut
    _order: np.ndarray  # the columns that all the samples choose
    _covariates: tuple[str, ...]  # their names
    _call: str  # that fits the model, with {k} for its size

    @property
    def k(self) -> int:
        """The suggested size: the smallest whose error is within 0.4 `se` of the least."""
        errors, best = self._curve["error"], self._best
        return int(self._curve["k"][errors <= best["error"] + best["se"] / DEPENDENCE].iloc[0])

    @property
    def baseline(self) -> float:
        """The held-out error of the covariates alone; or 1, that of guessing, if there are none."""
        return float(self._held_out.error.value[0]) if self._covariates else 1.0

    @property
    def has_skill(self) -> bool:
        """Whether the best panel improves on the `baseline` by more than a standard error."""
        gain, k = self._held_out.gain, int(self._best["k"])
        return bool(gain.value[k] + DEPENDENCE * gain.se[k] < 1)

    def to_frame(self) -> pd.DataFrame:
        """For each k, the held-out squared error over the training mean's, and its `se`.

        For classes that is the Brier score, and there are `accuracy` and `auc` too. For a survival
        outcome it is 2 (1 - `concordance`).
        """
        return self._curve.copy()

    def panel(self, k: int | None = None) -> pd.DataFrame:
        """The variables that all the samples choose, and the fraction of folds that chose each."""
        columns = self._order[: self._size(k)]
        chosen = [(self._held_out.panels[:, : len(columns)] == j).any(1).mean() for j in columns]
        return pd.DataFrame({"variable": self.variables.take(columns), "chosen": chosen})

    def stability(self, k: int | None = None) -> pd.DataFrame:
        """Every variable that was in some fold's panel, and the fraction of folds that chose it."""
        panels = self._held_out.panels[:, : self._size(k)]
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
            if self._is_survival:
                event, time = held.observed.T
                tables.append(rows.assign(time=time, event=event > 0, risk=predicted[:, 0]))
                continue
            if self.classes is None:
                tables += [
                    rows.assign(
                        response=name, observed=held.observed[:, j], predicted=predicted[:, j]
                    )
                    for j, name in enumerate(self.responses)
                ]
                continue
            rows = rows.assign(
                response=self.responses[0],
                observed=self.classes[held.observed.argmax(1)],
                predicted=self.classes[predicted.argmax(1)],
            )
            names = [f"P({label})" for label in self.classes]
            tables.append(rows.join(pd.DataFrame(predicted, columns=names)))
        return pd.concat(tables, ignore_index=True)

    def _size(self, k: int | None) -> int:
        if k is None:
            return self.k
        check_integer("k", k, 1)
        if k > len(self._curve):
            raise InputError(f"Panels were evaluated up to k = {len(self._curve)}. Raise max_k.")
        return k

    @property
    def _is_survival(self) -> bool:
        return isinstance(self._held_out, HeldOutRisks)

    @property
    def _best(self) -> pd.Series:
        return self._curve.loc[self._curve["error"].idxmin()]

    @cached_property
    def _curve(self) -> pd.DataFrame:
        return self._held_out.curve()[1:].reset_index(drop=True)

    def _other_notes(self) -> list[str]:
        """Those that the summary does not give."""
        return [note for note in self.notes if note not in self._preface]

    def _conclusion(self) -> list[str]:
        held, at = self._held_out, self._curve.loc[self.k - 1]
        units = held.units.max() + 1
        split = f", by {count(int(units), 'group')}" if units < len(held.units) else ""
        scope = (
            f"Cross-validated {count(len(self.samples), 'sample')} in {held.folds.max() + 1} folds"
            f"{split}, {count(len(held.folds), 'time')}, choosing each fold's panel from "
            f"{count(len(self.variables), 'variable')}."
        )
        rival, scale = "guessing", "where guessing is 1"
        if self._covariates:
            rival = "the covariates alone"
            scale += (
                f" and the covariates alone ({examples(self._covariates)}) give {self.baseline:.3g}"
            )
        if self._is_survival:
            scale += (
                f". The concordance is {(at if self.has_skill else self._best)['concordance']:.3f}"
            )
        if not self.has_skill:
            return [
                scope,
                f"No skill: no panel predicts clearly better than {rival}.",
                f"The least error is {self._best['error']:.2f} ± {self._best['se']:.2f}, at "
                f"k = {self._best['k']:.0f}, {scale}.",
                "Do not rely on a panel from these data.",
                f"The model that was evaluated: {self._call.format(k=self.k)}",
            ]
        quality = f"Its held-out error is {at['error']:.3g} ± {at['se']:.2g}, {scale}"
        if self.classes is not None:
            quality += f". Its accuracy is {at['accuracy']:.0%}, and its AUC {at['auc']:.2f}"
        return [
            scope,
            f"Suggested: a panel of {self.k}.",
            f"{quality}.",
            f"The panel: {examples(self.panel()['variable'].to_numpy(), 10)}.",
            f"To fit this model: {self._call.format(k=self.k)}",
        ]

    def _preview(self) -> pd.DataFrame:
        """Some rows of the curve as text, with the suggested and the best among them."""
        last = len(self._curve)
        sizes = {*np.geomspace(1, last, _SPACED_ROWS).round(), self.k, self._best["k"]}
        rows = self._curve[self._curve["k"].isin(sizes)]
        return rows.set_index("k").map("{:.3f}".format).reset_index()

    def __repr__(self) -> str:
        lines = map(printable, [*self._preface, *self._conclusion()])
        return "\n".join([*lines, "", self._preview().to_string(index=False)])


# Every held-out loss shares its training samples with the others, and the model that is fitted in
# the end is none of the folds'. So the error in new samples is about this many times as uncertain
# as independent losses would make it. With 2, the intervals of 40 samples are too short.
DEPENDENCE = 2.5


class Ratio(NamedTuple):
    """Of two sums of losses, with the standard error that independent units would give it."""

    value: np.ndarray
    se: np.ndarray

    @classmethod
    def of(cls, loss: np.ndarray, base: np.ndarray) -> "Ratio":
        """From (k, units) and (units,)."""
        value = loss.sum(1) / base.sum()
        deviations = loss - np.outer(value, base)
        return cls(
            value, np.sqrt((deviations**2).sum(1) * len(base) / (len(base) - 1)) / base.sum()
        )


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Classes are indicators here, and their predictions are probabilities."""

    observed: np.ndarray  # (n, q)
    predicted: np.ndarray  # (repeats, 1 + max_k, n, q): from k = 0, the covariates alone
    guessed: np.ndarray  # (repeats, n, q): the training mean
    folds: np.ndarray  # (repeats, n)
    panels: np.ndarray  # (fits, max_k): columns, in the order chosen
    units: np.ndarray  # (n,): the independent unit of each sample, its group or itself
    classes: bool

    _samples_in_a_loss: ClassVar[int] = 1

    @cached_property
    def error(self) -> Ratio:
        """Over that of guessing, for each k from 0."""
        return self._over(self._losses[0])

    @cached_property
    def gain(self) -> Ratio:
        """The error over that of the covariates alone."""
        return self._over(self._losses[1].clip(np.finfo(float).tiny))

    def _over(self, base: np.ndarray) -> Ratio:
        value, se = Ratio.of(self._losses[1:], base)
        return Ratio(value, self._samples_in_a_loss * se)

    @cached_property
    def is_predictable(self) -> np.ndarray:
        """For each class, whether it is in the training samples when it is held out."""
        return np.array([len(np.unique(self.units[own > 0])) > 1 for own in self.observed.T])

    def curve(self) -> pd.DataFrame:
        error, se = self.error
        curve = pd.DataFrame({"k": np.arange(len(error)), "error": error, "se": DEPENDENCE * se})
        return curve.assign(accuracy=self._accuracy(), auc=self._auc()) if self.classes else curve

    @cached_property
    def _losses(self) -> np.ndarray:
        """(2 + max_k, units): of guessing, and then for each k."""
        every = np.concatenate([self.guessed[:, None], self.predicted], axis=1)
        losses = ((every - self.observed) ** 2).mean(0)
        # Numeric responses count alike, whatever their units.
        weights = np.ones(self.observed.shape[1]) if self.classes else 1 / losses[0].sum(0)
        return np.array([np.bincount(self.units, own) for own in losses @ weights])

    def _accuracy(self) -> np.ndarray:
        right = self.predicted.argmax(-1) == self.observed.argmax(-1)
        return right.mean((0, 2))

    def _auc(self) -> np.ndarray:
        """Each class against the rest, by the ranks of its samples (Mann and Whitney)."""
        inside = self.observed.sum(0)
        outside = len(self.observed) - inside
        by_sample = np.moveaxis(self.predicted, 2, 0)
        ranks = pd.DataFrame(by_sample.reshape(len(by_sample), -1)).rank().to_numpy()
        sums = np.einsum("nrkq,nq->rkq", ranks.reshape(by_sample.shape), self.observed)
        areas = (sums - inside * (inside + 1) / 2) / (inside * outside)
        return areas[:, :, self.is_predictable].mean((0, 2))


class HeldOutRisks(HeldOut):
    """Events and times are observed, and one risk is predicted.

    A loss is a pair of one fold in the wrong order, so the error is 2 (1 - concordance).
    """

    _samples_in_a_loss = 2

    def curve(self) -> pd.DataFrame:
        return super().curve().assign(concordance=1 - self.error.value / 2)

    @cached_property
    def _losses(self) -> np.ndarray:
        losses = np.zeros((1 + self.predicted.shape[1], len(self.observed)))
        for folds, each_k in zip(self.folds, self.predicted, strict=True):
            for test in (folds == fold for fold in np.unique(folds)):
                found = [discordance(self.observed[test], risk[test, 0]) for risk in each_k]
                losses[:, test] += [found[0][0] / 2, *(wrong for _, wrong in found)]
        if not losses[0].any():
            raise InputError(
                "No fold has an event before another time to rank it by. Use fewer folds."
            )
        return losses
