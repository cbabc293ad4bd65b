"""Which variables each response is tested against."""

import numbers
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.io.loci import chromosome_key, counted_from_one, on_chromosome
from pcs_jax.io.study.load import Study
from pcs_jax.io.study.positions import find_loci
from pcs_jax.notes import Notes, count, examples


@dataclass(frozen=True, eq=False)
class Reach:
    """What the user said of the windows. `leads` describes these."""

    window: float | None = None
    response_positions: object = None
    variable_positions: object = None

    def __post_init__(self) -> None:
        window = self.window
        if window is None:
            if self.response_positions is not None or self.variable_positions is not None:
                raise InputError("Positions have no effect without window. Set that too.")
        elif isinstance(window, bool) or not isinstance(window, numbers.Real) or not window >= 0:
            raise InputError(f"window must be a distance of at least 0, not {window!r}.")


class Cut(NamedTuple):
    """The variables in some windows, divided at every window's ends."""

    columns: np.ndarray  # rising
    segments: np.ndarray  # of each of those
    first: np.ndarray  # each window's first segment,
    last: np.ndarray  # and the one after its last

    def covering(self, segment: int) -> np.ndarray:
        return np.flatnonzero((self.first <= segment) & (segment < self.last))


@dataclass(frozen=True, eq=False)
class Windows:
    """Each response's is a run of the variables, once those are in genome order."""

    places: np.ndarray  # (p,): in that order
    starts: np.ndarray  # (q,)
    stops: np.ndarray
    variable_positions: np.ndarray | None = None
    response_positions: np.ndarray | None = None

    @classmethod
    def of(cls, study: Study, reach: Reach, notes: Notes) -> Self:
        """For the columns of the study's Y."""
        p, names = study.x.shape[1], study.y.names
        if reach.window is None:
            return cls(np.arange(p), np.zeros(len(names), int), np.full(len(names), p))
        own = None if study.response_loci is None else study.response_loci.reindex(names)
        y = find_loci(names, own, reach.response_positions, "response", notes)
        x = find_loci(
            study.x.column_names, study.x.loci, reach.variable_positions, "variable", notes
        )
        y_at, x_at = counted_from_one(y), counted_from_one(x)
        _check_placed(y_at, x_at, study, notes)
        if "is_bed" in y and y["is_bed"].all():
            notes.facts.append("Measured distances from each response's BED start plus 1.")

        y_chromosomes, x_chromosomes = _numbered(y["chromosome"], x["chromosome"], notes)
        length = max(np.nanmax(x_at), y_at.max())
        window = min(reach.window, length)
        stride = 2 * length + 1  # so that no window reaches the next chromosome
        along = stride * x_chromosomes + x_at
        order = np.argsort(along, kind="stable")  # NaN comes last
        centres, places = stride * y_chromosomes + y_at, np.empty(p, int)
        places[order] = np.arange(p)
        starts = np.searchsorted(along[order], centres - window, "left")
        stops = np.searchsorted(along[order], centres + window, "right")
        return cls(places, starts, stops, x_at, y_at)

    def take(self, responses: np.ndarray) -> Self:
        positions = self.response_positions
        return replace(
            self,
            starts=self.starts[responses],
            stops=self.stops[responses],
            response_positions=None if positions is None else positions[responses],
        )

    def cut(self, usable: np.ndarray | bool = True) -> Cut:
        ends = np.union1d(self.starts, self.stops)
        opened, closed = (
            np.bincount(own, minlength=ends[-1] + 1) for own in (self.starts, self.stops)
        )
        depth = np.cumsum(opened - closed)
        columns = np.flatnonzero(usable & (depth.take(self.places, mode="clip") > 0))
        segments = np.searchsorted(ends, self.places[columns], "right") - 1
        return Cut(columns, segments, *np.searchsorted(ends, [self.starts, self.stops]))

    def sizes(self, usable: np.ndarray) -> np.ndarray:
        before = np.cumsum(np.bincount(1 + self.places[usable], minlength=len(usable) + 1))
        return before[self.stops] - before[self.starts]

    def distances(self, columns: np.ndarray, responses: np.ndarray) -> np.ndarray:
        if self.variable_positions is None or self.response_positions is None:
            return np.full(len(columns), np.nan)
        return self.variable_positions[columns] - self.response_positions[responses]


def _check_placed(y_at: np.ndarray, x_at: np.ndarray, study: Study, notes: Notes) -> None:
    if len(lacking := study.y.names[np.isnan(y_at)]):
        raise InputError(f"Response {examples(lacking)} has no position. Give it, or leave it out.")
    if np.isnan(x_at).all():
        raise InputError("No variable of X has a position. Give variable_positions.")
    if len(lacking := study.x.column_names[np.isnan(x_at)]):
        notes.warnings.append(
            f"X gives no position for {count(len(lacking), 'variable')} ({examples(lacking)}), so "
            "they are in no window."
        )


def _numbered(y: pd.Series, x: pd.Series, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Each side's chromosomes, by the same numbers. Those that the other lacks are far apart."""
    (y_codes, y_names), (x_codes, x_names) = pd.factorize(y), pd.factorize(x)
    x_names = pd.Series(np.asarray(x_names, object))
    y_numbers, x_numbers = np.full(len(y_names), -2), np.full(len(x_names) + 1, -1)
    for j, name in enumerate(y_names):
        if len(alike := np.flatnonzero(on_chromosome(x_names, name))) and chromosome_key(name):
            y_numbers[j] = x_numbers[alike] = alike[0]
    if (y_numbers < 0).all():
        raise InputError(
            f"The responses are on chromosomes {examples(y_names)}, and the variables on "
            f"{examples(x_names)}. Name them alike."
        )
    if (y_numbers < 0).any():
        notes.facts.append(f"X has nothing on chromosome {examples(y_names[y_numbers < 0])}.")
    return y_numbers[y_codes], x_numbers[x_codes]
