"""Testing the discoveries again under weaker assumptions, and naming the one that they lean on."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from pcs_jax.core.checks.shapes import (
    are_gaussian,
    has_spike,
    log_continuity_correction,
    log_excess,
)
from pcs_jax.core.engine.scores import AllScores
from pcs_jax.core.fitted import Fitted
from pcs_jax.core.pairs import Rows
from pcs_jax.core.records import Counts
from pcs_jax.core.stats.basis import NEGLIGIBLE, Basis, group_sums, span, squared_lengths, unit
from pcs_jax.core.stats.law import NullLaw
from pcs_jax.core.stats.responses import Responses

_MOST_VARIABLES, _MOST_PAIRS, _MOST_RESPONSES = 200, 1000, 16  # that are looked at, weakest first
_MOST_VALUES = 2_000_000  # the most values of those variables that are held
_JUST_BELOW = 0.999
_SCORE_ERROR = 1e-4  # the rounding error in a score
_MATERIAL = math.log(1.6)  # the factor by which a p-value must be too small for that to count
_PROBES = 32  # shuffled responses, which show what a factor does by chance
_SUGGESTIVE, _CLEAR = 1.6, 3.5  # standard deviations of that: if a discovery is lost, and if not
_FEWEST_DIMENSIONS = 8  # for moments to say anything
_FEWEST_VARIABLES = 10

Factors = Callable[[np.ndarray, np.ndarray, Basis], np.ndarray]


class Findings(NamedTuple):
    """The discoveries that a table presents as more than chance."""

    scores: AllScores
    columns: np.ndarray  # the variables that pass the threshold
    threshold: float
    law: NullLaw
    every_pair: bool = False  # above the threshold is a discovery, and not only the strongest
    has_every_score: bool = True  # windows leave all but the discoveries' unknown

    @classmethod
    def in_windows(
        cls, fit: Fitted, columns: np.ndarray, h: np.ndarray, threshold: float, *, every_pair: bool
    ) -> Self:
        rho = np.full(fit.engine.p, np.finfo(np.float32).tiny)
        np.maximum.at(rho, columns, np.abs(h))
        scores = AllScores(rho, np.ones(len(rho)), np.empty(0), Counts(len(rho), 0, 0, 0, 0))
        law = NullLaw(fit.hypotheses.m, 1)
        return cls(scores, np.unique(columns), threshold, law, every_pair, has_every_score=False)

    @classmethod
    def of_leads(cls, fit: Fitted, columns: ArrayLike, h: ArrayLike) -> Self:
        """The findings of a table that gives each response's strongest variable, and its h."""
        sizes = np.abs(np.asarray(h))
        threshold = sizes.min() * _JUST_BELOW
        return cls.in_windows(fit, np.asarray(columns, int), sizes, threshold, every_pair=False)


