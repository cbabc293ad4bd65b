"""Why samples cannot be paired, and what to do about it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pcs_jax.errors import InputError
from pcs_jax.io.pairing.labels import Labels
from pcs_jax.notes import count, examples

if TYPE_CHECKING:
    from pcs_jax.io.pairing.links import Link, Side

_MOST_SHOWN = 3  # columns of ids, for each table
_NAME_THEM = "Name the column of ids in sample_id (--sample-id)"
_OR_POSITION = "if the rows are in the same order, give sample_id='none'"


def either_orientation(x: Side, other: Side) -> InputError:
    return InputError(
        f"Both the rows and the columns of {x.name} fit the samples of {other.name}. "
        "Say where the samples are with samples_in='rows' or 'columns' (--samples-in)."
    )


def samples_or_subjects(link: Link) -> InputError:
    return InputError(
        f"The ids of {link.x.name} match both the samples of {link.other.name} and their groups, "
        f"{link.theirs.title!r}. Name the column that is meant in sample_id (--sample-id)."
    )


def disagreement(first: Link, second: Link) -> InputError:
    return InputError(
        f"{first.x.name} and {first.other.name} can be paired in two ways that disagree: "
        f"{_way(first)}, or {_way(second)}. {_NAME_THEM}; {_OR_POSITION}."
    )


def partial_evidence(link: Link) -> InputError:
    return InputError(
        f"{count(link.count, 'sample')} of {link.x.name} and {link.other.name} can be paired, "
        f"{_way(link)}, but that may be chance. {_NAME_THEM}; {_OR_POSITION}."
    )


def shifted_numbers(link: Link) -> InputError:
    return InputError(
        f"{link.x.name} numbers its samples from {link.mine.counts_from} and {link.other.name} "
        f"from {link.theirs.counts_from}, so the numbers and the order pair them differently. "
        f"Give both the same ids; {_OR_POSITION}."
    )


def padding(x: Side, other: Side) -> InputError:
    return InputError(
        f"{x.name} and {other.name} seem to have the same ids, but for leading zeros. Spell them "
        f"the same way in both; {_OR_POSITION}."
    )


def repeated_ids(link: Link) -> InputError:
    if link.match.their_repeats:
        name, ids, peer, labels = link.other.name, link.match.their_repeats, link.x.name, link.mine
    else:
        name, ids, peer, labels = link.x.name, link.match.my_repeats, link.other.name, link.theirs
    return InputError(
        f"{name} repeats sample ids: {examples(list(dict.fromkeys(ids)))}. {peer} has "
        f"{examples(labels.text)}. Give each sample its own id, or name another column in "
        f"sample_id (--sample-id); {_OR_POSITION}."
        + (
            " If they are subjects with several visits, give groups."
            if link.match.their_repeats
            else ""
        )
    )


def mismatch(xs: Sequence[Side], others: Sequence[Side]) -> InputError:
    x, other = xs[0], others[0]
    hint = _transpose_hint(x, other)
    if not (any(side.has_ids for side in xs) and other.has_ids):
        return InputError(
            f"{x.name} has {count(x.n, 'sample')} and {other.name} has {other.n:,}. "
            + (hint or f"Give both the same samples, or give both sample ids. {_NAME_THEM}.")
        )
    seen = []
    for side in *xs, other:
        ids = [labels for labels in side.labels if labels.rules_out_position][:_MOST_SHOWN]
        seen += [f"{side.name} has {examples(own.text)} in {_place(side, own)}" for own in ids]
    return InputError(
        f"{x.name} and {other.name} have no sample id in common, or too few to go by: "
        f"{'; '.join(seen)}. "
        + (hint or f"Spell the ids the same way in both. {_NAME_THEM}; {_OR_POSITION}.")
    )


def _transpose_hint(x: Side, other: Side) -> str:
    mine, theirs = x.reading.table, other.reading.table
    if mine.orientation == "usual":
        named = any(mine.column_names.isin(labels.text).any() for labels in other.labels)
        if named or mine.shape[1] == other.n != x.n:
            return f"A transpose of {x.name} would fit: pass X.T, or use --samples-in columns."
    if theirs.orientation == "usual" and theirs.shape[1] == x.n != other.n:
        return f"A transpose of {other.name} would fit: samples go in rows."
    return ""


def _way(link: Link) -> str:
    return f"{_place(link.x, link.mine)} with {_place(link.other, link.theirs)}"


def _place(side: Side, labels: Labels) -> str:
    if labels.title:
        return repr(labels.title)
    return "the header" if side.reading.table.flipped else "the row labels"
