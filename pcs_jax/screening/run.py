"""`screen`, from the inputs to the result."""

from functools import partial
from typing import Any

import numpy as np

from pcs_jax.data.notes import Notes, count
from pcs_jax.engine.core import Progress
from pcs_jax.screening import ranking, summary
from pcs_jax.screening.clusters import cluster_doubts
from pcs_jax.screening.doubts import pvalue_doubts
from pcs_jax.screening.order import Order
from pcs_jax.screening.result import ScreenResult
from pcs_jax.screening.rows import describe
from pcs_jax.screening.score import exact_scores
from pcs_jax.screening.search import deciding_level, index_search
from pcs_jax.screening.session import Job, Session, open_session, prepare
from pcs_jax.screening.significance import Significance
from pcs_jax.screening.solve import note_tally
from pcs_jax.study.inputs import Codes, Names

_LEADERS = 25  # variables that a result can show even when none is selected


def screen(
    X: Any,
    Y: Any = None,
    delta: int = 1,
    shrinkage: float = 0.0,
    *,
    alpha: float = 0.05,
    error_rate: str = "fwer",
    top_k: int | None = None,
    rank_by: str = "rho",
    use_scales: bool = True,
    statistic: str = "degree",
    covariates: Any = None,
    groups: Any = None,
    kinship: Any = None,
    permutations: int = 0,
    seed: int = 0,
    missing: str = "impute",
    search: str = "exact",
    faiss_index: str | None = None,
    response: Names = None,
    covariate: Names = None,
    categorical: Names = None,
    samples_in: str | None = None,
    sample_id: Names = None,
    missing_code: Codes = None,
    device: str | None = None,
    memory: int | str | None = None,
    progress: Progress | None = None,
) -> ScreenResult:
    """Find the variables of `X` that predict the responses `Y`.

    Args:
        X: Samples by variables: an array, data frame, sparse matrix, array store or path.
        Y: One or more responses, numbers or class labels. Samples are matched by id where
            both sides have ids.
        delta: Score each variable by its `delta`-th strongest response.
        shrinkage: From 0, the published method, to 1, plain Pearson correlation.
        alpha: The error rate to control.
        error_rate: "fwer" (family-wise) or "fdr" (false discovery rate).
        top_k: Select this many variables, significant or not.
        rank_by: "rho", "weighted" (the paper's order), "refined" (finds masked variables) or
            "predictive" (the best panel for a predictor).
        use_scales: Let the predictive ranking favour variables that vary more, if the data bear
            that out. Nothing else depends on the variables' scales.
        statistic: "degree", or "joint" to pool the evidence of all responses.
        covariates: Numeric or categorical columns to adjust for, in any form that `Y` takes.
        groups: A label for each sample, or a column's name: its subject, family or cage, which
            gets a random effect.
        kinship: The covariance of a random effect: a matrix, frame or file, or "estimate" to
            take it from `X`.
        permutations: Take p-values from this many permutations instead of the analytic law.
        seed: For the permutations and the FAISS index.
        missing: "impute" fills gaps with means and warns; "error" names the first gap.
        search: "exact", or "faiss" to use an index where that is quicker, which takes
            hundreds of thousands of responses.
        faiss_index: A FAISS factory string, with any settings after a semicolon.
        response: Names of the columns of `Y`, or of `X`, to use as responses.
        covariate: Names of the columns of `covariates`, `Y` or `X` to adjust for.
        categorical: Names of responses or covariates whose numbers are really labels.
        samples_in: "rows" or "columns", for an `X` whose orientation is in doubt.
        sample_id: The column that holds the sample ids, where that is in doubt; or "none" to
            pair by position.
        missing_code: Further values that mean a gap, such as -999, in any input.
        device: "cpu" or "gpu". By default, all local devices of JAX's default kind.
        memory: A budget for the blocks in flight, in bytes or as text such as "500MB".
        progress: Called with the name of the pass and the fraction of it that is done.

    Raises:
        InputError: A `ValueError` that names the cause and the remedy.
    """
    arguments, notes = dict(locals()), Notes()
    with open_session(prepare(arguments, notes), notes) as session:
        result = screen_session(session)
    notes.emit()
    return result


