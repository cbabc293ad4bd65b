"""Signs that the analytic p-values do not hold for these responses."""

import math

import numpy as np
from scipy import special

from pcs_jax.data.notes import examples
from pcs_jax.screening.design import Design
from pcs_jax.screening.options import Options
from pcs_jax.stats.law import NullLaw
from pcs_jax.study.traits import Traits

_FALSE_ALARM = 1e-3  # how often each check may fire on independent Gaussian responses
_STRONG_SKEW = 1.2
_RARE_CLASS = 0.4  # of an even share
_MOST_FOR_PAIRS = 2000


def pvalue_doubts(y: Traits, design: Design, options: Options) -> list[str]:
    if options.permutations:
        needed = math.ceil(1 / options.alpha - 1e-9) - 1
        return [
            f"With {options.permutations} permutations no p-value can reach alpha = "
            f"{options.alpha:g}. Use at least {needed}; {max(999, 5 * needed + 4)} is better."
        ] * (options.permutations < needed)
    doubts = []
    remedy = "permutations=999" + " with error_rate='fwer'" * (options.error_rate == "fdr")
    if options.delta > 1 and _correlated(design.v):
        doubts.append(
            "The responses are correlated, so with delta > 1 the p-values are too small. "
            f"Use {remedy}, or statistic='joint'."
        )
    if len(lopsided := [*_unbalanced(y), *_skewed(y, design)]):
        doubts.append(
            f"Response {examples(lopsided)} is strongly skewed or unbalanced, so the p-values may "
            f"be too small, above all for rare genotypes and sparse counts. Use {remedy}."
        )
    return doubts


def _correlated(v: np.ndarray) -> bool:
    """Whether the squared correlations are too large, in total or for any one pair."""
    m, q = v.shape
    pairs = q * (q - 1)
    excess = ((v @ v.T) ** 2).sum() - q - pairs / m
    if excess > 5 * math.sqrt(4 * pairs * (m - 1) / (m * m * (m + 2))):
        return True
    if q > _MOST_FOR_PAIRS:
        return False
    return bool(np.abs(np.triu(v.T @ v, 1)).max() > NullLaw(m, pairs // 2).threshold(_FALSE_ALARM))


def _unbalanced(y: Traits) -> list[str]:
    sizes = {j: y.classes(j)[1] for j in y.labels}
    return [str(y.names[j]) for j, size in sizes.items() if size.min() < _RARE_CLASS * size.mean()]


def _skewed(y: Traits, design: Design) -> list[str]:
    """Numeric responses whose residuals have a strong skew, or an outlier, beyond chance."""
    numeric = np.ones(len(design.responses), bool)
    if y.labels:
        numeric = design.responses.isin(y.names.delete(list(y.labels)))
    (m, n), q = design.basis.shape, int(numeric.sum())
    if m < 7 or not q:
        return []
    residuals = design.basis.T @ design.v[:, numeric]
    skew = math.sqrt(n) * np.abs((residuals * residuals * residuals).sum(0))
    # A scaled residual is the h of a variable that marks one sample, so it has the same law.
    reach = np.linalg.norm(design.basis, axis=0).clip(1e-6)[:, None]
    outlier = np.abs(residuals / reach).max(0) > NullLaw(m, n * q).threshold(_FALSE_ALARM / 10)
    limit = max(_STRONG_SKEW, _chance_skew(m + 1, _FALSE_ALARM / q))
    return [str(design.responses[j]) for j in np.flatnonzero(numeric)[(skew > limit) | outlier]]


def _chance_skew(n: int, level: float) -> float:
    """The |skewness| that Gaussian samples exceed with this probability, by D'Agostino's test."""
    kurtosis = (
        3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    )
    w2 = math.sqrt(2 * (kurtosis - 1)) - 1
    y = math.sqrt(2 / (w2 - 1)) * math.sinh(-special.ndtri(level / 2) * math.sqrt(math.log(w2) / 2))
    return y * math.sqrt(6 * (n - 2) / ((n + 1) * (n + 3)))
