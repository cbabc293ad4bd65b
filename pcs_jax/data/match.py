"""Which way round each table is, and which of its rows belongs to which sample."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.data.columns import find, without_annotation
from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError

_FLAG = "samples_in='rows' or 'columns' (--samples-in)"


def orientations(
    table: Table, samples_in: str | None, names: Sequence[str] = (), *, is_x: bool = False
) -> list[Table]:
    """The ways that `table` can be read, given the flag and the names of some of its variables."""
    if table.orientation == "fixed" or samples_in == "rows":
        return [table]
    if table.orientation == "usual":
        return [table.T if samples_in == "columns" else table]
    turned = without_annotation(table, text_too=is_x).T
    if table.key is not None and _is_key_of_variables(table):
        turned = without_annotation(table.indexed_by(0, table.key), text_too=is_x).T
    if samples_in == "columns":
        return [turned]
    ways = [table, turned] if turned.shape[0] > 1 else [table]
    named = [way for way in ways if any(len(find(way.column_names, name)) for name in names[:20])]
    return named or ways


def _is_key_of_variables(table: Table) -> bool:
    """With variables in rows, distinct integers in the first column are a sample only if that
    column is headed like the next one, as `s1` is like `s2`."""
    if table.columns is None:
        return False
    shapes = table.columns[:2].str.replace(r"\d+", "0", regex=True)
    return shapes[0] != shapes[1] and "0" not in shapes[0]


def _loose(ids: pd.Index) -> pa.Array:
    """Ids without what people vary. This runs on a million variable names too, hence Arrow."""
    keys = pc.utf8_lower(pc.utf8_trim_whitespace(pa.array(ids.astype(str), pa.string())))
    if pc.any(pc.ends_with(keys, "am")).as_py():  # featureCounts names samples by alignment file
        keys = pc.replace_substring_regex(keys, r"^(?:.*[/\\])?(.*)\.[bs]am$", r"\1")
    return keys


def _overlap(a: pd.Index | None, b: pd.Index | None) -> int:
    return 0 if a is None or b is None else pc.sum(pc.is_in(_loose(a), _loose(b))).as_py()


def is_unlabelled(table: Table) -> bool:
    rows = table.rows
    return rows is None or (isinstance(rows, pd.RangeIndex) and (rows.start, rows.step) == (0, 1))


def _have_ids(a: Table, b: Table) -> bool:
    """A frame's default index is only row numbers, unless the other side is labelled by numbers."""
    if is_unlabelled(a) == is_unlabelled(b):
        return not is_unlabelled(a)
    return all(table.rows is not None and table.rows.dtype.kind in "iu" for table in (a, b))


def _with_other_ids(table: Table) -> list[Table]:
    """The table labelled by each further column that could hold its sample ids."""
    ways = [] if table.key is None else [table.indexed_by(0, table.key)]
    if table.words is not None and table.orientation == "unknown" and not table.flipped:
        sizes = table.words["column"].value_counts()
        for column in sizes.index[sizes == table.shape[0]][:8]:
            ids = pd.Index(table.words[table.words["column"] == column].sort_values("row")["text"])
            ways += [table.indexed_by(column, ids)] if ids.is_unique else []
    return ways


def _by_ids(xs: Sequence[Table], ys: Sequence[Table]) -> list[tuple[float, Table, Table]]:
    """The pairs that share ids, with the share, best first."""
    shares = [
        (_overlap(x.rows, y.rows) / max(x.shape[0], y.shape[0]), x, y)
        for x, y in itertools.product(xs, ys)
        if _have_ids(x, y)
    ]
    return sorted((pair for pair in shares if pair[0]), key=lambda pair: -pair[0])


def orient(xs: list[Table], ys: list[Table]) -> tuple[Table, Table]:
    """Choose a reading of each table: by shared ids, or else by equal numbers of samples."""
    shared = _by_ids(xs, ys)
    if not shared or shared[0][0] < 0.5:
        more = [[*ways, *_with_other_ids(ways[0])] for ways in (xs, ys)]
        shared = [pair for pair in _by_ids(*more) if pair[0] >= 0.5] or shared
    pairs = [(x, y) for share, x, y in shared if share > shared[0][0] / 2] or [
        (x, y)
        for x, y in itertools.product(xs, ys)
        if x.shape[0] == y.shape[0]
        and not _have_ids(x, y)
        and not (len(xs) > 1 and x.shape[0] == 1)
    ]
    if len({x.flipped for x, _ in pairs}) > 1:
        raise InputError(
            f"Both the rows and the columns of {xs[0].name} fit the samples of {ys[0].name}. "
            f"Say where the samples are with {_FLAG}."
        )
    if not pairs:
        raise _mismatch(xs, ys)
    return pairs[0]


