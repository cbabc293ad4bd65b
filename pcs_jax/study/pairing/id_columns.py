"""The columns of a table that could hold its sample ids, by their headers and their values."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcs_jax.data import headers
from pcs_jax.data.table import Table, is_default_index
from pcs_jax.study.pairing.labels import Hints, Labels, Rank, headed_rank, mostly_distinct

# Tables up to this wide have every column looked at. A frame's types point out its id columns.
_WIDEST_SCANNED = {"unknown": 100_000, "usual": 256}
_ENDS = 32  # of a wider table, and the most columns whose values are looked at
_TOP_ROWS = 3  # these rule out most columns of fractions quickly
_WIDEST_SHEET = 8  # more columns than this of whole numbers are counts, and not a sample sheet
_NEARLY_ALL = 0.9
_PROSE = r"\S+\s+\S+\s|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(?:$|[ T])"  # a remark, or a date
_COUNT_HEADERS = headers.ROW_NUMBER | {"1", "row"}


@dataclass(frozen=True, eq=False)
class Suspects:
    """The columns that are worth a closer look."""

    headed: list[int]  # like ids
    worded: np.ndarray
    whole: list[int]  # numbers
    among_counts: bool  # most of the table is whole numbers

    @classmethod
    def of(cls, table: Table) -> Self:
        p = table.shape[1]
        is_wide = p > _WIDEST_SCANNED[table.orientation]
        scanned = np.r_[:_ENDS, p - _ENDS : p] if is_wide else np.arange(p)
        worded, whole = table.worded_columns(), _whole_at_the_top(table, scanned)
        among_counts = len(scanned) > _WIDEST_SHEET and len(whole) > len(scanned) / 2
        if among_counts:
            whole = _standing_out(table, whole)
        return cls(
            headed=_headed(table, np.union1d(scanned, worded)),
            worded=worded,
            whole=[j for j in whole[:_ENDS] if not _is_fraction(table.values(j)).any()],
            among_counts=among_counts,
        )

    @property
    def columns(self) -> list[int]:
        return sorted(map(int, {*self.headed, *self.worded[:_ENDS], *self.whole}))


def may_have_id_columns(table: Table) -> bool:
    """Bare arrays have none, and a format that places its ids has no more."""
    labelled = table.columns is not None or table.orientation == "unknown"
    return labelled and table.orientation != "fixed" and table.source.in_memory


def find_id_columns(table: Table, hints: Hints) -> list[Labels]:
    if not may_have_id_columns(table):
        return []
    if table.shape[1] == 1 and is_default_index(table.row_names):  # it has only data
        return []
    suspects = Suspects.of(table)
    return [labels for j in suspects.columns if (labels := _judge(table, j, suspects, hints))]


def _judge(table: Table, j: int, suspects: Suspects, hints: Hints) -> Labels | None:
    has_header, has_words = table.columns is not None, j in suspects.worded
    title = str(table.column_names[j]) if has_header else f"column {j}"
    labels = Labels(table.text(j), Rank.FAINT, title, (j,), may_be_data=True)
    if _is_headed_as_id(labels, has_words):
        if j not in table.texts and _is_fraction(table.values(j)).any():
            return labels
        return replace(labels, rank=headed_rank(labels), may_be_data=False)
    if _is_saved_count(table, j, labels):
        return replace(labels, rank=Rank.ROW_NUMBERS, title="", may_be_data=False)
    if has_header and title.lower() in hints.picked:
        return None
    if has_words and mostly_distinct(labels.ids):
        is_prose = labels.ids.str.match(_PROSE).mean() > 0.5
        return labels if is_prose else replace(labels, rank=Rank.POSSIBLE)
    if j in suspects.whole and mostly_distinct(labels.ids, _NEARLY_ALL):
        leads = j == 0 and table.rows is None and table.orientation == "unknown"
        stands_out = leads and not suspects.among_counts and not table.flipped
        return replace(labels, rank=Rank.POSSIBLE) if stands_out else labels
    return None


def _is_fraction(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return values % 1 > 0


def _whole_at_the_top(table: Table, scanned: np.ndarray) -> np.ndarray:
    top = table.source.take(np.arange(min(table.shape[0], _TOP_ROWS)), scanned).read()
    return scanned[(top == top.round()).any(0) & ~_is_fraction(top).any(0)]


def _standing_out(table: Table, counts: np.ndarray) -> np.ndarray:
    """Those at the ends, and any with no digit in its header where nearly all have one."""
    stands_out = np.isin(counts, [0, 1, table.shape[1] - 1])
    if table.columns is not None:
        lacks_digit = ~np.asarray(table.columns[counts].astype(str).str.contains(r"\d"))
        if lacks_digit.sum() <= max(1, (1 - _NEARLY_ALL) * len(counts)):
            stands_out |= lacks_digit
    return counts[stands_out]


def _headed(table: Table, scanned: np.ndarray) -> list[int]:
    if table.columns is None:
        return []
    kept = [j for j in table.texts if headers.names_ids(table.columns[j])]
    return [*scanned[headers.id_columns(table.columns[scanned])], *kept]


def _is_headed_as_id(labels: Labels, has_words: bool) -> bool:
    """`sample` is, and so is `mouse_id` if it tells the samples apart. `batch_id` does not."""
    if labels.key in headers.SAMPLE:
        return True
    if not headers.names_ids(labels.title) or not mostly_distinct(labels.ids):
        return False
    return has_words or bool(labels.ids.str.fullmatch(r"\d*").all())


def _is_saved_count(table: Table, j: int, labels: Labels) -> bool:
    """Row numbers among the columns: saved with no header, or read back and saved again."""
    if table.columns is None:
        return j == 0 and table.rows is None and labels.is_a_count
    is_named_by_r = labels.key == "x" and j < 2  # read.csv's name for them
    return (is_named_by_r or labels.key in _COUNT_HEADERS) and labels.counts_from is not None
