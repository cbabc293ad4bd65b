"""For each response, the variable that leads in its window, and whether that is chance.

Like responses share their permutations, each of which shuffles one of the family in turn. So a
family of equal values has the null of each, and any other has the mean of their nulls, which keeps
its error rate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcs_jax.errors import FEWEST_DIMENSIONS, InputError
from pcs_jax.inference.diagnostics.diagnose import diagnose
from pcs_jax.inference.diagnostics.discoveries import Findings
from pcs_jax.inference.diagnostics.shapes import moments
from pcs_jax.inference.first_pass import Fitted
from pcs_jax.inference.pairs import listed_pairs
from pcs_jax.inference.second_pass import responses_in_a_pass
from pcs_jax.notes import Notes, count, printable
from pcs_jax.selection import summary
from pcs_jax.selection.scan import Scan, each_scan, windows_of
from pcs_jax.selection.summary import ROWS, short_name
from pcs_jax.stats.basis import shuffled_in_groups, unit
from pcs_jax.stats.law import NullLaw
from pcs_jax.stats.maximum import maximum_pvalues
from pcs_jax.stats.rates import benjamini_hochberg
from pcs_jax.stats.responses import Responses, find_patterns, pack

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
        leads = pairs.take(np.searchsorted(testable, family.members))
        dimensions, tested = responses.dimensions[family.members], sizes[family.members]
        nominal = np.empty(len(tested))
        for m in np.unique(dimensions):
            nominal[dimensions == m] = np.exp(
                NullLaw(m, 1).log_p0(np.abs(leads.own_h[dimensions == m]))
            )
        pvalue = -np.expm1(-tested * nominal)
        if permutations:
            pvalue = _permutation_pvalues(scan, family, leads.own_h, permutations, rng)
        pvalue = np.minimum(np.maximum(pvalue, nominal) / responses.alpha_fraction, 1)
        values = leads.columns, leads.h, leads.effect, leads.se, tested, nominal, pvalue
        yield pd.DataFrame(dict(zip(_FOUND, values, strict=True)), leads.responses)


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
    if family.has_own_units:
        m = dimensions[0]
    else:
        h = replace(responses, alpha_fraction=1).restated(h, m)
    pvalues = np.empty(len(h))
    for start in range(0, len(null), _WINDOWS_AT_A_TIME):
        in_part = rows // _WINDOWS_AT_A_TIME == start // _WINDOWS_AT_A_TIME
        part = null[start : start + _WINDOWS_AT_A_TIME]
        pvalues[in_part] = maximum_pvalues(np.abs(h[in_part]), part, rows[in_part] - start, m)
    return pvalues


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


_ROUNDING = 1e-9
_FORMATS = {"h": "+.4f", "effect": "+.4g", "se": ".3g", "tested": ",", "distance": "+,.0f"}


@dataclass(frozen=True, eq=False, repr=False)
class LeadsSummary:
    """It offers a page what a `ScreenResult` does."""

    table: pd.DataFrame

    def __post_init__(self) -> None:
        if "scope" not in self.table.attrs:
            raise InputError("That table is not as leads returned it. Give the one that it did.")

    @property
    def options(self) -> dict[str, Any]:
        return self.table.attrs["options"]

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.table.attrs["warnings"]

    @property
    def is_significant(self) -> pd.Series:
        return self.table["qvalue"] <= self.options["alpha"]

    @property
    def threshold(self) -> float:
        """Just below the |h| of the weakest significant lead, or 1 if there is none."""
        h = self.table["h"][self.is_significant].abs()
        return max(float(h.min()) - _ROUNDING, 0) if len(h) else 1

    _preface = ()

    def _other_notes(self) -> list[str]:
        told = " ".join(self.table.attrs["scope"])
        return [note for note in self.table.attrs["notes"] if note not in told]

    def _conclusion(self) -> list[str]:
        options, tested = self.options, self.table["tested"]
        found, permutations = int(self.is_significant.sum()), options["permutations"]
        lines = [
            " ".join(self.table.attrs["scope"]),
            f"{found:,} of {count(int((tested > 0).sum()), 'response')} "
            f"{'has' if found == 1 else 'have'} a lead at a false discovery rate of "
            f"{100 * options['alpha']:g}%"
            + (f", by {count(permutations, 'permutation')}." if permutations else "."),
        ]
        if "window" in options and tested.any():
            lines.append(
                f"Each was tested within {options['window']:,.0f} of its position, against a "
                f"median of {count(round(tested[tested > 0].median()), 'variable')}."
            )
        if empty := int((tested == 0).sum()):
            lines.append(f"There was nothing to test for {count(empty, 'response')}.")
        if options["shrinkage"] < 1 and "window" in options:
            lines.append("For the marginal test of QTL mapping, give shrinkage=1 (--shrinkage 1).")
        return lines

    def _preview(self, rows: int) -> pd.DataFrame:
        """The strongest leads, as text."""
        table = self.table[self.table["tested"] > 0].sort_values("pvalue", kind="stable")[:rows]
        text = {name: table[name].astype(object).map(short_name) for name in table.columns[:2]}
        for name in table.columns[2:]:
            if table[name].notna().any():
                text[name] = table[name].map(f"{{:{_FORMATS.get(name, '.2g')}}}".format)
        return pd.DataFrame(text)

    def __repr__(self) -> str:
        lines, table = list(map(printable, self._conclusion())), self._preview(ROWS)
        return "\n".join([*lines, "", table.to_string(index=False)] if len(table) else lines)
