"""Finding one list's ids in another, however each is spelled."""

from __future__ import annotations

import string
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcs_jax.lazy import pa, pc, pd

_KEPT_BY_R = f"{string.ascii_lowercase}{string.digits}._".encode()
_FILE = r"^(?:.*[/\\])?([^/\\]+?)\.[a-z][a-z0-9]*(?:\.(?:gz|bz2|zip|dia|scan))?/?$"
_NEARLY_ALL, _SAMPLED = 0.9, 1000
# The spellings of the two sides, from the strictest, and how a note explains each loose one.
# Only one side loses its endings, so that p1.tumour does not match p1.normal.
_WAYS = (
    ("as_written", "as_written", ""),
    ("loosely", "loosely", ""),
    ("as_r_would", "as_r_would", "as R renames ids"),
    ("as_stems", "loosely", "by the name of its file"),
    ("loosely", "as_stems", "by the name of its file"),
)


@dataclass(frozen=True, eq=False)
class Spellings:
    """The looser spellings of some ids, held in Arrow since there may be a million."""

    text: pd.Index

    @cached_property
    def as_written(self) -> pa.Array:
        return pa.array(self.text.to_numpy(object), pa.string())

    @cached_property
    def is_given(self) -> np.ndarray:
        return pc.binary_length(self.as_written).to_numpy() > 0

    @cached_property
    def loosely(self) -> pa.Array:
        ids = self.as_written
        ids = ids if _is_ascii(ids) else pc.utf8_normalize(ids, "NFD")
        ids = pc.utf8_lower(pc.utf8_trim_whitespace(ids))
        if pc.any(pc.ends_with(ids, "am")).as_py():  # featureCounts names samples by alignment file
            ids = pc.replace_substring_regex(ids, r"^(?:.*[/\\])?(.*)\.[bs]am$", r"\1")
        if pc.any(pc.ends_with(ids, ".0")).as_py():  # whole numbers that were saved as floats
            ids = pc.replace_substring_regex(ids, r"^(\d+)\.0$", r"\1")
        return ids

    @cached_property
    def as_stems(self) -> pa.Array:
        """The names of files without their folders and endings, if nearly all the ids are files."""
        is_file = pc.match_substring_regex(self.loosely[:_SAMPLED], _FILE)
        if (pc.sum(is_file).as_py() or 0) < _NEARLY_ALL * len(is_file):
            return self.loosely
        return pc.replace_substring_regex(self.loosely, _FILE, r"\1")

    @cached_property
    def as_r_would(self) -> pa.Array:
        """Spell ids as R's make.names would, which turns a-b into a.b, and 101 into X101."""
        ids = self.loosely
        # Unicode's classes are slow to compile, and any pattern is slow to apply.
        letters, accents = ("a-z", "") if _is_ascii(ids) else (r"\pL", r"\pM")
        if not pc.all(pc.ascii_is_alpha(pc.utf8_slice_codeunits(ids, 0, 1))).as_py():
            ids = pc.replace_substring_regex(ids, rf"^([^{letters}.]|\.\d)", r"x\1")
        if bytes(ids.buffers()[-1] or b"").translate(None, _KEPT_BY_R):
            ids = pc.replace_substring_regex(ids, rf"[^{letters}{accents}\d._]", ".")
        return ids


def _is_ascii(ids: pa.Array) -> bool:
    return bool(pc.all(pc.string_is_ascii(ids)).as_py())


class Match(NamedTuple):
    rows: np.ndarray  # for each of the first list's ids, its place in the second, or -1
    my_repeats: list[str]  # ids of the first list that match, but are not its only such
    their_repeats: list[str]
    renamed: tuple[str, str, str] | None = None  # a pair that matches only loosely, and how


def match(mine: Spellings, theirs: Spellings) -> Match:
    """Match two sets of ids exactly, and then the rest by looser and looser spellings."""
    rows, mine_free, theirs_free = (
        np.full(len(mine.text), -1),
        mine.is_given.copy(),
        theirs.is_given.copy(),
    )
    if mine.as_written.equals(theirs.as_written) and mine.text.is_unique:
        return Match(np.where(mine_free, np.arange(len(rows)), -1), [], [])
    my_repeats, their_repeats, renamed, tried = [], [], None, []
    for my_spelling, their_spelling, how in _WAYS:
        if not mine_free.any() or not theirs_free.any():
            break
        left, right = getattr(mine, my_spelling), getattr(theirs, their_spelling)
        if (left, right) in tried:
            continue
        tried.append((left, right))
        i, j = np.flatnonzero(mine_free), np.flatnonzero(theirs_free)
        both = pa.concat_arrays([left.take(i), right.take(j)]).dictionary_encode()
        here, there = np.split(both.indices.to_numpy(), [len(i)])
        first_here, first_there = (_firsts(codes, len(both.dictionary)) for codes in (here, there))
        is_found, is_wanted = first_there[here] >= 0, first_here[there] >= 0
        my_repeats += list(mine.text[i[is_found & (first_here[here] != np.arange(len(i)))]])
        their_repeats += list(theirs.text[j[is_wanted & (first_there[there] != np.arange(len(j)))]])
        i = i[is_found]
        rows[i] = j[first_there[here[is_found]]]
        mine_free[i], theirs_free[j[is_wanted]] = False, False
        if how and len(i):
            renamed = mine.text[i[0]], theirs.text[rows[i[0]]], how
    return Match(rows, my_repeats, their_repeats, renamed)


def _firsts(codes: np.ndarray, count: int) -> np.ndarray:
    """The index at which each code first occurs, or -1."""
    firsts = np.full(count, len(codes))
    np.minimum.at(firsts, codes, np.arange(len(codes)))
    return np.where(firsts < len(codes), firsts, -1)
