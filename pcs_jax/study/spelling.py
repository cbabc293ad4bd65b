"""Finding the same id in two lists, however it was spelled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc


class Match(NamedTuple):
    rows: np.ndarray  # for each of the first list's ids, its place in the second, or -1
    repeated: tuple[list[str], list[str]]  # in each list, ids that match but are not its only such
    renamed: tuple[str, str] | None = None  # a pair that matches only as R would rename it


def match(mine: pd.Index, theirs: pd.Index) -> Match:
    """Exact matches come first. Those left over get looser and looser spellings."""
    rows = np.full(len(mine), -1)
    mine_free, theirs_free = np.asarray(mine != ""), np.asarray(theirs != "")
    repeated: tuple[list[str], list[str]] = [], []
    renamed = None
    for spell in _as_written, _loosely, _as_r_would:
        i, j = np.flatnonzero(mine_free), np.flatnonzero(theirs_free)
        if not len(i) or not len(j):
            break
        a, b = _spelled(mine[i], spell), _spelled(theirs[j], spell)
        i, a, j, b = _shared(i, a, j, b)
        repeated[0].extend(mine[i[a.duplicated()]])
        repeated[1].extend(theirs[j[b.duplicated()]])
        first = ~b.duplicated()
        rows[i] = j[first][b[first].get_indexer(a)]
        mine_free[i], theirs_free[j] = False, False
        if spell is _as_r_would and len(i):
            renamed = mine[i[0]], theirs[rows[i[0]]]
    return Match(rows, repeated, renamed)


def _shared(
    i: np.ndarray, a: pa.Array, j: np.ndarray, b: pa.Array
) -> tuple[np.ndarray, pd.Index, np.ndarray, pd.Index]:
    """The places and the spellings in each list of what the other has too."""
    in_b, in_a = (pc.is_in(*lists).to_numpy(zero_copy_only=False) for lists in ((a, b), (b, a)))
    mine, theirs = (pd.Index(ids.to_pylist(), object) for ids in (a.filter(in_b), b.filter(in_a)))
    return i[in_b], mine, j[in_a], theirs


def _spelled(ids: pd.Index, spell: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """In Arrow, since a wrong orientation brings a million variable names here."""
    return spell(pa.array(ids.to_numpy(object), pa.string()))


def _as_written(ids: pa.Array) -> pa.Array:
    return ids


def _loosely(ids: pa.Array) -> pa.Array:
    ids = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(ids, "NFD")))
    if pc.any(pc.ends_with(ids, "am")).as_py():  # featureCounts names samples by alignment file
        ids = pc.replace_substring_regex(ids, r"^(?:.*[/\\])?(.*)\.[bs]am$", r"\1")
    if pc.any(pc.ends_with(ids, ".0")).as_py():  # whole numbers that were saved as floats
        ids = pc.replace_substring_regex(ids, r"^(\d+)\.0$", r"\1")
    return ids


def _as_r_would(ids: pa.Array) -> pa.Array:
    """R's make.names turns a-b into a.b, and 101 into X101."""
    ids = pc.replace_substring_regex(_loosely(ids), r"^([^\pL.]|\.\d)", r"x\1")
    return pc.replace_substring_regex(ids, r"[^\pL\pM\d._]", ".")
