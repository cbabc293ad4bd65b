"""Held-out predictions for every size of panel, and how good they are."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.stats.survival import discordance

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
