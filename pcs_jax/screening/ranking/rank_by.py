"""The order that `rank_by` asks for."""

from dataclasses import dataclass

import numpy as np

from pcs_jax.screening.first_pass import FirstPass


@dataclass(frozen=True, eq=False)
class Ranking:
    rank_by: str
    lead: np.ndarray | None = None  # a key that comes before the scores
    used_scales: bool = False

    @classmethod
    def find(cls, first: FirstPass, usable: np.ndarray, k: int) -> "Ranking":
        """It is reliable for the first `k`."""
        options = first.options
        if options.rank_by == "refined":
            from pcs_jax.screening.ranking.refined import refined_weights

            return cls(options.rank_by, refined_weights(first, usable, k))
        if options.rank_by != "predictive":
            return cls(options.rank_by)
        from pcs_jax.screening.ranking.predictive.greedy import predictive_picks

        picks = predictive_picks(first, usable, k, options.use_scales)
        lead = np.zeros(len(usable), np.float32)
        lead[picks.columns] = 2 * np.arange(len(picks.columns), 0, -1)  # further apart than any rho
        return cls(options.rank_by, lead, picks.used_scales)

    @property
    def remarks(self) -> list[str]:
        if not self.used_scales:
            return []
        return [
            "The predictive ranking favoured variables that vary more. If their scales are "
            "arbitrary, give use_scales=False (--no-use-scales)."
        ]

    def keys(self, rho: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
        if self.rank_by == "weighted":
            return [rho * weight]
        if self.rank_by == "predictive":
            return [self.lead + rho]  # as one key, since a million ties are slow to break
        return [rho] if self.lead is None else [self.lead, rho]
