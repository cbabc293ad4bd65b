"""The bipartite graph of variables and responses."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcs_jax.engine import hosts
from pcs_jax.errors import InputError, check_fraction, check_integer
from pcs_jax.inference.diagnostics.clusters import cluster_warnings
from pcs_jax.inference.diagnostics.diagnose import note_variables, response_warnings, value_warnings
from pcs_jax.inference.diagnostics.discoveries import discovery_warnings, pair_warnings
from pcs_jax.inference.diagnostics.inflation import inflation
from pcs_jax.inference.first_pass import FirstPass, first_pass, load_in_place
from pcs_jax.inference.options import MAX_EDGES, Options
from pcs_jax.inference.pairs import Rows, each_rows, over_hosts
from pcs_jax.inference.second_pass import exact_scores
from pcs_jax.io import loci
from pcs_jax.io.study.inputs import Codes, Inputs, Names
from pcs_jax.notes import Notes
from pcs_jax.records import RowScores
from pcs_jax.selection import summary
from pcs_jax.selection.result import ScreenResult
from pcs_jax.selection.scan import Scan, Scores, each_scan
from pcs_jax.selection.search.sweep import index_search
from pcs_jax.selection.windows import Reach, Windows
from pcs_jax.stats.law import NullLaw

_ROUNDING = 1e-4  # the most by which a score can fall short of its strongest edge


class Pairs(NamedTuple):
    columns: np.ndarray
    responses: np.ndarray
    h: np.ndarray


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


def edges(
    X: Any,
    Y: Any = None,
    *,
    threshold: float,
    window: float | None = None,
    response_positions: Any = None,
    variable_positions: Any = None,
    shrinkage: float = Options.shrinkage,
    transform: str | None = Options.transform,
    min_count: int = Options.min_count,
    equal_var: bool = Options.equal_var,
    covariates: Any = None,
    groups: Any = None,
    kinship: Any = None,
    missing: str = Inputs.missing,
    max_edges: int = MAX_EDGES,
    response: Names = None,
    covariate: Names = None,
    categorical: Names = None,
    samples_in: str | None = None,
    sample_id: Names = None,
    missing_code: Codes = None,
    device: str | None = None,
    memory: int | str | None = None,
    search: str = Options.search,
    faiss_index: str | None = None,
    seed: int = Options.seed,
) -> pd.DataFrame:
    """Every pair with |h| above `threshold`: variable, response, h and the variable's degree.

    H is never held whole. More than `max_edges` pairs is an error. `window` and the positions are
    those of `leads`, and add each pair's `distance`. The other arguments are those of `screen`.
    With `search="faiss"` a variable may be missed, but one that is listed has all its edges, and
    `attrs["hit_rate"]` is the fraction found of links right at the threshold.
    """
    _check(threshold, max_edges)
    reach = Reach(window, response_positions, variable_positions)
    if window is not None and search == "faiss":
        raise InputError("An index cannot keep to a window, and is not needed there. Leave it out.")
    inputs = Inputs(
        X=X,
        Y=Y,
        covariates=covariates,
        groups=groups,
        kinship=kinship,
        response=response,
        covariate=covariate,
        categorical=categorical,
        samples_in=samples_in,
        sample_id=sample_id,
        missing_code=missing_code,
        missing=missing,
    )
    options = Options(
        shrinkage=shrinkage,
        transform=transform,
        min_count=min_count,
        equal_var=equal_var,
        seed=seed,
        search=search,
        faiss_index=faiss_index,
    )
    notes = Notes()
    study, hardware = load_in_place(inputs, device, memory, notes)
    windows = None if window is None else Windows.of(study, reach, notes)
    with first_pass(study, options, hardware, notes, progress=None) as first:
        notes.warnings += value_warnings(first)
        if windows is None:
            table = _edges(first, threshold, max_edges, notes)
        else:
            table = edges_within(windows, first, threshold, max_edges, notes)
        table.attrs["notes"] = (*summary.the_test(first), *notes.facts)
    notes.emit()
    return table


def edges_beside(
    result: ScreenResult, first: FirstPass, threshold: float, max_edges: int
) -> pd.DataFrame:
    """The edges of a study that has just been screened, whose warnings have been given."""
    _check(threshold, max_edges)
    options = first.options
    is_strongest = options.delta == 1 and not options.is_joint and options.search == "exact"
    first = replace(first, options=replace(options, delta=1, statistic="degree", permutations=0))
    return _edges(first, threshold, max_edges, Notes(), result.rho if is_strongest else None)


def edges_within(
    windows: Windows, first: FirstPass, threshold: float, max_edges: int, notes: Notes
) -> pd.DataFrame:
    _check(threshold, max_edges)
    limit, m, parts = _Limit(threshold, max_edges), first.hypotheses.m, [np.empty((0, 3))]

    def near(scan: Scan, scores: Scores) -> np.ndarray:
        h = scan.restated(scores.h, scores.responses, m)
        i, j = np.nonzero(h > max(threshold - _ROUNDING, 0))
        limit.add(int((h > threshold + _ROUNDING).sum()))
        return np.column_stack([scores.columns[j], scores.responses[i]])

    for scan in each_scan(first, windows, notes):
        columns, chosen = over_hosts(list(scan.each_scores(partial(near, scan))), 2).astype(int)
        h = scan.restated(scan.exact(chosen, columns), chosen, m)
        parts.append(np.column_stack([columns, scan.responses.columns[chosen], h]))
    found = np.vstack(parts)
    columns, responses, h = _in_order(*found[np.abs(found[:, 2]) > threshold].T)
    limit.check(len(h))
    notes.warnings += cluster_warnings(first) + response_warnings(first)
    if len(h) and NullLaw(m, int(np.mean(windows.stops - windows.starts))).expected(threshold) <= 1:
        notes.warnings += pair_warnings(first, columns, np.abs(h), threshold, for_edges=True)
    distances = windows.distances(columns, first.design.traits[responses])
    return _table(first, Pairs(columns, responses, h)).assign(distance=distances)


def _check(threshold: float, max_edges: int) -> None:
    check_fraction("threshold", threshold)
    check_integer("max_edges", max_edges, 1)


def _edges(
    first: FirstPass,
    threshold: float,
    max_edges: int,
    notes: Notes,
    strongest: np.ndarray | None = None,
) -> pd.DataFrame:
    """`strongest` is each variable's largest |h|, if a screen has found that already."""
    found = None
    if strongest is None:
        # The scoring pass finds, on the device, the few rows of H that are worth a look.
        found = index_search(first, lambda _: threshold, notes)
        scores = found.scores if found else exact_scores(first)
        note_variables(first, scores, notes)
        _note_validity(first, scores, threshold, notes)
        strongest = scores.rho
    columns = np.flatnonzero(strongest > max(threshold - _ROUNDING, 0))
    table = _table(first, _pairs(first, columns, _Limit(threshold, max_edges)))
    if first.options.search == "faiss":
        table.attrs["hit_rate"] = found.hit_rate(threshold) if found else 1.0
    return table


