"""Finding the same id in two lists, however it was spelled."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcs_jax.lazy import pa, pc, pd

Spelling = Callable[["pa.Array"], "pa.Array"]


class Match(NamedTuple):
    rows: np.ndarray  # for each of the first list's ids, its place in the second, or -1
    my_repeats: list[str]  # ids of the first list that match, but are not its only such
    their_repeats: list[str]
    renamed: tuple[str, str] | None = None  # a pair that matches only as R would rename it


class Spelled(NamedTuple):
    """Some ids of a list. They are in Arrow, since a wrong orientation brings a million here."""

    places: np.ndarray
    text: pa.Array

    @classmethod
    def of(cls, ids: pd.Index, chosen: np.ndarray, spell: Spelling) -> "Spelled":
        as_given = pa.array(ids[chosen].to_numpy(object), pa.string())
        return cls(np.flatnonzero(chosen), spell(as_given))

    def shared_with(self, other: "Spelled") -> pd.Series:
        """The places of those that `other` has too, indexed by their spelling."""
        shared = pc.is_in(self.text, other.text).to_numpy(zero_copy_only=False)
        spellings = pd.Index(self.text.filter(shared).to_pylist(), object)
        return pd.Series(self.places[shared], spellings)


def match(mine: pd.Index, theirs: pd.Index) -> Match:
    """Exact matches come first. Those left over get looser and looser spellings."""
    rows = np.full(len(mine), -1)
    mine_free, theirs_free = np.asarray(mine != ""), np.asarray(theirs != "")
    my_repeats, their_repeats, renamed = [], [], None
    for spell in _as_written, _loosely, _as_r_would:
        if not mine_free.any() or not theirs_free.any():
            break
        left, right = Spelled.of(mine, mine_free, spell), Spelled.of(theirs, theirs_free, spell)
        if not pc.any(pc.is_in(left.text, right.text)).as_py():  # as for most pairs of columns
            continue
        here, there = left.shared_with(right), right.shared_with(left)
        i, j = here.to_numpy(), there.to_numpy()
        is_repeat = there.index.duplicated()
        my_repeats += list(mine[i[here.index.duplicated()]])
        their_repeats += list(theirs[j[is_repeat]])
        rows[i] = j[~is_repeat][there.index[~is_repeat].get_indexer(here.index)]
        mine_free[i], theirs_free[j] = False, False
        if spell is _as_r_would and len(i):
            renamed = mine[i[0]], theirs[rows[i[0]]]
    return Match(rows, my_repeats, their_repeats, renamed)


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
    is_ascii = pc.all(pc.string_is_ascii(ids)).as_py()  # Unicode's classes are slow to compile
    letters, accents = ("a-z", "") if is_ascii else (r"\pL", r"\pM")
    ids = pc.replace_substring_regex(_loosely(ids), rf"^([^{letters}.]|\.\d)", r"x\1")
    return pc.replace_substring_regex(ids, rf"[^{letters}{accents}\d._]", ".")
