"""The five jobs, as Python calls them. `settings` declares their options.

Each imports its work when it is called, so that a command loads only its own.
"""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

import pcs_jax as pcs
from pcs_jax.core.records import Progress
from pcs_jax.errors import InputError, check_fraction
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.settings import OPTIONS, Codes, Names, Settings, Where, offered_by

Job = TypeVar("Job", bound=Callable[..., object])


def _with_its_options(job: Job) -> Job:
    """Append the help for a function's options to its docstring."""
    lines = (f"{name}: {OPTIONS[name].help}" for name in offered_by(job))
    wrap = textwrap.TextWrapper(96, initial_indent=" " * 4, subsequent_indent=" " * 8).fill
    job.__doc__ = "\n".join([inspect.getdoc(job) or "", "", "Args:", *map(wrap, lines)])
    return job


@_with_its_options
def screen(
    X: Any,
    Y: Any = None,
    delta: int = Settings.delta,
    shrinkage: float = Settings.shrinkage,
    *,
    alpha: float = Settings.alpha,
    error_rate: str = Settings.error_rate,
    stepwise: bool = Settings.stepwise,
    top_k: int | None = None,
    rank_by: str = Settings.rank_by,
    use_scales: bool = Settings.use_scales,
    statistic: str = Settings.statistic,
    transform: str | None = Settings.transform,
    min_count: int = Settings.min_count,
    equal_var: bool = Settings.equal_var,
    covariates: Any = None,
    groups: Any = None,
    kinship: Any = None,
    permutations: int = Settings.permutations,
    seed: int = Settings.seed,
    missing: str = Settings.missing,
    search: str = Settings.search,
    faiss_index: str | None = None,
    response: Names = None,
    time: Any = None,
    event: Any = None,
    covariate: Names = None,
    categorical: Names = None,
    samples_in: str | None = None,
    sample_id: Names = None,
    sample_map: Any = None,
    where: Where = None,
    missing_code: Codes = None,
    device: str | None = None,
    memory: int | str | None = None,
    progress: Progress | None = None,
) -> "pcs.ScreenResult":
    """Find the variables of `X` that predict the responses `Y`.

    Bad input raises `InputError`, a `ValueError` that names the cause and the remedy.
    """
    settings, notes = Settings.of(screen, locals()), Notes()
    from pcs_jax.analysis.state import load
    from pcs_jax.screening.find import find_variables

    study, hardware = load(settings, notes)
    _, result = find_variables(study, hardware, settings, notes)
    notes.emit()
    return result


@_with_its_options
def edges(
    X: Any,
    Y: Any = None,
    *,
    threshold: float,
    window: float | None = None,
    window_from: str | None = None,
    exclude: float | None = None,
    response_positions: Any = None,
    variable_positions: Any = None,
    shrinkage: float = Settings.shrinkage,
    transform: str | None = Settings.transform,
    min_count: int = Settings.min_count,
    equal_var: bool = Settings.equal_var,
    covariates: Any = None,
    groups: Any = None,
    kinship: Any = None,
    missing: str = Settings.missing,
    max_edges: int = Settings.max_edges,
    response: Names = None,
    covariate: Names = None,
    categorical: Names = None,
    samples_in: str | None = None,
    sample_id: Names = None,
    sample_map: Any = None,
    where: Where = None,
    missing_code: Codes = None,
    device: str | None = None,
    memory: int | str | None = None,
    search: str = Settings.search,
    faiss_index: str | None = None,
    seed: int = Settings.seed,
) -> "pd.DataFrame":
    """Every pair with |h| above `threshold`; or, at 0, every pair that is tested.

    A row has the `variable`, the `response`, `h`, the variable's `degree`, `effect`, `se`,
    `nominal_pvalue`, `n` and `log10_nominal_pvalue`. Variants add their site, their alleles and
    their `frequency`, and positions add the `distance`.

    H is never held whole. With `search="faiss"` a variable may be
    missed, but one that is listed has all its edges, and `attrs["hit_rate"]` is the fraction found
    of links right at the threshold.
    """
    settings, notes = Settings.of(edges, locals()), Notes()
    from pcs_jax.analysis.state import analysed, load
    from pcs_jax.qtl.edges import find_edges

    check_fraction("threshold", threshold)
    with analysed(*load(settings, notes), settings, notes) as analysis:
        table = find_edges(analysis, threshold, notes)
    notes.emit()
    return table


