"""The largest score in each window under permutations, which like responses share.

Each permutation shuffles one of a family's responses in turn. So a family of equal values has the
null of each, and any other has the mean of their nulls, which keeps its error rate.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcs_jax.algebra.solver import Solver
from pcs_jax.engine import hosts
from pcs_jax.engine.segments import ROWS_AT_A_TIME
from pcs_jax.screening.design.basis import unit
from pcs_jax.screening.design.groups import shuffled_in_groups
from pcs_jax.screening.design.missing import find_patterns
from pcs_jax.screening.design.responses import Responses
from pcs_jax.screening.diagnostics.shapes import moments
from pcs_jax.screening.leads.scan import Scan
from pcs_jax.stats.equivalence import equivalent
from pcs_jax.stats.maximum import maximum_pvalues

_FEW_MISSING = 0.1  # of the units: up to this, a response has the null of complete ones
_SKEW_WEIGHT = 6  # of its square, beside the kurtosis, in the tail of a rare variant's score
_ALIKE = math.log(1.25)  # the most by which a member's tail weight differs from the middle one
_WINDOWS_AT_A_TIME = 2000


class Family(NamedTuple):
    members: np.ndarray  # rising places in their set
    has_own_units: bool  # all lack the same ones, and too many to pass for complete


def families(responses: Responses, among: np.ndarray) -> Iterator[Family]:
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


def permutation_pvalues(
    scan: Scan, family: Family, h: np.ndarray, permutations: int, rng: np.random.Generator
) -> np.ndarray:
    """Of the members' leads, whose `h` are in their own dimensions."""
    responses, windows = scan.responses.take(family.members), scan.windows.take(family.members)
    dimensions, m = responses.dimensions, responses.basis.m
    shuffled = _shuffled(responses, family, permutations, rng)
    if family.has_own_units:
        first, m = np.zeros(max(permutations, scan.engine.source.shape[0]), int), dimensions[0]
        whole = scan.inverse.whole()
        solver = Solver(responses.restricted(whole, first[: whole.shape[1]]))
        restricted = unit(responses.restricted(shuffled, first[:permutations]))
        factor, targets = solver.factor(), solver.targets(restricted)
    else:
        factor, targets = scan.inverse.factor, scan.inverse.targets(unit(shuffled))
        h = np.array([equivalent(own, size, m) for own, size in zip(h, dimensions, strict=True)])

    ends = np.column_stack([windows.starts, windows.stops])
    _, distinct, rows = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    cut = windows.take(distinct).cut(scan.norm > 0)
    null, segments = np.zeros((len(distinct), permutations), np.float32), scan.segments(cut)
    with hosts.together():
        for batch in np.array_split(range(permutations), math.ceil(permutations / ROWS_AT_A_TIME)):
            some = slice(batch[0], batch[-1] + 1)
            for segment, peaks in segments.each_peaks("Permuting", factor, targets[some]):
                covering = cut.covering(segment)
                null[covering, some] = np.fmax(null[covering, some], peaks)
    null, pvalues = hosts.stack(null).max(0), np.empty(len(h))
    for start in range(0, len(null), _WINDOWS_AT_A_TIME):
        own, part = rows // _WINDOWS_AT_A_TIME == start // _WINDOWS_AT_A_TIME, null[start:]
        pvalues[own] = maximum_pvalues(
            np.abs(h[own]), part[:_WINDOWS_AT_A_TIME], rows[own] - start, m
        )
    return pvalues


def _shuffled(
    responses: Responses, family: Family, permutations: int, rng: np.random.Generator
) -> np.ndarray:
    """(units, permutations), less what is known."""
    basis, moving = responses.basis, np.arange(responses.basis.units)
    if family.has_own_units and basis.whitening is None:
        assert responses.is_missing is not None
        moving = np.flatnonzero(~responses.is_missing[:, 0])
    in_turn = np.resize(rng.permutation(len(responses.columns)), permutations)
    values = responses.residuals.T[np.ix_(in_turn, moving)]
    shuffled = np.zeros((basis.units, permutations))
    if basis.groups is None:
        shuffled[moving] = rng.permuted(values, axis=1).T
    else:
        _, groups = np.unique(basis.groups[moving], return_inverse=True)
        shuffled[moving] = np.hstack(
            [shuffled_in_groups(v[:, None], groups, rng)[1] for v in values]
        )
    return shuffled if family.has_own_units else basis.project(shuffled)
