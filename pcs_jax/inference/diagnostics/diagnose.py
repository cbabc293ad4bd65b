"""The one call that runs the checks, and those that need only the responses or the counts."""

import math

import numpy as np

from pcs_jax.inference.design import Design
from pcs_jax.inference.diagnostics.clusters import find_clusters
from pcs_jax.inference.diagnostics.discoveries import (
    USUAL_PERMUTATIONS,
    Findings,
    discovery_warnings,
    permutation_advice,
)
from pcs_jax.inference.diagnostics.inflation import inflation
from pcs_jax.inference.first_pass import Fitted
from pcs_jax.io.study.checks import variable_warnings
from pcs_jax.notes import Notes, count, examples
from pcs_jax.records import RowScores
from pcs_jax.settings import Settings
from pcs_jax.stats.law import NullLaw

_CHECK_LEVEL = 1e-3  # how often the check may fire on independent Gaussian responses
_MOST_FOR_PAIRS = 2000
_EXCESS_DEVIATIONS = 5  # by which the sum of squared correlations must pass its mean
_MOSTLY = 0.9  # of a response's variance
_TOO_SMALL = (
    "If they are repeats or relatives, the p-values are too small: give groups (--groups), or "
    "kinship='estimate' (--kinship estimate)."
)
_LEAKAGE = (
    "They fall into different folds, so if they are repeats or relatives, the held-out errors are "
    "too small. Give groups (--groups) that keep them together; kinship does not."
)


def diagnose(
    fit: Fitted,
    scores: RowScores | None,
    found: Findings | None,
    notes: Notes,
    *,
    for_folds: bool = False,
) -> float:
    """Note all that casts doubt on a table, and return the inflation if it was measured.

    `scores` are those of a pass over the variables that were tested, if any were. Nothing is
    `found` where the table claims no discoveries. A cross-validation has no p-values at all.
    """
    notes.warnings += _value_warnings(fit)
    if not for_folds:
        notes.warnings += _response_warnings(fit)
    if scores is not None:
        _note_counts(fit, scores, notes)
    # A random effect allows for clusters, but folds keep only the groups together.
    if (for_folds or not fit.study.related.is_given) and (sign := find_clusters(fit)):
        notes.warnings.append(f"{sign} {_LEAKAGE if for_folds else _TOO_SMALL}")
    if found is None:
        return np.nan
    notes.warnings += discovery_warnings(fit, found)
    return inflation(fit, found, notes)


def _value_warnings(fit: Fitted) -> list[str]:
    """Only values that are at hand are looked at."""
    x, own = fit.study.x, fit.engine.own_columns
    if x.source.is_resident:
        return []
    if len(own) < x.shape[1]:
        x = x.take(columns=np.arange(own.start, own.stop))
    return variable_warnings(x, fit.study.covariates)


def _note_counts(fit: Fitted, scores: RowScores, notes: Notes) -> None:
    """What a pass filled in and set aside."""
    counts, p = scores.counts, len(scores.norm)
    if counts.missing:
        notes.warnings.append(
            f"Filled {count(counts.missing, 'missing value')} in "
            f"{count(counts.incomplete, 'variable')} of X with the variable's mean."
        )
    if counts.usable < p:
        reasons = ["constant"]
        if fit.design.adjustments is not None:
            reasons.append("explained by the covariates")
        if least := fit.settings.min_count:
            counted = (
                "minor alleles" if fit.study.x.is_genotypes else "samples off the commonest value"
            )
            reasons.append(f"having fewer than {least:,} {counted}")
        set_aside = count(p - counts.usable, "variable")
        notes.facts.append(f"Set aside {set_aside} as {' or '.join(reasons)}.")


def _response_warnings(fit: Fitted) -> list[str]:
    design, settings = fit.design, fit.settings
    warnings = _mostly_emptied(design)
    if settings.permutations:
        return warnings + _too_few_permutations(settings)
    common = fit.hypotheses.common
    if settings.delta > 1 and _correlated(design.filled_scores(common), common.m):
        warnings.append(
            "The responses are correlated, so with delta > 1 the p-values are too small. "
            f"Use {permutation_advice(settings)}, or statistic='joint'."
        )
    return warnings


def _mostly_emptied(design: Design) -> list[str]:
    if design.emptied is None:
        return []
    is_lost = np.square(design.emptied.T @ np.nan_to_num(design.y)).sum(0) > _MOSTLY
    if not is_lost.any():
        return []
    return [
        f"Response {examples(design.responses[is_lost])} lies mostly in the directions that X has "
        "been emptied of, so an earlier correction has removed its signal. Screen X as it was."
    ]


def _too_few_permutations(settings: Settings) -> list[str]:
    """R of them reach p = 1 / (R + 1)."""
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
