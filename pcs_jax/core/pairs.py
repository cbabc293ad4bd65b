"""Pairs of a variable and a response, in float64 from the variables' own values.

Every table's figures come from `Rows.describe`. The functions below only choose the pairs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pcs_jax.core.engine.plan import values_at_a_time
from pcs_jax.core.fitted import Fitted, Test
from pcs_jax.core.stats.basis import centre
from pcs_jax.core.stats.law import log_nominal_pvalues

_LISTED_AT_A_TIME = 256  # variables, which then meet all the responses that any is listed with
_PAIRS_FOR_A_VARIABLE = 32  # that take as much room as its values do


class Pairs(NamedTuple):
    columns: np.ndarray
    responses: np.ndarray  # by their places in the study
    h: np.ndarray  # on the scale of the study's null law
    own_h: np.ndarray  # in the response's own dimensions
    effect: np.ndarray
    se: np.ndarray
    nominal_h: np.ndarray  # the correlation that the nominal p-value tests,
    nominal_m: np.ndarray  # and its dimensions
    n: np.ndarray  # the samples that have both
    frequency: np.ndarray  # among those samples, if the values are counts; see `Rarity`

    @classmethod
    def none(cls) -> Self:
        counts = "columns", "responses", "nominal_m", "n"
        return cls(*(np.empty(0, int if name in counts else float) for name in cls._fields))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: np.ndarray) -> Self:
        return type(self)(*(column[chosen] for column in self))

    def strongest_by(self, *keys: np.ndarray) -> Self:
        """Keep the strongest pair for each value of `keys`, in key order. The first wins a tie."""
        order = np.lexsort([-np.abs(self.h), *reversed(keys)])
        return self.take(order[np.diff([key[order] for key in keys], prepend=-1).any(0)])

    def statistics(self) -> dict[str, np.ndarray]:
        """The columns that a meta-analysis needs for each pair, besides its locus."""
        log_p = log_nominal_pvalues(self.nominal_h, self.nominal_m)
        return {
            "effect": self.effect,
            "se": self.se,
            "nominal_pvalue": np.exp(log_p),
            "n": self.n,
            "log10_nominal_pvalue": log_p / np.log(10),
        }


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of H, for the responses of one test."""

    fit: Fitted
    test: Test
    columns: np.ndarray
    values: np.ndarray  # (n, variables), with NaN where missing

    @cached_property
    def directions(self) -> np.ndarray:
        return self.test.whitener.directions(centre(self.values).columns)

    @cached_property
    def is_rare(self) -> np.ndarray:
        """(variables, responses): whether a variable is too rare in a response's samples."""
        return self.fit.is_rare(self.columns, self.values, self.test.responses.columns)

    @cached_property
    def own_h(self) -> np.ndarray:
        """h in each response's own dimensions, as (variables, responses)."""
        h = self.test.responses.correlations(self.directions)
        return np.where(self.is_rare, 0, h) if self.fit.recounts_rare(self.test.responses) else h

    @cached_property
    def h(self) -> np.ndarray:
        return self.test.responses.restated(self.own_h, self.fit.hypotheses.m)

    def describe(self, at: np.ndarray, chosen: np.ndarray) -> Pairs:
        """Compute the figures of the variables `at` some rows, each with its `chosen` response."""
        fit, responses, own_h = self.fit, self.test.responses, self.own_h[at, chosen].clip(-1, 1)
        effect, se, *nominal = fit.problem.model.effects(
            fit.design.covariates, responses, self.values, at, chosen
        )
        effect, se = np.array([effect, se]) * fit.problem.rarity.steps(self.columns)[at]
        if not has_one_test(fit):
            nominal = [own_h, responses.dimensions[chosen]]
        if fit.recounts_rare(responses):
            figures = effect, se, nominal[0]
            effect, se, nominal[0] = np.where(self.is_rare[at, chosen], np.nan, figures)
        observed, sets = fit.design.is_observed[:, responses.columns], chosen
        if responses.is_missing is not None and responses.basis.averaging is None:
            observed = ~responses.is_missing  # which also leaves out those that lack a pick
        if observed.all():
            observed, sets = observed[:, :1], np.zeros_like(chosen)
        n = ((~np.isnan(self.values)).T @ observed.astype(float))[at, sets].astype(int)
        frequency = fit.problem.rarity.frequencies(self.columns, self.values, observed)[at, sets]
        h = responses.restated(own_h, fit.hypotheses.m, chosen)
        pair = self.columns[at], responses.columns[chosen]
        return Pairs(*pair, h, own_h, effect, se, nominal[0], nominal[1], n, frequency)


