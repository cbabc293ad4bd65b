"""From a fitted state to the variables that are selected."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pcs_jax.engine.plan import spare_memory
from pcs_jax.inference.calls import every_strongest_pair
from pcs_jax.inference.diagnostics.diagnose import diagnose
from pcs_jax.inference.diagnostics.discoveries import Findings
from pcs_jax.inference.first_pass import Fitted
from pcs_jax.inference.pairs import strongest_pairs
from pcs_jax.inference.second_pass import exact_scores
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes, count
from pcs_jax.records import RowScores
from pcs_jax.selection import summary
from pcs_jax.selection.ranking.order import Ranking, best_first, top
from pcs_jax.selection.result import LEADERS, ScreenResult, make_result
from pcs_jax.selection.stepwise.screen import find_signals, given_signals
from pcs_jax.stats.rates import Significance

if TYPE_CHECKING:
    from pcs_jax.selection.search.sweep import Search

_ROW_BYTES = 2500  # for each variable, on its way to a file


class Selection(NamedTuple):
    test: Significance
    selected: np.ndarray  # best first
    leaders: np.ndarray  # likewise, whether selected or not

    @property
    def shown(self) -> np.ndarray:
        return np.union1d(self.selected, self.leaders)


def find_variables(fit: Fitted, notes: Notes) -> ScreenResult:
    settings, search = fit.settings, None
    if settings.stepwise:
        return find_signals(fit, notes)
    if settings.search == "faiss":
        from pcs_jax.selection.search.sweep import deciding_level, index_search

        search = index_search(fit, partial(deciding_level, fit.law(fit.engine.p), settings), notes)
    scores = search.scores if search else exact_scores(fit)
    usable, weight = scores.counts.usable, scores.norm
    weight *= weight.dtype.type(usable / weight.sum(dtype=np.float64))  # in place: it may be GBs
    ranking = Ranking.find(fit, weight > 0, settings.top_k or LEADERS)
    selection = _select(fit, scores, ranking, search)
    test, selected, leaders = selection

    found = Findings(test.rho, test.significant, test.threshold, test.law, scores=scores)
    inflation = diagnose(fit, scores, found, notes)
    if settings.top_k is not None and settings.top_k > usable:
        notes.warnings.append(
            f"top_k is {settings.top_k:,}, but X has {count(usable, 'usable variable')}."
        )
    notes.facts += ranking.remarks
    recall = hit_rate = 1.0 if settings.search == "faiss" else None
    if search:
        weakest = test.threshold if settings.top_k is None else float(test.rho[selected].min())
        recall, hit_rate = search.recall, search.hit_rate(weakest)
        notes.facts.append(f"Searched with the FAISS index {search.index.description}.")

    best, leaders_h = strongest_pairs(fit, selection.shown, leaders)
    return make_result(
        fit,
        notes,
        test,
        selected=selected,
        refined_weight=ranking.lead if settings.rank_by == "refined" else None,
        inflation=inflation,
        recall=recall,
        hit_rate=hit_rate,
        _indexed=search is not None,
        _leaders=leaders,
        _leaders_h=leaders_h,
        _best=best,
    )


def every_variable(fit: Fitted, result: ScreenResult) -> Iterator["pd.DataFrame"]:
    """The table of them all, in runs, with the figures that a result has only for a few."""
    if fit.settings.stepwise:
        fit = given_signals(fit, result.selected)
    for columns in result._runs(spare_memory(fit.engine.hardware) // _ROW_BYTES + 1):
        pairs = every_strongest_pair(fit, columns)
        shown = result._best.take(np.isin(result._best.columns, columns))
        # Discrete values can give a true score of exactly 0, which has an effect like any other.
        has_nothing = (result.rho[columns] == 0) & np.isnan(pairs.effect)
        is_untested = has_nothing | (result.weight[columns] == 0)
        for name, field in pairs._asdict().items():
            if name in ("h", "effect", "se", "nominal_h"):
                field[is_untested] = np.nan
            field[shown.columns - columns[0]] = getattr(shown, name)
        yield result._all_rows(columns, pairs)


def choose_panel(fit: Fitted, k: int, notes: Notes | None) -> np.ndarray:
    """The `k` best columns alone, best first, for the many screens of a cross-validation.

    Without `notes`, it spends nothing on checks.
    """
    scores = exact_scores(fit)
    ranking = Ranking.find(fit, scores.norm > 0, k)
    if notes is not None:
        diagnose(fit, scores, None, notes, for_folds=True)
        notes.facts += summary.the_test(fit) + ranking.remarks
    return top(k, scores.norm, *ranking.keys(scores.rho, scores.norm))


def _select(fit: Fitted, scores: RowScores, ranking: Ranking, search: "Search | None") -> Selection:
    """After a search, this mends `scores` until every variable that is shown has an exact one.
    That can only be higher, and may bring others in with it."""
    settings, law = fit.settings, fit.law(scores.counts.usable)
    rho, weight, peaks, _ = scores

    def as_scored() -> Selection:
        test = Significance(rho, weight, law, peaks, settings.alpha, settings.error_rate)
        keys = ranking.keys(rho, weight)
        best = top(max(settings.top_k or 0, LEADERS), weight, *keys)
        if settings.top_k is not None:
            return Selection(test, best[: settings.top_k], best[:LEADERS])
        selected = best_first(test.significant, *keys)
        leaders = list(dict.fromkeys([*selected[:LEADERS], *best]))
        return Selection(test, selected, np.array(leaders[:LEADERS]))

    selection = as_scored()
    if search is None:
        return selection
    exact = search.exact
    while len(unsure := np.setdiff1d(selection.shown, exact)):
        rho[unsure] = exact_scores(fit, unsure).rho
        exact, selection = np.union1d(exact, unsure), as_scored()
    return selection
