"""The bipartite graph of variables and responses."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.inference.diagnostics.diagnose import diagnose
from pcs_jax.inference.diagnostics.discoveries import Findings
from pcs_jax.inference.first_pass import Fitted
from pcs_jax.inference.pairs import Pairs, listed_pairs, pairs_above
from pcs_jax.inference.second_pass import exact_scores
from pcs_jax.io import loci
from pcs_jax.notes import Notes
from pcs_jax.selection import summary
from pcs_jax.selection.scan import Scan, each_scan, windows_of
from pcs_jax.stats.law import NullLaw

_ROUNDING = 1e-4  # the most by which a score can fall short of its strongest edge


@dataclass(eq=False)
class _Limit:
    """It stops a pass as soon as its threads have found too many edges."""

    threshold: float
    most: int
    found: int = 0  # never too many, though two threads may count as one

    def add(self, edges: int) -> None:
        self.found += edges
        self.check(self.found)

    def check(self, edges: int) -> None:
        if edges > self.most:
            raise InputError(
                f"A threshold of {self.threshold:g} gives more than {self.most:,} edges, the "
                "limit. Raise the threshold (screen's is a significant one), or raise max_edges."
            )


def find_edges(fit: Fitted, threshold: float, notes: Notes) -> pd.DataFrame:
    find = edges_among_all if fit.study.windows is None else edges_in_windows
    table = find(fit, threshold, notes)
    table.attrs["notes"] = (*summary.the_test(fit), *notes.facts)
    return table


def edges_among_all(
    fit: Fitted, threshold: float, notes: Notes | None, rho: np.ndarray | None = None
) -> pd.DataFrame:
    """`rho` are the scores of a screen of the same state, if there was one. It has given the
    `notes` already."""
    settings, search = fit.settings, None
    if rho is None or settings.delta > 1 or settings.is_joint or settings.search == "faiss":
        # A pass finds, on the device, the few rows of H that are worth a look.
        fit = replace(fit, settings=replace(settings, delta=1, statistic="degree", permutations=0))
        if settings.search == "faiss":
            from pcs_jax.selection.search.sweep import index_search

            search = index_search(fit, lambda _: threshold, notes or Notes())
        scores = search.scores if search else exact_scores(fit)
        rho, law = scores.rho, NullLaw(fit.hypotheses.m, scores.counts.usable)
        if notes is not None:
            linked = np.flatnonzero(rho > threshold)
            found = Findings(rho, linked, threshold, law, every_pair=True, scores=scores)
            diagnose(fit, scores, found if _is_high(threshold, law) else None, notes)
    columns = np.flatnonzero(rho > max(threshold - _ROUNDING, 0))
    limit = _Limit(threshold, settings.max_edges)
    parts = [pairs_above(fit, test, columns, threshold, limit.add) for test in fit.each_test()]
    table = _table(fit, _distinct(parts, limit))
    if settings.search == "faiss":
        table.attrs["hit_rate"] = search.hit_rate(threshold) if search else 1.0
    return table


def edges_in_windows(fit: Fitted, threshold: float, notes: Notes | None) -> pd.DataFrame:
    limit, m = _Limit(threshold, fit.settings.max_edges), fit.hypotheses.m
    windows, none = windows_of(fit), np.empty(0, int)

    def near(
        scan: Scan, some: np.ndarray, columns: np.ndarray, h: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        h = scan.test.responses.restated(h.T, m, some).T
        limit.add(int((h > threshold + _ROUNDING).sum()))
        i, j = np.nonzero(h > max(threshold - _ROUNDING, 0))
        return columns[j], some[i]

    parts, scores = [Pairs.none(effects=False)], None
    for scan in each_scan(fit):
        columns, chosen = scan.map_scores(partial(near, scan), (none, none))
        pairs = listed_pairs(fit, scan.test, columns, chosen, effects=False)
        parts.append(pairs.take(np.abs(pairs.h) > threshold))
        scores = scores or scan.scores
    pairs = _distinct(parts, limit)
    if notes is not None:
        law, found = NullLaw(m, int(np.mean(windows.stops - windows.starts))), None
        if len(pairs.h) and _is_high(threshold, law):
            found = Findings.in_windows(fit, pairs.columns, pairs.h, threshold, every_pair=True)
        diagnose(fit, scores, found, notes)
    return _table(fit, pairs).assign(distance=windows.distances(pairs.columns, pairs.responses))


def _is_high(threshold: float, law: NullLaw) -> bool:
    """Enough for an edge to be taken for a discovery."""
    return bool(law.expected(threshold) <= 1)


def _distinct(parts: list[Pairs], limit: _Limit) -> Pairs:
    """By variable, and then by response. A response that has two tests keeps the stronger."""
    pairs = Pairs.join(parts)
    pairs = pairs.strongest_by(pairs.columns, pairs.responses)
    limit.check(len(pairs.h))
    return pairs


def _table(fit: Fitted, pairs: Pairs) -> pd.DataFrame:
    x = fit.study.x
    return pd.DataFrame(
        {
            "variable": x.column_names.take(pairs.columns),
            "response": fit.design.responses[pairs.responses],
            "h": pairs.h,
            "degree": np.bincount(pairs.columns)[pairs.columns],
            **loci.describe(x.loci, pairs.columns),
        }
    )
