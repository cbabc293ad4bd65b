"""The one call that runs the checks; and those of the responses, the counts and the inflation."""

import math
from collections.abc import Sequence

import numpy as np

from pcs_jax.errors import MAX_SAMPLES
from pcs_jax.inference.design import Design
from pcs_jax.inference.diagnostics.clusters import find_clusters
from pcs_jax.inference.diagnostics.discoveries import (
    USUAL_PERMUTATIONS,
    Doubts,
    Findings,
    find_doubts,
    permutation_advice,
)
from pcs_jax.inference.first_pass import Fitted
from pcs_jax.inference.hypotheses import component_grid
from pcs_jax.inference.rarity import minor_alleles
from pcs_jax.io.study.checks import variable_warnings
from pcs_jax.notes import Notes, count, examples
from pcs_jax.records import RowScores
from pcs_jax.settings import ESTIMATE, Settings
from pcs_jax.stats.basis import centre, squared_lengths, unit
from pcs_jax.stats.law import NullLaw
from pcs_jax.stats.responses import Responses

_CHECK_LEVEL = 1e-3  # how often the check may fire on independent Gaussian responses
_MOST_FOR_PAIRS = 2000
_EXCESS_DEVIATIONS = 5  # by which the sum of squared correlations must pass its mean
_FEWEST_ALLELES = 3
_MOSTLY = 0.9  # of a response's variance
_HARMFUL_FILL = 0.1  # of what the covariates leave of a variable's variance
_MOST_LOOKED_AT = 200  # of the best variables, besides the subsample


def diagnose(
    fit: Fitted,
    scores: RowScores | None,
    found: Findings | None,
    notes: Notes,
    *,
    for_folds: bool = False,
    of_steps: Sequence[Doubts] = (),
) -> float:
    """Note all that casts doubt on a table, and return the inflation if it was measured.

    `scores` are those of a pass over the variables that were tested, if any were. Nothing is
    `found` where the table claims no discoveries. A cross-validation has no p-values at all.
    A stepwise search brings the doubts `of_steps` that had other covariates.
    """
    notes.warnings += _value_warnings(fit)
    if not for_folds:
        notes.warnings += _response_warnings(fit)
    if scores is not None:
        _note_counts(fit, scores, notes)
        notes.warnings += _rare_variants(fit, found) + _badly_filled(fit, scores)
    if fit.study.n > MAX_SAMPLES:
        notes.facts.append(
            f"With more than {MAX_SAMPLES:,} samples, X is not checked for relatives or duplicates."
        )
    # A random effect allows for clusters, but folds keep only the groups together.
    elif (for_folds or not fit.study.related.is_given) and (sign := find_clusters(fit)):
        notes.warnings.append(f"{sign} {_about_relatives(fit, for_folds=for_folds)}")
    if found is None:
        return np.nan
    doubts = Doubts.join([find_doubts(fit, found), *of_steps])
    notes.warnings += doubts.warnings(fit)
    return _inflation(fit, found, notes)


def _about_relatives(fit: Fitted, *, for_folds: bool) -> str:
    remedies = []
    if fit.allows(groups="subject", kinship=None):
        has_kinship = fit.settings.kinship is not None
        remedies.append("groups (--groups)" + " in place of kinship" * has_kinship)
    if not for_folds and fit.allows(kinship=ESTIMATE):
        remedies.append("kinship='estimate' (--kinship estimate)")
    advice = f"give {', or '.join(remedies)}" if remedies else "keep only one sample of each set"
    if for_folds:
        return (
            "They fall into different folds, so if they are repeats or relatives, the held-out "
            f"errors are too small: {advice}."
        )
    return f"If they are repeats or relatives, the p-values are too small: {advice}."


