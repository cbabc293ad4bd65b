"""Held-out predictions for every size of panel, and how good they are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import rankdata


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Classes are indicators here, and their predictions are probabilities."""

    observed: np.ndarray  # (n, q)
    predicted: np.ndarray  # (repeats, max_k, n, q)
    baseline: np.ndarray  # (repeats, n, q): the training mean
    folds: np.ndarray  # (repeats, n)
    panels: np.ndarray  # (fits, max_k): columns, in the order chosen
    units: np.ndarray  # (n,): the independent unit of each sample, its group or itself

    def curve(self, *, classes: bool) -> pd.DataFrame:
        losses = ((self.predicted - self.observed) ** 2).mean(0)  # (max_k, n, q)
        guessing = ((self.baseline - self.observed) ** 2).mean(0)  # (n, q)
        # Numeric responses count alike, whatever their units.
        weights = np.ones(guessing.shape[1]) if classes else 1 / guessing.sum(0)
        loss = np.array([np.bincount(self.units, own) for own in losses @ weights])
        base = np.bincount(self.units, guessing @ weights)
        error = loss.sum(1) / base.sum()
        # The standard error of a ratio of two sums over independent units.
        deviations = loss - np.outer(error, base)
        se = np.sqrt((deviations**2).sum(1) * len(base) / (len(base) - 1)) / base.sum()
        curve = pd.DataFrame({"k": np.arange(1, len(error) + 1), "error": error, "se": se})
        return curve.assign(accuracy=self._accuracy(), auc=self._auc()) if classes else curve

    def _accuracy(self) -> np.ndarray:
        right = self.predicted.argmax(-1) == self.observed.argmax(-1)
        return right.mean((0, 2))

    def _auc(self) -> np.ndarray:
        """Each class against the rest, by the ranks of its samples (Mann and Whitney)."""
        inside = self.observed.sum(0)
        outside = len(self.observed) - inside
        ranks = (rankdata(self.predicted, axis=2) * self.observed).sum(2)
        areas = (ranks - inside * (inside + 1) / 2) / (inside * outside)
        return areas.mean((0, 2))