@dataclass(frozen=True, eq=False)
class Discoveries:
    """Significant pairs of a variable and a response, within one set of responses."""

    fit: Fitted
    responses: Responses
    law: NullLaw
    threshold: float
    columns: np.ndarray  # (pairs,)
    chosen: np.ndarray  # (pairs, delta): the responses, by their places in the set
    rho: np.ndarray  # (pairs,)
    directions: np.ndarray  # (units, pairs)

    @cached_property
    def log_level(self) -> float:
        return float(self.law.log_tail(self.threshold))

    def lost_to_shapes(self, subsample: np.ndarray) -> np.ndarray:
        responses, m = self.responses, self.law.m
        log_p0 = NullLaw(m, 1).log_p0(np.minimum(self.rho, 1 - _SCORE_ERROR**2))
        excess, continuity = np.zeros((2, len(self.rho)))
        for chosen in self.chosen.T:
            a, v = (
                unit(responses.restricted(self.directions, chosen)),
                responses.residuals[:, chosen],
            )
            if self.fit.options.is_joint:  # the blend of the responses that fits best
                spanned = span(responses.residuals)
                v = unit(spanned @ (spanned.T @ a))
            excess += log_excess(a, v, log_p0, responses.dimensions[chosen], responses.basis.groups)
            continuity += log_continuity_correction(a, v, log_p0)
        log_tail = self.law.log_tail(np.minimum(self.rho, 1 - _SCORE_ERROR**2))
        lost = (excess > _MATERIAL) & (log_tail + excess + continuity > self.log_level)
        if lost.any() and are_gaussian(subsample, responses.basis, self.fit.options.seed):
            lost &= has_spike(self.directions, responses.basis, self.law.p)
        return lost

    def inflated(self, factors: Factors, subsample: np.ndarray) -> dict[int, float]:
        """The responses whose h varies materially more than it should, and by what factor."""
        basis, found = self.responses.basis, {}
        suspects = np.array(list(dict.fromkeys(self.chosen.ravel()))[:_MOST_RESPONSES])
        residuals = self.responses.residuals[:, suspects]
        for j, v, factor in zip(
            suspects, residuals.T, factors(subsample, residuals, basis), strict=True
        ):
            if self._corrected(np.array(self.threshold), factor) < self.log_level + _MATERIAL:
                continue
            rng = np.random.default_rng(self.fit.options.seed)
            probes = unit(basis.project(rng.permuted(np.tile(v, (_PROBES, 1)), axis=1).T))
            by_chance = factors(subsample, probes, basis)
            scores = self.rho[(self.chosen == j).any(1)]
            deviations = _CLEAR
            if (self._corrected(scores, factor) > self.log_level).any():
                deviations = 0 if follow_covariates(subsample, basis) else _SUGGESTIVE
            deviations += math.sqrt(2 * math.log(len(suspects)))  # the largest of so many
            if factor > max(by_chance.mean(), 1) + deviations * by_chance.std():
                found[int(self.responses.columns[j])] = float(factor)
        return found

    def _corrected(self, rho: np.ndarray, factor: float) -> np.ndarray:
        """The log tail probability, if the variance of Student's t is `factor` times larger."""
        return self.law.log_tail(rho / np.sqrt(rho * rho + max(factor, 1) * (1 - rho * rho)))


class Doubts(NamedTuple):
    """The doubtful assumptions on which some discoveries depend."""

    lost: dict[int, int]  # to their shapes: a column, and its response
    unequal: dict[int, float]  # a response, and the factor by which h varies too much
    dependent: dict[int, float]

    @classmethod
    def join(cls, parts: Iterable["Doubts"]) -> Self:
        lost, unequal, dependent = joined = cls({}, {}, {})
        for part in parts:
            lost |= part.lost
            unequal |= part.unequal
            dependent |= part.dependent
        return joined


