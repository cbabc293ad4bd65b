"""Choosing, one at a time, the variables that reproduce the reference best in new samples."""

from typing import NamedTuple

import numpy as np

from pcs_jax.screening.first_pass import FirstPass
from pcs_jax.screening.ranking.predictive.covariance import Covariance
from pcs_jax.screening.ranking.predictive.prior import best_prior
from pcs_jax.screening.ranking.predictive.reference import Reference, fit_reference, working_size
from pcs_jax.screening.ranking.space import Space

_MOST_PICKS = 500  # each costs more than the last, and later ones add nothing


class Picks(NamedTuple):
    columns: np.ndarray  # in the order chosen, so that every first k are a panel
    used_scales: bool


def predictive_picks(first: FirstPass, usable: np.ndarray, k: int, use_scales: bool) -> Picks:
    space = Space.of(first, usable)
    if len(usable) <= working_size(space):
        space = space.held()
    prior = best_prior(space, use_scales)
    reference = fit_reference(space, prior)
    u = space.vectors(reference.candidates)
    chosen = _forward(Covariance.of(space, u), reference, min(k, _MOST_PICKS, u.shape[1]))
    return Picks(reference.candidates[chosen], prior.power > 0)


def _forward(covariance: Covariance, reference: Reference, k: int) -> list[int]:
    """By pivoted Cholesky."""
    # Given the picks so far: each variable's covariance with the reference, and its variance.
    pull = covariance.times(reference.coefficients(covariance.u), reference.fit)
    variance = covariance.diagonal
    novelty, factors = np.ones(len(variance)), np.empty((k, len(variance)))
    chosen: list[int] = []
    for step in range(k):
        gains = np.einsum("ij,ij->i", pull, pull) / variance
        gains[chosen] = -1
        while True:  # novelty only falls, so only the leader's must be up to date
            best = int((novelty * gains).argmax())
            if (current := covariance.novelty(best, chosen)) >= novelty[best]:
                break
            novelty[best] = current
        column, size = covariance.column(best), np.sqrt(variance[best])
        factors[step] = (column - factors[:step].T @ factors[:step, best]) / size
        pull -= np.outer(factors[step], pull[best] / size)
        variance = np.maximum(variance - factors[step] ** 2, covariance.own)
        chosen.append(best)
    return chosen