def _mismatch(xs: list[Table], ys: list[Table]) -> InputError:
    x, y = xs[0], ys[0]
    hint = ""
    if x.orientation == "usual" and (x.shape[1] == y.shape[0] or _overlap(x.columns, y.rows)):
        hint = f" A transpose of {x.name} would fit: pass X.T, or use --samples-in columns."
    elif y.orientation == "usual" and y.shape[1] == x.shape[0]:
        hint = f" A transpose of {y.name} would fit: samples go in rows."
    if not _have_ids(x, y):
        return InputError(
            f"{x.name} has {count(x.shape[0], 'sample')} and {y.name} has {y.shape[0]:,}."
            + (hint or " Give both the same samples, or give both sample ids.")
        )
    sides = [
        f"{way.name} has {examples(way.row_names)} in its {'columns' if way.flipped else 'rows'}"
        for way in (*xs, y)
        if way.rows is not None
    ]
    return InputError(
        f"{x.name} and {y.name} have no sample id in common: {'; '.join(sides)}."
        + (hint or " Spell the ids the same way in both.")
    )


def check_distinct(table: Table, others: Sequence[Table] = ()) -> None:
    if table.rows is not None and not table.rows.is_unique:
        sides = "".join(f" {t.name} has {examples(t.row_names)}." for t in others)
        raise InputError(
            f"{table.name} repeats sample ids: {examples(table.rows[table.rows.duplicated()])}."
            f"{sides} Give each sample its own id."
        )


def align(x: Table, others: Sequence[Table], notes: Notes) -> tuple[Table, list[Table]]:
    """The samples common to all the tables, in the order of `x`."""
    positions: list[np.ndarray] = []
    for i, other in enumerate(others):
        # Where X has no ids, the first table lends its own, so that the rest match by id too.
        anchor = x if _have_ids(x, other) or not i else others[0]
        if _have_ids(anchor, other):
            at = _positions(anchor, other, notes)
            positions.append(
                at if anchor is x else np.where(positions[0] < 0, -1, at[positions[0]])
            )
        else:
            positions.append(np.arange(x.shape[0]))
            if other.key is not None or (x.key is not None and not i):
                notes.doubts.append(
                    f"{x.name} and {other.name} were matched by position, although a first "
                    "column of distinct whole numbers could be ids. If it is, head it 'id'."
                )
    kept = np.flatnonzero(np.all(np.array(positions) >= 0, axis=0))
    return x.take(kept), [other.take(at[kept]) for other, at in zip(others, positions, strict=True)]


def _positions(x: Table, other: Table, notes: Notes) -> np.ndarray:
    """For each sample of `x`, its row in `other`, or -1."""
    check_distinct(x, [other])
    check_distinct(other, [x])
    at = other.row_names.astype(str).get_indexer(x.row_names.astype(str))
    # Ids left over may still match but for spaces and letter case.
    spare, unmatched = np.setdiff1d(np.arange(other.shape[0]), at), np.flatnonzero(at < 0)
    mine, theirs = (
        pd.Index(_loose(ids).to_pylist(), dtype=object)
        for ids in (x.row_names[unmatched], other.row_names[spare])
    )
    for table, keys, peer, peers in (x, mine, other, theirs), (other, theirs, x, mine):
        check_distinct(replace(table, rows=keys[keys.isin(peers)]), [peer])
    spare, theirs = spare[~theirs.duplicated()], theirs.unique()
    at[unmatched] = np.append(spare, -1)[theirs.get_indexer(mine)]
    if (at < 0).all():
        raise _mismatch([x], [other])
    only = [(x, x.row_names[at < 0]), (other, other.row_names.delete(at[at >= 0]))]
    left = [
        f"{len(ids):,} only in {table.name} ({examples(ids)})" for table, ids in only if len(ids)
    ]
    if left:
        notes.doubts.append(
            f"Using the {count(int((at >= 0).sum()), 'sample')} in common. "
            f"Left out: {' and '.join(left)}."
        )
    return at
