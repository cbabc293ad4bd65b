"""The inflation of the test statistics, and a warning if an earlier correction has raised it."""

import numpy as np

from pcs_jax.analysis.state import Analysis
from pcs_jax.core.checks.discoveries import Findings
from pcs_jax.core.stats.basis import unit
from pcs_jax.core.stats.responses import Responses
from pcs_jax.notes import Notes
from pcs_jax.phrases import examples

_MATERIAL = 1.08  # at which the type I error is about doubled
_PROBES = 64  # Gaussian responses, which show what the factor does by chance
_SUGGESTIVE, _CLEAR = 2, 4  # standard deviations of that, with discoveries and without
_MOST_SHRINKAGE = 0.3  # beyond it, G+ magnifies no weak direction


def measure_inflation(analysis: Analysis, found: Findings, notes: Notes) -> float:
    """Measure the inflation factor: on all the scores for one response, or on the subsample."""
    hypotheses, settings, subsample = (
        analysis.fit.hypotheses,
        analysis.settings,
        analysis.fit.subsample,
    )
    scores = found.scores if found.has_every_score else None
    if scores is None and settings.shrinkage > _MOST_SHRINKAGE:  # no inflation would show
        return np.nan
    exact = None
    if scores is not None and len(hypotheses.sets) == analysis.fit.design.q == 1:
        exact = hypotheses.m * scores.sum_of_squares() / scores.counts.usable
        if exact < _MATERIAL or settings.shrinkage > _MOST_SHRINKAGE:
            return exact
    z = subsample.usable(scores is None or scores.are_usable(subsample.columns))
    if not z.size:
        return np.nan if exact is None else exact

    factors, corrected = np.zeros(analysis.fit.design.q), []
    for responses, whitener in analysis.fit.each_test():
        basis, directions = responses.basis, whitener.directions(z)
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
            f"The inflation of response {examples(analysis.responses[np.unique(corrected)])} "
            f"is {factors[corrected].max():.2f}, where 1 is expected, since it lies along "
            "directions in which X varies little. X seems to have had a partial correction for "
            "batches or covariates that the response follows, so the p-values are too small. Give "
            "those as covariates, or use shrinkage=0.5."
        )
    return float(factors.mean())


def _factors(responses: Responses, directions: np.ndarray) -> np.ndarray:
    """The inflation factor of each response, allowing for its degrees of freedom."""
    v, squares = responses.residuals, np.zeros(len(responses.columns))
    for part in responses.parts:
        squares[part.responses] = sum(np.square(h).sum(1) for h in part.correlations(v, directions))
    if not responses.parts:
        squares = _sums_of_squares(directions, v)
    return responses.dimensions * squares / directions.shape[1]


def _sums_of_squares(a: np.ndarray, v: np.ndarray) -> np.ndarray:
    """For each column of `v`, the sum of its squared products with the columns of `a`."""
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
    """Whether each response lies along the weak directions of G, which inflates its scores.

    A true signal can raise the factor too, but it raises the plain correlations with it.
    """
    basis = responses.basis
    probes = unit(basis.project(np.random.default_rng(seed).normal(size=(basis.units, _PROBES))))
    by_chance = np.log(basis.m * _sums_of_squares(directions, probes) / z.shape[1])
    deviations = (_SUGGESTIVE if discoveries else _CLEAR) + np.sqrt(2 * np.log(len(factors)))
    limit = max(_MATERIAL, np.exp(by_chance.mean() + deviations * by_chance.std()))
    u = unit(basis.residuals(basis.on_units(z)))
    plain_factors = basis.m * _sums_of_squares(u, responses.residuals) / z.shape[1]
    return (factors > limit) & (plain_factors < 1)
