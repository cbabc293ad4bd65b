"""What makes a lead's score a p-value that allows for all the variables of its window.

Like responses share their permutations, each of which shuffles one of the family in turn. So a
family of equal values has the null of each, and any other has the mean of their nulls, which keeps
its error rate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pcs_jax.inference.diagnostics.shapes import moments
from pcs_jax.inference.first_pass import Fitted
from pcs_jax.inference.pairs import Pairs, listed_pairs
from pcs_jax.inference.second_pass import responses_in_a_pass
from pcs_jax.selection.scan import Scan
from pcs_jax.stats.basis import shuffled_in_groups, unit
from pcs_jax.stats.law import NullLaw, equivalent
from pcs_jax.stats.maximum import Maxima
from pcs_jax.stats.responses import Responses, find_patterns, pack

FOUND = ["column", "h", "effect", "se", "tested", "nominal_pvalue", "pvalue"]
_FEW_MISSING = 0.1  # of the units: up to this, a response has the null of complete ones
_SKEW_WEIGHT = 6  # of its square, beside the kurtosis, in the tail of a rare variant's score
_ALIKE = math.log(1.25)  # the most by which a member's tail weight differs from the middle one


class FamilyNull(NamedTuple):
    members: np.ndarray  # rising places in their set
    rows: np.ndarray  # of each one's window in the `maxima`
    maxima: Maxima
    m: int  # the dimensions of those


@dataclass(frozen=True, eq=False)
class LeadTest:
    """For the responses of one scan."""

    tested: np.ndarray  # (k,): how many variables each one meets
    nulls: list[FamilyNull]  # without any, the variables are taken for independent
    alpha_fraction: float

    @classmethod
    def of(cls, scan: Scan, among: np.ndarray, permutations: int, rng: np.random.Generator) -> Self:
        """For those at some rising places."""
        responses = scan.test.responses
        families = _families(responses, among) if permutations and len(among) else ()
        nulls = [_null(scan, family, permutations, rng) for family in families]
        return cls(scan.windows.sizes(scan.norm > 0), nulls, responses.alpha_fraction)

    def pvalues(
        self, places: np.ndarray, h: np.ndarray, dimensions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of pairs whose `h` are in their own `dimensions`: alone, and allowing for the window."""
        h, nominal = np.abs(h), np.empty(len(h))
        for m in np.unique(dimensions):
            nominal[dimensions == m] = np.exp(NullLaw(m, 1).log_p0(h[dimensions == m]))
        pvalue = -np.expm1(-self.tested[places] * nominal)
        for members, rows, maxima, common_m in self.nulls:
            if len(at := np.flatnonzero(np.isin(places, members))):
                for m in np.unique(dimensions[at]):
                    alike = at[dimensions[at] == m]
                    h[alike] = equivalent(h[alike], m, common_m)
                pvalue[at] = maxima.pvalues(h[at], rows[np.searchsorted(members, places[at])])
        return nominal, np.minimum(np.maximum(pvalue, nominal) / self.alpha_fraction, 1)


class Family(NamedTuple):
    members: np.ndarray  # rising places in their set
    has_own_units: bool  # all lack the same ones, and too many to pass for complete


def _families(responses: Responses, among: np.ndarray) -> Iterator[Family]:
    """Of the responses at some rising places."""
    _, skewness, kurtosis = moments(responses.residuals)
    weight = np.log(np.maximum(kurtosis + _SKEW_WEIGHT * skewness**2, 1))
    is_missing = np.zeros(responses.residuals.shape, bool)
    if responses.is_missing is not None:
        is_missing = responses.is_missing & (responses.is_missing.mean(0) > _FEW_MISSING)
    patterns = find_patterns(is_missing[:, among])
    for pattern, missing in enumerate(patterns.is_missing):
        left = among[patterns.of_response == pattern]
        while len(left):
            is_alike = np.abs(weight[left] - np.sort(weight[left])[len(left) // 2]) <= _ALIKE
            yield Family(left[is_alike], bool(missing.any()))
            left = left[~is_alike]


def _null(scan: Scan, family: Family, permutations: int, rng: np.random.Generator) -> FamilyNull:
    responses, inverse = scan.test.responses.take(family.members), scan.test.inverse
    windows = scan.windows.take(family.members)
    ends = np.column_stack([windows.starts, windows.stops])
    _, distinct, rows = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    segments = scan.segments(windows.take(distinct))

    def peaks(shuffled: np.ndarray) -> np.ndarray:
        if not family.has_own_units:
            return segments.peaks("Permuting", inverse.factor, inverse.targets(unit(shuffled)))
        like_the_first = np.zeros(shuffled.shape[1], int)
        [part] = responses.take(like_the_first[:1]).parts
        part = replace(part, responses=np.arange(shuffled.shape[1]), pattern=like_the_first)
        packed = pack(inverse.to_units(), [(part, unit(part.apply(shuffled)))])
        return segments.incomplete_peaks("Permuting", packed)

    null = np.hstack(list(map(peaks, _shuffled(responses, family, permutations, rng))))
    m = responses.dimensions[0] if family.has_own_units else responses.basis.m
    return FamilyNull(family.members, rows, Maxima.of(null, m), m)


def _shuffled(
    responses: Responses, family: Family, permutations: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """(units, as many permutations as a pass can take), less what is known."""
    basis, moving = responses.basis, np.arange(responses.basis.units)
    if family.has_own_units and basis.whitening is None:
        assert responses.is_missing is not None
        moving = np.flatnonzero(~responses.is_missing[:, 0])
    in_turn = np.resize(rng.permutation(len(responses.columns)), permutations)
    by_response = np.ascontiguousarray(responses.residuals[moving].T)
    for some in np.array_split(in_turn, math.ceil(permutations / responses_in_a_pass(basis.units))):
        values = by_response[some]
        shuffled = np.zeros((len(some), basis.units)).T
        if basis.groups is None:
            shuffled[moving] = rng.permuted(values, axis=1).T
        else:
            _, groups = np.unique(basis.groups[moving], return_inverse=True)
            shuffled[moving] = np.hstack(
                [shuffled_in_groups(v[:, None], groups, rng)[1] for v in values]
            )
        yield shuffled if family.has_own_units else basis.project(shuffled)


def described(
    fit: Fitted, scan: Scan, test: LeadTest, places: np.ndarray, columns: np.ndarray
) -> pd.DataFrame:
    """A row for each response of a scan, with its one of the `columns` if that is not -1.

    `places` are theirs in the `test`. The rows are indexed by their places in the study.
    """
    responses, at = scan.test.responses, np.flatnonzero(columns >= 0)
    pairs = Pairs.none(effects=True)
    if len(at):
        pairs = listed_pairs(fit, scan.test, columns[at], at, effects=True)
    pairs = pairs.take(np.argsort(pairs.responses))
    nominal, pvalue = test.pvalues(places[at], pairs.own_h, responses.dimensions[at])
    values = pairs.columns, pairs.h, pairs.effect, pairs.se, test.tested[places[at]]
    return pd.DataFrame(dict(zip(FOUND, [*values, nominal, pvalue], strict=True)), pairs.responses)
