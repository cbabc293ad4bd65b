"""Signs that the analytic p-values do not hold for these responses."""

import math

import numpy as np
from scipy import special

from pcs_jax.data.notes import examples
from pcs_jax.screening.design.basis import NEGLIGIBLE
from pcs_jax.screening.design.design import Design
from pcs_jax.screening.design.responses import Responses
from pcs_jax.screening.first_pass import FirstPass
from pcs_jax.screening.options import Options
from pcs_jax.stats.law import NullLaw
from pcs_jax.study.traits import Traits

_CHECK_LEVEL = 1e-3  # how often each check may fire on independent Gaussian responses
_STRONG_SKEW = 1.2
_RARE_CLASS = 0.4  # of the mean size
_MOST_FOR_PAIRS = 2000
_FEWEST_FOR_SKEW = 7  # dimensions, for D'Agostino's test
_EXCESS_DEVIATIONS = 5  # by which the sum of squared correlations must pass its mean
_USUAL_PERMUTATIONS = 999


def response_warnings(first: FirstPass) -> list[str]:
    y, design, hypotheses, options = first.study.y, first.design, first.hypotheses, first.options
    if options.permutations:
        return _too_few_permutations(options)
    warnings = []
    remedy = f"permutations={_USUAL_PERMUTATIONS}"
    if options.error_rate == "fdr":
        remedy += " with error_rate='fwer'"
    if options.delta > 1 and _correlated(design.filled_scores(hypotheses.common)):
        warnings.append(
            "The responses are correlated, so with delta > 1 the p-values are too small. "
            f"Use {remedy}, or statistic='joint'."
        )
    skewed = [name for responses in hypotheses.sets for name in _skewed(y, design, responses)]
    if lopsided := [*_unbalanced(y), *skewed]:
        warnings.append(
            f"Response {examples(lopsided)} is strongly skewed or unbalanced, so the p-values may "
            f"be too small, above all for rare genotypes and sparse counts. Use {remedy}."
        )
    return warnings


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


def _correlated(v: np.ndarray) -> bool:
    """Whether the squared correlations are too large, in total or for any one pair."""
    m, q = v.shape
    pairs = q * (q - 1)
    excess = ((v @ v.T) ** 2).sum() - q - pairs / m
    deviation = math.sqrt(4 * pairs * (m - 1) / (m * m * (m + 2)))
    if excess > _EXCESS_DEVIATIONS * deviation:
        return True
    if q > _MOST_FOR_PAIRS:
        return False
    return bool(np.abs(np.triu(v.T @ v, 1)).max() > NullLaw(m, pairs // 2).threshold(_CHECK_LEVEL))


def _unbalanced(y: Traits) -> list[str]:
    sizes = {j: y.class_sizes(j)[y.classes(j)] for j in y.labels}
    return [str(y.names[j]) for j, size in sizes.items() if size.min() < _RARE_CLASS * size.mean()]


def _skewed(y: Traits, design: Design, responses: Responses) -> list[str]:
    """Numeric responses whose residuals have a strong skew, or an outlier, beyond chance."""
    names, own_m = design.responses[responses.columns], responses.dimensions
    judged = own_m >= _FEWEST_FOR_SKEW
    if y.labels:
        judged &= names.isin(y.names.delete(list(y.labels)))
    if not judged.any():
        return []
    m, n = responses.basis.axes.shape
    q = len(design.responses)
    residuals, own_m = responses.residuals[:, judged], own_m[judged]
    skew = np.sqrt(own_m + n - m) * np.abs((residuals * residuals * residuals).sum(0))
    limits = {size: _chance_skew(size + 1, _CHECK_LEVEL / q) for size in set(own_m.tolist())}
    skewed = skew > np.maximum(_STRONG_SKEW, [limits[size] for size in own_m.tolist()])
    # A scaled residual is the h of a variable that marks one sample, so it has the same law.
    reach = np.linalg.norm(responses.basis.axes, axis=0).clip(NEGLIGIBLE)[:, None]
    largest = np.abs(residuals / reach).max(0) * np.sqrt(own_m / m)
    outlier = largest > NullLaw(m, n * q).threshold(_CHECK_LEVEL / 10)
    return [str(name) for name in names[judged][skewed | outlier]]


def _chance_skew(n: int, level: float) -> float:
    """The |skewness| that Gaussian samples exceed with this probability, by D'Agostino's test."""
    kurtosis = (
        3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    )
    w2 = math.sqrt(2 * (kurtosis - 1)) - 1
    z = -special.ndtri(level / 2)
    y = math.sqrt(2 / (w2 - 1)) * math.sinh(z * math.sqrt(math.log(w2) / 2))
    return y * math.sqrt(6 * (n - 2) / ((n + 1) * (n + 3)))