def _badly_filled(fit: Fitted, scores: RowScores) -> list[str]:
    """A variable's mean is far from the values that it stands for, if those follow a batch."""
    covariates, n = fit.design.covariates, fit.study.n
    if covariates is None or not scores.counts.missing:
        return []
    columns = fit.subsample.columns
    if len(scores.rho) == fit.engine.p:
        most = min(_MOST_LOOKED_AT, len(columns), len(scores.rho) - 1)
        columns = np.union1d(columns, np.argpartition(-scores.rho, most)[:most])
    values = fit.engine.subset(columns).values()
    fitted = covariates @ (covariates.T @ centre(values).columns)
    left = 1 - squared_lengths(fitted)
    is_explained = left * (n - 1) / (n - 1 - covariates.shape[1]) < 0.5
    is_harmed = squared_lengths(fitted * np.isnan(values)) > _HARMFUL_FILL * left
    if not len(harmed := columns[is_explained & is_harmed & np.isnan(values).any(0)]):
        return []
    return [
        f"The covariates explain most of {examples(fit.study.x.column_names.take(harmed))}, so the "
        "mean is a bad fill for their missing values, and their scores are too low. Fill those in "
        "from the covariates first, such as by the mean of each batch."
    ]


def _value_warnings(fit: Fitted) -> list[str]:
    """Only values that are at hand are looked at."""
    x, mine = fit.study.x, fit.engine.own_columns
    if x.source.is_resident:
        return []
    if len(mine) < x.shape[1]:
        x = x.take(columns=np.arange(mine.start, mine.stop))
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


def _rare_variants(fit: Fitted, found: Findings | None) -> list[str]:
    """Among the subsample, and as many of the discoveries."""
    x, subsample = fit.study.x, fit.subsample.columns
    if not x.is_genotypes or fit.settings.min_count >= _FEWEST_ALLELES:
        return []
    columns = subsample if found is None else np.union1d(subsample, found.columns[: len(subsample)])
    values = fit.engine.subset(columns).values()
    minor = minor_alleles(x, columns, values, np.ones((fit.study.n, 1)))[:, 0]
    is_tested = (np.fmax.reduce(values) > np.fmin.reduce(values)) & (
        minor >= fit.settings.min_count
    )
    if not len(rare := columns[is_tested & (minor < _FEWEST_ALLELES)]):
        return []
    return [
        f"Variants such as {examples(x.column_names.take(rare))} have fewer than {_FEWEST_ALLELES} "
        "minor alleles, so their effects and p-values rest on a sample or two. Set them aside with "
        "min_count (--min-count 10)."
    ]


def _response_warnings(fit: Fitted) -> list[str]:
    design, settings = fit.design, fit.settings
    warnings = _mostly_emptied(design) + _components_at_their_bound(fit)
    if settings.permutations:
        return warnings + _too_few_permutations(settings)
    common = fit.hypotheses.common
    if settings.delta > 1 and _correlated(design.filled_scores(common), common.m):
        is_allowed = fit.allows(statistic="joint", delta=1) and design.q < common.m
        pooled = "statistic='joint' with delta=1" if is_allowed else "delta=1"
        warnings.append(
            "The responses are correlated, so with delta > 1 the p-values are too small. "
            f"Use {permutation_advice(fit)}, or {pooled}."
        )
    return warnings


def _components_at_their_bound(fit: Fitted) -> list[str]:
    components, strata = fit.hypotheses.components, fit.hypotheses.strata
    if components is None or strata is None:
        return []
    bound = component_grid(1, groups=fit.design.groups is not None)[-1]
    if not len(names := fit.design.responses[strata.random & (components >= bound)]):
        return []
    return [
        f"The variance component of response {examples(names)} is at its bound, {100 * bound:g}%, "
        "so it is no estimate, and the p-values may be wrong. With few samples that can be chance. "
        "Otherwise look for samples that are duplicates, or nearly so, and keep one of each."
    ]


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


