"""The one place that decides which way round each input is, and which rows are which samples."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io.pairing import refusals
from pcs_jax.io.pairing.labels import Labels, Rank, named_labels
from pcs_jax.io.pairing.links import CONVINCING, Link, Side, best_link, match
from pcs_jax.io.pairing.readings import Reading
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes, count, examples

POSITION = "position"  # as a `Place.basis`


@dataclass(frozen=True, eq=False)
class Place:
    """How one input was read."""

    reading: Reading
    labels: Labels | None  # its sample ids
    rows: np.ndarray  # for each sample of X, its row in this input, or -1
    basis: str = ""  # what it was paired by, in words


@dataclass(frozen=True, eq=False)
class Pairing:
    places: dict[str, Place]  # by role, with X first
    visit_names: pd.Index | None = None  # of the samples, where X has a row for each subject

    @property
    def common(self) -> np.ndarray:
        """The samples of X that every input has. A kinship must have them, and has no say."""
        rows = [place.rows for role, place in self.places.items() if role != "kinship"]
        return np.flatnonzero(np.min(rows, axis=0) >= 0)

    def __str__(self) -> str:
        bases = {role: place.basis for role, place in self.places.items() if role != "X"}
        if not bases:
            return ""
        first = next(iter(bases.values()))
        others = [f"; the {role} by {basis}" for role, basis in bases.items() if basis != first]
        return f"Paired {count(len(self.common), 'sample')} by {first}{''.join(others)}."


def pair(readings: dict[str, list[Reading]], visits: Visits | None, notes: Notes) -> Pairing:
    """With a row of X for each sample; or else for each subject, if there are `visits`."""
    xs = [Side(reading) for reading in readings["X"]]
    if visits is None:
        return _in_turn(readings, xs, None, {}, notes)
    try:
        plain = _in_turn({visits.role: readings[visits.role]}, xs, None, {}, Notes())
    except InputError:
        return _by_subject(readings, visits, notes)
    if len(plain.common) > visits.subjects:
        return _in_turn(readings, xs, None, {}, notes)
    raise visits.ambiguity()


def _by_subject(readings: dict[str, list[Reading]], visits: Visits, notes: Notes) -> Pairing:
    link, reading = visits.link, visits.link.other.reading
    _note_left_out(link, visits.x_rows, visits.rows, notes)
    basis = f"{link.theirs.title or 'subject'}, with a row of {link.x.name} for all of its visits"
    place = Place(reading, link.theirs, visits.rows, basis)
    lent = [own.in_order(visits.rows) for own in reading.every_label if own.rules_out_position]
    names = next((own.ids for own in lent if own.ids.is_unique), link.mine.ids[visits.x_rows])
    x = replace(link.x, lent=tuple(lent), visits=visits.x_rows)
    pairing = _in_turn(readings, [x], link.mine, {visits.role: place}, notes)
    return replace(pairing, visit_names=names)


def _in_turn(
    readings: dict[str, list[Reading]],
    xs: list[Side],
    x_labels: Labels | None,
    places: dict[str, Place],
    notes: Notes,
) -> Pairing:
    """Each input not yet in `places` is paired with X, which gains its ids for the next."""
    for role in [role for role in readings if role != "X" and role not in places]:
        others = [Side(reading) for reading in readings[role]]
        own_notes = Notes(notes.facts) if role == "kinship" else notes  # it may hold others too
        if link := best_link(xs, others):
            x, place = link.x, _by_ids(link, own_notes)
            if x_labels is None and link.mine in x.reading.labels:
                x_labels = link.mine
        else:
            x, place = _by_position(xs, others, list(places.values()), own_notes)
        places[role] = place
        lent = [labels.in_order(place.rows) for labels in _lendable(place)]
        xs = [replace(x, lent=(*x.lent, *lent))]
    x = xs[0]
    own = Place(x.reading, x_labels or x.reading.best_labels, x.rows)
    return Pairing({"X": own, **places})


def _lendable(place: Place) -> list[Labels]:
    labels = place.reading.labels
    return [own for own in labels if own.rules_out_position or own is place.labels]


def _by_ids(link: Link, notes: Notes) -> Place:
    rows = link.match.rows
    _note_left_out(link, np.flatnonzero(rows >= 0), rows[rows >= 0], notes)
    if link.match.renamed:
        mine, theirs = link.match.renamed
        notes.facts.append(f"Matched {mine!r} with {theirs!r}, as R renames ids.")
    return Place(link.other.reading, link.theirs, rows, _basis(link))


def _note_left_out(link: Link, mine: np.ndarray, theirs: np.ndarray, notes: Notes) -> None:
    """The link pairs these rows of its two sides."""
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
    xs: Sequence[Side], others: Sequence[Side], earlier: list[Place], notes: Notes
) -> tuple[Side, Place]:
    def fits(x: Side, other: Side) -> bool:
        is_one_column_turned = len(xs) > 1 and x.n == 1
        return x.n == other.n and not is_one_column_turned and not (other.has_ids and x.has_ids)

    fitting = [(x, other) for x in xs for other in others if fits(x, other)]
    if not fitting:
        raise refusals.mismatch(xs, others)
    if len({x for x, _ in fitting}) > 1:
        raise refusals.either_orientation(xs[0], others[0])
    x, other = fitting[0]
    if _differ_in_padding(x, other):
        raise refusals.padding(x, other)
    suspects = _suspects(other, x)
    if not earlier:  # X's own are told once
        suspects += _suspects(x, other)
    if suspects:
        notes.warnings.append(
            f"{x.name} and {other.name} were paired by position, although {examples(suspects)} "
            "could hold ids. If so, name it in sample_id (--sample-id)."
        )
    for place in earlier:
        was_reordered = (np.diff(place.rows[place.rows >= 0]) < 0).any()
        if was_reordered and not other.has_ids:
            notes.warnings.append(
                f"{other.name} has no ids, and was taken to be in the order of {x.name}, which is "
                f"not that of {place.reading.table.name}. If that is wrong, give it ids."
            )
    return x, Place(other.reading, other.reading.best_labels, np.arange(x.n), POSITION)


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
    """Columns that position passes over, and which may be taken for data."""
    if peer.has_ids:
        return [labels.title for labels in side.reading.labels if labels.rank == Rank.FAINT]
    return [
        labels.title
        for labels in side.reading.labels
        if labels.may_be_data and labels.rank == Rank.POSSIBLE and labels.text.str.isdigit().all()
    ]


@dataclass(frozen=True, eq=False)
class Visits:
    role: str  # of the table that lists them
    link: Link  # of the subjects' ids
    x_rows: np.ndarray  # for each visit whose subject X has
    rows: np.ndarray  # likewise, in that table

    @property
    def subjects(self) -> int:
        return len(np.unique(self.x_rows))

    def ambiguity(self) -> InputError:
        link = self.link
        return InputError(
            f"The ids of {link.x.name} match both the samples of {link.other.name} and their "
            f"groups, {link.theirs.title!r}. Name the column that is meant in sample_id "
            "(--sample-id)."
        )


def find_visits(readings: dict[str, list[Reading]], groups: str | None) -> Visits | None:
    """`groups` names their column, if they have no table of their own."""
    found = []
    for role in [role for role in ("Y", "groups", "covariates") if role in readings]:
        for other in readings[role]:
            for theirs, x in itertools.product(_subjects(other, role, groups), readings["X"]):
                own = [labels for labels in x.labels if labels.rank > Rank.DEFAULT_INDEX]
                found += [_visits(role, x, mine, other, theirs) for mine in own]
    return max(filter(None, found), key=lambda visits: visits.subjects, default=None)


def _subjects(reading: Reading, role: str, groups: str | None) -> list[Labels]:
    """Labels that recur. Any `sample_id` has the last word."""
    table, labels = reading.table, reading.labels
    if not reading.hints.sample_id and groups and (named := named_labels(table, groups)):
        labels = [named]
    elif not reading.hints.sample_id and role == "groups":
        last = table.shape[1] - 1
        labels = [Labels(table.text(last), Rank.CERTAIN, "groups")]
    return [own for own in labels if not own.may_be_data and not own.text.is_unique]


def _visits(role: str, x: Reading, mine: Labels, other: Reading, theirs: Labels) -> Visits | None:
    matched = match(theirs.text, mine.text)
    listed = np.flatnonzero(matched.rows >= 0)
    subjects = len(np.unique(matched.rows[listed]))
    is_most = subjects > min(x.n, theirs.text.nunique()) / 2
    if matched.their_repeats or not is_most or subjects == len(listed) or mine.may_be_data:
        return None
    return Visits(role, Link(Side(x), Side(other), mine, theirs), matched.rows[listed], listed)
