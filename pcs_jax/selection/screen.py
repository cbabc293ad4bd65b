"""`screen`, from the inputs to the result."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pcs_jax.engine.hardware import Hardware
from pcs_jax.inference.diagnostics.clusters import cluster_warnings, leakage_warnings
from pcs_jax.inference.diagnostics.diagnose import note_variables, response_warnings, value_warnings
from pcs_jax.inference.diagnostics.discoveries import discovery_warnings
from pcs_jax.inference.diagnostics.inflation import inflation
from pcs_jax.inference.first_pass import FirstPass, first_pass, load_in_place
from pcs_jax.inference.options import Options
from pcs_jax.inference.pairs import describe
from pcs_jax.inference.second_pass import exact_scores
from pcs_jax.io.study.inputs import Codes, Inputs, Names
from pcs_jax.io.study.load import Study
from pcs_jax.notes import Notes, Progress, count
from pcs_jax.records import RowScores
from pcs_jax.selection import summary
from pcs_jax.selection.ranking.order import Ranking, best_first, top
from pcs_jax.selection.result import ScreenResult
from pcs_jax.stats.rates import Significance

if TYPE_CHECKING:
    from pcs_jax.selection.search.sweep import Search


def screen(
    X: Any,
    Y: Any = None,
    delta: int = Options.delta,
    shrinkage: float = Options.shrinkage,
    *,
    alpha: float = Options.alpha,
    error_rate: str = Options.error_rate,
    top_k: int | None = None,
    rank_by: str = Options.rank_by,
    use_scales: bool = Options.use_scales,
    statistic: str = Options.statistic,
    transform: str | None = Options.transform,
    min_count: int = Options.min_count,
    equal_var: bool = Options.equal_var,
    covariates: Any = None,
    groups: Any = None,
    kinship: Any = None,
    permutations: int = Options.permutations,
    seed: int = Options.seed,
    missing: str = Inputs.missing,
    search: str = Options.search,
    faiss_index: str | None = None,
    response: Names = None,
    time: Any = None,
    event: Any = None,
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
        X: Samples by variables: an array, data frame, sparse matrix, array store or path; or
            several files of the same samples, as a list or a pattern such as "chr*.pgen".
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
        transform: "rank" turns each numeric response into the normal quantiles of its ranks.
        min_count: Set aside a variant of a genotype file with fewer minor alleles than this, or
            any other variable with fewer samples off its commonest value.
        equal_var: False weights the samples by the inverse of their variances in `X`.
        covariates: Numeric or categorical columns to adjust for, in any form that `Y` takes.
        groups: A label for each sample, or a column's name: its subject, family or cage, which
            gets an intercept of its own. `X` may then have one row for each subject.
        kinship: The covariance of a random effect: a matrix, frame or file, or "estimate" to
            take it from `X`.
        permutations: Take p-values from this many permutations instead of the analytic law.
        seed: For the permutations and the FAISS index.
        missing: "impute" fills missing values with means and warns; "error" names the first.
        search: "exact", or "faiss" to use an index where that is quicker, which takes
            hundreds of thousands of responses.
        faiss_index: A FAISS factory string, with any settings after a semicolon.
        response: Names of the columns of `Y`, or of `X`, to use as responses.
        time, event: A survival outcome: two columns' names, or two arrays. Or `Y` may be
            scikit-survival's structured array. "status=2" says which value is the event.
        covariate: Names of the columns of `covariates`, `Y` or `X` to adjust for.
        categorical: Names of responses or covariates whose numbers are really labels.
        samples_in: "rows" or "columns", for an `X` whose orientation is ambiguous.
        sample_id: The column that holds the sample ids, where that is ambiguous; or "none" to
            pair by position.
        missing_code: Further values that mean a missing value, such as -999, in any input.
        device: "cpu" or "gpu". By default, all local devices of JAX's default kind.
        memory: A budget for the blocks in flight, in bytes or as text such as "500MB".
        progress: Called with the name of the pass and the fraction of it that is done.

    Raises:
        InputError: A `ValueError` that names the cause and the remedy.
    """
    inputs = Inputs(
        X=X,
        Y=Y,
        covariates=covariates,
        groups=groups,
        kinship=kinship,
        response=response,
        time=time,
        event=event,
        covariate=covariate,
        categorical=categorical,
        samples_in=samples_in,
        sample_id=sample_id,
        missing_code=missing_code,
        missing=missing,
    )
    options = Options(
        delta=delta,
        shrinkage=shrinkage,
        alpha=alpha,
        error_rate=error_rate,
        top_k=top_k,
        rank_by=rank_by,
        use_scales=use_scales,
        statistic=statistic,
        transform=transform,
        min_count=min_count,
        equal_var=equal_var,
        permutations=permutations,
        seed=seed,
        search=search,
        faiss_index=faiss_index,
    )
    notes = Notes()
    study, hardware = load_in_place(inputs, device, memory, notes, progress)
    with first_pass(study, options, hardware, notes, progress) as first:
        result = score_and_select(first, inputs, notes)
    notes.emit()
    return result