def find_doubts(fit: Fitted, findings: Findings, *, of_the_formula: bool = False) -> Doubts:
    """Test some findings again. Permutations allow for shapes, but not the formula's p-values."""
    scored, significant, threshold, law, every_pair, _ = findings
    if not len(significant) or threshold >= 1:
        return Doubts({}, {}, {})
    most = np.clip(_MOST_VALUES // fit.n, _FEWEST_VARIABLES, _MOST_VARIABLES)
    columns = np.sort(significant[np.argsort(scored.rho_at(significant), kind="stable")[:most]])
    rho = scored.rho_at(columns)
    values, options = fit.engine.subset(columns).values(), fit.options
    lost: dict[int, int] = {}
    unequal: dict[int, float] = {}
    dependent: dict[int, float] = {}
    for test in fit.each_test():
        responses, basis, rows = (
            test.responses,
            test.responses.basis,
            Rows(fit, test, columns, values),
        )
        places, chosen, scores = _pairs(fit, np.abs(rows.h), rho, threshold, every_pair)
        if not len(places) or basis.m < _FEWEST_DIMENSIONS:
            continue
        found = Discoveries(
            fit,
            responses,
            law,
            threshold,
            columns[places],
            chosen,
            scores,
            rows.directions[:, places],
        )
        z_sample = fit.subsample.usable(scored.are_scored(fit.subsample.columns))
        subsample = test.whitener.directions(z_sample) if z_sample.size else rows.directions
        if of_the_formula or not options.permutations:
            at = found.lost_to_shapes(subsample)
            lost |= dict(zip(found.columns[at], responses.columns[chosen[at, 0]], strict=True))
        if subsample.shape[1] < _FEWEST_VARIABLES:
            continue
        if options.equal_var:
            unequal |= found.inflated(unequal_variance_factors, subsample)
        if basis.groups is not None:
            dependent |= found.inflated(within_group_factors, subsample)
    # Unequal variances raise the second factor too, and trends raise the first one a little.
    dependent = {j: factor for j, factor in dependent.items() if factor > 1.2 * unequal.get(j, 0)}
    unequal = {j: factor for j, factor in unequal.items() if j not in dependent}
    return Doubts(lost, unequal, dependent)


def _pairs(
    fit: Fitted, h: np.ndarray, rho: np.ndarray, threshold: float, every_pair: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row of `h`, the response and the score of each discovery, weakest first."""
    if every_pair:
        places, chosen = np.nonzero(h > threshold)
        chosen, scores = chosen[:, None], h[places, chosen]
    else:
        chosen = np.argsort(-h, axis=1, kind="stable")[:, : fit.options.delta]
        scores = rho if fit.options.is_joint else h[np.arange(len(h)), chosen[:, -1]]
        places = np.flatnonzero(scores > rho - _SCORE_ERROR)
        chosen, scores = chosen[places], scores[places]
    weakest = np.argsort(scores, kind="stable")[:_MOST_PAIRS]
    return places[weakest], chosen[weakest], np.minimum(scores[weakest], 1).astype(float)


# How much more h varies than the null law says, given how the samples of X vary.
# These are the sandwich estimates of a regression of the variables' directions on the response,
# pooled over a subsample of the variables. Its residuals leave a true signal out of them.


def unequal_variance_factors(a: np.ndarray, v: np.ndarray, basis: Basis) -> np.ndarray:
    """The variance factor of each unit column of `v`, if the units differ in variance (HC2)."""
    h, v2 = a.T @ v, v * v
    squares = squared_lengths(a.T)[:, None] - 2 * v * (a @ h) + v2 * np.square(h).sum(0)
    freedom = 1 - np.square(basis.known).sum(1, keepdims=True) - v2
    counts = (freedom > NEGLIGIBLE) & (v != 0)
    squares, freedom = squares * counts, np.where(counts, freedom, 0)
    variances = squares / np.where(counts, freedom, 1)
    pooled = squares.sum(0) / freedom.sum(0).clip(NEGLIGIBLE)
    return (v2 * variances).sum(0) / pooled.clip(NEGLIGIBLE**2)


def follow_covariates(a: np.ndarray, basis: Basis) -> bool:
    """Whether the covariates, such as a batch, explain most of how the variances differ."""
    freedom = 1 - np.square(basis.known).sum(1)
    variances = np.square(a).sum(1) / freedom.clip(NEGLIGIBLE)
    return bool(np.square(basis.project(variances)).sum() / basis.m < variances.var() / 2)


def within_group_factors(a: np.ndarray, v: np.ndarray, basis: Basis) -> np.ndarray:
    """The variance factor of each unit column of `v`, if only the groups are independent."""
    assert basis.groups is not None
    factors = []
    for response in v.T[:, :, None]:
        h, weights = response.T @ a, group_sums(response * response, basis.groups)
        by_group = group_sums(response * a, basis.groups) - weights * h
        explained = np.square(group_sums(response * basis.known, basis.groups)).sum()
        freedom = 1 - explained - np.square(weights).sum()
        pooled = (np.square(a).sum() - np.square(h).sum()) / (basis.m - 1)
        factors.append(np.square(by_group).sum() / max(freedom * pooled, NEGLIGIBLE**2))
    return np.array(factors)
