"""Further signals for each response that has a significant lead, as in QTLtools' conditional pass.

A round scans all their windows at once, with each response's own picks as its covariates. A signal
must pass the level that the leads' false discovery rate set, against the leads' own permutations.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pcs_jax.inference.diagnostics.discoveries import Doubts, Findings, find_doubts
from pcs_jax.inference.first_pass import Fitted
from pcs_jax.notes import Notes, examples
from pcs_jax.selection.families import LeadTest, described
from pcs_jax.selection.scan import Scan, each_scan, windows_of
from pcs_jax.selection.stepwise.correlates import Correlates, close_correlates
from pcs_jax.stats.basis import centre

_VALUES_AT_A_TIME = 1 << 21  # of the responses that share a round
_WITH_CORRELATES = 12  # signals


def with_further_signals(
    fit: Fitted, leads: pd.DataFrame, tests: list[LeadTest], notes: Notes
) -> tuple[pd.DataFrame, list[Doubts]]:
    """The `leads`, with a row for each signal in place of one that has others beside it."""
    significant = leads[leads["qvalue"] <= fit.settings.alpha]
    level = fit.settings.alpha * len(significant) / len(leads)  # Benjamini and Hochberg's
    parts, remarks = [], _Remarks()
    for number, (scan, test) in enumerate(zip(each_scan(fit), tests, strict=True)):
        mine = significant[significant["scan"] == number].sort_index()
        places = np.searchsorted(scan.test.responses.columns, mine.index)
        search = _Search(fit, scan, test, level, remarks)
        step = max(1, _VALUES_AT_A_TIME // scan.test.responses.basis.units)
        for some in (slice(start, start + step) for start in range(0, len(mine), step)):
            parts += search.signals(places[some], mine["column"].to_numpy(int)[some])
    if remarks.stopped:
        notes.facts.append(
            f"Stopped adding signals for {examples(fit.design.responses[remarks.stopped])}, since "
            "another would use up half of the degrees of freedom. There may be more."
        )
    if parts:
        signals = pd.concat(parts)
        signals["qvalue"] = leads["qvalue"].loc[signals.index].to_numpy()
        leads = pd.concat([leads.drop(signals.index), signals])
    return leads, remarks.doubts


def correlates_of_strongest(fit: Fitted, found: pd.DataFrame) -> list[tuple[str, str, Correlates]]:
    """Each with its response and its variable, by name."""
    signals = found[found["qvalue"] <= fit.settings.alpha].nsmallest(_WITH_CORRELATES, "pvalue")
    if not len(signals):
        return []
    picks, responses = signals["column"].to_numpy(int), signals.index.to_numpy(int)
    candidates = np.flatnonzero(windows_of(fit).take(responses).covered())
    correlates = close_correlates(fit, picks, _values(fit, picks), candidates)
    names = map(str, fit.design.responses[responses]), map(str, fit.study.x.column_names[picks])
    return list(zip(*names, correlates, strict=True))


@dataclass
class _Remarks:
    doubts: list[Doubts] = field(default_factory=list)
    stopped: list[int] = field(default_factory=list)  # responses, for want of dimensions


@dataclass(frozen=True, eq=False)
class _Search:
    """Among the responses of one scan. `picks` are (responses, k) columns, here and below."""

    fit: Fitted
    scan: Scan
    test: LeadTest
    level: float
    remarks: _Remarks

    def signals(self, places: np.ndarray, leads: np.ndarray) -> list[pd.DataFrame]:
        """The rows of those responses that have more than one."""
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
        scan = self.scan.given(places, self._directions(picks))
        columns, responses = scan.leads(), scan.test.responses
        rows = described(scan, self.test, places, columns)
        rows = rows[rows["pvalue"] <= self.level]
        passes = np.isin(responses.columns, rows.index)
        has_room = 2 * (picks.shape[1] + 1) < self.scan.test.responses.dimensions[places]
        self.remarks.stopped += list(responses.columns[passes & ~has_room])
        if len(rows) and not self.fit.settings.permutations:  # which allow for the shapes
            given = replace(self.fit, hypotheses=replace(self.fit.hypotheses, sets=[responses]))
            self.remarks.doubts.append(find_doubts(given, Findings.of_leads(given, rows)))
        return np.where(passes & has_room, columns, -1)

    def _confirmed(
        self, places: np.ndarray, picks: np.ndarray
    ) -> tuple[list[pd.DataFrame], np.ndarray, np.ndarray]:
        """The rows of the responses whose picks all pass, each given the others; and the rest of
        the responses, without their weakest pick."""
        directions, k, rows = self._directions(picks), picks.shape[1], []
        for j in range(k):
            scan = self.scan.given(places, np.delete(directions, j, axis=2))
            rows.append(described(scan, self.test, places, picks[:, j]))
        holds = np.max([each["pvalue"] for each in rows], axis=0) <= self.level
        weakest = np.argmin([each["h"].abs() for each in rows], axis=0)
        left = picks[np.arange(k) != weakest[:, None]].reshape(-1, k - 1)
        rows = [each[holds].assign(signal=j) for j, each in enumerate(rows, 1)]
        return rows, places[~holds], left[~holds]

    def _directions(self, picks: np.ndarray) -> np.ndarray:
        """(responses, units, k)."""
        z = centre(_values(self.fit, picks.ravel())).columns
        return self.scan.test.inverse.directions(z).T.reshape(*picks.shape, -1).mT


def _values(fit: Fitted, columns: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(columns, return_inverse=True)
    return fit.engine.subset(distinct).values()[:, places]
