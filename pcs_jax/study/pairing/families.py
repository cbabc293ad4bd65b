"""PLINK's way to name a sample: by its family (FID) and its place in it (IID) together."""

from __future__ import annotations

from dataclasses import replace

from pcs_jax.data.table import Table
from pcs_jax.lazy import pd
from pcs_jax.study.pairing.labels import Hints, Labels, Rank, joined, mostly_distinct

PAIR_KEY = "fid_and_iid"  # that of the two columns joined
_FRACTION_OR_EMPTY = r"-?\d*\.\d+|"


def with_pairs(found: list[Labels]) -> list[Labels]:
    """`found`, and the FIDs and IIDs joined if it has both."""
    first_by_key = {labels.key: labels for labels in reversed(found)}
    if "fid" not in first_by_key or "iid" not in first_by_key:
        return found
    family, member = first_by_key["fid"], first_by_key["iid"]
    are_real_families = not family.text.equals(member.text) and family.text.nunique() != 1
    rest = [labels for labels in found if labels is not member]
    return [replace(member, within_families=are_real_families), joined([family, member]), *rest]


def with_bare_ids(table: Table, found: list[Labels], hints: Hints) -> list[Labels]:
    """A file without a header may begin with FID and IID. The FIDs may be its row labels."""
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
