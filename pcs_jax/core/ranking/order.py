"""The order that `rank_by` asks for, the same on every run."""

from dataclasses import dataclass

import numpy as np

from pcs_jax.core.engine.scores import AllScores, Index
from pcs_jax.core.fitted import Fitted
from pcs_jax.core.top import best_first, top


@dataclass(frozen=True, eq=False)
class Ranking:
    rank_by: str
    first_key: np.ndarray | None = None  # a key that comes before the scores
    used_scales: bool = False

    @classmethod
    def find(cls, fit: Fitted, scores: AllScores, k: int) -> "Ranking":
        """Rank the variables as `rank_by` asks. The order is reliable for the first `k`."""
        options = fit.options
        if options.rank_by == "refined":
            from pcs_jax.core.ranking.refined import refined_weights

            return cls(options.rank_by, refined_weights(fit, scores.norm > 0, k))
        if options.rank_by != "predictive":
            return cls(options.rank_by)
        from pcs_jax.core.ranking.predictive import predictive_picks

        picks = predictive_picks(fit, scores.norm > 0, k, options.use_scales)
        first_key = np.zeros(scores.p, np.float32)
        # Steps of 2 are wider than any rho, so adding rho keeps the picks in order.
        first_key[picks.columns] = 2 * np.arange(len(picks.columns), 0, -1)
        return cls(options.rank_by, first_key, picks.used_scales)

    def top(self, scores: AllScores, k: int) -> np.ndarray:
        """The first `k` usable columns in this order."""
        if self.rank_by == "rho":
            return scores.best(k)
        return top(k, scores.norm, *self._keys(scores, slice(None)))

    def best_first(self, scores: AllScores, columns: np.ndarray) -> np.ndarray:
        """Put some sorted columns in this order."""
        return columns[best_first(np.arange(len(columns)), *self._keys(scores, columns))]

    def _keys(self, scores: AllScores, columns: Index) -> list[np.ndarray]:
        rho = scores.rho_at(columns)
        if self.rank_by == "weighted":
            return [rho * scores.norm_at(columns)]
        if self.first_key is None:
            return [rho]
        if self.rank_by == "predictive":
            return [
                self.first_key[columns] + rho
            ]  # one key, since a million ties are slow to break
        return [self.first_key[columns], rho]
