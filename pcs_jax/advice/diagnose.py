"""The one call that runs the checks; and those of the responses, the counts and the inflation."""

import math
from collections.abc import Sequence

import numpy as np

from pcs_jax.advice.clusters import find_clusters
from pcs_jax.advice.doubts import (
    USUAL_PERMUTATIONS,
    doubt_warnings,
    nominal_warnings,
    permutation_advice,
    weighting_warnings,
)
from pcs_jax.advice.inflation import measure_inflation
from pcs_jax.advice.variables import informative_missing
from pcs_jax.analysis.alleles import AlleleCounts
from pcs_jax.analysis.state import Analysis
from pcs_jax.core.checks.discoveries import Doubts, Findings, find_doubts
from pcs_jax.core.engine.scores import AllScores
from pcs_jax.core.random_effect import component_grid
from pcs_jax.core.stats.basis import centre, squared_lengths
from pcs_jax.core.stats.law import NullLaw
from pcs_jax.errors import MAX_SAMPLES
from pcs_jax.io.study.checks import variable_warnings
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.settings import ESTIMATE, Settings

_CHECK_LEVEL = 1e-3  # how often the check may fire on independent Gaussian responses
_MOST_FOR_PAIRS = 2000
_EXCESS_DEVIATIONS = 5  # by which the sum of squared correlations must pass its mean
_FEWEST_ALLELES = 3
_MOSTLY = 0.9  # a fraction of a response's variance
_HARMFUL_FILL = 0.1  # a fraction of the variance that the covariates leave in a variable
_MOST_LOOKED_AT = 200  # the best variables that are checked, besides the subsample


def diagnose(
    analysis: Analysis,
    scores: AllScores | None,
    found: Findings | None,
    notes: Notes,
    *,
    for_folds: bool = False,
    of_steps: Sequence[Doubts] = (),
) -> float:
    """Note every reason to doubt a table, and return the inflation if it was measured.

    `scores` come from a pass over the variables that were tested, if there was one. `found` is
    empty if the table claims no discoveries. A cross-validation has no p-values at all. `of_steps`
    holds the doubts from the steps of a stepwise search, which had other covariates.
    """
    notes.warnings += _incomplete_responses(analysis) + _value_warnings(analysis)
    if not for_folds:
        notes.warnings += _response_warnings(analysis)
    if scores is not None:
        _note_counts(analysis, scores, notes)
        notes.warnings += _rare_variants(analysis, found) + _badly_filled(analysis, scores)
        notes.warnings += informative_missing(analysis, scores)
    if analysis.study.n > MAX_SAMPLES:
        notes.facts.append(
            f"With more than {MAX_SAMPLES:,} samples, X is not checked for relatives or duplicates."
        )
    # A random effect allows for clusters, but folds keep only the groups together.
    elif (for_folds or not analysis.study.related.is_given) and (sign := find_clusters(analysis)):
        notes.warnings.append(f"{sign} {_about_relatives(analysis, for_folds=for_folds)}")
    if found is None:
        return np.nan
    doubts = Doubts.join([find_doubts(analysis.fit, found), *of_steps])
    notes.warnings += doubt_warnings(analysis, doubts)
    if analysis.settings.permutations:
        notes.warnings += nominal_warnings(analysis, found)
    return measure_inflation(analysis, found, notes)


def _incomplete_responses(analysis: Analysis) -> list[str]:
    """Warnings about responses that have missing values, or that an index could not serve."""
    design, hypotheses, warnings = analysis.fit.design, analysis.fit.hypotheses, []
    if not design.is_observed.all():
        warnings.append(
            f"Y has {count(int((~design.is_observed).sum()), 'missing value')}. Each response is "
            "tested on the samples that it has, of which the fewest is "
            f"{design.is_observed.sum(0).min():,}."
        )
    if not (is_testable := hypotheses.is_testable(design.q)).all():
        warnings.append(
            f"Response {examples(analysis.responses[~is_testable])} has too few values to test, "
            "and scores 0."
        )
    if analysis.settings.faiss_index is not None and not hypotheses.is_one_complete_set:
        warnings.append(
            "faiss_index was not used: responses with their own missing values or variance "
            "components cannot share an index."
        )
    return warnings


