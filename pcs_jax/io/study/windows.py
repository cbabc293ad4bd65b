"""Which variables each response is tested against, and how far from it they lie."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np


class Spans(NamedTuple):
    """Intervals on the genome. A variable's interval is one point."""

    chromosome: np.ndarray  # numbered alike on both sides
    left: np.ndarray  # NaN where it is not known
    right: np.ndarray


@dataclass(frozen=True, eq=False)
class Windows:
    """The variables against which each response is tested.

    With the variables in genome order, a window is one run of them, or two runs on either side of
    an excluded region.
    """

    places: np.ndarray  # (p,): in that order
    starts: np.ndarray  # (q, runs)
    stops: np.ndarray
    variables: Spans | None = None
    responses: Spans | None = None

    @classmethod
    def of(cls, x: Spans, y: Spans, window: float | None, exclude: float | None) -> Self:
        if window is None and exclude is None:
            return replace(cls.everything(len(x.left), len(y.left)), variables=x, responses=y)
        length = max(np.nanmax(x.left), y.right.max())
        stride = 2 * length + 1  # so that nothing reaches the next chromosome
        along = stride * x.chromosome + x.left
        order = np.argsort(along, kind="stable")  # NaN comes last
        places = np.empty(len(order), int)
        places[order] = np.arange(len(order))

        def within(distance: float) -> tuple[np.ndarray, np.ndarray]:
            origins, reach = stride * y.chromosome, min(distance, length)
            first = np.searchsorted(along[order], origins + y.left - reach, "left")
            return first, np.searchsorted(along[order], origins + y.right + reach, "right")

        everywhere = np.zeros(len(y.left), int), np.full(len(y.left), np.isfinite(along).sum())
        start, stop = everywhere if window is None else within(window)
        if exclude is None:
            return cls(places, start[:, None], stop[:, None], x, y)
        before, after = within(exclude)
        return cls(places, np.column_stack([start, after]), np.column_stack([before, stop]), x, y)

    @classmethod
    def everything(cls, p: int, q: int) -> Self:
        return cls(np.arange(p), np.zeros((q, 1), int), np.full((q, 1), p))

    def depths(self) -> np.ndarray:
        """For each variable, how many windows contain it."""
        opened, closed = (
            np.bincount(ends.ravel(), minlength=len(self.places) + 1)
            for ends in (self.starts, self.stops)
        )
        return np.cumsum(opened - closed)[self.places]

    def covered(self) -> np.ndarray:
        """Whether each variable is in some window."""
        return self.depths() > 0

    def take(self, responses: np.ndarray) -> Self:
        spans = self.responses and Spans(*(field[responses] for field in self.responses))
        return replace(
            self, starts=self.starts[responses], stops=self.stops[responses], responses=spans
        )

    def among(self, columns: np.ndarray) -> Self:
        """Restrict the windows to some of the variables."""
        places = self.places[columns]
        starts, stops = np.searchsorted(np.sort(places), [self.starts, self.stops])
        spans = self.variables and Spans(*(field[columns] for field in self.variables))
        return type(self)(np.argsort(np.argsort(places)), starts, stops, spans, self.responses)

    def sizes(self, usable: np.ndarray) -> np.ndarray:
        before = np.cumsum(np.bincount(1 + self.places[usable], minlength=len(usable) + 1))
        return (before[self.stops] - before[self.starts]).sum(1)

    def distances(self, columns: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """From each response to its variable: 0 within its span, NaN across chromosomes."""
        x, y = self.variables, self.responses
        if x is None or y is None:
            return np.full(len(columns), np.nan)
        at = x.left[columns]
        beyond = at - np.clip(at, y.left[responses], y.right[responses])
        return np.where(x.chromosome[columns] == y.chromosome[responses], beyond, np.nan)
