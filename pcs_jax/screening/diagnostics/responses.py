"""Signs in the responses and the options alone that the p-values do not hold."""

import math

import numpy as np

from pcs_jax.data.notes import examples
from pcs_jax.screening.design.design import Design
from pcs_jax.screening.first_pass import FirstPass
from pcs_jax.screening.options import Options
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
