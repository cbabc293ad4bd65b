"""Everything in an oriented table that could be its sample ids, and how likely each is."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
import pandas as pd

from pcs_jax.data import headers
from pcs_jax.data.table import Table, is_default_index
from pcs_jax.study.inputs import BY_POSITION

FAMILY_AND_MEMBER = "FID and IID"
# Tables up to this wide have every column looked at. A frame's types point out its id columns.
_WIDEST_SCANNED = {"unknown": 100_000, "usual": 256}
_ENDS = 32  # of a wider table, and the most columns whose values are looked at
_WIDEST_SHEET = 8  # more columns than this of whole numbers are counts, and not a sample sheet
_NEARLY_ALL = 0.9
_PROSE = r"\S+\s+\S+\s|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(?:$|[ T])"  # a remark, or a date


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

    def in_order(self, rows: np.ndarray) -> "Labels":
        """As labels of another table, whose samples are these `rows` or, for -1, absent."""
        ids = self.ids[rows] if (rows >= 0).all() else self.text[rows].where(rows >= 0, "")
        return replace(self, ids=ids, columns=())


@dataclass(frozen=True)
class Hints:
    picked: tuple[str, ...] = ()  # responses and covariates
    sample_id: tuple[str, ...] = ()
    plink: tuple[Labels, ...] = ()  # the IIDs of X, and its pairs of FID and IID


def find_labels(table: Table, hints: Hints) -> list[Labels]:
    found = _of_columns(table, hints)
    found = [*_of_rows(table, found), *found]
    if table.sheet is not None:
        found += [replace(labels, columns=()) for labels in _of_columns(table.sheet, hints)]
    if table.columns is None and table.orientation == "unknown":
        found = _with_bare_plink_ids(table, found, hints)
    return _with_families(found)


def allowed(table: Table, labels: list[Labels], hints: Hints) -> list[Labels]:
    """Those that `sample_id` leaves to pair by."""
    if hints.sample_id == (BY_POSITION,):
        return []
    named = named_labels(table, hints.sample_id)
    if not named:
        return labels
    return named if len(named) == 1 else [_joined(named)]


def named_labels(table: Table, names: tuple[str, ...]) -> list[Labels]:
    found = []
    for name in names:
        if table.rows is not None and len(headers.find(pd.Index([table.rows.name]), name)):
            found.append(Labels(table.rows, Rank.CERTAIN, str(table.rows.name)))
            continue
        for holder in table, table.sheet:
            if holder is None or not _may_have_id_columns(holder):
                continue
            if len(at := headers.find(holder.column_names, name)):
                j, title = int(at[0]), str(holder.column_names[at[0]])
                columns = (j,) if holder is table else ()
                found.append(Labels(holder.text(j), Rank.CERTAIN, title, columns))
                break
    return found


def is_row_numbers(index: pd.Index) -> bool:
    """Whether whole numbers without a name of their own could have come from counting rows."""
    if headers.key(index.name) not in headers.ROW_NUMBER:
        return False
    if index.dtype.kind in "iu":
        return index.is_unique and index.min() <= len(index)
    if not str(index[0]).isdigit() or not index.astype(str).str.fullmatch(r"0|[1-9]\d{0,17}").all():
        return False
    return index.is_unique and index.astype(np.int64).min() <= len(index)


def _of_rows(table: Table, rivals: list[Labels]) -> list[Labels]:
    rows = table.rows
    if rows is None:
        return []
    title = "" if headers.key(rows.name) in headers.ROW_NUMBER else str(rows.name)
    labels = Labels(rows, Rank.CERTAIN, title)
    if is_default_index(rows):
        return [replace(labels, rank=Rank.DEFAULT_INDEX)]
    if is_row_numbers(rows) and (not table.flipped or _is_made_up_header(labels, rivals)):
        return [replace(labels, rank=Rank.ROW_NUMBERS)]
    return [replace(labels, rank=_headed_rank(labels))]


def _is_made_up_header(header: Labels, rivals: list[Labels]) -> bool:
    """A header of numbers names the samples, unless it is pandas's own, or ids stand below it."""
    if header.counts_from is None or not header.ids.astype(int).is_monotonic_increasing:
        return False
    has_rival = any(own.rank >= Rank.POSSIBLE or own.counts_from is not None for own in rivals)
    return header.counts_from == 0 or has_rival


def _headed_rank(labels: Labels) -> Rank:
    if labels.key == "iid":
        return Rank.CERTAIN
    if not _mostly_distinct(labels.ids):
        return Rank.FAINT
    return Rank.POSSIBLE if labels.key == "fid" else Rank.CERTAIN


def _mostly_distinct(ids: pd.Index, share: float = 0.5) -> bool:
    return ids.is_unique or len(set(ids) - {""}) > share * len(ids)


def _may_have_id_columns(table: Table) -> bool:
    """Bare arrays have none, and a format that places its ids has no more."""
    labelled = table.columns is not None or table.orientation == "unknown"
    return labelled and table.orientation != "fixed" and table.source.in_memory


