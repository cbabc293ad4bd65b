"""Scoring the pairs that lie in a window, and no others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcs_jax.analysis.state import Analysis
from pcs_jax.core.engine.scores import AllScores
from pcs_jax.core.engine.segments import Piece, Segments
from pcs_jax.core.fitted import Fitted, Test
from pcs_jax.core.records import LEAD_TIE
from pcs_jax.core.score import check_usable, has_a_part
from pcs_jax.core.stats.basis import centre
from pcs_jax.core.stats.responses import pack
from pcs_jax.io.study.windows import Windows


@dataclass(frozen=True, eq=False)
class Scan:
    """One test of some responses, with the weights D of the variables in their windows."""

    fit: Fitted
    test: Test
    windows: Windows  # one for each of the test's responses
    norm: np.ndarray  # (p,): D; or 0 for a variable that is unusable, or in no window
    is_scanned: np.ndarray  # (p,). Constants are, and score 0, since cutting them out would copy X.
    scores: AllScores  # from the pass that found `norm`

    def given(self, chosen: np.ndarray, picks: np.ndarray) -> Self:
        """The scan of the responses at some sorted indices, each adjusted for its own picks.

        `picks` has their (n, responses, k) values. A response keeps the samples that have them all.
        """
        (responses, whitener), flat = self.test, picks.reshape(len(picks), -1)
        directions = whitener.directions(centre(flat).columns).T.reshape(*picks.shape[1:], -1).mT
        is_lacking = responses.basis.on_units(~np.isnan(picks).any(2)) == 0
        test = Test(responses.take(chosen).without(is_lacking).given(directions), whitener)
        return replace(self, test=test, windows=self.windows.take(chosen))

    def without(self, columns: np.ndarray) -> Self:
        norm, is_scanned = self.norm.copy(), self.is_scanned.copy()
        norm[columns], is_scanned[columns] = 0, False
        return replace(self, norm=norm, is_scanned=is_scanned)

    def segments(self, windows: Windows) -> Segments:
        columns = np.flatnonzero(windows.covered() & self.is_scanned)
        places = windows.places[columns]
        return Segments.of(self.fit.engine, columns, places, windows.starts, windows.stops)

    def sizes(self) -> np.ndarray:
        """How many variables each response is tested against."""
        sizes, none = self.windows.sizes(self.norm > 0), np.empty(0, int)
        if self.fit.recounts_rare(self.test.responses):
            responses, rare = self.map_scores(
                lambda some, columns, h: (some, (h[:, self.norm[columns] > 0] < 0).sum(1)),
                (none, none),
            )
            np.subtract.at(sizes, responses, rare)
        return sizes

    def map_scores(
        self,
        use: Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, ...]],
        empty: tuple[np.ndarray, ...],
    ) -> tuple[np.ndarray, ...]:
        """Map `use` over blocks of scores on the worker threads, and concatenate its tables.

        It gets some responses, some columns that lie in all of their windows, and |h| in each
        response's own dimensions. That is -1 where a variable is too rare among the response's
        samples.
        """
        fit, (responses, whitener) = self.fit, self.test
        recounts_rare = fit.recounts_rare(responses)
        if not responses.parts:
            matrix = np.ascontiguousarray(whitener.targets(responses.residuals), fit.engine.dtype)
            square, lengths = None, np.where(self.norm > 0, self.norm, 1).astype(matrix.dtype)

            def correlations(piece: Piece, some: np.ndarray) -> np.ndarray:
                h = piece.task.project(matrix[some]) / lengths[piece.columns]
                return np.abs(h, out=h)
        else:
            square = whitener.to_units()
            packed = pack(square, [(part, responses.residuals) for part in responses.parts])
            places = np.argsort(np.concatenate([part.responses for part in responses.parts]))

            def correlations(piece: Piece, some: np.ndarray) -> np.ndarray:
                return piece.task.correlations(packed.take(places[some]))

        def score(piece: Piece) -> list[tuple[np.ndarray, ...]]:
            parts, values = [], piece.task.values() if recounts_rare else None
            for some in piece.windows:
                h = correlations(piece, some)
                if values is not None:
                    h = np.where(
                        fit.is_rare(piece.columns, values, responses.columns[some]).T, -1, h
                    )
                parts.append(use(some, piece.columns, h))
            return parts

        return self.segments(self.windows).map_pieces(score, empty, square)

    def leads(self) -> np.ndarray:
        """The column of each response's strongest variable, or -1 if it has none."""
        p, q = len(self.norm), len(self.windows.starts)
        places = np.where(self.norm > 0, self.windows.places, p)

        def strongest(
            some: np.ndarray, columns: np.ndarray, h: np.ndarray
        ) -> tuple[np.ndarray, ...]:
            peaks = h.max(1)
            candidates = np.where(h >= (peaks - LEAD_TIE).clip(0)[:, None], places[columns], p)
            return some, candidates.min(1), peaks.astype(float)

        none, (tested, whitener) = np.empty(0, int), self.test
        is_plain = not (tested.parts or self.fit.recounts_rare(tested))
        if is_plain and self.fit.engine.hardware.is_accelerator:
            operands = whitener.factor, whitener.targets(tested.residuals), places
            responses, found, peaks = self.segments(self.windows).leads(*operands)
        else:
            responses, found, peaks = self.map_scores(strongest, (none, none, np.empty(0)))
        best, earliest = np.zeros(q), np.full(q, p)
        np.maximum.at(best, responses, peaks)
        is_tied = peaks >= best[responses] - LEAD_TIE
        np.minimum.at(earliest, responses[is_tied], found[is_tied])
        columns = np.full(p + 1, -1)
        columns[self.windows.places] = np.arange(p)
        return np.where(self.test.responses.is_testable, columns[earliest], -1)


def each_scan(analysis: Analysis) -> Iterator[Scan]:
    """Yield a scan for each set of responses, or none if every window is empty."""
    fit, windows, n = analysis.fit, analysis.windows, analysis.study.n
    columns = np.flatnonzero(windows.covered())
    for test in fit.each_test() if len(columns) else ():
        scores = fit.engine.subset(columns).score(
            test.whitener.factor, np.zeros((1, 1, n)), delta=1
        )
        check_usable(scores.counts, n * len(columns))
        norm, is_stratum = np.zeros(fit.engine.p), test.responses.basis.is_stratum
        norm[columns] = scores.norm * (has_a_part(scores.norm) | (not is_stratum))
        is_scanned = np.zeros(fit.engine.p, bool)
        is_scanned[columns] = (norm[columns] > 0) | (not is_stratum)
        yield Scan(fit, test, windows.take(test.responses.columns), norm, is_scanned, scores)
