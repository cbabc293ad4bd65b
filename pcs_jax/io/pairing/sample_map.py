"""A table that links two kinds of id, such as samples and patients."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io.formats.opening import open_table
from pcs_jax.io.pairing.labels import Labels, Rank
from pcs_jax.io.pairing.links import Side
from pcs_jax.io.pairing.spellings import match
from pcs_jax.io.table import is_default_index
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.phrases import examples
from pcs_jax.settings import BY_POSITION, Settings, as_names

# A column with a smaller fraction of distinct values holds classes, not ids.
_FEWEST_DISTINCT = 0.02


@dataclass(frozen=True, eq=False)
class Route:
    """A way to pair X with another input, through two columns of the sample map."""

    x: Side
    other: Side
    mine: Labels
    theirs: Labels
    basis: str  # the two columns, in words
    pairs: np.ndarray  # (pairs, 2): distinct, of a row of each

    @property
    def count(self) -> int:
        return min(len(np.unique(rows)) for rows in self.pairs.T)

    @property
    def rows(self) -> np.ndarray:
        """For each sample of X, its row in the other input, or -1."""
        rows = np.full(self.x.n, -1)
        rows[self.pairs[:, 0]] = self.pairs[:, 1]
        return rows


@dataclass(frozen=True, eq=False)
class SampleMap:
    name: str
    columns: list[Labels]
    has_groups: bool  # so that several samples may share a row of another input

    @classmethod
    def of(cls, settings: Settings, notes: Notes) -> Self:
        if as_names(settings.sample_id) == [BY_POSITION]:
            raise InputError("sample_id='none' pairs by position, so leave sample_map out.")
        given = settings.sample_map
        if isinstance(given, dict) and all(np.ndim(value) == 0 for value in given.values()):
            given = pd.Series(given)
        table = open_table(given, "sample_map", Notes(warnings=notes.warnings))
        found = [(name, table.text(j)) for j, name in enumerate(table.column_names)]
        if table.rows is not None and not is_default_index(table.rows):
            found.insert(0, (table.rows.name or "the row labels", table.rows.astype(str)))
        # A first line of ids may have been taken for a header. A real header matches nothing.
        has_header = table.columns is not None and table.orientation == "unknown"
        columns = [
            Labels(ids.insert(0, str(title)) if has_header else ids, Rank.CERTAIN, str(title))
            for title, ids in found
            if ids.nunique() > _FEWEST_DISTINCT * len(ids)
        ]
        if len(columns) < 2:
            raise InputError(f"{table.name} must have two columns of ids, one of each kind.")
        return cls(table.name, columns, settings.groups is not None)

    def route(self, xs: Sequence[Side], others: Sequence[Side]) -> Route | None:
        """The route that pairs the most samples, if there is any."""
        routes = list(self._routes(xs, others))
        best = max(routes, key=lambda route: route.count, default=None)
        if best is None or not best.count:
            return None
        for rival in routes:
            if rival.count == best.count and not np.array_equal(rival.pairs, best.pairs):
                raise InputError(
                    f"{best.x.name} and {best.other.name} can be paired in two ways that "
                    f"disagree: by {best.basis}, or by {rival.basis}. Keep only the two "
                    "columns that are meant, and give them ids of different forms."
                )
        self._check_one_to_one(best)
        return best

    def unused(self) -> InputError:
        have = "; ".join(f"{ids.title!r} has {examples(ids.text[1:])}" for ids in self.columns[:4])
        return InputError(
            f"{self.name} does not link the ids of X to those of any other input: {have}. Give a "
            "table with a column of each kind of id, or leave sample_map out."
        )

    @property
    def _headers(self) -> set[str]:
        return {column.key for column in self.columns} - {""}

    def _routes(self, xs: Sequence[Side], others: Sequence[Side]) -> Iterator[Route]:
        ends = itertools.product(self._ends(xs), list(self._ends(others)))
        for (x, mine, first, my_rows), (other, theirs, second, their_rows) in ends:
            if first is not second:
                pairs = np.column_stack([my_rows, their_rows])
                pairs = np.unique(pairs[(pairs >= 0).all(1)], axis=0)
                basis = f"{first.title} to {second.title} in {self.name}"
                yield Route(x, other, mine, theirs, basis, pairs)

    def _ends(self, sides: Sequence[Side]) -> Iterator[tuple[Side, Labels, Labels, np.ndarray]]:
        """Each column of the map that holds a side's labels, with that side's row for each line."""
        for side, column in itertools.product(sides, self.columns):
            for labels in side.labels:
                if labels.rank in (Rank.DEFAULT_INDEX, Rank.FAINT):
                    continue
                if labels.key != column.key and labels.key in self._headers:
                    continue  # they are the ids of another column
                found = match(column.spellings, labels.spellings)
                if (found.rows >= 0).any() and not found.their_repeats:
                    yield side, labels, column, found.rows

    def _check_one_to_one(self, route: Route) -> None:
        sides = [(route.x, route.mine), (route.other, route.theirs)]
        for end in (0,) if self.has_groups else (0, 1):
            rows, uses = np.unique(route.pairs[:, end], return_counts=True)
            if (uses > 1).any():
                (_, labels), (peer, theirs) = sides[end], sides[1 - end]
                row = rows[uses > 1][0]
                several = theirs.text[route.pairs[route.pairs[:, end] == row, 1 - end]]
                raise InputError(
                    f"{self.name} links {labels.text[row]!r} to several samples of {peer.name}: "
                    f"{examples(several)}. There are {(uses > 1).sum():,} such ids. Keep one line "
                    "for each in the map, such as that of the primary tumour."
                )
