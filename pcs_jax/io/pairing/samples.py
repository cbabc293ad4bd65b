"""Which way round each input is, and which of its rows are which samples."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io.pairing.labels import PAIR_KEY, Labels, Rank, named_labels
from pcs_jax.io.pairing.links import (
    CONVINCING,
    Link,
    Side,
    best_link,
    either_orientation,
    map_disagrees,
    mismatch,
    padding,
    samples_or_subjects,
)
from pcs_jax.io.pairing.readings import Reading
from pcs_jax.io.pairing.sample_map import Route, SampleMap
from pcs_jax.io.pairing.spellings import match
from pcs_jax.io.table import Table
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples

_POSITION = "position"  # the `Input.basis` of samples that are paired by position


@dataclass(frozen=True, eq=False)
class Input:
    """How one input was read."""

    reading: Reading
    labels: Labels | None  # the input's sample ids
    rows: np.ndarray  # for each sample, its row in this input, or -1
    basis: str = ""  # what it was paired by, in words
    visits: pd.Index | None = None  # the samples' names, where it has a row for each subject

    def take(self, samples: np.ndarray) -> Input:
        visits = None if self.visits is None else self.visits[samples]
        return replace(self, rows=self.rows[samples], visits=visits)

    @cached_property
    def table(self) -> Table:
        """The table, with a row for each sample. Its `id_columns` are still in it."""
        table = self.reading.table
        if self._unnumbered is not None:
            table = replace(table.without([self._unnumbered]), columns=None)
        if self.labels is not None:
            table = replace(table, rows=self.labels.ids)
        table = table.take(self.rows)
        return table if self.visits is None else replace(table, rows=self.visits)

    @property
    def id_columns(self) -> set[int]:
        columns, gone = self._used | self._spare, self._unnumbered
        return columns if gone is None else {j - 1 if j > gone else j for j in columns - {gone}}

    @property
    def width(self) -> int:
        return self.table.shape[1] - len(self.id_columns)

    @property
    def spare_ids(self) -> list[str]:
        """The titles of id columns that the samples were not paired by."""
        return [
            str(self.reading.table.column_names[j]) or "row numbers" for j in sorted(self._spare)
        ]

    @property
    def is_plink(self) -> bool:
        has_iids = any(labels.key in ("iid", PAIR_KEY) for labels in self.reading.every_label)
        return has_iids and self.reading.table.orientation != "fixed"

    @property
    def _used(self) -> set[int]:
        return set(self.labels.columns if self.labels else ())

    @property
    def _spare(self) -> set[int]:
        ids = (labels for labels in self.reading.every_label if not labels.may_be_data)
        return {j for labels in ids for j in labels.columns} - self._used

    @cached_property
    def _unnumbered(self) -> int | None:
        """The columns of a headerless table that get no number: leading ids, and words."""
        table = self.reading.table
        if table.columns is not None or table.rows is not None or not self._used:
            return None
        last = max(self._used)
        is_first = self.basis != _POSITION and table.text(last).equals(table.text(0))
        return last if is_first or table.word_counts()[last] > 0 else None


def match_samples(
    readings: dict[str, list[Reading]], groups: object, sample_map: SampleMap | None, notes: Notes
) -> dict[str, Input]:
    """Pair the inputs' samples. The result is by role, with X first, for the samples in common.

    A kinship does not limit the samples. With `groups`, X may have a row for each subject, beside a
    table that lists their visits.
    """
    xs = [Side(reading) for reading in readings["X"]]
    subjects = None if groups is None else _find_subjects(readings, groups)
    if subjects is None:
        return _in_turn(readings, xs, None, {}, notes, sample_map)
    role, link = subjects
    try:
        plain = _in_turn({role: readings[role]}, xs, None, {}, Notes())
    except InputError:
        return _by_subject(readings, role, link, sample_map, notes)
    if len(plain["X"].rows) <= _subject_count(link):
        raise samples_or_subjects(link)
    return _in_turn(readings, xs, None, {}, notes, sample_map)


def _in_turn(
    readings: dict[str, list[Reading]],
    xs: list[Side],
    x_labels: Labels | None,
    inputs: dict[str, Input],
    notes: Notes,
    sample_map: SampleMap | None = None,
    visits: pd.Index | None = None,
) -> dict[str, Input]:
    """Pair X with each input that is not yet in `inputs`. X gains each one's ids for the next."""
    for role in [role for role in readings if role != "X" and role not in inputs]:
        others = [Side(reading) for reading in readings[role]]
        # A kinship may hold other samples too.
        own_notes = Notes(notes.facts) if role == "kinship" else notes
        if way := _link_or_route(xs, others, sample_map):
            x = way.x
            inputs[role] = (
                _by_ids(way, own_notes) if isinstance(way, Link) else _by_map(way, own_notes)
            )
            if x_labels is None and way.mine in x.reading.labels:
                x_labels = way.mine
        elif sample_map and any(side.has_ids for side in others):
            raise sample_map.unused()
        else:
            x, inputs[role] = _by_position(xs, others, list(inputs.values()), own_notes)
        borrowed = [labels.in_order(inputs[role].rows) for labels in _to_borrow(inputs[role])]
        xs = [replace(x, borrowed=(*x.borrowed, *borrowed))]
    x = xs[0]
    rows = [paired.rows for role, paired in inputs.items() if role != "kinship"]
    common = np.flatnonzero(np.min([x.rows, *rows], axis=0) >= 0)
    names = None if visits is None else visits[common]
    inputs = {"X": Input(x.reading, x_labels or x.reading.best_labels, x.rows, "", names), **inputs}
    return {role: replace(paired, rows=paired.rows[common]) for role, paired in inputs.items()}


