"""The order that `rank_by` asks for, the same on every run."""

from dataclasses import dataclass

import numpy as np

from pcs_jax.core.fitted import Fitted


@dataclass(frozen=True, eq=False)
class Ranking:
    rank_by: str
    first_key: np.ndarray | None = None  # a key that comes before the scores
    used_scales: bool = False

    @classmethod
    def find(cls, fit: Fitted, usable: np.ndarray, k: int) -> "Ranking":
        """Rank the variables as `rank_by` asks. The order is reliable for the first `k`."""
        options = fit.options
        if options.rank_by == "refined":
            from pcs_jax.core.ranking.refined import refined_weights

            return cls(options.rank_by, refined_weights(fit, usable, k))
        if options.rank_by != "predictive":
            return cls(options.rank_by)
        from pcs_jax.core.ranking.predictive import predictive_picks

        picks = predictive_picks(fit, usable, k, options.use_scales)
        first_key = np.zeros(len(usable), np.float32)
        # Steps of 2 are wider than any rho, so adding rho keeps the picks in order.
        first_key[picks.columns] = 2 * np.arange(len(picks.columns), 0, -1)
        return cls(options.rank_by, first_key, picks.used_scales)

    def keys(self, rho: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
        if self.rank_by == "weighted":
            return [rho * weight]
        if self.rank_by == "predictive":
            return [self.first_key + rho]  # one key, since a million ties are slow to break
        return [rho] if self.first_key is None else [self.first_key, rho]
