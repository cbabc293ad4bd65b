"""Several files of X, which may differ in their samples and overlap in their variants."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcs_jax.io.pairing.links import Side, best_link
from pcs_jax.io.pairing.readings import Reading
from pcs_jax.io.table import Table
from pcs_jax.io.views import with_samples_of
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples

_SITE = ["chromosome", "position", "allele", "other"]
_VALUES_COMPARED = 1 << 22


def with_every_sample(parts: list[list[Reading]], notes: Notes) -> list[list[Reading]]:
    """Pad each reading of each file with missing values, for the samples that only others have."""
    first, *rest = parts
    lacking: list[list[str]] = [[] for _ in parts]
    for part in rest:
        first, ids = _with_samples_of(first, part)
        lacking[0] += ids
    whole = [first]
    for number, part in enumerate(rest, 1):
        part, lacking[number] = _with_samples_of(part, first)
        whole.append(part)
    for [reading, *_], ids in zip(whole, lacking, strict=True):
        if ids:
            notes.warnings.append(
                f"{reading.table.name} lacks {count(len(ids), 'sample')} that another file of X "
                f"has ({examples(ids)}). Its variables count as missing for them."
            )
    return whole


def _with_samples_of(ways: list[Reading], others: list[Reading]) -> tuple[list[Reading], list[str]]:
    """Pad a table with another's samples, and return the ids of those that it lacked.

    The ids must be the labels of the rows.
    """
    mine, theirs = ways[0].table.rows, others[0].table.rows
    if len(ways) == 1 and mine is not None and theirs is not None and mine.equals(theirs):
        return ways, []
    link = best_link([Side(way) for way in ways], [Side(way) for way in others])
    if link is None or link.mine.columns or link.theirs.columns:
        return ways, []
    lacking = np.setdiff1d(np.arange(link.other.n), link.match.rows)
    if not len(lacking):
        return ways, []
    reading, other = link.x.reading, link.other.reading.table.take(lacking)
    return [replace(reading, table=with_samples_of(reading.table, other))], list(other.row_names)


def without_repeated_records(parts: Sequence[Table], notes: Notes) -> list[Table]:
    """Keep only the first copy of a variant that several files hold with one site and alleles."""
    loci = [part.loci for part in parts if part.loci is not None and set(_SITE) <= set(part.loci)]
    if len(parts) == 1 or len(loci) < len(parts):
        return list(parts)
    spans = [each["position"].groupby(each["chromosome"], observed=True) for each in loci]
    spans = [span.agg(["min", "max"]) for span in spans]
    kept, repeats, differing = [], 0, []
    for later, part in enumerate(parts):
        gone = np.empty(0, int)
        for earlier in range(later):
            if spans[earlier].index.isin(spans[later].index).any():
                first, second = _shared(loci[earlier], loci[later], spans[earlier])
                differs = _differ(parts[earlier], first, part, second)
                differing += list(part.column_names[second[differs]])
                gone = np.union1d(gone, second)
        kept.append(part.without(gone))
        repeats += len(gone)
    if repeats:
        notes.facts.append(
            f"Kept one copy of {count(repeats, 'variant')} that more than one file of X holds."
        )
    if differing:
        notes.warnings.append(
            f"The files of X disagree on the values of {examples(list(dict.fromkeys(differing)))}. "
            "Those of the first file were used. If that is wrong, remove the records from it."
        )
    return kept


def _shared(first: pd.DataFrame, second: pd.DataFrame, span: pd.DataFrame) -> np.ndarray:
    """The columns, (2, records), of the variants that two files share within the first's `span`."""
    position, ends = second["position"].to_numpy(), span.reindex(second["chromosome"]).to_numpy()
    inside = np.flatnonzero((position >= ends[:, 0].clip(1)) & (position <= ends[:, 1]))
    near = np.flatnonzero(first["position"].isin(position[inside]))
    mine, theirs = (
        loci[_SITE].iloc[at].astype(object).assign(column=at)
        for loci, at in ((first, near), (second, inside))
    )
    both = mine.drop_duplicates(_SITE).merge(theirs, on=_SITE)
    return both[["column_x", "column_y"]].to_numpy(int).T


def _differ(first: Table, mine: np.ndarray, second: Table, theirs: np.ndarray) -> np.ndarray:
    """For pairs of columns in two files, whether some sample has two different values."""

    def values(table: Table, columns: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(columns, return_inverse=True)
        return table.source.take(columns=distinct).read_floats()[:, places]

    differs, step = np.zeros(len(mine), bool), max(1, _VALUES_COMPARED // first.shape[0])
    for some in (slice(start, start + step) for start in range(0, len(mine), step)):
        differences = values(first, mine[some]) - values(second, theirs[some])
        differs[some] = (np.abs(differences) > 0).any(0)
    return differs
