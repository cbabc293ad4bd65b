"""Further signals for each response that has a significant lead, as in QTLtools' conditional pass.

A round scans all their windows at once, with each response's own picks as its covariates. A signal
must pass the level that the leads' false discovery rate set, against the leads' own permutations.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pcs_jax.advice import summary
from pcs_jax.analysis.state import Analysis
from pcs_jax.core.checks.discoveries import Doubts, Findings, find_doubts
from pcs_jax.core.correlates import close_correlates
from pcs_jax.core.fitted import Fitted
from pcs_jax.notes import Notes
from pcs_jax.phrases import examples
from pcs_jax.qtl.families import LeadTest, described
from pcs_jax.qtl.scan import Scan, each_scan

_VALUES_AT_A_TIME = 1 << 21  # the most values of the responses that share a round
_WITH_CORRELATES = 12  # signals


def with_further_signals(
    analysis: Analysis, leads: pd.DataFrame, tests: list[LeadTest], notes: Notes
) -> tuple[pd.DataFrame, list[Doubts]]:
    """Extend the `leads` with a row for each further independent signal."""
    significant = leads[leads["qvalue"] <= analysis.settings.alpha]
    level = analysis.settings.alpha * len(significant) / len(leads)  # Benjamini and Hochberg's
    parts, remarks = [], _Remarks()
    for number, (scan, test) in enumerate(zip(each_scan(analysis), tests, strict=True)):
        mine = significant[significant["scan"] == number].sort_index()
        places = np.searchsorted(scan.test.responses.columns, mine.index)
        search = _Search(analysis.fit, scan, test, level, remarks)
        step = max(1, _VALUES_AT_A_TIME // scan.test.responses.basis.units)
        for some in (slice(start, start + step) for start in range(0, len(mine), step)):
            parts += search.signals(places[some], mine["column"].to_numpy(int)[some])
    if remarks.stopped:
        notes.facts.append(
            f"Stopped adding signals for {examples(analysis.responses[remarks.stopped])}, since "
            "another would use up half of the degrees of freedom. There may be more."
        )
    if parts:
        signals = pd.concat(parts)
        signals["qvalue"] = leads["qvalue"].loc[signals.index].to_numpy()
        leads = pd.concat([leads.drop(signals.index), signals])
    return leads, remarks.doubts


def correlates_of_strongest(
    analysis: Analysis, found: pd.DataFrame
) -> list[tuple[str, str, summary.NamedCorrelates]]:
    """The variables that correlate with the strongest signals, each with its response and lead."""
    signals = found[found["qvalue"] <= analysis.settings.alpha].nsmallest(
        _WITH_CORRELATES, "pvalue"
    )
    if not len(signals):
        return []
    picks, responses = signals["column"].to_numpy(int), signals.index.to_numpy(int)
    candidates = np.flatnonzero(analysis.windows.take(responses).covered())
    correlates = close_correlates(analysis.fit, picks, _values(analysis.fit, picks), candidates)
    named = [summary.named(each, analysis.study.x) for each in correlates]
    names = map(str, analysis.responses[responses]), map(str, analysis.study.x.column_names[picks])
    return list(zip(*names, named, strict=True))


@dataclass
class _Remarks:
    doubts: list[Doubts] = field(default_factory=list)
    stopped: list[int] = field(default_factory=list)  # responses, for want of dimensions


@dataclass(frozen=True, eq=False)
class _Search:
    """A stepwise search for the responses of one scan. `picks` are (responses, k) columns."""

    fit: Fitted
    scan: Scan
    test: LeadTest
    level: float
    remarks: _Remarks

    def signals(self, places: np.ndarray, leads: np.ndarray) -> list[pd.DataFrame]:
        """The rows of the responses that have more than one signal."""
        ended, picks = [], leads[:, None]
        while len(places):
            columns = self._next(places, picks)
            ended.append((places[columns < 0], picks[columns < 0]))
            places, picks = places[columns >= 0], np.column_stack([picks, columns])[columns >= 0]
        parts, picks = [], picks[:, 1:]
        for with_as_many, theirs in reversed(ended[1:]):  # and those that have just lost one
            order = np.argsort(places := np.r_[places, with_as_many])
            places, picks = places[order], np.vstack([picks, theirs])[order]
            if len(places):
                rows, places, picks = self._confirmed(places, picks)
                parts += rows
            else:
                picks = picks[:, 1:]
        return parts

    def _next(self, places: np.ndarray, picks: np.ndarray) -> np.ndarray:
        """Each response's next pick, or -1."""
        scan = self.scan.given(places, self._values(picks))
        columns, responses = scan.leads(), scan.test.responses
        rows = described(scan, self.test, places, columns)
        rows = rows[rows["pvalue"] <= self.level]
        passes = np.isin(responses.columns, rows.index)
        has_room = 2 * (picks.shape[1] + 1) < self.scan.test.responses.dimensions[places]
        self.remarks.stopped += list(responses.columns[passes & ~has_room])
        if len(rows) and not self.fit.options.permutations:  # which allow for the shapes
            given = replace(self.fit, hypotheses=replace(self.fit.hypotheses, sets=[responses]))
            findings = Findings.of_leads(given, rows["column"], rows["h"])
            self.remarks.doubts.append(find_doubts(given, findings))
        return np.where(passes & has_room, columns, -1)

    def _confirmed(
        self, places: np.ndarray, picks: np.ndarray
    ) -> tuple[list[pd.DataFrame], np.ndarray, np.ndarray]:
        """Test each pick given the others.

        The results are the rows of the responses whose picks all pass, and the other responses
        without their weakest pick.
        """
        values, k, rows = self._values(picks), picks.shape[1], []
        for j in range(k):
            scan = self.scan.given(places, np.delete(values, j, axis=2))
            rows.append(described(scan, self.test, places, picks[:, j]))
        holds = np.max([each["pvalue"] for each in rows], axis=0) <= self.level
        weakest = np.argmin([each["h"].abs() for each in rows], axis=0)
        left = picks[np.arange(k) != weakest[:, None]].reshape(-1, k - 1)
        rows = [each[holds].assign(signal=j) for j, each in enumerate(rows, 1)]
        return rows, places[~holds], left[~holds]

    def _values(self, picks: np.ndarray) -> np.ndarray:
        """The picks' values, as (n, responses, k)."""
        return _values(self.fit, picks.ravel()).reshape(-1, *picks.shape)


def _values(fit: Fitted, columns: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(columns, return_inverse=True)
    return fit.engine.subset(distinct).values()[:, places]
