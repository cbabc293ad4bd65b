"""The bipartite graph of variables and responses."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcs_jax.algebra.records import RowScores
from pcs_jax.data import loci
from pcs_jax.data.notes import Notes
from pcs_jax.engine import hosts
from pcs_jax.errors import InputError, check_fraction, check_integer
from pcs_jax.screening import summary
from pcs_jax.screening.diagnostics.clusters import cluster_warnings
from pcs_jax.screening.diagnostics.discoveries import discovery_warnings
from pcs_jax.screening.diagnostics.inflation import inflation
from pcs_jax.screening.diagnostics.responses import response_warnings
from pcs_jax.screening.diagnostics.variables import note_variables, value_warnings
from pcs_jax.screening.effects import Rows, each_rows, over_hosts
from pcs_jax.screening.first_pass import FirstPass, first_pass, load_in_place
from pcs_jax.screening.options import MAX_EDGES, Options
from pcs_jax.screening.result import ScreenResult
from pcs_jax.screening.search.sweep import index_search
from pcs_jax.screening.second_pass import exact_scores
from pcs_jax.stats.law import NullLaw
from pcs_jax.study.inputs import Codes, Inputs, Names

_ROUNDING = 1e-4  # the most by which a score can fall short of its strongest edge


def edges(
    X: Any,
    Y: Any = None,
    *,
    threshold: float,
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

    H is never held whole. More than `max_edges` pairs is an error. The other arguments are
    those of `screen`. With `search="faiss"` a variable may be missed, but one that is listed has
    all its edges, and `attrs["hit_rate"]` is the fraction found of links right at the threshold.
    """
    _check(threshold, max_edges)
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
    with first_pass(study, options, hardware, notes, progress=None) as first:
        notes.warnings += value_warnings(first)
        table = _edges(first, threshold, max_edges, notes)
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
    x, found = first.study.x, None
    if strongest is None:
        # The scoring pass finds, on the device, the few rows of H that are worth a look.
        found = index_search(first, lambda _: threshold, notes)
        scores = found.scores if found else exact_scores(first)
        note_variables(first, scores, notes)
        _note_validity(first, scores, threshold, notes)
        strongest = scores.rho
    columns = np.flatnonzero(strongest > max(threshold - _ROUNDING, 0))
    places, responses, h = _pairs(first, columns, threshold, max_edges)
    table = pd.DataFrame(
        {
            "variable": x.column_names[columns[places]],
            "response": first.design.responses[responses],
            "h": h,
            "degree": np.bincount(places)[places],
            **loci.describe(x.loci, columns[places]),
        }
    )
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


class Pairs(NamedTuple):
    places: np.ndarray  # of the variables, among the columns that were looked at
    responses: np.ndarray
    h: np.ndarray


def _pairs(first: FirstPass, columns: np.ndarray, threshold: float, limit: int) -> Pairs:
    """Sorted by variable, and then by response."""
    sizes = []

    def check(found: int) -> None:
        if found > limit:
            raise InputError(
                f"A threshold of {threshold:g} gives more than {limit:,} edges, the limit. Raise "
                "the threshold (screen's threshold is a significant one), or raise max_edges."
            )

    def above(rows: Rows) -> np.ndarray:
        i, j = np.nonzero(np.abs(rows.h) > threshold)
        sizes.append(len(i))
        check(sum(sizes))
        return np.column_stack([rows.places[i], rows.responses.columns[j], rows.h[i, j]])

    own = list(each_rows(first, columns, above))
    check(hosts.stack(sum(sizes)).sum())
    places, responses, h = over_hosts(own, width=3)
    order = np.lexsort([-np.abs(h), responses, places])
    # A response that has two tests keeps the stronger.
    is_repeat = (np.diff(places[order], prepend=-1) == 0) & (
        np.diff(responses[order], prepend=-1) == 0
    )
    order = order[~is_repeat]
    return Pairs(places[order].astype(int), responses[order].astype(int), h[order])
