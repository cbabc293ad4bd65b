"""From scores and a ranking to the variables that are selected."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pcs_jax.algebra.records import RowScores
from pcs_jax.screening.first_pass import FirstPass
from pcs_jax.screening.ranking.rank_by import Ranking
from pcs_jax.screening.ranking.sorting import best_first, top
from pcs_jax.screening.second_pass import exact_scores
from pcs_jax.screening.significance import Significance

if TYPE_CHECKING:
    from pcs_jax.screening.search.sweep import Search

LEADERS = 25  # variables that a result can show even when none is selected


class Selection(NamedTuple):
    test: Significance
    selected: np.ndarray  # best first
    leaders: np.ndarray  # likewise, whether selected or not

    @property
    def shown(self) -> np.ndarray:
        return np.union1d(self.selected, self.leaders)

    @property
    def weakest_score(self) -> float:
        """That could have been selected."""
        if self.test.options.top_k is None:
            return self.test.threshold
        return float(self.test.rho[self.selected].min())


def select(
    first: FirstPass, scores: RowScores, ranking: Ranking, search: "Search | None"
) -> Selection:
    """After a search, this mends `scores` until every variable that is shown has an exact one.
    That can only be higher, and may bring others in with it."""
    law = first.law(scores.counts.usable)

    def as_scored() -> Selection:
        test = Significance(scores.rho, scores.norm, law, scores.peaks, first.options)
        return _select(test, ranking)

    selection = as_scored()
    if search is None:
        return selection
    exact = search.exact
    while len(unsure := np.setdiff1d(selection.shown, exact)):
        scores.rho[unsure] = exact_scores(first.subset(unsure)).rho
        exact, selection = np.union1d(exact, unsure), as_scored()
    return selection


def _select(test: Significance, ranking: Ranking) -> Selection:
    top_k, keys = test.options.top_k, ranking.keys(test.rho, test.weight)
    best = top(max(top_k or 0, LEADERS), test.weight, *keys)
    if top_k is not None:
        return Selection(test, best[:top_k], best[:LEADERS])
    selected = best_first(test.significant, *keys)
    leaders = list(dict.fromkeys([*selected[:LEADERS], *best]))
    return Selection(test, selected, np.array(leaders[:LEADERS]))
