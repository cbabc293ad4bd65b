"""The last step, select: from the scores to the variables that are kept, with their figures."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pcs_jax.core.engine.scores import AllScores
from pcs_jax.core.fitted import Fitted
from pcs_jax.core.pairs import Pairs, strongest_pairs
from pcs_jax.core.ranking.order import Ranking
from pcs_jax.core.score import score
from pcs_jax.core.stats.rates import Significance

if TYPE_CHECKING:
    from pcs_jax.core.search.sweep import Search

BEST_RANKED_KEPT = 25  # variables that are described even if none is selected


@dataclass(frozen=True, eq=False)
class Selection:
    """What a screen found, as positions and numbers."""

    fit: Fitted
    scores: AllScores  # from the pass over all the variables
    test: Significance
    selected: np.ndarray  # columns, best first
    best_ranked: np.ndarray  # a few columns, best first, whether they are selected or not
    best_ranked_h: np.ndarray  # their rows of H
    pairs: Pairs  # the strongest pair of each column that is selected or best ranked
    ranking: Ranking
    search: "Search | None" = None  # if the scores came from an index


class _Choice(NamedTuple):
    test: Significance
    selected: np.ndarray
    best_ranked: np.ndarray

    @property
    def described(self) -> np.ndarray:
        return np.union1d(self.selected, self.best_ranked)


def select(fit: Fitted, scores: AllScores, search: "Search | None" = None) -> Selection:
    """Keep the significant variables, or the best `top_k`, in the order that `rank_by` asks for."""
    ranking = Ranking.find(fit, scores, fit.options.top_k or BEST_RANKED_KEPT)
    choice = _choose(fit, scores, ranking)

    # An index's score can only be too low. Correcting one may bring other variables in with it.
    exact = search.exact if search else choice.described
    while len(unsure := np.setdiff1d(choice.described, exact)):
        scores.rho[unsure] = score(fit, unsure).rho
        exact, choice = np.union1d(exact, unsure), _choose(fit, scores, ranking)

    pairs, h = strongest_pairs(fit, choice.described, choice.best_ranked)
    return Selection(fit, scores, *choice, h, pairs, ranking, search)


def select_by_index(fit: Fitted) -> Selection | None:
    """Score through a FAISS index, and select. It gives None if the exact search should run."""
    from pcs_jax.core.search.sweep import index_search

    search = index_search(fit)
    return None if search is None else select(fit, search.scores, search)


def _choose(fit: Fitted, scores: AllScores, ranking: Ranking) -> _Choice:
    options = fit.options
    test = Significance(scores, fit.law(scores.counts.usable), options.alpha, options.error_rate)
    best = ranking.top(scores, max(options.top_k or 0, BEST_RANKED_KEPT))
    if options.top_k is not None:
        return _Choice(test, best[: options.top_k], best[:BEST_RANKED_KEPT])
    selected = ranking.best_first(scores, test.significant)
    selected_first = list(dict.fromkeys([*selected[:BEST_RANKED_KEPT], *best]))
    return _Choice(test, selected, np.array(selected_first[:BEST_RANKED_KEPT]))