def _link_or_route(
    xs: Sequence[Side], others: Sequence[Side], sample_map: SampleMap | None
) -> Link | Route | None:
    """Pair through the sample map if it links these inputs, and otherwise by their own ids."""
    route = sample_map and sample_map.route(xs, others)
    try:
        link = best_link(xs, others)
    except InputError:
        if route:
            return route
        raise
    if route and link and link.count > route.count:
        is_paired = route.rows >= 0
        if link.x is route.x and np.array_equal(link.match.rows[is_paired], route.rows[is_paired]):
            return link  # which only adds samples that the map lacks
        if link.count > 2 * route.count and link.mine.key and link.mine.key == link.theirs.key:
            raise map_disagrees(link, route.basis)
    return route or link


def _by_map(route: Route, notes: Notes) -> Input:
    _note_left_out(route, route.pairs[:, 0], route.pairs[:, 1], notes)
    return Input(route.other.reading, route.theirs, route.rows, route.basis)


def _to_borrow(paired: Input) -> list[Labels]:
    labels = paired.reading.labels
    return [
        candidate
        for candidate in labels
        if candidate.rules_out_position or candidate is paired.labels
    ]


def _by_ids(link: Link, notes: Notes) -> Input:
    rows = link.match.rows
    _note_left_out(link, np.flatnonzero(rows >= 0), rows[rows >= 0], notes)
    if link.match.renamed:
        mine, theirs, how = link.match.renamed
        notes.facts.append(f"Matched {mine!r} with {theirs!r}, {how}.")
    if link.may_mean_position:
        notes.warnings.append(
            f"{link.x.name} and {link.other.name} were paired by their row numbers, which one has "
            "in order and the other shuffled. If the one was numbered afresh and the rows are in "
            "the same order, that is wrong: pass arrays, as from to_numpy(), or give "
            "sample_id='none'. If it is right, put both in the same order."
        )
    return Input(link.other.reading, link.theirs, rows, _basis(link))


def _note_left_out(link: Link | Route, mine: np.ndarray, theirs: np.ndarray, notes: Notes) -> None:
    """Note the samples that are left out, given the rows of each side that a link pairs."""
    only_in_x = link.mine.text.delete(mine)
    only = (link.x, only_in_x[only_in_x != ""]), (link.other, link.theirs.text.delete(theirs))
    left = [f"{len(ids):,} only in {side.name} ({examples(ids)})" for side, ids in only if len(ids)]
    some_have_no_id = len(only_in_x) > 0 and link.mine in link.x.reading.labels
    if left or some_have_no_id:
        notes.warnings.append(
            f"Using the {count(len(mine), 'sample')} in common. "
            f"Left out: {' and '.join(left) or 'those without an id'}."
        )


def _basis(link: Link) -> str:
    mine, theirs = link.mine, link.theirs
    if mine.title and theirs.title and mine.key != theirs.key:
        return f"{theirs.title} in {link.other.name}, matched with {mine.title}"
    if link.rank > Rank.ROW_NUMBERS:
        return theirs.title or mine.title or "their ids"
    title = theirs.title or mine.title
    return f"{title}, matched with row numbers" if title else "row number"