def screen_session(session: Session) -> ScreenResult:
    study, solution, options, notes = (
        session.study,
        session.solution,
        session.options,
        session.notes,
    )
    design, tests = solution.design, solution.tests
    level_of = partial(deciding_level, session.law(study.x.shape[1]), options)
    found = index_search(solution, options, level_of, notes)
    rho, weight, peaks, tally = found.scores if found else exact_scores(solution, options)
    notes.doubts += pvalue_doubts(study.y, design, tests, options)
    note_tally(tally, len(rho), design, notes)
    notes.doubts += cluster_doubts(solution, study.x)
    if options.top_k is not None and options.top_k > tally.usable:
        notes.doubts.append(
            f"top_k is {options.top_k:,}, but X has {count(tally.usable, 'usable variable')}."
        )
    weight *= weight.dtype.type(tally.usable / weight.sum(dtype=np.float64))
    order = Order.find(solution, options, weight > 0, options.top_k or _LEADERS)
    notes.facts += order.remarks

    # An exact score can only be higher than an approximate one, and may bring others in with it.
    exact = found.exact if found else None
    while True:
        test = Significance(rho, weight, session.law(tally.usable), peaks, options)
        selected, leaders = _select(test, order)
        shown = np.union1d(selected, leaders)
        if exact is None or not len(unsure := np.setdiff1d(shown, exact)):
            break
        rho[unsure] = exact_scores(solution, options, unsure).rho
        exact = np.union1d(exact, unsure)

    recall, hit_rate = None, None
    if found:
        level = test.threshold if options.top_k is None else float(rho[selected].min())
        recall, hit_rate = found.recall, found.hit_rate(level)
        notes.facts.append(f"Searched with the FAISS index {found.index.description}.")
    elif options.search == "faiss":
        recall, hit_rate = 1.0, 1.0
    leaders_h, best = describe(solution, shown, leaders)
    return ScreenResult(
        selected=selected,
        rho=rho,
        weight=weight,
        refined_weight=order.lead if options.rank_by == "refined" else None,
        variables=study.x.column_names,
        responses=design.responses,
        n=study.n,
        variance_share=tests.shares,
        recall=recall,
        hit_rate=hit_rate,
        options=session.record,
        device=str(solution.engine.hardware),
        kernels=solution.engine.hardware.kernels,
        notes=tuple(notes.facts),
        warnings=tuple(notes.doubts),
        _test=test,
        _indexed=found is not None,
        _leaders=leaders,
        _leaders_h=leaders_h,
        _best=best,
        _loci=study.x.loci,
        _random_effect=summary.random_effect(design, tests.shares),
        _pairing=study.pairing,
    )


def choose_panel(job: Job, notes: Notes) -> np.ndarray:
    """The `top_k` best columns alone, best first."""
    with open_session(job, notes) as session:
        solution, k = session.solution, job.options.top_k or _LEADERS
        rho, weight, _, tally = exact_scores(solution, job.options)
        note_tally(tally, len(rho), solution.design, notes)
        notes.doubts += cluster_doubts(solution, job.study.x)
        order = Order.find(solution, job.options, weight > 0, k)
    notes.facts += order.remarks
    return ranking.top(k, weight, *order.keys(rho, weight))


def _select(test: Significance, order: Order) -> tuple[np.ndarray, np.ndarray]:
    """The selection and the leaders, each best first."""
    options = test.options
    keys = order.keys(test.rho, test.weight)
    best = ranking.top(max(options.top_k or 0, _LEADERS), test.weight, *keys)
    if options.top_k is not None:
        return best[: options.top_k], best[:_LEADERS]
    selected = ranking.best_first(test.significant, *keys)
    leaders = dict.fromkeys([*selected[:_LEADERS], *best])
    return selected, np.array(list(leaders)[:_LEADERS])