def score_and_select(first: FirstPass, inputs: Inputs, notes: Notes) -> ScreenResult:
    """Everything after the first pass. The result records the `inputs`."""
    study, options = first.study, first.options
    notes.warnings += value_warnings(first)
    search = None
    if options.search == "faiss":
        from pcs_jax.selection.search.sweep import deciding_level, index_search

        level_of = partial(deciding_level, first.law(study.x.shape[1]), options)
        search = index_search(first, level_of, notes)
    scores = search.scores if search else exact_scores(first)
    notes.warnings += response_warnings(first)
    note_variables(first, scores, notes)
    notes.warnings += cluster_warnings(first)

    usable = scores.counts.usable
    if options.top_k is not None and options.top_k > usable:
        notes.warnings.append(
            f"top_k is {options.top_k:,}, but X has {count(usable, 'usable variable')}."
        )
    weight = scores.norm  # scaled in place, since it may be gigabytes
    weight *= weight.dtype.type(usable / weight.sum(dtype=np.float64))
    ranking = Ranking.find(first, weight > 0, options.top_k or LEADERS)
    notes.facts += ranking.remarks
    selection = select(first, scores, ranking, search)

    test = selection.test
    notes.warnings += discovery_warnings(
        first, test.rho, test.significant, test.law, test.threshold
    )
    factor = inflation(first, scores, notes, discoveries=bool(len(test.significant)))
    allowances = summary.the_test(first) + ([summary.HAZARD_RATIO] if study.is_survival else [])

    recall = hit_rate = 1.0 if options.search == "faiss" else None
    if search:
        recall, hit_rate = search.recall, search.hit_rate(selection.weakest_score(options.top_k))
        notes.facts.append(f"Searched with the FAISS index {search.index.description}.")
    leaders_h, best = describe(first, selection.shown, selection.leaders)
    return ScreenResult(
        selected=selection.selected,
        rho=scores.rho,
        weight=weight,
        refined_weight=ranking.lead if options.rank_by == "refined" else None,
        variables=range(len(weight)) if study.x.columns is None else study.x.columns,
        responses=range(first.design.q) if first.design.names is None else first.design.names,
        n=study.n,
        variance_share=first.hypotheses.components,
        inflation=factor,
        recall=recall,
        hit_rate=hit_rate,
        options=inputs.record() | vars(options),
        device=str(first.engine.hardware),
        kernels=first.engine.hardware.kernels,
        notes=(*allowances, *notes.facts),
        warnings=tuple(notes.warnings),
        _test=test,
        _options=options,
        _indexed=search is not None,
        _leaders=selection.leaders,
        _leaders_h=leaders_h,
        _best=best,
        _loci=study.x.loci,
        _scope=summary.scope(first),
        _allowances=tuple(allowances),
        _preface=(study.pairing,) if study.pairing else (),
    )


def choose_panel(
    study: Study, options: Options, hardware: Hardware, notes: Notes | None
) -> np.ndarray:
    """The `top_k` best columns alone, best first, for the many screens of a cross-validation.

    Without `notes`, it spends nothing on checks.
    """
    k = options.top_k or LEADERS
    with first_pass(study, options, hardware, notes or Notes(), progress=None) as first:
        scores = exact_scores(first)
        note_variables(first, scores, notes or Notes())
        ranking = Ranking.find(first, scores.norm > 0, k)
        if notes is not None:
            notes.warnings += value_warnings(first) + leakage_warnings(first)
            notes.facts += summary.the_test(first) + ranking.remarks
    return top(k, scores.norm, *ranking.keys(scores.rho, scores.norm))


LEADERS = 25  # variables that a result can show even when none is selected


class Selection(NamedTuple):
    test: Significance
    selected: np.ndarray  # best first
    leaders: np.ndarray  # likewise, whether selected or not

    @property
    def shown(self) -> np.ndarray:
        return np.union1d(self.selected, self.leaders)

    def weakest_score(self, top_k: int | None) -> float:
        """That could have been selected."""
        if top_k is None:
            return self.test.threshold
        return float(self.test.rho[self.selected].min())


def select(
    first: FirstPass, scores: RowScores, ranking: Ranking, search: "Search | None"
) -> Selection:
    """After a search, this mends `scores` until every variable that is shown has an exact one.
    That can only be higher, and may bring others in with it."""
    law = first.law(scores.counts.usable)

    def as_scored() -> Selection:
        test = Significance(
            scores.rho,
            scores.norm,
            law,
            scores.peaks,
            first.options.alpha,
            first.options.error_rate,
        )
        return _select(test, ranking, first.options.top_k)

    selection = as_scored()
    if search is None:
        return selection
    exact = search.exact
    while len(unsure := np.setdiff1d(selection.shown, exact)):
        scores.rho[unsure] = exact_scores(first.subset(unsure)).rho
        exact, selection = np.union1d(exact, unsure), as_scored()
    return selection


def _select(test: Significance, ranking: Ranking, top_k: int | None) -> Selection:
    keys = ranking.keys(test.rho, test.weight)
    best = top(max(top_k or 0, LEADERS), test.weight, *keys)
    if top_k is not None:
        return Selection(test, best[:top_k], best[:LEADERS])
    selected = best_first(test.significant, *keys)
    leaders = list(dict.fromkeys([*selected[:LEADERS], *best]))
    return Selection(test, selected, np.array(leaders[:LEADERS]))
