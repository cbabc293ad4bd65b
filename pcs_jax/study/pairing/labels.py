"""Something in a table that could be its sample ids, and how likely that is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from pcs_jax.data import headers
from pcs_jax.lazy import pd


class Rank(IntEnum):
    DEFAULT_INDEX = 0  # a frame's own 0, 1, 2, ...
    ROW_NUMBERS = 1  # saved with the table
    FAINT = 2  # probably data: distinct whole numbers in a later column, or a repeated subject
    POSSIBLE = 3  # distinct words in a later column, or whole numbers in the first
    CERTAIN = 4  # headed as ids, or labelling the rows


@dataclass(frozen=True, eq=False)
class Labels:
    ids: pd.Index
    rank: Rank
    title: str = ""  # the header, if there is one
    columns: tuple[int, ...] = ()  # those of the table that hold them
    may_be_data: bool = False  # unless the samples are paired by them
    within_families: bool = False  # these are IIDs, and the FIDs say more

    @cached_property
    def text(self) -> pd.Index:
        return pd.Index(self.ids.astype(str), object).where(self.ids.notna(), "")

    @property
    def key(self) -> str:
        return headers.key(self.title)

    @property
    def rules_out_position(self) -> bool:
        return self.rank not in (Rank.DEFAULT_INDEX, Rank.FAINT)

    @cached_property
    def counts_from(self) -> int | None:
        """0 or 1, if the ids are all the numbers from there, in any order."""
        for start in 0, 1:
            if set(self.text) == set(map(str, range(start, start + len(self.ids)))):
                return start
        return None

    @property
    def is_a_count(self) -> bool:
        """Whether they are 0, 1, 2, ... or 1, 2, 3, ..., in that order."""
        return self.counts_from is not None and self.ids.astype(int).is_monotonic_increasing

    def in_order(self, rows: np.ndarray) -> "Labels":
        """As labels of another table, whose samples are these `rows` or, for -1, absent."""
        ids = self.ids[rows] if (rows >= 0).all() else self.text[rows].where(rows >= 0, "")
        return replace(self, ids=ids, columns=())


@dataclass(frozen=True)
class Hints:
    """What else is known when a table's ids are looked for."""

    picked: tuple[str, ...] = ()  # responses and covariates
    sample_id: tuple[str, ...] = ()
    plink: tuple[Labels, ...] = ()  # the IIDs of X, and its pairs of FID and IID


def joined(parts: list[Labels]) -> Labels:
    ids = pd.Index(["_".join(row) for row in zip(*(part.text for part in parts), strict=True)])
    title = " and ".join(part.title for part in parts)
    return Labels(ids, Rank.CERTAIN, title, tuple(j for part in parts for j in part.columns))


def mostly_distinct(ids: pd.Index, fraction: float = 0.5) -> bool:
    return ids.is_unique or len(set(ids) - {""}) > fraction * len(ids)


def headed_rank(labels: Labels) -> Rank:
    """Of those that are headed as ids, or label the rows."""
    if labels.key == "iid":
        return Rank.CERTAIN
    if not mostly_distinct(labels.ids):
        return Rank.FAINT
    return Rank.POSSIBLE if labels.key == "fid" else Rank.CERTAIN