def _note_validity(first: FirstPass, scores: RowScores, threshold: float, notes: Notes) -> None:
    """Where the threshold is high enough for an edge to be taken for a discovery."""
    notes.warnings += cluster_warnings(first) + response_warnings(first)
    law = NullLaw(first.hypotheses.m, scores.counts.usable)
    if law.expected(threshold) > 1:
        return
    linked = np.flatnonzero(scores.rho > threshold)
    notes.warnings += discovery_warnings(first, scores.rho, linked, law, threshold, every_pair=True)
    inflation(first, scores, notes, discoveries=bool(len(linked)))


def _pairs(first: FirstPass, columns: np.ndarray, limit: _Limit) -> Pairs:
    def above(rows: Rows) -> np.ndarray:
        i, j = np.nonzero(np.abs(rows.h) > limit.threshold)
        limit.add(len(i))
        return np.column_stack([columns[rows.places[i]], rows.responses.columns[j], rows.h[i, j]])

    own = list(each_rows(first, columns, above))
    limit.check(hosts.stack(sum(map(len, own))).sum())
    return _in_order(*over_hosts(own, width=3))


def _in_order(columns: np.ndarray, responses: np.ndarray, h: np.ndarray) -> Pairs:
    """By variable, and then by response. A response that has two tests keeps the stronger."""
    order = np.lexsort([-np.abs(h), responses, columns])
    order = order[np.diff([columns[order], responses[order]], prepend=-1).any(0)]
    return Pairs(columns[order].astype(int), responses[order].astype(int), h[order])


def _table(first: FirstPass, pairs: Pairs) -> pd.DataFrame:
    x = first.study.x
    return pd.DataFrame(
        {
            "variable": x.column_names.take(pairs.columns),
            "response": first.design.responses[pairs.responses],
            "h": pairs.h,
            "degree": np.bincount(pairs.columns)[pairs.columns],
            **loci.describe(x.loci, pairs.columns),
        }
    )
