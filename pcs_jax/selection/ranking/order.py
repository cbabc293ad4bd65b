"""The order that `rank_by` asks for, the same on every run."""

from dataclasses import dataclass

import numpy as np

from pcs_jax.inference.first_pass import Fitted
from pcs_jax.settings import Settings


@dataclass(frozen=True, eq=False)
class Ranking:
    rank_by: str
    lead: np.ndarray | None = None  # a key that comes before the scores
    used_scales: bool = False

    @classmethod
    def find(cls, fit: Fitted, usable: np.ndarray, k: int) -> "Ranking":
        """It is reliable for the first `k`."""
        settings = fit.settings
        if settings.rank_by == "refined":
            from pcs_jax.selection.ranking.refined import refined_weights

            return cls(settings.rank_by, refined_weights(fit, usable, k))
        if settings.rank_by != "predictive":
            return cls(settings.rank_by)
        from pcs_jax.selection.ranking.predictive import predictive_picks

        picks = predictive_picks(fit, usable, k, settings.use_scales)
        lead = np.zeros(len(usable), np.float32)
        lead[picks.columns] = 2 * np.arange(len(picks.columns), 0, -1)  # further apart than any rho
        return cls(settings.rank_by, lead, picks.used_scales)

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


_SAMPLED_FOR_A_PICK = 1000


def best_first(columns: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """`columns` by falling keys, the first key first. What is still tied goes by position."""
    return columns[np.lexsort([columns, *(-key[columns] for key in reversed(keys))])]


def top(k: int, usable: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """The best `k` of the columns where `usable` is not 0, without sorting the rest."""
    key = keys[0]
    # The k-th largest of a thinned copy is a cheap floor for the k-th largest of all.
    thinned = key[:: max(1, len(key) // (_SAMPLED_FOR_A_PICK * k))]
    floor = np.partition(thinned, -k)[-k] if k < len(thinned) else -np.inf
    columns = np.flatnonzero(key >= floor)
    columns = columns[usable[columns] != 0]
    if len(columns) > k:
        columns = columns[key[columns] >= np.partition(key[columns], -k)[-k]]
    return best_first(columns, *keys)[:k]


def idle_options(settings: Settings) -> list[str]:
    """A warning about any that were set, and that a panel's choice does not use."""
    idle: tuple[str, ...] = () if settings.rank_by == "predictive" else ("use_scales",)
    if settings.rank_by in ("refined", "predictive"):
        idle += ("shrinkage", "delta", "statistic")
    if not (named := settings.changed(idle)):
        return []
    return [
        f"{' and '.join(named)} {'has' if len(named) == 1 else 'have'} no effect on the panel "
        f"that rank_by={settings.rank_by!r} chooses. Leave that out, or use another ranking."
    ]
