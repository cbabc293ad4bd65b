"""The ways that two tables' ids match: the one to believe, or why there is none."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcs_jax.errors import MIN_SAMPLES, InputError
from pcs_jax.io.pairing.labels import Labels, Rank
from pcs_jax.io.pairing.readings import Reading
from pcs_jax.io.pairing.spellings import Match, match
from pcs_jax.phrases import count, examples

# A column that is probably data counts as ids if it matches this fraction of the other side's.
CONVINCING = 0.9


@dataclass(frozen=True, eq=False)
class Side:
    """One reading of an input, with the labels by which it can be paired."""

    reading: Reading
    borrowed: tuple[Labels, ...] = ()  # labels from the tables that are already paired with X
    visits: np.ndarray | None = None  # each sample's row, if a row serves several

    @cached_property
    def labels(self) -> list[Labels]:
        labels_of_x = self.reading.labels
        if self.visits is not None:
            labels_of_x = [labels.in_order(self.visits) for labels in labels_of_x]
        return [*labels_of_x, *self.borrowed]

    @property
    def rows(self) -> np.ndarray:
        return np.arange(self.reading.n) if self.visits is None else self.visits

    @property
    def n(self) -> int:
        return self.reading.n if self.visits is None else len(self.visits)

    @property
    def name(self) -> str:
        return self.reading.table.name

    @property
    def has_ids(self) -> bool:
        return any(labels.rules_out_position for labels in self.labels)

    @property
    def has_certain_ids(self) -> bool:
        return any(labels.rank == Rank.CERTAIN for labels in self.labels)


@dataclass(frozen=True, eq=False)
class Link:
    x: Side
    other: Side
    mine: Labels
    theirs: Labels

    @cached_property
    def match(self) -> Match:
        mine, theirs = self.mine.text, self.theirs.text
        if self.x.visits is None:
            return match(self.mine.spellings, self.theirs.spellings)
        # Both list the same visits.
        if not theirs.is_unique and theirs[theirs.isin(mine)].equals(mine):
            return Match(np.flatnonzero(theirs.isin(mine)), [], [])
        return match(self.mine.spellings, self.theirs.spellings)._replace(my_repeats=[])

    @cached_property
    def count(self) -> int:
        return int((self.match.rows >= 0).sum())

    @property
    def overlap(self) -> float:
        return self.count / max(self.x.n, self.other.n)

    @property
    def rank(self) -> Rank:
        return min(self.mine.rank, self.theirs.rank)

    @property
    def is_one_to_one(self) -> bool:
        return not self.match.my_repeats and not self.match.their_repeats

    @property
    def may_mean_position(self) -> bool:
        """Whether row numbers reorder two tables of one length, one of which merely counts."""
        are_row_numbers = max(self.mine.rank, self.theirs.rank) <= Rank.ROW_NUMBERS
        if not are_row_numbers or self.x.n != self.other.n:
            return False
        is_reordered = ((self.match.rows >= 0) & (self.match.rows != np.arange(self.x.n))).any()
        return bool(is_reordered) and (self.mine.is_a_count or self.theirs.is_a_count)

    def coverage(self, rank: Rank) -> float:
        """The least fraction of the other side that labels of this `rank` or lower match."""
        overlap = 1.0
        for labels, peer in (self.mine, self.other), (self.theirs, self.x):
            if labels.may_be_data and labels.rank <= rank:
                overlap = min(overlap, self.count / peer.n)
        return overlap

    def agrees_with(self, link: "Link") -> bool:
        mine, theirs = self.match.rows, link.match.rows
        both = (mine >= 0) & (theirs >= 0)
        return bool(both.any() and np.array_equal(mine[both], theirs[both]))

    def confirms(self, link: "Link") -> bool:
        """Whether the samples that `link` pairs also agree in these labels."""
        paired = np.flatnonzero(link.match.rows >= 0)
        return self.mine.text[paired].equals(self.theirs.text[link.match.rows[paired]])


def find_links(x: Side, other: Side) -> list[Link]:
    """Every pair of labels that shares enough ids to be taken seriously."""
    fewer, more = sorted([x, other], key=lambda side: side.n)
    if not fewer.labels or not more.labels:  # in this order, since many rows take long to look at
        return []
    links = [Link(x, other, mine, theirs) for mine in x.labels for theirs in other.labels]
    links = [link for link in links if _is_comparable(link) and link.count]
    links = [link for link in links if link.coverage(Rank.POSSIBLE) > 0.5]
    if any(link.rank > Rank.ROW_NUMBERS and link.is_one_to_one for link in links):
        links = [link for link in links if link.rank > Rank.ROW_NUMBERS]
    # Where both tables have `sample` and both have `subject`, one is not the other.
    shared = {link.mine.key for link in links if link.mine.key == link.theirs.key} - {""}
    return [
        link
        for link in links
        if link.mine.key == link.theirs.key or not {link.mine.key, link.theirs.key} <= shared
    ]


def _is_comparable(link: Link) -> bool:
    if link.mine.within_families and link.theirs.within_families:
        return False
    if link.rank > Rank.ROW_NUMBERS:
        return True
    if link.mine.rank == link.theirs.rank == Rank.DEFAULT_INDEX:
        return False
    # Row numbers yield to their own table's ids, unless the other table has nothing better.
    if link.x.has_certain_ids and (link.other.has_certain_ids or link.theirs.may_be_data):
        return False
    if link.other.has_certain_ids and link.mine.may_be_data:
        return False
    # A default index is only row numbers, unless the other side is indexed by numbers too.
    indexed = all(labels.ids.dtype.kind in "iu" for labels in (link.mine, link.theirs))
    return indexed or link.rank == Rank.ROW_NUMBERS


def best_link(xs: Sequence[Side], others: Sequence[Side]) -> Link | None:
    """Choose the labels to pair by. `xs` and `others` are the orientations of the two inputs."""

    def greatest_overlap(sides: tuple[Side, Side]) -> float:
        return min(side.n for side in sides) / max(side.n for side in sides)

    def best_overlap(links: list[Link]) -> float:
        return max(link.overlap for link in links)

    # The best overlap so far spares a look at a million variable names as though they were ids.
    found, best = [], 0.0
    for sides in sorted(itertools.product(xs, others), key=greatest_overlap, reverse=True):
        if greatest_overlap(sides) > best / 2 and (links := find_links(*sides)):
            found.append(links)
            best = max(best, best_overlap(links))
    if not found:
        return None
    found = [links for links in found if best_overlap(links) > best / 2]
    if len({links[0].x for links in found}) > 1:
        raise either_orientation(xs[0], others[0])
    link = _only_link(max(found, key=best_overlap))
    return None if _is_an_accident(link, xs, others) else link


def _only_link(links: list[Link]) -> Link:
    # One value for everyone, like PLINK's family 0, matches every row and says nothing.
    links = [link for link in links if link.is_one_to_one or link.mine.text.nunique() > 1] or links
    most = max(links, key=lambda link: link.count)
    sound = [link for link in links if link.is_one_to_one and link.count > most.count / 2]
    if not sound:
        raise repeated_ids(most)
    best, *rivals = _contenders([link for link in links if link.is_one_to_one])
    for rival in rivals:
        if not best.agrees_with(rival):
            raise disagreement(best, rival)
    for link in links:
        if not link.is_one_to_one and link.rank > best.rank and not link.confirms(best):
            raise repeated_ids(link)
    if best.coverage(Rank.FAINT) < CONVINCING:
        raise partial_evidence(best)
    numbered = best.rank <= Rank.ROW_NUMBERS and best.x.n == best.other.n
    if numbered and {best.mine.counts_from, best.theirs.counts_from} == {0, 1}:
        raise shifted_numbers(best)
    return best


def _is_an_accident(link: Link, xs: Sequence[Side], others: Sequence[Side]) -> bool:
    """Whether a match is an accident of numbering.

    Numbered variables can match numbered samples, while another orientation fits by size.
    """
    weak = link.match.renamed is not None or link.count < MIN_SAMPLES
    if link.overlap == 1 or not (weak or link.theirs.text.str.isdigit().all()):
        return False
    for x, other in itertools.product(xs, others):
        if x.n != other.n or (x, other) == (link.x, link.other):
            continue
        by_position = not (x.has_ids and other.has_ids)
        if by_position and weak:
            return True
        if by_position or (link.rank <= Rank.ROW_NUMBERS and other is link.other):
            raise either_orientation(x, other)
    return False


def _contenders(links: list[Link]) -> list[Link]:
    """The links between two readings that no other link beats, best first."""
    best = max(links, key=lambda link: (link.count, link.rank))
    serious = [link for link in links if link.count > best.count / 2 or link.rank > best.rank]

    def is_outdone(link: Link) -> bool:
        return any(other.rank > link.rank and other.count >= link.count for other in serious)

    kept = [link for link in serious if not is_outdone(link)]
    return sorted(kept, key=lambda link: (-link.count, link.theirs.may_be_data))


_MOST_SHOWN = 3  # columns of ids, for each table
_SPELL_ALIKE = "Spell the ids the same way in both, or link them by a sample_map (--sample-map)."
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


def map_disagrees(link: Link, basis: str) -> InputError:
    return InputError(
        f"{link.x.name} and {link.other.name} can be paired in two ways that disagree: "
        f"{_way(link)}, or for far fewer samples by {basis}. Complete the map, or leave it out."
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
    for side in *xs, *others:
        ids = [labels for labels in side.labels if labels.rules_out_position][:_MOST_SHOWN]
        seen += [
            f"{side.name} has {examples(labels.text)} in {_place(side, labels)}" for labels in ids
        ]
    return InputError(
        f"{x.name} and {other.name} have no sample id in common, or too few to go by: "
        f"{'; '.join(seen)}. " + (hint or f"{_SPELL_ALIKE} {_NAME_THEM}; {_OR_POSITION}.")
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
