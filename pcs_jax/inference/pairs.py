"""Pairs of a variable and a response, in float64 from the variables' own values.

Every table's figures come from `Rows.describe`. The functions below only choose the pairs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pcs_jax.inference.first_pass import Fitted, Test
from pcs_jax.outcomes import outcome_of
from pcs_jax.stats.basis import centre

_VALUES_AT_A_TIME = 2_000_000
_LISTED_AT_A_TIME = 256  # pairs, whose variables then meet all of their responses


class Pairs(NamedTuple):
    columns: np.ndarray
    responses: np.ndarray  # by their places in the study
    h: np.ndarray  # on the scale of the study's null law
    figures: np.ndarray  # (pairs, 3) or, where only h was asked for, (pairs, 0)

    @classmethod
    def none(cls, *, effects: bool) -> Self:
        return cls(np.empty(0, int), np.empty(0, int), np.empty(0), np.empty((0, 3 * effects)))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def own_h(self) -> np.ndarray:
        """In the response's own dimensions."""
        return self.figures[:, 0]

    @property
    def effect(self) -> np.ndarray:
        return self.figures[:, 1]

    @property
    def se(self) -> np.ndarray:
        return self.figures[:, 2]

    def take(self, chosen: np.ndarray) -> Self:
        return type(self)(*(column[chosen] for column in self))

    def strongest_by(self, *keys: np.ndarray) -> Self:
        """One for each value of the `keys`, in their order. A tie goes to the earlier pair."""
        order = np.lexsort([-np.abs(self.h), *reversed(keys)])
        return self.take(order[np.diff([key[order] for key in keys], prepend=-1).any(0)])


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of H, for the responses of one test."""

    fit: Fitted
    test: Test
    columns: np.ndarray
    values: np.ndarray  # (n, variables), with NaN where missing

    @cached_property
    def directions(self) -> np.ndarray:
        return self.test.inverse.directions(centre(self.values).columns)

    @cached_property
    def own_h(self) -> np.ndarray:
        """(variables, responses)."""
        return self.test.responses.correlations(self.directions)

    @cached_property
    def h(self) -> np.ndarray:
        return self.test.responses.restated(self.own_h, self.fit.hypotheses.m)

    def describe(self, at: np.ndarray, chosen: np.ndarray, *, effects: bool) -> Pairs:
        """The variables `at` some places here, each with its `chosen` response of the test."""
        fit, responses, own_h = self.fit, self.test.responses, self.own_h[at, chosen].clip(-1, 1)
        figures = np.empty((len(at), 0))
        if effects:
            effect, se = outcome_of(fit.study).effects(
                fit.study.y, fit.design.covariates, responses, self.values.take(at, 1), chosen
            )
            figures = np.column_stack([own_h, effect, se])
        h = responses.restated(own_h, fit.hypotheses.m, chosen)
        return Pairs(self.columns[at], responses.columns[chosen], h, figures)


def strongest_pairs(
    fit: Fitted, columns: np.ndarray, whole: np.ndarray
) -> tuple[Pairs, np.ndarray]:
    """The strongest of each of some rising `columns`; and the rows of H of a few of them."""
    offers, h = [], np.zeros((len(whole), fit.design.q))

    def strongest(rows: Rows) -> tuple[np.ndarray, ...]:
        pairs = rows.describe(np.arange(len(rows.h)), np.abs(rows.h).argmax(1), effects=True)
        return *pairs, rows.h[np.isin(rows.columns, whole)]

    for test in fit.each_test():
        at = np.ix_(np.argsort(whole), test.responses.columns)
        empty = *Pairs.none(effects=True), np.empty((0, len(test.responses.columns)))
        *pairs, rows_of_h = _map_rows(fit, test, columns, strongest, empty)
        offers.append(Pairs(*pairs))
        h[at] = np.where(
            np.abs(rows_of_h) > np.abs(h[at]), rows_of_h, h[at]
        )  # of a response's two tests
    offered = Pairs.join(offers)
    offered = offered.take(np.argsort(offered.responses, kind="stable"))
    return offered.strongest_by(offered.columns), h


def pairs_above(
    fit: Fitted, test: Test, columns: np.ndarray, threshold: float, tally: Callable[[int], None]
) -> Pairs:
    """All those of some rising `columns`. `tally` is told of them as they are found."""

    def above(rows: Rows) -> Pairs:
        at, chosen = np.nonzero(np.abs(rows.h) > threshold)
        tally(len(at))
        return rows.describe(at, chosen, effects=False)

    return Pairs(*_map_rows(fit, test, columns, above, Pairs.none(effects=False)))


def listed_pairs(
    fit: Fitted, test: Test, columns: np.ndarray, chosen: np.ndarray, *, effects: bool
) -> Pairs:
    """Each of the `columns` with its `chosen` response of the test, in the order of the columns."""
    order = np.argsort(columns, kind="stable")
    distinct, places = np.unique(columns[order], return_inverse=True)
    chosen = chosen[order]
    step = np.clip(_VALUES_AT_A_TIME // test.responses.basis.known.size, 1, _LISTED_AT_A_TIME)

    def visit(values: np.ndarray, start: int) -> list[tuple[np.ndarray, ...]]:
        parts: list[tuple[np.ndarray, ...]] = []
        first, last = np.searchsorted(places, [start, start + values.shape[1]])
        for some in (slice(i, min(i + step, last)) for i in range(first, last, step)):
            variables, at = np.unique(places[some], return_inverse=True)
            responses, places_of_chosen = np.unique(chosen[some], return_inverse=True)
            few = test._replace(responses=test.responses.take(responses))
            rows = Rows(fit, few, distinct[variables], values.take(variables - start, 1))
            parts.append(rows.describe(at, places_of_chosen, effects=effects))
        return parts

    return Pairs(*fit.engine.subset(distinct).map_values(visit, Pairs.none(effects=effects)))


def _map_rows(
    fit: Fitted,
    test: Test,
    columns: np.ndarray,
    use: Callable[[Rows], tuple[np.ndarray, ...]],
    empty: tuple[np.ndarray, ...],
) -> tuple[np.ndarray, ...]:
    responses = test.responses
    step = max(1, _VALUES_AT_A_TIME // (len(responses.columns) + responses.basis.known.size))

    def visit(values: np.ndarray, start: int) -> list[tuple[np.ndarray, ...]]:
        in_block = columns[start : start + values.shape[1]]
        parts = (slice(i, i + step) for i in range(0, len(in_block), step))
        return [use(Rows(fit, test, in_block[some], values[:, some])) for some in parts]

    return fit.engine.subset(columns).map_values(visit, empty)
