"""For each response, the variable that leads in its window, and whether that is chance.

Like responses share their permutations, each of which shuffles one of the family in turn. So a
family of equal values has the null of each, and any other has the mean of their nulls, which keeps
its error rate.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcs_jax.algebra import Solver
from pcs_jax.errors import FEWEST_DIMENSIONS
from pcs_jax.inference.diagnostics.diagnose import diagnose
from pcs_jax.inference.diagnostics.discoveries import Findings
from pcs_jax.inference.diagnostics.shapes import moments
from pcs_jax.inference.first_pass import Fitted
from pcs_jax.inference.pairs import listed_pairs
from pcs_jax.notes import Notes, count
from pcs_jax.selection import summary
from pcs_jax.selection.scan import Scan, each_scan, windows_of
from pcs_jax.stats.basis import unit
from pcs_jax.stats.equivalence import equivalent
from pcs_jax.stats.groups import shuffled_in_groups
from pcs_jax.stats.law import NullLaw
from pcs_jax.stats.maximum import maximum_pvalues
from pcs_jax.stats.rates import benjamini_hochberg
from pcs_jax.stats.responses import Responses, find_patterns

_COLUMNS = (
    *("response", "variable", "h", "effect", "se", "tested", "distance"),
    *("nominal_pvalue", "pvalue", "qvalue"),
)
_FOUND = ["column", "h", "effect", "se", "tested", "nominal_pvalue", "pvalue"]
_JUST_BELOW = 0.999
_FEW_MISSING = 0.1  # of the units: up to this, a response has the null of complete ones
_SKEW_WEIGHT = 6  # of its square, beside the kurtosis, in the tail of a rare variant's score
_ALIKE = math.log(1.25)  # the most by which a member's tail weight differs from the middle one
_WINDOWS_AT_A_TIME = 2000


def find_leads(fit: Fitted, notes: Notes) -> pd.DataFrame:
    study, design, settings = fit.study, fit.design, fit.settings
    rng, scores = np.random.default_rng(settings.seed), None
    parts: list[pd.DataFrame] = []
    for scan in each_scan(fit):
        parts += _by_family(fit, scan, rng)
        scores = scores or scan.scores
    found = pd.concat(parts) if parts else pd.DataFrame(columns=_FOUND, dtype=float)
    found = found.sort_values("pvalue", kind="stable")
    found = found[~found.index.duplicated()]  # a response with two tests keeps the stronger
    columns = found["column"].to_numpy(int)
    found = found.assign(
        variable=np.asarray(study.x.column_names.take(columns), object),
        distance=windows_of(fit).distances(columns, found.index.to_numpy(int)),
        qvalue=benjamini_hochberg(found["pvalue"].to_numpy()),
    )

    is_significant, findings = (found["qvalue"] <= settings.alpha).to_numpy(), None
    if len(h := found["h"].abs().to_numpy()[is_significant]):
        threshold = h.min() * _JUST_BELOW
        findings = Findings.in_windows(fit, columns[is_significant], h, threshold, every_pair=False)
    diagnose(fit, scores, findings, notes)
    if settings.permutations:
        notes.facts.append(f"The responses had {count(len(parts), 'set')} of permutations.")

    table = found.reindex(range(design.q)).assign(response=design.responses)
    table = table.assign(tested=table["tested"].fillna(0).astype(int))[list(_COLUMNS)]
    if study.x.column_names.dtype.kind in "iu":
        table["variable"] = table["variable"].astype("Int64")
    table.attrs = {
        "scope": [*filter(None, [study.pairing]), summary.scope(fit), *summary.the_test(fit)],
        "notes": (*summary.the_test(fit), *notes.facts),
        "warnings": tuple(notes.warnings),
        "options": settings.record(),
    }
    return table


def _by_family(fit: Fitted, scan: Scan, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    """The leads, indexed by their responses' places in the study."""
    responses, permutations = scan.test.responses, fit.settings.permutations
    columns, sizes = scan.leads(), scan.windows.sizes(scan.norm > 0)
    testable = np.flatnonzero((columns >= 0) & (responses.dimensions >= FEWEST_DIMENSIONS))
    if not len(testable):
        return
    pairs = listed_pairs(fit, scan.test, columns[testable], testable, effects=True)
    pairs = pairs.take(np.argsort(pairs.responses))
    for family in _families(responses, testable):
        own = pairs.take(np.searchsorted(testable, family.members))
        dimensions, tested = responses.dimensions[family.members], sizes[family.members]
        nominal = np.empty(len(tested))
        for m in np.unique(dimensions):
            nominal[dimensions == m] = np.exp(
                NullLaw(m, 1).log_p0(np.abs(own.own_h[dimensions == m]))
            )
        pvalue = -np.expm1(-tested * nominal)
        if permutations:
            pvalue = _permutation_pvalues(scan, family, own.own_h, permutations, rng)
        pvalue = np.minimum(np.maximum(pvalue, nominal) / responses.alpha_fraction, 1)
        values = own.columns, own.h, own.effect, own.se, tested, nominal, pvalue
        yield pd.DataFrame(dict(zip(_FOUND, values, strict=True)), own.responses)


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


def _permutation_pvalues(
    scan: Scan, family: Family, h: np.ndarray, permutations: int, rng: np.random.Generator
) -> np.ndarray:
    """Of the members' leads, whose `h` are in their own dimensions."""
    responses, inverse = scan.test.responses.take(family.members), scan.test.inverse
    dimensions, m = responses.dimensions, responses.basis.m
    shuffled = _shuffled(responses, family, permutations, rng)
    if family.has_own_units:
        whole, m = inverse.whole(), dimensions[0]
        solver = Solver(responses.restricted(whole, np.zeros(whole.shape[1], int)))
        restricted = unit(responses.restricted(shuffled, np.zeros(permutations, int)))
        factor, targets = solver.factor(), solver.targets(restricted)
    else:
        factor, targets = inverse.factor, inverse.targets(unit(shuffled))
        h = np.array([equivalent(own, size, m) for own, size in zip(h, dimensions, strict=True)])

    windows = scan.windows.take(family.members)
    ends = np.column_stack([windows.starts, windows.stops])
    _, distinct, rows = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    null = scan.segments(windows.take(distinct)).peaks("Permuting", factor, targets)
    pvalues = np.empty(len(h))
    for start in range(0, len(null), _WINDOWS_AT_A_TIME):
        own = rows // _WINDOWS_AT_A_TIME == start // _WINDOWS_AT_A_TIME
        part = null[start : start + _WINDOWS_AT_A_TIME]
        pvalues[own] = maximum_pvalues(np.abs(h[own]), part, rows[own] - start, m)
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
