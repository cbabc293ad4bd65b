"""One way to pair two tables' samples, and which of several ways deserve belief."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcs_jax.study.pairing.labels import Labels, Rank
from pcs_jax.study.pairing.readings import Reading
from pcs_jax.study.pairing.spelling import Match, match

CONVINCING = 0.9  # of the other side's ids, for a column that is probably data to be ids


@dataclass(frozen=True, eq=False)
class Side:
    """A reading, with the labels that it can be paired by."""

    reading: Reading
    lent: tuple[Labels, ...] = ()  # by the tables that are paired with it already
    visits: np.ndarray | None = None  # its row for each sample, if a row serves several

    @cached_property
    def labels(self) -> list[Labels]:
        own = self.reading.labels
        if self.visits is not None:
            own = [labels.in_order(self.visits) for labels in own]
        return [*own, *self.lent]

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
            return match(mine, theirs)
        if not theirs.is_unique and theirs[theirs.isin(mine)].equals(mine):  # the same visits
            return Match(np.flatnonzero(theirs.isin(mine)), [], [])
        return match(mine, theirs)._replace(my_repeats=[])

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

    def coverage(self, rank: Rank) -> float:
        """The least fraction that labels of this `rank` or lower match of the other side's."""
        overlap = 1.0
        for labels, peer in (self.mine, self.other), (self.theirs, self.x):
            if labels.may_be_data and labels.rank <= rank:
                overlap = min(overlap, self.count / peer.n)
        return overlap

    def agrees_with(self, link: "Link") -> bool:
        mine, theirs = self.match.rows, link.match.rows
        both = (mine >= 0) & (theirs >= 0)
        return bool(both.any() and np.array_equal(mine[both], theirs[both]))

    def bears_out(self, link: "Link") -> bool:
        """Whether the samples that `link` pairs have the same of these labels."""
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
