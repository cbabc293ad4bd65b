"""An X with a row for each subject, beside a table with a row for each of their visits."""

import itertools
from dataclasses import dataclass

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.study.pairing.id_search import named_labels
from pcs_jax.study.pairing.labels import Labels, Rank
from pcs_jax.study.pairing.links import Link, Side
from pcs_jax.study.pairing.readings import Reading
from pcs_jax.study.pairing.spelling import match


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
