"""Signs in the responses and the options alone that the p-values do not hold."""

import math

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.inference.design import Design
from pcs_jax.inference.first_pass import FirstPass, check_usable
from pcs_jax.inference.options import Options
from pcs_jax.io.study.checks import variable_warnings
from pcs_jax.notes import Notes, count, examples
from pcs_jax.records import RowScores
from pcs_jax.stats.law import NullLaw

_CHECK_LEVEL = 1e-3  # how often the check may fire on independent Gaussian responses
_MOST_FOR_PAIRS = 2000
_EXCESS_DEVIATIONS = 5  # by which the sum of squared correlations must pass its mean
_USUAL_PERMUTATIONS = 999
_MOSTLY = 0.9  # of a response's variance


def response_warnings(first: FirstPass) -> list[str]:
    design, options = first.design, first.options
    warnings = _mostly_emptied(design)
    if options.permutations:
        return warnings + _too_few_permutations(options)
    common = first.hypotheses.common
    if options.delta > 1 and _correlated(design.filled_scores(common), common.m):
        warnings.append(
            "The responses are correlated, so with delta > 1 the p-values are too small. "
            f"Use {permutation_advice(options)}, or statistic='joint'."
        )
    return warnings


def permutation_advice(options: Options) -> str:
    advice = f"permutations={_USUAL_PERMUTATIONS}"
    return advice + " with error_rate='fwer'" if options.error_rate == "fdr" else advice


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


def _too_few_permutations(options: Options) -> list[str]:
    """R of them reach p = 1 / (R + 1)."""
    draws = math.ceil(round(1 / options.alpha, 9))
    if options.permutations >= draws - 1:
        return []
    ample = max(_USUAL_PERMUTATIONS, 5 * draws - 1)
    return [
        f"With {options.permutations} permutations no p-value can reach alpha = "
        f"{options.alpha:g}. Use at least {draws - 1}; {ample} is better."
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


def value_warnings(first: FirstPass) -> list[str]:
    """A host reads only its own columns, and none that lie on a device."""
    x, width = first.study.x, first.engine.source.shape[1]
    if x.source.is_resident:
        return []
    if width < x.shape[1]:
        x = x.take(columns=first.engine.offset + np.arange(width))
    return variable_warnings(x, first.study.covariates)


def note_variables(first: FirstPass, scores: RowScores, notes: Notes) -> None:
    """What a pass filled in and set aside."""
    counts, n, p = scores.counts, first.study.n, len(scores.norm)
    if counts.missing == n * p:
        raise InputError("X is empty: every value is missing. Check that X is right.")
    check_usable(counts.usable > 0)
    if counts.missing:
        notes.warnings.append(
            f"Filled {count(counts.missing, 'missing value')} in "
            f"{count(counts.incomplete, 'variable')} of X with the variable's mean."
        )
    if counts.usable < p:
        reasons = ["constant"]
        if first.design.adjustments is not None:
            reasons.append("explained by the covariates")
        if least := first.options.min_count:
            counted = "minor alleles" if first.engine.alleles else "samples off the commonest value"
            reasons.append(f"having fewer than {least:,} {counted}")
        set_aside = count(p - counts.usable, "variable")
        notes.facts.append(f"Set aside {set_aside} as {' or '.join(reasons)}.")