_MATERIAL = 1.08  # at which the type I error is about doubled
_PROBES = 64  # Gaussian responses, which show what the factor does by chance
_SUGGESTIVE, _CLEAR = 2, 4  # standard deviations of that, with discoveries and without
_FLOAT32_TERMS = 1 << 15  # that a sum can take and keep six digits
_MOST_SHRINKAGE = 0.3  # beyond it, G+ magnifies no weak direction


def _inflation(fit: Fitted, found: Findings, notes: Notes) -> float:
    """Over all the scores of one response, and otherwise over the subsample."""
    hypotheses, settings, scores = fit.hypotheses, fit.settings, found.scores
    if scores is None and settings.shrinkage > _MOST_SHRINKAGE:  # it would show nothing
        return np.nan
    exact = None
    if scores is not None and len(hypotheses.sets) == fit.design.q == 1:
        parts = np.array_split(scores.rho, 1 + len(scores.rho) // _FLOAT32_TERMS)
        exact = hypotheses.m * sum(float(part @ part) for part in parts) / scores.counts.usable
        if exact < _MATERIAL or settings.shrinkage > _MOST_SHRINKAGE:
            return exact
    z = fit.subsample.usable(None if scores is None else scores.norm)
    if not z.size:
        return np.nan if exact is None else exact

    factors, corrected = np.zeros(fit.design.q), []
    for responses, inverse in fit.each_test():
        basis, directions = responses.basis, inverse.directions(z)
        of_set = _factors(responses, directions) if exact is None else np.array([exact])
        factors[responses.columns] += responses.alpha_fraction * of_set
        if (
            settings.shrinkage <= _MOST_SHRINKAGE
            and of_set.max() > _MATERIAL
            and z.shape[1] > basis.m
        ):
            weak = _along_weak_directions(
                responses, directions, z, of_set, settings.seed, found.columns.size > 0
            )
            corrected += list(responses.columns[weak])
    if corrected:
        notes.warnings.append(
            f"The inflation of response {examples(fit.design.responses[np.unique(corrected)])} "
            f"is {factors[corrected].max():.2f}, where 1 is expected, since it lies along "
            "directions in which X varies little. X seems to have had a partial correction for "
            "batches or covariates that the response follows, so the p-values are too small. Give "
            "those as covariates, or use shrinkage=0.5."
        )
    return float(factors.mean())


def _factors(responses: Responses, directions: np.ndarray) -> np.ndarray:
    """For each response, in its own dimensions."""
    v, squares = responses.residuals, np.zeros(len(responses.columns))
    for part in responses.parts:
        squares[part.responses] = sum(np.square(h).sum(1) for h in part.correlations(v, directions))
    if not responses.parts:
        squares = _sums_of_squares(directions, v)
    return responses.dimensions * squares / directions.shape[1]


def _sums_of_squares(a: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Of the products of each column of `v` with all those of `a`."""
    if v.shape[1] > len(a):
        return np.einsum("ij,ij->j", v, a @ a.T @ v)
    return np.square(a.T @ v).sum(0)


def _along_weak_directions(
    responses: Responses,
    directions: np.ndarray,
    z: np.ndarray,
    factors: np.ndarray,
    seed: int,
    discoveries: bool,
) -> np.ndarray:
    """A true signal can raise the factor too, but it raises the plain correlations with it."""
    basis = responses.basis
    probes = unit(basis.project(np.random.default_rng(seed).normal(size=(basis.units, _PROBES))))
    by_chance = np.log(basis.m * _sums_of_squares(directions, probes) / z.shape[1])
    deviations = (_SUGGESTIVE if discoveries else _CLEAR) + np.sqrt(2 * np.log(len(factors)))
    limit = max(_MATERIAL, np.exp(by_chance.mean() + deviations * by_chance.std()))
    u = unit(basis.residuals(basis.on_units(z)))
    plain_factors = basis.m * _sums_of_squares(u, responses.residuals) / z.shape[1]
    return (factors > limit) & (plain_factors < 1)
