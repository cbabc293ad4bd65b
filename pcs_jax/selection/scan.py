"""Scoring the pairs that lie in a window, and no others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcs_jax.engine.core import Engine
from pcs_jax.engine.segments import Piece, Segments
from pcs_jax.errors import FEWEST_DIMENSIONS
from pcs_jax.inference.first_pass import Fitted, Test, check_usable
from pcs_jax.inference.second_pass import has_a_part
from pcs_jax.io.study.windows import Windows
from pcs_jax.records import RowScores
from pcs_jax.stats.responses import pack

_TIE = 1e-6  # scores so close are those of copies, of which the first in genome order leads


@dataclass(frozen=True, eq=False)
class Scan:
    """One test, with the variables in its windows weighed."""

    engine: Engine
    test: Test
    windows: Windows  # of its responses
    norm: np.ndarray  # (p,): D; or 0 for a variable that is unusable, or in no window
    scores: RowScores  # of the pass that found those

    def given(self, chosen: np.ndarray, picks: np.ndarray) -> Self:
        """For the responses at some rising places, each given its own `picks`."""
        test = self.test._replace(responses=self.test.responses.take(chosen).given(picks))
        return replace(self, test=test, windows=self.windows.take(chosen))

    def segments(self, windows: Windows) -> Segments:
        """Constant variables stay, and score 0, since cutting them out would copy X."""
        has_a_score = (self.norm > 0) | (not self.test.responses.basis.is_stratum)
        columns = np.flatnonzero(windows.covered() & has_a_score)
        places = windows.places[columns]
        return Segments.of(self.engine, columns, places, windows.starts, windows.stops)

    def map_scores(
        self,
        use: Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, ...]],
        empty: tuple[np.ndarray, ...],
    ) -> tuple[np.ndarray, ...]:
        """The table that `use` makes of some responses, some columns in all of their windows, and
        their |h| in each response's own dimensions. It runs on the worker threads."""
        responses, inverse = self.test
        if not responses.parts:
            matrix = np.ascontiguousarray(inverse.targets(responses.residuals), self.engine.dtype)
            square, lengths = None, np.where(self.norm > 0, self.norm, 1).astype(matrix.dtype)

            def correlations(piece: Piece, some: np.ndarray) -> np.ndarray:
                h = piece.task.project(matrix[some]) / lengths[piece.columns]
                return np.abs(h, out=h)
        else:
            square = inverse.to_units()
            packed = pack(square, [(part, responses.residuals) for part in responses.parts])
            places = np.argsort(np.concatenate([part.responses for part in responses.parts]))

            def correlations(piece: Piece, some: np.ndarray) -> np.ndarray:
                return piece.task.correlations(packed.take(places[some]))

        def score(piece: Piece) -> list[tuple[np.ndarray, ...]]:
            return [use(some, piece.columns, correlations(piece, some)) for some in piece.windows]

        return self.segments(self.windows).map_pieces(score, empty, square)

    def leads(self) -> np.ndarray:
        """The column of each response's strongest variable, or -1 if it has none."""
        p, q = len(self.norm), len(self.windows.starts)
        places = np.where(self.norm > 0, self.windows.places, p)

        def strongest(
            some: np.ndarray, columns: np.ndarray, h: np.ndarray
        ) -> tuple[np.ndarray, ...]:
            peaks = h.max(1)
            candidates = np.where(h >= peaks[:, None] - _TIE, places[columns], p)
            return some, candidates.min(1), peaks.astype(float)

        none = np.empty(0, int)
        responses, found, peaks = self.map_scores(strongest, (none, none, np.empty(0)))
        best, earliest = np.zeros(q), np.full(q, p)
        np.maximum.at(best, responses, peaks)
        is_tied = peaks >= best[responses] - _TIE
        np.minimum.at(earliest, responses[is_tied], found[is_tied])
        columns = np.full(p + 1, -1)
        columns[self.windows.places] = np.arange(p)
        is_testable = self.test.responses.dimensions >= FEWEST_DIMENSIONS
        return np.where(is_testable, columns[earliest], -1)


def windows_of(fit: Fitted) -> Windows:
    """One for each response."""
    if fit.study.windows is None:
        return Windows.everything(fit.engine.p, fit.design.q)
    return fit.study.windows.take(fit.design.traits)


def each_scan(fit: Fitted) -> Iterator[Scan]:
    """There is none if the windows are all empty."""
    windows, n = windows_of(fit), fit.study.n
    columns = np.flatnonzero(windows.covered())
    for test in fit.each_test() if len(columns) else ():
        scores = fit.engine.subset(columns).score(test.inverse.factor, np.zeros((1, 1, n)), delta=1)
        check_usable(scores.counts, n * len(columns))
        norm, is_stratum = np.zeros(fit.engine.p), test.responses.basis.is_stratum
        norm[columns] = scores.norm * (has_a_part(scores.norm) | (not is_stratum))
        yield Scan(fit.engine, test, windows.take(test.responses.columns), norm, scores)
