"""From a study that has had its first pass to the variables that are selected."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pcs_jax.data.notes import Notes, count
from pcs_jax.kernels.passes import RowScores
from pcs_jax.screening import summary
from pcs_jax.screening.diagnostics.clusters import cluster_warnings
from pcs_jax.screening.diagnostics.responses import response_warnings
from pcs_jax.screening.effects import describe
from pcs_jax.screening.first_pass import note_counts
from pcs_jax.screening.ranking import sorting
from pcs_jax.screening.ranking.rank_by import Order
from pcs_jax.screening.result import ScreenResult
from pcs_jax.screening.search.sweep import Search, index_search
from pcs_jax.screening.search.tuning import deciding_level
from pcs_jax.screening.second_pass import exact_scores
from pcs_jax.screening.session import Job, Session, open_session
from pcs_jax.screening.significance import Significance

_LEADERS = 25  # variables that a result can show even when none is selected


class Selection(NamedTuple):
    test: Significance
    selected: np.ndarray  # best first
    leaders: np.ndarray  # likewise, whether selected or not

    @property
    def shown(self) -> np.ndarray:
        return np.union1d(self.selected, self.leaders)


def screen_session(session: Session) -> ScreenResult:
    study, first = session.study, session.first
    options, notes = session.options, session.notes
    level_of = partial(deciding_level, session.law(study.x.shape[1]), options)
    search = index_search(first, options, level_of, notes)
    scores = search.scores if search else exact_scores(first, options)
    notes.warnings += response_warnings(study.y, first.design, first.hypotheses, options)
    note_findings(session, scores)
    usable = scores.counts.usable
    if options.top_k is not None and options.top_k > usable:
        notes.warnings.append(
            f"top_k is {options.top_k:,}, but X has {count(usable, 'usable variable')}."
        )
    weight = scores.norm  # scaled in place, since it may be gigabytes
    weight *= weight.dtype.type(usable / weight.sum(dtype=np.float64))
    order = Order.find(first, options, weight > 0, options.top_k or _LEADERS)
    notes.facts += order.remarks
    selection = _select_exactly(session, scores, order, search)

    recall = hit_rate = 1.0 if options.search == "faiss" else None
    if search:
        recall, hit_rate = search.recall, search.hit_rate(_weakest_selectable(selection))
        notes.facts.append(f"Searched with the FAISS index {search.index.description}.")
    leaders_h, best = describe(first, selection.shown, selection.leaders)
    return ScreenResult(
        selected=selection.selected,
        rho=scores.rho,
        weight=weight,
        refined_weight=order.lead if options.rank_by == "refined" else None,
        variables=study.x.column_names,
        responses=first.design.responses,
        n=study.n,
        variance_share=first.hypotheses.components,
        recall=recall,
        hit_rate=hit_rate,
        options=session.record,
        device=str(first.engine.hardware),
        kernels=first.engine.hardware.kernels,
        notes=tuple(notes.facts),
        warnings=tuple(notes.warnings),
        _test=selection.test,
        _indexed=search is not None,
        _leaders=selection.leaders,
        _leaders_h=leaders_h,
        _best=best,
        _loci=study.x.loci,
        _random_effect=summary.random_effect(first.design, first.hypotheses.components),
        _preface=(study.pairing,) if study.pairing else (),
    )


def choose_panel(job: Job, notes: Notes) -> np.ndarray:
    """The `top_k` best columns alone, best first."""
    with open_session(job, notes) as session:
        k = job.options.top_k or _LEADERS
        scores = exact_scores(session.first, job.options)
        note_findings(session, scores)
        order = Order.find(session.first, job.options, scores.norm > 0, k)
    notes.facts += order.remarks
    return sorting.top(k, scores.norm, *order.keys(scores.rho, scores.norm))


def note_findings(session: Session, scores: RowScores) -> None:
    """Tell the user what the passes found out about X."""
    note_counts(scores.counts, len(scores.rho), session.first.design, session.notes)
    session.notes.warnings += cluster_warnings(session.first, session.study.x)


def _select_exactly(
    session: Session, scores: RowScores, order: Order, search: Search | None
) -> Selection:
    """After a search, this mends `scores` until every variable that is shown has an exact one.
    That can only be higher, and may bring others in with it."""
    law, options = session.law(scores.counts.usable), session.options

    def select() -> Selection:
        return _select(Significance(scores.rho, scores.norm, law, scores.peaks, options), order)

    selection = select()
    if search is None:
        return selection
    exact = search.exact
    while len(unsure := np.setdiff1d(selection.shown, exact)):
        scores.rho[unsure] = exact_scores(session.first, options, unsure).rho
        exact, selection = np.union1d(exact, unsure), select()
    return selection


def _select(test: Significance, order: Order) -> Selection:
    top_k, keys = test.options.top_k, order.keys(test.rho, test.weight)
    best = sorting.top(max(top_k or 0, _LEADERS), test.weight, *keys)
    if top_k is not None:
        return Selection(test, best[:top_k], best[:_LEADERS])
    selected = sorting.best_first(test.significant, *keys)
    leaders = list(dict.fromkeys([*selected[:_LEADERS], *best]))
    return Selection(test, selected, np.array(leaders[:_LEADERS]))


def _weakest_selectable(selection: Selection) -> float:
    test = selection.test
    if test.options.top_k is None:
        return test.threshold
    return float(test.rho[selection.selected].min())