def has_one_test(fit: Fitted) -> bool:
    """Whether the score and effect / se test the same thing, and so share a nominal p-value."""
    return fit.options.shrinkage == 1 and fit.problem.model.is_linear


def strongest_pairs(
    fit: Fitted, columns: np.ndarray, whole: np.ndarray
) -> tuple[Pairs, np.ndarray]:
    """Describe each of the sorted `columns` with its strongest response.

    The rows of H for a few of the columns are returned too.
    """
    offers, h = [], np.zeros((len(whole), fit.design.q))

    def strongest(rows: Rows) -> tuple[np.ndarray, ...]:
        sizes = np.abs(rows.h)
        if fit.recounts_rare(rows.test.responses):
            sizes[rows.is_rare] = -1
        pairs = rows.describe(np.arange(len(sizes)), sizes.argmax(1))
        return *pairs, rows.h[np.isin(rows.columns, whole)]

    for test in fit.each_test():
        at = np.ix_(np.argsort(whole), test.responses.columns)
        empty = *Pairs.none(), np.empty((0, len(test.responses.columns)))
        *pairs, rows_of_h = map_rows(fit, test, columns, strongest, empty)
        offers.append(Pairs(*pairs))
        is_stronger = np.abs(rows_of_h) > np.abs(h[at])  # a response may have two tests
        h[at] = np.where(is_stronger, rows_of_h, h[at])
    offered = Pairs.join(offers)
    offered = offered.take(np.argsort(offered.responses, kind="stable"))
    return offered.strongest_by(offered.columns), h


def listed_pairs(fit: Fitted, test: Test, columns: np.ndarray, chosen: np.ndarray) -> Pairs:
    """Describe each of the `columns` with its `chosen` response, in the order of the columns."""
    order = np.argsort(columns, kind="stable")
    distinct, places = np.unique(columns[order], return_inverse=True)
    chosen = chosen[order]
    most = min(_variables_at_a_time(fit, test, 0), _LISTED_AT_A_TIME)

    def batches(start: int, stop: int) -> Iterator[slice]:
        """Divide the pairs of the variables at these indices into batches."""
        first, last = np.searchsorted(places, [start, stop])
        while first < last:
            end = np.searchsorted(places, places[first] + most)
            end = min(end, first + _PAIRS_FOR_A_VARIABLE * most, last)
            yield slice(first, end)
            first = end

    def visit(values: np.ndarray, start: int) -> list[tuple[np.ndarray, ...]]:
        parts: list[tuple[np.ndarray, ...]] = []
        for some in batches(start, start + values.shape[1]):
            variables, at = np.unique(places[some], return_inverse=True)
            responses, places_of_chosen = np.unique(chosen[some], return_inverse=True)
            few = test._replace(responses=test.responses.take(responses))
            rows = Rows(fit, few, distinct[variables], values.take(variables - start, 1))
            parts.append(rows.describe(at, places_of_chosen))
        return parts

    return Pairs(*fit.engine.subset(distinct).map_values(visit, Pairs.none()))


def map_rows(
    fit: Fitted,
    test: Test,
    columns: np.ndarray,
    use: Callable[[Rows], tuple[np.ndarray, ...]],
    empty: tuple[np.ndarray, ...],
) -> tuple[np.ndarray, ...]:
    """Map `use` over the rows of H for the sorted `columns`, and concatenate its tables."""
    step = _variables_at_a_time(fit, test, len(test.responses.columns))

    def visit(values: np.ndarray, start: int) -> list[tuple[np.ndarray, ...]]:
        in_block = columns[start : start + values.shape[1]]
        parts = (slice(i, i + step) for i in range(0, len(in_block), step))
        return [use(Rows(fit, test, in_block[some], values[:, some])) for some in parts]

    return fit.engine.subset(columns).map_values(visit, empty)


def _variables_at_a_time(fit: Fitted, test: Test, responses: int) -> int:
    """How many variables a thread describes at a time.

    Any regression but least squares holds a copy of the covariates for each variable.
    """
    basis = test.responses.basis
    each = basis.units if fit.problem.model.is_linear else basis.known.size
    return max(1, values_at_a_time(fit.engine.hardware) // (each + responses // 4))
