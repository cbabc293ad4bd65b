"""Everything in a table that could be its sample ids, and how likely each is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from pcs_jax.io import headers
from pcs_jax.io.pairing.spellings import Spellings
from pcs_jax.io.table import Table, is_default_index
from pcs_jax.lazy import pd
from pcs_jax.settings import BY_POSITION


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
    columns: tuple[int, ...] = ()  # the table's columns that hold the ids
    may_be_data: bool = False  # unless the samples are paired by them
    within_families: bool = False  # these are IIDs, and the FIDs say more

    @cached_property
    def text(self) -> pd.Index:
        if (
            self.ids.dtype == object
            and pd.api.types.infer_dtype(self.ids.to_numpy(), False) == "string"
        ):
            return self.ids
        return pd.Index(self.ids.astype(str), object).where(self.ids.notna(), "")

    @cached_property
    def spellings(self) -> Spellings:
        return Spellings(self.text)

    @property
    def key(self) -> str:
        return headers.key(self.title)

    @property
    def rules_out_position(self) -> bool:
        return self.rank not in (Rank.DEFAULT_INDEX, Rank.FAINT)

    @cached_property
    def counts_from(self) -> int | None:
        """Return 0 or 1 if the ids are the consecutive numbers from there, in any order."""
        for start in 0, 1:
            if set(self.text) == set(map(str, range(start, start + len(self.ids)))):
                return start
        return None

    @property
    def is_a_count(self) -> bool:
        """Whether the ids are 0, 1, 2, ... or 1, 2, 3, ..., in that order."""
        return self.counts_from is not None and self.ids.astype(int).is_monotonic_increasing

    def in_order(self, rows: np.ndarray) -> "Labels":
        """Reorder these labels for a table whose samples are these `rows` (-1 if absent)."""
        ids = self.ids[rows] if (rows >= 0).all() else self.text[rows].where(rows >= 0, "")
        return replace(self, ids=ids, columns=())


@dataclass(frozen=True)
class Hints:
    """What is known from the options and the other inputs when a table's ids are looked for."""

    picked: tuple[str, ...] = ()  # responses and covariates
    sample_id: tuple[str, ...] = ()
    plink: tuple[Labels, ...] = ()  # the IIDs of X, and its pairs of FID and IID


def joined(parts: list[Labels]) -> Labels:
    ids = pd.Index(
        list(map("_".join, zip(*(part.text.tolist() for part in parts), strict=True))), object
    )
    title = " and ".join(part.title for part in parts)
    return Labels(ids, Rank.CERTAIN, title, tuple(j for part in parts for j in part.columns))


def mostly_distinct(ids: pd.Index, fraction: float = 0.5) -> bool:
    return ids.is_unique or len(set(ids) - {""}) > fraction * len(ids)


def headed_rank(labels: Labels) -> Rank:
    """The rank of the labels that are headed as ids, or that label the rows."""
    if labels.key == "iid":
        return Rank.CERTAIN
    if not mostly_distinct(labels.ids):
        return Rank.FAINT
    return Rank.POSSIBLE if labels.key == "fid" else Rank.CERTAIN


_INT64 = r"0|[1-9]\d{0,17}"


def find_labels(table: Table, hints: Hints) -> list[Labels]:
    has_only_data = table.shape[1] == 1 and (table.rows is None or is_default_index(table.rows))
    found = [] if has_only_data else find_id_columns(table, hints)
    if table.rows is not None:
        found.insert(0, _of_rows(table.rows, table.flipped, rivals=found))
    if table.sheet is not None:
        found += [replace(labels, columns=()) for labels in find_id_columns(table.sheet, hints)]
    if table.is_headerless_text:
        found = with_bare_ids(table, found, hints)
    return with_pairs(found)


def allowed(table: Table, labels: list[Labels], hints: Hints) -> list[Labels]:
    """The labels that `sample_id` allows the samples to be paired by."""
    if hints.sample_id == (BY_POSITION,):
        return []
    named = [found for name in hints.sample_id if (found := named_labels(table, name))]
    if not named:
        return labels
    return named if len(named) == 1 else [joined(named)]


def named_labels(table: Table, name: str) -> Labels | None:
    if table.rows is not None and headers.is_named(table.rows, name):
        return Labels(table.rows, Rank.CERTAIN, str(table.rows.name))
    for holder in table, table.sheet:
        if holder is None or not may_have_id_columns(holder):
            continue
        if len(at := headers.find(holder.column_names, name)):
            j = int(at[0])
            columns = (j,) if holder is table else ()
            return Labels(holder.text(j), Rank.CERTAIN, str(holder.column_names[j]), columns)
    return None


