"""The bipartite graph of variables and responses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from pcs_jax.advice import summary
from pcs_jax.advice.diagnose import diagnose
from pcs_jax.analysis.alleles import variant_fields
from pcs_jax.analysis.state import Analysis
from pcs_jax.core.checks.discoveries import Findings
from pcs_jax.core.engine.plan import spare_memory
from pcs_jax.core.engine.scores import AllScores
from pcs_jax.core.pairs import Pairs, listed_pairs
from pcs_jax.core.score import score
from pcs_jax.core.stats.law import NullLaw
from pcs_jax.errors import InputError
from pcs_jax.io import loci
from pcs_jax.notes import Notes
from pcs_jax.qtl.scan import Scan, each_scan

_EDGE_MARGIN = 1e-4  # the most by which a score can fall short of its strongest edge
_EDGE_BYTES = 1500  # for each, on its way to a file


@dataclass(eq=False)
class _Limit:
    """Stops a pass as soon as its threads have found too many edges."""

    threshold: float
    most: float
    found: int = 0  # never too many, though two threads may count as one

    def add(self, edges: int) -> None:
        self.found += edges
        if self.found > self.most:
            raise InputError(
                f"A threshold of {self.threshold:g} gives more than {self.most:,} edges, the "
                "limit. Raise the threshold (screen's is a significant one), or raise max_edges."
            )


@dataclass(frozen=True, eq=False)
class Edges:
    """The pairs above a threshold, or all pairs at 0: first counted, then listed in runs."""

    analysis: Analysis
    threshold: float
    most: float
    degrees: np.ndarray  # (p,): none is below the true one
    scores: AllScores | None  # from a pass over the variables that were scanned
    hit_rate: float | None = None  # with FAISS

    @classmethod
    def in_windows(cls, analysis: Analysis, threshold: float, most: float) -> Self:
        degrees, none, scores = np.zeros(analysis.fit.engine.p, int), np.empty(0, int), None

        def count(
            scan: Scan, limit: _Limit, some: np.ndarray, columns: np.ndarray, h: np.ndarray
        ) -> tuple[np.ndarray, ...]:
            limit.add(int(_passes(scan, some, columns, h, threshold, +_EDGE_MARGIN).sum()))
            near = _passes(scan, some, columns, h, threshold, -_EDGE_MARGIN).sum(0)
            return columns[near > 0], near[near > 0]

        for scan in each_scan(analysis):
            counting = partial(count, scan, _Limit(threshold, most))
            np.add.at(degrees, *scan.map_scores(counting, (none, none)))
            scores = scores or scan.scores
        return cls(analysis, threshold, most, degrees, scores)

    @classmethod
    def of_screen(
        cls,
        analysis: Analysis,
        threshold: float,
        most: float,
        notes: Notes | None,
        rho: np.ndarray | None,
    ) -> Self:
        """Find the edges of a fitted state.

        `rho` holds the scores of a screen of that state, if there was one. Such a screen has given
        the `notes` already.
        """
        settings, search = analysis.settings, None
        if rho is None or settings.delta > 1 or settings.is_joint or settings.search == "faiss":
            # A pass finds, on the device, the few rows of H that are worth a look.
            analysis = analysis.with_options(delta=1, statistic="degree", permutations=0)
            if settings.search == "faiss":
                from pcs_jax.core.search.sweep import index_search

                search = index_search(analysis.fit, threshold)
            scores = search.scores if search else score(analysis.fit)
            rho, law = scores.rho, NullLaw(analysis.fit.hypotheses.m, scores.counts.usable)
            if notes is not None:
                linked = np.flatnonzero(rho > threshold)
                found = Findings(scores, linked, threshold, law, every_pair=True)
                diagnose(analysis, scores, found if _is_high(threshold, law) else None, notes)
        if threshold:
            analysis = analysis.narrowed(np.flatnonzero(rho > max(threshold - _EDGE_MARGIN, 0)))
        edges = cls.in_windows(analysis, threshold, most)
        if settings.search != "faiss":
            return edges
        return replace(edges, hit_rate=search.hit_rate(threshold) if search else 1.0)

    def each_run(self) -> Iterator[Pairs]:
        """Yield runs of edges, by variable and then response, with the stronger of two tests."""
        columns, limit = np.flatnonzero(self.degrees), _Limit(self.threshold, self.most)
        size = max(1, spare_memory(self.analysis.fit.engine.hardware) // _EDGE_BYTES)
        runs = np.cumsum(self.degrees[columns]) // size
        for run in np.split(columns, np.flatnonzero(np.diff(runs)) + 1):
            scans = each_scan(self.analysis.narrowed(run))
            pairs = Pairs.join([Pairs.none(), *map(self._listed, scans)])
            pairs = pairs.strongest_by(pairs.columns, pairs.responses)
            limit.add(len(pairs.h))
            yield pairs._replace(columns=run[pairs.columns])

    def table(self, pairs: Pairs) -> pd.DataFrame:
        """Make the table of some pairs, which must be all the pairs of their variables."""
        x, windows = self.analysis.study.x, self.analysis.windows
        _, places, degrees = np.unique(pairs.columns, return_inverse=True, return_counts=True)
        table = {
            "variable": x.column_names.take(pairs.columns),
            "response": self.analysis.responses[pairs.responses],
            "h": pairs.h,
            "degree": degrees[places],
            **loci.describe(x.loci, pairs.columns, "chromosome", "position", "allele"),
        }
        if windows.responses is not None:
            table["distance"] = windows.distances(pairs.columns, pairs.responses)
        table |= pairs.statistics() | variant_fields(x.loci, pairs.columns, pairs.frequency)
        table["log10_nominal_pvalue"] = table.pop("log10_nominal_pvalue")  # as the last column
        return pd.DataFrame(table, copy=False)

    def _listed(self, scan: Scan) -> Pairs:
        def near(some: np.ndarray, columns: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, ...]:
            i, j = np.nonzero(_passes(scan, some, columns, h, self.threshold, -_EDGE_MARGIN))
            return columns[j], some[i]

        none = np.empty(0, int)
        pairs = listed_pairs(scan.fit, scan.test, *scan.map_scores(near, (none, none)))
        return pairs.take(np.abs(pairs.h) > self.threshold) if self.threshold else pairs


def find_edges(analysis: Analysis, threshold: float, notes: Notes) -> pd.DataFrame:
    settings, most = analysis.settings, analysis.settings.max_edges
    if settings.keeps_to_windows:
        edges = Edges.in_windows(analysis, threshold, most)
    else:
        edges = Edges.of_screen(analysis, threshold, most, notes, None)
    pairs = Pairs.join(list(edges.each_run()))
    if settings.keeps_to_windows:
        windows, found = analysis.windows, None
        law = NullLaw(
            analysis.fit.hypotheses.m, int((windows.stops - windows.starts).sum(1).mean())
        )
        if len(pairs.h) and _is_high(threshold, law):
            found = Findings.in_windows(
                analysis.fit, pairs.columns, pairs.h, threshold, every_pair=True
            )
        diagnose(analysis, edges.scores, found, notes)
    table = edges.table(pairs)
    if edges.hit_rate is not None:
        table.attrs["hit_rate"] = edges.hit_rate
    table.attrs["notes"] = (*summary.the_table(analysis), *notes.facts)
    return table


def _passes(
    scan: Scan, some: np.ndarray, columns: np.ndarray, h: np.ndarray, threshold: float, by: float
) -> np.ndarray:
    """Which of a scan's scores exceed the threshold `by` a margin. At 0, all that were tested."""
    if not threshold:
        responses = scan.test.responses
        return (h >= 0) & (scan.norm[columns] > 0) & responses.is_testable[some, None]
    restated = scan.test.responses.restated(h.T, scan.fit.hypotheses.m, some).T
    return restated > max(threshold + by, 0)


def _is_high(threshold: float, law: NullLaw) -> bool:
    """Whether the threshold is high enough for an edge to be taken for a discovery."""
    return bool(law.expected(threshold) <= 1)