@_with_its_options
def leads(
    X: Any,
    Y: Any = None,
    window: float | None = None,
    permutations: int = 1000,
    *,
    window_from: str | None = None,
    exclude: float | None = None,
    response_positions: Any = None,
    variable_positions: Any = None,
    shrinkage: float = Settings.shrinkage,
    alpha: float = Settings.alpha,
    stepwise: bool = Settings.stepwise,
    transform: str | None = Settings.transform,
    min_count: int = Settings.min_count,
    equal_var: bool = Settings.equal_var,
    covariates: Any = None,
    groups: Any = None,
    kinship: Any = None,
    seed: int = Settings.seed,
    missing: str = Settings.missing,
    response: Names = None,
    covariate: Names = None,
    categorical: Names = None,
    samples_in: str | None = None,
    sample_id: Names = None,
    sample_map: Any = None,
    where: Where = None,
    missing_code: Codes = None,
    device: str | None = None,
    memory: int | str | None = None,
    progress: Progress | None = None,
) -> "pd.DataFrame":
    """For each response, the variable that leads, and whether it is more than chance.

    With `shrinkage=1` and `transform="rank"` this is FastQTL's permutation pass. With no
    permutations the variables are taken for independent, which is cautious. `alpha` is the false
    discovery rate at which the summary counts the responses.

    It returns a row for each response, in order: `response`, `variable`, `h`, `effect`, `se`, how
    many variables were `tested`, the lead's `distance`, its `nominal_pvalue`, the `pvalue` that
    allows for those variables, and the `qvalue` that allows for the responses too. Then come
    `n`, a variant's site, alleles and `frequency`, and `log10_nominal_pvalue`. With `stepwise`, a
    response whose lead is significant has a row for each independent `signal`.
    """
    settings, notes = Settings.of(leads, locals()), Notes()
    from pcs_jax.analysis.state import analysed, load
    from pcs_jax.io.study.survival import is_structured
    from pcs_jax.qtl.leads import find_leads

    if is_structured(Y):
        raise InputError("A survival outcome is a single response, and has no lead. Use screen.")
    study, hardware = load(settings, notes, shares_permutations=True)
    with analysed(study, hardware, settings, notes) as analysis:
        table = find_leads(analysis, notes)
    notes.emit()
    return table


@_with_its_options
def evaluate(
    X: Any,
    Y: Any = None,
    max_k: int = Settings.max_k,
    n_screen: int | None = None,
    groups: Any = None,
    rank_by: str = "predictive",
    *,
    folds: int = Settings.folds,
    repeats: int = Settings.repeats,
    estimator: object = None,
    target: str = Settings.target,
    use_scales: bool = Settings.use_scales,
    delta: int = Settings.delta,
    shrinkage: float = Settings.shrinkage,
    statistic: str = Settings.statistic,
    transform: str | None = Settings.transform,
    min_count: int = Settings.min_count,
    equal_var: bool = Settings.equal_var,
    covariates: Any = None,
    kinship: Any = None,
    seed: int = Settings.seed,
    missing: str = Settings.missing,
    response: Names = None,
    time: Any = None,
    event: Any = None,
    covariate: Names = None,
    categorical: Names = None,
    samples_in: str | None = None,
    sample_id: Names = None,
    sample_map: Any = None,
    where: Where = None,
    missing_code: Codes = None,
    device: str | None = None,
    memory: int | str | None = None,
    progress: Progress | None = None,
) -> "pcs.Evaluation":
    """How well would a panel of each size predict new samples?

    Each fold chooses its own panel and fits its own second stage, so the error is honest. A group
    is never split between training and testing. Covariates are in the model too, and `baseline` is
    their error alone. The options of the test bear only on the choice of the panel.
    """
    settings, notes = Settings.of(evaluate, locals()), Notes()
    from pcs_jax.analysis.state import load
    from pcs_jax.predictor.evaluate import cross_validate

    evaluation = cross_validate(*load(settings, notes), settings, notes)
    notes.emit()
    return evaluation


@_with_its_options
def validate(
    model: Any,
    X: Any,
    Y: Any = None,
    covariates: Any = None,
    threshold: float = 0.5,
    seed: int = Settings.seed,
    *,
    groups: Any = None,
    missing: str = Settings.missing,
    response: Names = None,
    time: Any = None,
    event: Any = None,
    samples_in: str | None = None,
    sample_id: Names = None,
    sample_map: Any = None,
    where: Where = None,
    missing_code: Codes = None,
) -> "pcs.Validation":
    """How well does a frozen model predict a second cohort?

    `model` is a fitted two-stage estimator, or the path of a model file. X has the panel's
    variables or all of them, and the model's responses and covariates are found by their names.
    Of two classes, the positive one is called from a probability of `threshold`. The intervals
    take the samples for independent, unless there are `groups`.
    """
    settings, notes = Settings.of(validate, locals()), Notes()
    from pcs_jax.predictor.model_file import as_model
    from pcs_jax.predictor.validate import validate_model

    check_fraction("threshold", threshold)
    validation = validate_model(as_model(model), settings, threshold, notes)
    notes.emit()
    return validation