def is_row_numbers(index: pd.Index) -> bool:
    """Whether whole numbers without a name of their own could have come from counting rows."""
    if headers.key(index.name) not in headers.ROW_NUMBER:
        return False
    if index.dtype.kind not in "iu":
        # A look at the first spares most ids the pattern.
        if not str(index[0]).isdigit() or not index.astype(str).str.fullmatch(_INT64).all():
            return False
        index = index.astype(np.int64)
    return index.is_unique and index.min() <= len(index)


def _of_rows(rows: pd.Index, were_the_header: bool, rivals: list[Labels]) -> Labels:
    title = "" if headers.key(rows.name) in headers.ROW_NUMBER else str(rows.name)
    labels = Labels(rows, Rank.CERTAIN, title)
    if is_default_index(rows):
        return replace(labels, rank=Rank.DEFAULT_INDEX)
    if is_row_numbers(rows) and (not were_the_header or _is_made_up_header(labels, rivals)):
        return replace(labels, rank=Rank.ROW_NUMBERS)
    return replace(labels, rank=headed_rank(labels))


def _is_made_up_header(header: Labels, rivals: list[Labels]) -> bool:
    """Whether a header of numbers only counts the columns, and so does not name the samples.

    It does so if it is pandas's default, or if ids stand below it.
    """
    if not header.is_a_count:
        return False
    has_rival = any(
        rival.rank >= Rank.POSSIBLE or rival.counts_from is not None for rival in rivals
    )
    return header.counts_from == 0 or has_rival


# Tables up to this wide have every column looked at. A frame's types point out its id columns.
_WIDEST_SCANNED = {"unknown": 100_000, "usual": 256}
# The columns at each end of a wide table that are searched, and the most whose values are read.
_ENDS = 32
_TOP_ROWS = 3  # these rule out most columns of fractions quickly
_WIDEST_SHEET = 8  # more columns than this of whole numbers are counts, and not a sample sheet
_NEARLY_ALL = 0.9
_PROSE = r"\S+\s+\S+\s|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(?:$|[ T])"  # a remark, or a date
_READ_FOR_PROSE = 2000
_COUNT_HEADERS = headers.ROW_NUMBER | {"1", "row"}


def may_have_id_columns(table: Table) -> bool:
    """Whether a table may have columns of ids. Bare arrays and formats that place ids do not."""
    labelled = table.columns is not None or table.orientation == "unknown"
    return labelled and table.orientation != "fixed" and table.source.in_memory


def find_id_columns(table: Table, hints: Hints) -> list[Labels]:
    """Find the columns of ids, among those headed like ids or holding words or whole numbers."""
    if not may_have_id_columns(table):
        return []
    p = table.shape[1]
    is_wide = p > _WIDEST_SCANNED[table.orientation]
    scanned = np.r_[:_ENDS, p - _ENDS : p] if is_wide else np.arange(p)
    worded, whole = table.worded_columns(), _whole_at_the_top(table, scanned)
    among_counts = len(scanned) > _WIDEST_SHEET and len(whole) > len(scanned) / 2
    if among_counts:
        whole = _standing_out(table, whole)
    numbers = {j for j in whole[:_ENDS] if not _is_fraction(table.values(j)).any()}
    suspects = {*_headed(table, np.union1d(scanned, worded)), *worded[:_ENDS], *numbers}
    judged = (
        _judge(
            table, j, hints, has_words=j in worded, is_whole=j in numbers, among_counts=among_counts
        )
        for j in sorted(map(int, suspects))
    )
    return list(filter(None, judged))


