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

from pcs_jax.core.pairs import Pairs, listed_pairs, map_rows
from pcs_jax.core.score import responses_in_a_pass
from pcs_jax.core.stats.basis import shuffled_in_groups, unit
from pcs_jax.core.stats.law import equivalent, log_nominal_pvalues
from pcs_jax.core.stats.responses import Responses, find_patterns, pack
from pcs_jax.qtl.maximum import Maxima
from pcs_jax.qtl.scan import Scan
from pcs_jax.qtl.tails import Tails, are_heavy, tail_weights

FOUND = [
    "column",
    "h",
    "effect",
    "se",
    "tested",
    "nominal_pvalue",
    "pvalue",
    "n",
    "frequency",
    "log10_nominal_pvalue",
]
# A response that lacks at most this fraction of the units shares the null of complete ones.
_FEW_MISSING = 0.1
_ALIKE = math.log(1.25)  # the most by which a member's tail weight differs from the middle one


class FamilyNull(NamedTuple):
    members: np.ndarray  # sorted indices in their set
    rows: np.ndarray  # each member's row in `maxima`
    maxima: Maxima
    m: int  # the dimensions of those


@dataclass(frozen=True, eq=False)
class LeadTest:
    """The test of each response's lead variable, for the responses of one scan."""

    tested: np.ndarray  # (k,): how many variables each one meets
    nulls: list[FamilyNull]  # without any, the variables are taken for independent
    tails: Tails

    @classmethod
    def of(cls, scan: Scan, among: np.ndarray, permutations: int, rng: np.random.Generator) -> Self:
        """Prepare the test for the responses at some sorted indices."""
        families = _families(scan.test.responses, among) if permutations and len(among) else ()
        nulls = [_null(scan, family, permutations, rng) for family in families]
        return cls(scan.sizes(), nulls, Tails.none(len(scan.norm)))

    def pvalues(self, scan: Scan, at: np.ndarray, places: np.ndarray, h: np.ndarray) -> np.ndarray:
        """The leads' p-values, allowing for their windows, for the responses `at` sorted indices.

        `places` are the same responses' indices in this test. Each `h` is in its response's own
        dimensions.
        """
        responses, h = scan.test.responses, np.abs(h)
        dimensions = responses.dimensions[at]
        alone = np.exp(log_nominal_pvalues(h, dimensions))
        pvalue = -np.expm1(-self.tested[places] * alone)
        at_edge, scores = np.zeros(len(h)), np.zeros((2, len(h)))
        for members, rows, maxima, common_m in self.nulls:
            if len(mine := np.flatnonzero(np.isin(places, members))):
                for m in np.unique(dimensions[mine]):
                    alike = mine[dimensions[mine] == m]
                    h[alike] = equivalent(h[alike], m, common_m)
                rows = rows[np.searchsorted(members, places[mine])]
                edge = maxima.edge(rows)
                pvalue[mine] = maxima.pvalues(h[mine], rows)
                at_edge[mine] = maxima.counted(edge, rows)
                scores[:, mine] = np.sqrt(common_m) * np.stack([h[mine], edge])

        residuals = responses.residuals[:, at]
        if len(far := np.flatnonzero(are_heavy(residuals) & (scores[0] > scores[1]))):
            plain = scores[:, far] / np.sqrt(np.count_nonzero(residuals[:, far], axis=0) - 1)
            tail = at_edge[far] * np.exp(self.tails.log_ratios(scan, at[far], *plain))
            pvalue[far] = np.fmax(pvalue[far], tail)
        return np.minimum(np.maximum(pvalue, alone) / responses.alpha_fraction, 1)


class Family(NamedTuple):
    members: np.ndarray  # sorted indices in their set
    has_own_units: bool  # all lack the same ones, and too many to pass for complete


def _families(responses: Responses, among: np.ndarray) -> Iterator[Family]:
    """Group the responses at some sorted indices into families that share permutations."""
    weight = np.log(np.maximum(tail_weights(responses.residuals), 1))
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
    responses, whitener = scan.test.responses.take(family.members), scan.test.whitener
    windows = scan.windows.take(family.members)
    if family.has_own_units and scan.fit.recounts_rare(responses):
        first = scan.test._replace(responses=responses.take(np.zeros(1, int)))
        columns = np.flatnonzero(windows.covered() & scan.is_scanned)
        [is_rare] = map_rows(
            scan.fit, first, columns, lambda rows: (rows.is_rare[:, 0],), (np.empty(0, bool),)
        )
        scan = scan.without(columns[is_rare])
    ends = np.column_stack([windows.starts, windows.stops])
    _, distinct, rows = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    segments = scan.segments(windows.take(distinct))

    def peaks(shuffled: np.ndarray) -> np.ndarray:
        if not family.has_own_units:
            return segments.peaks("Permuting", whitener.factor, whitener.targets(unit(shuffled)))
        like_the_first = np.zeros(shuffled.shape[1], int)
        [part] = responses.take(like_the_first[:1]).parts
        part = replace(part, responses=np.arange(shuffled.shape[1]), pattern=like_the_first)
        packed = pack(whitener.to_units(), [(part, unit(part.apply(shuffled)))])
        return segments.incomplete_peaks("Permuting", packed)

    null = np.hstack(list(map(peaks, _shuffled(responses, family, permutations, rng))))
    m = responses.dimensions[0] if family.has_own_units else responses.basis.m
    return FamilyNull(family.members, rows, Maxima.of(null, m), m)


def _shuffled(
    responses: Responses, family: Family, permutations: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield (units, permutations) shuffled responses, less the covariates, a pass at a time."""
    basis, moving = responses.basis, np.arange(responses.basis.units)
    if family.has_own_units and basis.decorrelation is None:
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


def described(scan: Scan, test: LeadTest, places: np.ndarray, columns: np.ndarray) -> pd.DataFrame:
    """Describe each response of a scan with its variable in `columns`, unless that is -1.

    `places` are the responses' indices in the `test`. The rows are indexed by their indices in the
    study.
    """
    at = np.flatnonzero(columns >= 0)
    pairs = listed_pairs(scan.fit, scan.test, columns[at], at) if len(at) else Pairs.none()
    pairs = pairs.take(np.argsort(pairs.responses))
    table = {"column": pairs.columns, "h": pairs.h, "frequency": pairs.frequency}
    table["tested"] = test.tested[places[at]]
    table["pvalue"] = test.pvalues(scan, at, places[at], pairs.own_h)
    return pd.DataFrame(table | pairs.statistics(), pairs.responses)[FOUND]
