"""Scoring the pairs that lie in a window, and no others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from pcs_jax.engine import hosts
from pcs_jax.engine.core import Engine
from pcs_jax.engine.dispatch import Operands
from pcs_jax.engine.segments import ROWS_AT_A_TIME, Piece, Segments
from pcs_jax.inference.diagnostics.diagnose import note_variables
from pcs_jax.inference.first_pass import FirstPass
from pcs_jax.inference.inverse import Inverse
from pcs_jax.inference.pairs import slopes
from pcs_jax.inference.second_pass import has_a_part
from pcs_jax.notes import Notes
from pcs_jax.selection.windows import Cut, Windows
from pcs_jax.stats.basis import centre, unit
from pcs_jax.stats.responses import Responses

T = TypeVar("T")

_TIE = 1e-6  # scores so close are those of copies, of which the first in genome order leads
_VALUES_AT_A_TIME = 2_000_000


class Scores(NamedTuple):
    """Some responses against some variables that are in all of their windows."""

    responses: np.ndarray  # by their places in the set
    columns: np.ndarray
    h: np.ndarray  # (responses, columns): |h|, each in its response's own dimensions


@dataclass(frozen=True, eq=False)
class Scan:
    """One set of responses, with the variables in its windows checked."""

    engine: Engine
    inverse: Inverse
    responses: Responses
    windows: Windows  # of these responses
    norm: np.ndarray  # (p,): D; or 0 for a variable that is unusable, or in no window

    def segments(self, cut: Cut) -> Segments:
        engine = replace(self.engine.subset(cut.columns), progress=self.engine.progress)
        return Segments(engine, cut.segments)

    def each_scores(self, use: Callable[[Scores], T]) -> Iterator[T]:
        """For this host's variables, in any order. `use` runs on the worker threads."""
        cut, responses = self.windows.cut(self.norm > 0), self.responses
        segments, is_complete = self.segments(cut), responses.is_missing is None
        if is_complete:
            matrix = np.ascontiguousarray(
                self.inverse.targets(responses.residuals), self.engine.dtype
            )
        else:  # little of a direction may be left on a response's own samples
            matrix, segments.engine.dtype = self.inverse.whole(), np.float64

        def score(piece: Piece) -> list[T]:
            columns, covering = cut.columns[piece.columns], cut.covering(piece.segment)
            directions = None if is_complete else piece.products(matrix) / self.norm[columns]
            results = []
            for start in range(0, len(covering), ROWS_AT_A_TIME):
                some = covering[start : start + ROWS_AT_A_TIME]
                if directions is None:
                    h = piece.products(matrix[some]) / self.norm[columns].astype(matrix.dtype)
                else:
                    h = _incomplete(responses.take(some), directions)
                results.append(use(Scores(some, columns, np.abs(h, out=h))))
            return results

        operands = Operands(responses=min(len(responses.columns), ROWS_AT_A_TIME))
        with hosts.together():
            for results in segments.each_piece("Scoring", score, operands):
                yield from results

    def leads(self) -> np.ndarray:
        """The column of each response's strongest variable, or -1 if it has none."""
        places, q = self.windows.places, len(self.responses.columns)
        best, leads = np.zeros(q), np.full(q, -1)

        def strongest(scores: Scores) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            peaks, order = scores.h.max(1), np.argsort(places[scores.columns])
            is_tied = scores.h >= peaks[:, None] - _TIE
            return scores.responses, peaks, scores.columns[order[is_tied[:, order].argmax(1)]]

        def offer(at: np.ndarray, peaks: np.ndarray, columns: np.ndarray) -> None:
            is_earlier = (leads[at] < 0) | (places[columns] < places[leads[at]])
            wins = (columns >= 0) & (peaks > best[at] + np.where(is_earlier, -_TIE, _TIE))
            best[at[wins]], leads[at[wins]] = peaks[wins], columns[wins]

        for found in self.each_scores(strongest):
            offer(*found)
        every_hosts = list(zip(hosts.stack(best.copy()), hosts.stack(leads.copy()), strict=True))
        best[:], leads[:] = 0, -1
        for peaks, columns in every_hosts:
            offer(np.arange(q), peaks, columns)
        return leads

    def exact(self, chosen: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The h of some pairs in float64, each in its response's own dimensions."""
        h = np.empty(len(columns))
        for pairs, values, at in self._each_values(columns):
            directions = self.inverse.directions(centre(values).columns)[:, at]
            directions = unit(self.responses.restricted(directions, chosen[pairs]))
            h[pairs] = (directions * self.responses.residuals[:, chosen[pairs]]).sum(0)
        return h.clip(-1, 1)

    def slopes(self, chosen: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(2, pairs): their effects and standard errors."""
        found = np.empty((2, len(columns)))
        for pairs, values, at in self._each_values(columns):
            found[:, pairs] = slopes(self.responses, values[:, at], chosen[pairs])
        return found

    def _each_values(self, columns: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Some places among `columns`, their distinct variables, and which of those each is."""
        order = np.argsort(columns)
        step = max(1, _VALUES_AT_A_TIME // self.responses.basis.known.size)
        for start in range(0, len(order), step):
            distinct, at = np.unique(columns[order[start : start + step]], return_inverse=True)
            yield order[start : start + step], self.engine.values(distinct), at

    def restated(self, h: np.ndarray, chosen: np.ndarray, common_m: int) -> np.ndarray:
        """Each row of `h`, which is of its `chosen` response, as `screen` would state it."""
        dimensions, restated = self.responses.dimensions[chosen], np.empty_like(h)
        for m in np.unique(dimensions):
            restated[dimensions == m] = self.responses.restated(h[dimensions == m], m, common_m)
        return restated


def each_scan(first: FirstPass, windows: Windows, notes: Notes) -> Iterator[Scan]:
    """It notes what the windows' variables hold. `windows` are those of the study's traits."""
    windows, nothing = windows.take(first.design.traits), np.zeros((1, 1, first.study.n))
    columns = windows.cut().columns
    for responses in first.hypotheses.sets if len(columns) else []:
        inverse, norm = first.inverse(responses.basis), np.zeros(len(windows.places))
        checked = first.engine.subset(columns)
        scores = checked.score(inverse.factor, nothing, delta=1)
        if responses is first.hypotheses.sets[0]:
            note_variables(first, scores, notes)
        norm[columns] = scores.norm * (has_a_part(scores.norm) | (not responses.basis.is_stratum))
        engine = replace(first.engine, dtype=checked.dtype)
        yield Scan(engine, inverse, responses, windows.take(responses.columns), norm)


def _incomplete(responses: Responses, directions: np.ndarray) -> np.ndarray:
    h = np.empty((len(responses.columns), directions.shape[1]))
    for part in responses.parts:
        h[part.responses] = np.hstack(list(part.correlations(responses.residuals, directions)))
    return h
