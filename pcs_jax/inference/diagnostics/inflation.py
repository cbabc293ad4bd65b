"""The inflation factor, m mean(h^2), and what it shows of an earlier, partial correction of X."""

import numpy as np

from pcs_jax.inference.diagnostics.discoveries import Findings
from pcs_jax.inference.first_pass import Fitted
from pcs_jax.notes import Notes, examples
from pcs_jax.stats.basis import unit
from pcs_jax.stats.responses import Responses

_MATERIAL = 1.08  # at which the type I error is about doubled
_PROBES = 64  # Gaussian responses, which show what the factor does by chance
_SUGGESTIVE, _CLEAR = 2, 4  # standard deviations of that, with discoveries and without
_FLOAT32_TERMS = 1 << 15  # that a sum can take and keep six digits
_AT_A_TIME = 256  # variables, against responses with missing values
_MOST_SHRINKAGE = 0.3  # beyond it, G+ magnifies no weak direction


def inflation(fit: Fitted, found: Findings, notes: Notes) -> float:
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
        own = _factors(responses, directions) if exact is None else np.array([exact])
        factors[responses.columns] += responses.alpha_fraction * own
        if settings.shrinkage <= _MOST_SHRINKAGE and own.max() > _MATERIAL and z.shape[1] > basis.m:
            weak = _along_weak_directions(
                responses, directions, z, own, settings.seed, found.columns.size > 0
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
    if responses.parts:
        parts = np.array_split(directions, 1 + directions.shape[1] // _AT_A_TIME, axis=1)
        squares = sum(np.square(responses.correlations(own)).sum(0) for own in parts)
    else:
        squares = _sums_of_squares(directions, responses.residuals)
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