def _judge(
    table: Table, j: int, hints: Hints, *, has_words: bool, is_whole: bool, among_counts: bool
) -> Labels | None:
    has_header = table.columns is not None
    title = str(table.column_names[j]) if has_header else f"column {j}"
    labels = Labels(table.text(j), Rank.FAINT, title, (j,), may_be_data=True)
    if _is_headed_as_id(labels, has_words):
        has_other_ids = table.rows is not None and not is_row_numbers(table.rows)
        if (j not in table.texts or has_other_ids) and _is_fraction(table.values(j)).any():
            return labels
        return replace(labels, rank=headed_rank(labels), may_be_data=False)
    if _is_saved_count(table, j, labels):
        return replace(labels, rank=Rank.ROW_NUMBERS, title="", may_be_data=False)
    if has_header and title.lower() in hints.picked:
        return None
    if has_words and mostly_distinct(labels.ids):
        is_prose = (
            labels.ids[:: 1 + len(labels.ids) // _READ_FOR_PROSE].str.match(_PROSE).mean() > 0.5
        )
        return labels if is_prose else replace(labels, rank=Rank.POSSIBLE)
    if is_whole and mostly_distinct(labels.ids, _NEARLY_ALL):
        leads = j == 0 and table.rows is None and table.orientation == "unknown"
        stands_out = leads and not among_counts and not table.flipped
        return replace(labels, rank=Rank.POSSIBLE) if stands_out else labels
    return None


def _is_fraction(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return values % 1 > 0


def _whole_at_the_top(table: Table, scanned: np.ndarray) -> np.ndarray:
    top = table.source.take(np.arange(min(table.shape[0], _TOP_ROWS)), scanned).read()
    return scanned[(top == top.round()).any(0) & ~_is_fraction(top).any(0)]


def _standing_out(table: Table, counts: np.ndarray) -> np.ndarray:
    """The columns at the ends, and any with no digit in its header where nearly all have one."""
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
    """Whether a header marks a column of sample ids.

    `sample` does, and so does `mouse_id` if it tells the samples apart. `batch_id` does not.
    """
    if labels.key in headers.SAMPLE:
        return True
    if not headers.names_ids(labels.title) or not mostly_distinct(labels.ids):
        return False
    return has_words or bool(labels.ids.str.fullmatch(r"\d*").all())


def _is_saved_count(table: Table, j: int, labels: Labels) -> bool:
    """Whether a column holds row numbers that were saved with the table."""
    if table.columns is None:
        return j == 0 and table.rows is None and labels.is_a_count
    is_named_by_r = labels.key == "x" and j < 2  # read.csv's name for them
    return (is_named_by_r or labels.key in _COUNT_HEADERS) and labels.counts_from is not None


PAIR_KEY = "fid_and_iid"  # the key of the FID and IID joined
_FRACTION_OR_EMPTY = r"-?\d*\.\d+|"


def with_pairs(found: list[Labels]) -> list[Labels]:
    """Add the joined FIDs and IIDs to the labels that were `found`, if the table has both."""
    first_by_key = {labels.key: labels for labels in reversed(found)}
    if "fid" not in first_by_key or "iid" not in first_by_key:
        return found
    family, member = first_by_key["fid"], first_by_key["iid"]
    are_real_families = not family.text.equals(member.text) and family.text.nunique() != 1
    rest = [labels for labels in found if labels is not member]
    return [replace(member, within_families=are_real_families), joined([family, member]), *rest]


def with_bare_ids(table: Table, found: list[Labels], hints: Hints) -> list[Labels]:
    """Add the FID and IID with which a file without a header may begin.

    The FIDs may be its row labels.
    """
    member_column = 1 if table.rows is None else 0
    if table.shape[1] <= member_column + 1:
        return found
    if table.rows is None:
        family = Labels(table.text(0), Rank.FAINT, "FID", (0,))
    else:
        family = Labels(table.rows, Rank.FAINT, "FID")
    member = Labels(table.text(member_column), Rank.CERTAIN, "IID", (member_column,))
    if not _are_plink_ids(family.ids, member.ids, hints):
        return found
    later = [labels for labels in found if labels.columns and labels.columns[0] > member_column]
    return [family, member, *later]


def _are_plink_ids(family: pd.Index, member: pd.Index, hints: Hints) -> bool:
    def are_in_x(ids: pd.Index, key: str) -> bool:
        theirs = [labels.text for labels in hints.plink if labels.key == key]
        return any(ids.isin(other).sum() > min(len(ids), len(other)) / 2 for other in theirs)

    pairs = family + "_" + member
    if member.str.fullmatch(_FRACTION_OR_EMPTY).any() or not mostly_distinct(pairs):
        return False
    if family.equals(member) or are_in_x(pairs, PAIR_KEY):
        return True
    has_words = not member.str.isdigit().all()
    if (family == "0").all():  # PLINK's sign for no family
        return has_words or member.is_unique or are_in_x(member, "iid")
    return has_words and are_in_x(member, "iid") and not are_in_x(family, "iid")