def _by_position(
    xs: Sequence[Side], others: Sequence[Side], earlier: list[Input], notes: Notes
) -> tuple[Side, Input]:
    def fits(x: Side, other: Side) -> bool:
        is_one_column_turned = len(xs) > 1 and x.n == 1
        return x.n == other.n and not is_one_column_turned and not (other.has_ids and x.has_ids)

    fitting = [(x, other) for x in xs for other in others if fits(x, other)]
    if not fitting:
        raise mismatch(xs, others)
    if len({x for x, _ in fitting}) > 1:
        raise either_orientation(xs[0], others[0])
    x, other = fitting[0]
    if _differ_in_padding(x, other):
        raise padding(x, other)
    suspects = _suspects(other, x)
    if not earlier:  # X's own are told once
        suspects += _suspects(x, other)
    if suspects:
        notes.warnings.append(
            f"{x.name} and {other.name} were paired by position, although {examples(suspects)} "
            "could hold ids. If so, head it 'id', or name it in sample_id (--sample-id)."
        )
    for paired in earlier:
        was_reordered = (np.diff(paired.rows[paired.rows >= 0]) < 0).any()
        if was_reordered and not other.has_ids:
            notes.warnings.append(
                f"{other.name} has no ids, and was taken to be in the order of {x.name}, which is "
                f"not that of {paired.reading.table.name}. If that is wrong, give it ids."
            )
    return x, Input(other.reading, other.reading.best_labels, np.arange(x.n), _POSITION)


def _differ_in_padding(x: Side, other: Side) -> bool:
    """Whether ids would match but for their leading zeros, which spreadsheets drop."""
    for mine, theirs in itertools.product(x.labels, other.labels):
        weaker, stronger = sorted([mine.rank, theirs.rank])
        if stronger == Rank.CERTAIN and weaker >= Rank.FAINT:
            a, b = (set(labels.text.str.lstrip("0")) for labels in (mine, theirs))
            if len(a & b) > CONVINCING * x.n:
                return True
    return False


def _suspects(side: Side, peer: Side) -> list[str]:
    """The columns that pairing by position passes over, and which may be taken for data."""
    if peer.has_ids:
        return [labels.title for labels in side.reading.labels if labels.rank == Rank.FAINT]
    return [
        labels.title
        for labels in side.reading.labels
        if labels.may_be_data and labels.rank == Rank.POSSIBLE and labels.text.str.isdigit().all()
    ]


def _find_subjects(readings: dict[str, list[Reading]], groups: object) -> tuple[str, Link] | None:
    """Find the role of a table that lists several visits for X's rows, and the linking ids."""
    found = []
    for role in [role for role in ("Y", "groups", "covariates") if role in readings]:
        for other in readings[role]:
            name = None if "groups" in readings else str(groups)
            for theirs, x in itertools.product(_recurring(other, role, name), readings["X"]):
                ids = (labels for labels in x.labels if labels.rank > Rank.DEFAULT_INDEX)
                found += [(role, Link(Side(x), Side(other), mine, theirs)) for mine in ids]
    counts = [_subject_count(link) for _, link in found]
    return found[np.argmax(counts)] if any(counts) else None


def _recurring(reading: Reading, role: str, groups: str | None) -> list[Labels]:
    """The labels that recur in a table. Any `sample_id` decides which are looked at."""
    table, labels = reading.table, reading.labels
    if not reading.hints.sample_id and groups and (named := named_labels(table, groups)):
        labels = [named]
    elif not reading.hints.sample_id and role == "groups":
        last = table.shape[1] - 1
        labels = [Labels(table.text(last), Rank.CERTAIN, "groups")]
    return [
        candidate
        for candidate in labels
        if not candidate.may_be_data and not candidate.text.is_unique
    ]


def _subject_count(link: Link) -> int:
    """How many rows of X the other side lists, or 0 unless it lists most and some recur."""
    matched = match(link.theirs.spellings, link.mine.spellings)
    listed = matched.rows[matched.rows >= 0]
    subjects = len(np.unique(listed))
    is_most = subjects > min(link.x.n, link.theirs.text.nunique()) / 2
    if matched.their_repeats or not is_most or subjects == len(listed) or link.mine.may_be_data:
        return 0
    return subjects


def _by_subject(
    readings: dict[str, list[Reading]],
    role: str,
    link: Link,
    sample_map: SampleMap | None,
    notes: Notes,
) -> dict[str, Input]:
    reading, subjects = link.other.reading, match(link.theirs.spellings, link.mine.spellings).rows
    rows = np.flatnonzero(subjects >= 0)
    _note_left_out(link, subjects[rows], rows, notes)
    basis = f"{link.theirs.title or 'subject'}, with a row of {link.x.name} for all of its visits"
    borrowed = [
        labels.in_order(rows) for labels in reading.every_label if labels.rules_out_position
    ]
    names = next(
        (labels.ids for labels in borrowed if labels.ids.is_unique), link.mine.ids[subjects[rows]]
    )
    x = replace(link.x, borrowed=tuple(borrowed), visits=subjects[rows])
    visits = Input(reading, link.theirs, rows, basis)
    return _in_turn(readings, [x], link.mine, {role: visits}, notes, sample_map, names)