def _about_relatives(analysis: Analysis, *, for_folds: bool) -> str:
    remedies = []
    if analysis.allows(groups="subject", kinship=None):
        has_kinship = analysis.settings.kinship is not None
        remedies.append("groups (--groups)" + " in place of kinship" * has_kinship)
    if not for_folds and analysis.allows(kinship=ESTIMATE):
        remedies.append("kinship='estimate' (--kinship estimate)")
    advice = f"give {', or '.join(remedies)}" if remedies else "keep only one sample of each set"
    if for_folds:
        return (
            "They fall into different folds, so if they are repeats or relatives, the held-out "
            f"errors are too small: {advice}."
        )
    return f"If they are repeats or relatives, the p-values are too small: {advice}."


def _badly_filled(analysis: Analysis, scores: AllScores) -> list[str]:
    """Warn of missing values that their variable's mean stands for badly.

    That happens where the values follow a batch.
    """
    covariates, n = analysis.fit.design.covariates, analysis.study.n
    if covariates is None or not scores.counts.missing:
        return []
    columns = analysis.fit.subsample.columns
    if scores.p == analysis.fit.engine.p:
        columns = np.union1d(columns, scores.best(min(_MOST_LOOKED_AT, len(columns))))
    values = analysis.fit.engine.subset(columns).values()
    fitted = covariates @ (covariates.T @ centre(values).columns)
    left = 1 - squared_lengths(fitted)
    is_explained = left * (n - 1) / (n - 1 - covariates.shape[1]) < 0.5
    is_harmed = squared_lengths(fitted * np.isnan(values)) > _HARMFUL_FILL * left
    if not len(harmed := columns[is_explained & is_harmed & np.isnan(values).any(0)]):
        return []
    return [
        f"The covariates explain most of {examples(analysis.study.x.column_names.take(harmed))}, "
        "so the mean is a bad fill for their missing values, and their scores are too low. Fill "
        "those in from the covariates first, such as by the mean of each batch."
    ]


def _value_warnings(analysis: Analysis) -> list[str]:
    """Warn of odd values in the inputs, looking only at values that are already in memory."""
    x, mine = analysis.study.x, analysis.fit.engine.own_columns
    if x.source.is_resident:
        return []
    if len(mine) < x.shape[1]:
        x = x.take(columns=np.arange(mine.start, mine.stop))
    return variable_warnings(x, analysis.study.covariates)


def _note_counts(analysis: Analysis, scores: AllScores, notes: Notes) -> None:
    """Note how many values a pass imputed, and how many variables it set aside."""
    counts, p = scores.counts, scores.p
    if counts.missing:
        notes.warnings.append(
            f"Filled {count(counts.missing, 'missing value')} in "
            f"{count(counts.incomplete, 'variable')} of X with the variable's mean."
        )
    if counts.usable < p:
        reasons = ["constant"]
        if analysis.fit.design.adjustments is not None:
            reasons.append("explained by the covariates")
        if least := analysis.settings.min_count:
            counted = (
                "minor alleles"
                if analysis.study.x.is_genotypes
                else "samples off the commonest value"
            )
            reasons.append(f"having fewer than {least:,} {counted}")
        set_aside = count(p - counts.usable, "variable")
        notes.facts.append(f"Set aside {set_aside} as {' or '.join(reasons)}.")


