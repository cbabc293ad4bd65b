"""The screen of a study: the core's selection, checked and put into words."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pcs_jax.advice import remarks, summary
from pcs_jax.advice.diagnose import diagnose
from pcs_jax.advice.variables import row_number_warnings
from pcs_jax.analysis.problem import as_problem, usable_samples
from pcs_jax.analysis.state import Analysis, passes_over
from pcs_jax.core.checks.discoveries import Findings
from pcs_jax.core.engine.hardware import Hardware
from pcs_jax.core.screen import screen
from pcs_jax.core.select import Selection
from pcs_jax.core.stepwise import StepwiseSelection
from pcs_jax.io.study.load import Study
from pcs_jax.notes import Notes
from pcs_jax.screening.result import ScreenResult
from pcs_jax.settings import Settings


def find_variables(
    study: Study, hardware: Hardware, settings: Settings, notes: Notes
) -> tuple[Analysis, ScreenResult]:
    """Screen a study. The analysis that is returned with the result serves further passes."""
    study = usable_samples(study, settings, notes)
    with passes_over(study, settings):
        problem, columns = as_problem(study, settings)
        selection = screen(problem, settings.options, hardware, settings.progress)
        analysis = Analysis(study, settings, columns, selection.fit)
        if isinstance(selection, StepwiseSelection):
            return analysis, _stepwise_result(analysis, selection, notes)
        return analysis, _plain_result(analysis, selection, notes)


def _plain_result(analysis: Analysis, selection: Selection, notes: Notes) -> ScreenResult:
    settings, scores, test = analysis.settings, selection.scores, selection.test
    found = Findings(scores, test.significant, test.threshold, test.law)
    inflation = diagnose(analysis, scores, found, notes)
    notes.warnings += remarks.top_k_warnings(settings, scores.counts.usable)
    notes.facts += remarks.ranking_facts(selection.ranking)
    recall = hit_rate = 1.0 if settings.search == "faiss" else None
    if search := selection.search:
        weakest = (
            test.threshold if settings.top_k is None else test.rho_at(selection.selected).min()
        )
        recall, hit_rate = search.recall, search.hit_rate(float(weakest))
        notes.facts.append(f"Searched with the FAISS index {search.index.description}.")
    return _result(
        analysis,
        selection,
        notes,
        refined_weight=selection.ranking.first_key if settings.rank_by == "refined" else None,
        inflation=inflation,
        recall=recall,
        hit_rate=hit_rate,
        _indexed=search is not None,
    )


def _stepwise_result(
    analysis: Analysis, selection: StepwiseSelection, notes: Notes
) -> ScreenResult:
    first, scores = selection.first_test, selection.scores
    remarks.note_stops(analysis, selection.stops, notes)
    found = Findings(scores, np.empty(0, int), first.threshold, first.law)
    inflation = diagnose(analysis, scores, found, notes, of_steps=selection.doubts)
    correlates = tuple(summary.named(each, analysis.study.x) for each in selection.correlates)
    given = replace(analysis, fit=selection.given)
    return _result(given, selection, notes, inflation=inflation, _correlates=correlates)


def _result(analysis: Analysis, selection: Selection, notes: Notes, **fields: Any) -> ScreenResult:
    """A result with the `fields` that are given, and those that every screen has."""
    study, fit, test = analysis.study, analysis.fit, selection.test
    notes.warnings += row_number_warnings(study.x, selection.selected)
    allowances, names = tuple(summary.the_table(analysis)), analysis.columns.names
    return ScreenResult(
        selected=selection.selected,
        rho=partial(test.rho_at, slice(None)),
        weight=partial(test.weight_at, slice(None)),
        variables=range(test.scores.p) if study.x.columns is None else study.x.columns,
        responses=range(fit.design.q) if names is None else names,
        n=study.n,
        variance_share=fit.hypotheses.components,
        options=analysis.settings.record(),
        device=str(fit.engine.hardware),
        kernels=fit.engine.kernels,
        notes=(*allowances, *notes.facts),
        warnings=tuple(notes.warnings),
        _test=test,
        _best_ranked=selection.best_ranked,
        _best_ranked_h=selection.best_ranked_h,
        _best=selection.pairs,
        _loci=study.x.loci,
        _how=(*filter(None, [study.pairing]), summary.scope(analysis), *allowances),
        _next=summary.try_stepwise("screen", analysis.settings),
        **fields,
    )
