"""Warnings about the assumptions that some discoveries lean on. The core finds the doubts."""

import numpy as np

from pcs_jax.analysis.state import Analysis
from pcs_jax.core.checks.discoveries import Doubts, Findings, find_doubts
from pcs_jax.core.checks.shapes import are_gaussian, moments
from pcs_jax.phrases import examples

USUAL_PERMUTATIONS = 999
_SKEWED = 1  # a skewness
_HEAVILY_TIED = 0.1  # the fraction of its values that a response's commonest one has


def doubt_warnings(analysis: Analysis, doubts: Doubts) -> list[str]:
    """A warning for each kind of doubt, with a remedy that this job offers."""
    return [
        *([_shapes_warning(analysis, doubts.lost)] if doubts.lost else []),
        *([_variances_warning(analysis, doubts.unequal)] if doubts.unequal else []),
        *([_trends_warning(analysis, doubts.dependent)] if doubts.dependent else []),
    ]


def nominal_warnings(analysis: Analysis, found: Findings) -> list[str]:
    """The warning about shapes that stays with permutations, since the table has nominal tests."""
    if found.has_every_score:  # so take those that the formula would call significant
        threshold = min(found.threshold, found.law.threshold(analysis.settings.alpha))
        passing = found.scores.count_at_least(threshold)
        columns = found.scores.best(passing) if passing else found.columns[:0]
        found = found._replace(columns=columns, threshold=threshold)
    if not (lost := find_doubts(analysis.fit, found, of_the_formula=True).lost):
        return []
    return [f"{_shapes(analysis, lost)} Their nominal_pvalue is too small, so go by pvalue."]


def weighting_warnings(analysis: Analysis) -> list[str]:
    """Warn if neither the weights nor the permutations can be trusted with these shapes."""
    fit, skewed = analysis.fit, []
    if analysis.settings.equal_var or not (z := fit.subsample.usable(True)).size:
        return []
    for responses, whitener in fit.each_test():
        _, skewness, _ = moments(responses.residuals)
        is_skewed = np.abs(skewness) > _SKEWED
        if is_skewed.any() and not are_gaussian(whitener.directions(z), responses.basis, 0):
            skewed += list(responses.columns[is_skewed])
    if not skewed:
        return []
    return [
        f"Response {examples(analysis.responses[np.unique(skewed)])} is skewed or unbalanced, and "
        "X is far from Gaussian. Weights even out the samples' variances but not their shapes, so "
        "the p-values may still be too small, even with permutations. Screen each class or batch "
        "of unequal variance apart, with where (--where)."
    ]


def permutation_advice(analysis: Analysis) -> str:
    settings, advice = analysis.settings, f"permutations={USUAL_PERMUTATIONS}"
    needed = {"error_rate": "fwer", "search": "exact", "faiss_index": None}
    if changed := settings.changed(needed):
        advice += " with " + " and ".join(f"{name}={needed[name]!r}" for name in changed)
    if "permutations" not in settings.offered:
        return f"the threshold that screen gives with {advice}"
    return f"pcs.screen with {advice}" if "permutations" in settings.withheld else advice


def _shapes(analysis: Analysis, lost: dict[int, int]) -> str:
    responses = analysis.responses[np.unique(list(lost.values()))]
    variables = analysis.study.x.column_names.take(list(lost))  # indexing would spell a range out
    return (
        f"Response {examples(responses)} is skewed or unbalanced, heavy-tailed or two-valued, and "
        f"so are variables such as {examples(variables)}, as rare genotypes, sparse counts and "
        "presence calls are."
    )


def _shapes_warning(analysis: Analysis, lost: dict[int, int]) -> str:
    advice = permutation_advice(analysis)
    if all(_can_be_made_gaussian(analysis, j) for j in set(lost.values())):
        advice = f"transform='rank', or {advice}"
    return (
        f"{_shapes(analysis, lost)} Their p-values are too small, and they may be significant for "
        f"that reason alone. Use {advice}."
    )


def _can_be_made_gaussian(analysis: Analysis, response: int) -> bool:
    """Whether a rank transform would make the response Gaussian.

    Ranks cannot break ties, and do not act on the residuals that covariates or a random effect
    leave.
    """
    design = analysis.fit.design
    is_adjusted = design.adjustments is not None or analysis.study.related.is_given
    if is_adjusted or analysis.settings.transform or not analysis.columns.is_numeric[response]:
        return False
    values = design.y[:, response]
    _, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return bool(counts.max() <= max(1, _HEAVILY_TIED * counts.sum()))


def _variances_warning(analysis: Analysis, factors: dict[int, float]) -> str:
    advice = "Use equal_var=False (--no-equal-var), which weights the samples."
    if not analysis.allows(equal_var=False):
        advice = "Scale X within each class or batch to the same variance first."
    return (
        f"The samples have unequal variances in X, as between classes or batches, and that goes "
        f"with response {examples(analysis.responses[list(factors)])}. It inflates the "
        f"variance of h up to {max(factors.values()):.2f} times, so the p-values are too small, "
        f"even with permutations. {advice}"
    )


def _trends_warning(analysis: Analysis, factors: dict[int, float]) -> str:
    return (
        f"Response {examples(analysis.responses[list(factors)])} and X both follow a pattern "
        "of each group's own, such as a trend in time, which a random intercept does not allow "
        f"for. It inflates the variance of h up to {max(factors.values()):.2f} times, so the "
        "p-values are too small. Give each group its own slope, with a covariate for each that is "
        "the time in that group and 0 elsewhere; or screen one summary of each group."
    )