def _of_columns(table: Table, hints: Hints) -> list[Labels]:
    n, p = table.shape
    only_data = (p == 1 and table.rows is None) or (p == 1 and is_default_index(table.row_names))
    if only_data or not _may_have_id_columns(table):
        return []
    is_wide = p > _WIDEST_SCANNED[table.orientation]
    scanned = np.r_[:_ENDS, p - _ENDS : p] if is_wide else np.arange(p)
    worded = np.flatnonzero(table.word_counts() > n / 2)
    numbers, among_counts = _whole_number_columns(table, scanned)
    found = []
    for j in sorted({*_headed(table, np.union1d(scanned, worded)), *worded[:_ENDS], *numbers}):
        name = str(table.column_names[j])
        labels = Labels(table.text(j), Rank.FAINT, name, (int(j),), may_be_data=True)
        if table.columns is None:
            labels = replace(labels, title=f"column {j}")
        if headers.key(name) in headers.SAMPLE or _is_headed_as_id(name, labels, j in worded):
            found.append(replace(labels, rank=_headed_rank(labels), may_be_data=False))
        elif _is_saved_count(table, labels):
            found.append(replace(labels, rank=Rank.ROW_NUMBERS, title="", may_be_data=False))
        elif table.columns is not None and name.lower() in hints.picked:
            continue
        elif j in worded and _mostly_distinct(labels.ids):
            is_prose = labels.ids.str.match(_PROSE).mean() > 0.5
            found.append(labels if is_prose else replace(labels, rank=Rank.POSSIBLE))
        elif j in numbers and _mostly_distinct(labels.ids, _NEARLY_ALL):
            leads = j == 0 and table.rows is None and table.orientation == "unknown"
            stands_out = leads and not among_counts and not table.flipped
            found.append(replace(labels, rank=Rank.POSSIBLE) if stands_out else labels)
    return found


def _whole_number_columns(table: Table, scanned: np.ndarray) -> tuple[list[int], bool]:
    """Those that might be ids, and whether the table is one of counts. There, only those at the
    ends might, and any with no digit in its header where nearly all have one."""
    top = table.source.take(np.arange(min(table.shape[0], 3))).take(columns=scanned).read()
    with np.errstate(invalid="ignore"):
        whole = scanned[(top == top.round()).any(0) & ~(top % 1 > 0).any(0)]
    among_counts = len(scanned) > _WIDEST_SHEET and len(whole) > len(scanned) / 2
    if among_counts:
        odd = np.zeros(len(whole), bool)
        if table.columns is not None:
            odd = ~np.asarray(table.columns[whole].astype(str).str.contains(r"\d"))
        odd &= odd.sum() <= max(1, (1 - _NEARLY_ALL) * len(odd))
        whole = whole[odd | np.isin(whole, [0, 1, table.shape[1] - 1])]
    with np.errstate(invalid="ignore"):
        return [j for j in whole[:_ENDS] if not (table.values(j) % 1 > 0).any()], among_counts


def _headed(table: Table, scanned: np.ndarray) -> list[int]:
    if table.columns is None:
        return []
    kept = [j for j in table.texts if headers.names_ids(table.columns[j])]
    return [*scanned[headers.id_columns(table.columns[scanned])], *kept]


def _is_headed_as_id(name: str, labels: Labels, has_words: bool) -> bool:
    """`mouse_id` is, if it tells the samples apart. `batch_id` does not."""
    if not headers.names_ids(name) or not _mostly_distinct(labels.ids):
        return False
    return has_words or bool(labels.ids.str.fullmatch(r"\d*").all())


def _is_saved_count(table: Table, labels: Labels) -> bool:
    """Row numbers among the columns: saved with no header, or read back and saved again."""
    (j,) = labels.columns
    if table.columns is not None:
        is_named_so = labels.key in headers.ROW_NUMBER | {"x", "1", "row"}
        return is_named_so and labels.counts_from is not None and (j < 2 or labels.key != "x")
    if j > 0 or table.rows is not None or labels.counts_from is None:
        return False
    return labels.ids.astype(int).is_monotonic_increasing


def _with_bare_plink_ids(table: Table, found: list[Labels], hints: Hints) -> list[Labels]:
    """A file without a header may begin with FID and IID."""
    columns = (0,) if table.rows is not None else (0, 1)
    if table.shape[1] <= len(columns):
        return found
    fields = [table.text(j) for j in columns]
    family, member = fields if table.rows is None else (table.rows, *fields)
    if member.str.fullmatch(r"-?\d*\.\d+|").any() or not _mostly_distinct(family + "_" + member):
        return found

    def known(ids: pd.Index, key: str) -> bool:
        theirs = [labels.text for labels in hints.plink if labels.key == key]
        return any(ids.isin(other).sum() > min(len(ids), len(other)) / 2 for other in theirs)

    has_words = not member.str.isdigit().all()
    if not (
        family.equals(member)
        or ((family == "0").all() and (has_words or known(member, "iid") or member.is_unique))
        or known(family + "_" + member, headers.key(FAMILY_AND_MEMBER))
        or (has_words and known(member, "iid") and not known(family, "iid"))
    ):
        return found
    others = [labels for labels in found if labels.columns and labels.columns[0] not in columns]
    return [
        Labels(family, Rank.FAINT, "FID", columns[:-1]),
        Labels(member, Rank.CERTAIN, "IID", columns[-1:]),
        *others,
    ]


def _with_families(found: list[Labels]) -> list[Labels]:
    """PLINK knows a sample by its FID and IID together."""
    by_key = {labels.key: labels for labels in reversed(found)}
    if "fid" not in by_key or "iid" not in by_key:
        return found
    family, member = by_key["fid"], by_key["iid"]
    informative = not (family.text.equals(member.text) or family.text.nunique() == 1)
    rest = [labels for labels in found if labels is not member]
    return [replace(member, within_families=informative), _joined([family, member]), *rest]


def _joined(parts: list[Labels]) -> Labels:
    ids = pd.Index(["_".join(row) for row in zip(*(part.text for part in parts), strict=True)])
    title = " and ".join(part.title for part in parts)
    return Labels(ids, Rank.CERTAIN, title, tuple(j for part in parts for j in part.columns))