def _rare_variants(analysis: Analysis, found: Findings | None) -> list[str]:
    """Look for rare variants in the subsample, and in as many of the discoveries."""
    x, subsample = analysis.study.x, analysis.fit.subsample.columns
    if not x.is_genotypes or analysis.settings.min_count >= _FEWEST_ALLELES:
        return []
    columns = subsample if found is None else np.union1d(subsample, found.columns[: len(subsample)])
    values = analysis.fit.engine.subset(columns).values()
    minor = AlleleCounts(x).minor_alleles(columns, values, np.ones((analysis.study.n, 1)))[:, 0]
    is_tested = (np.fmax.reduce(values) > np.fmin.reduce(values)) & (
        minor >= analysis.settings.min_count
    )
    if not len(rare := columns[is_tested & (minor < _FEWEST_ALLELES)]):
        return []
    return [
        f"Variants such as {examples(x.column_names.take(rare))} have fewer than {_FEWEST_ALLELES} "
        "minor alleles, so their effects and p-values rest on a sample or two. Set them aside with "
        "min_count (--min-count 10)."
    ]


def _response_warnings(analysis: Analysis) -> list[str]:
    design, settings = analysis.fit.design, analysis.settings
    warnings = _mostly_emptied(analysis) + _components_at_their_bound(analysis)
    if settings.permutations:
        return warnings + _too_few_permutations(settings) + weighting_warnings(analysis)
    common = analysis.fit.hypotheses.common
    if settings.delta > 1 and _correlated(design.filled_scores(common), common.m):
        is_allowed = analysis.allows(statistic="joint", delta=1) and design.q < common.m
        pooled = "statistic='joint' with delta=1" if is_allowed else "delta=1"
        warnings.append(
            "The responses are correlated, so with delta > 1 the p-values are too small. "
            f"Use {permutation_advice(analysis)}, or {pooled}."
        )
    return warnings


def _components_at_their_bound(analysis: Analysis) -> list[str]:
    components, strata = analysis.fit.hypotheses.components, analysis.fit.hypotheses.strata
    if components is None or strata is None:
        return []
    bound = component_grid(1, groups=analysis.fit.design.groups is not None)[-1]
    if not len(names := analysis.responses[strata.random & (components >= bound)]):
        return []
    return [
        f"The variance component of response {examples(names)} is at its bound, {100 * bound:g}%, "
        "so it is no estimate, and the p-values may be wrong. With few samples that can be chance. "
        "Otherwise look for samples that are duplicates, or nearly so, and keep one of each."
    ]


def _mostly_emptied(analysis: Analysis) -> list[str]:
    design = analysis.fit.design
    if design.emptied is None:
        return []
    is_lost = np.square(design.emptied.T @ np.nan_to_num(design.y)).sum(0) > _MOSTLY
    if not is_lost.any():
        return []
    return [
        f"Response {examples(analysis.responses[is_lost])} lies mostly in the directions that X "
        "has been emptied of, so an earlier correction has removed its signal. Screen X as it was."
    ]


def _too_few_permutations(settings: Settings) -> list[str]:
    """Warn if the permutations cannot reach alpha: the least p-value of R is 1 / (R + 1)."""
    draws = math.ceil(round(1 / settings.alpha, 9))
    if settings.permutations >= draws - 1:
        return []
    ample = max(USUAL_PERMUTATIONS, 5 * draws - 1)
    return [
        f"With {settings.permutations} permutations no p-value can reach alpha = "
        f"{settings.alpha:g}. Use at least {draws - 1}; {ample} is better."
    ]


def _correlated(v: np.ndarray, m: int) -> bool:
    """Whether the squared correlations are too large, in total or for any one pair."""
    q = v.shape[1]
    pairs = q * (q - 1)
    excess = np.square(v @ v.T if q > m else v.T @ v).sum() - q - pairs / m
    deviation = math.sqrt(4 * pairs * (m - 1) / (m * m * (m + 2)))
    if excess > _EXCESS_DEVIATIONS * deviation:
        return True
    if q > _MOST_FOR_PAIRS:
        return False
    return bool(np.abs(np.triu(v.T @ v, 1)).max() > NullLaw(m, pairs // 2).threshold(_CHECK_LEVEL))
