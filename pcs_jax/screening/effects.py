"""Rows of H for a few variables, and their effects, in float64 from the variables' own values."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from pcs_jax.engine import hosts
from pcs_jax.screening.design.basis import NEGLIGIBLE, centre, unit
from pcs_jax.screening.design.responses import Responses
from pcs_jax.screening.first_pass import FirstPass
from pcs_jax.stats.equivalence import equivalent

T = TypeVar("T")

_VALUES_AT_A_TIME = 2_000_000


@dataclass(frozen=True, eq=False)
class Rows:
    """Some variables against one set of responses."""

    responses: Responses
    places: np.ndarray  # of the variables, among those that were asked for
    h: np.ndarray  # (variables, responses)
    x: np.ndarray  # (units, variables): their residuals, as the responses have them
    lengths: np.ndarray  # by which those were divided


class Strongest(NamedTuple):
    """The strongest response of each variable that is selected or among the leaders."""

    columns: np.ndarray  # rising
    response: np.ndarray
    h: np.ndarray
    effect: np.ndarray
    se: np.ndarray


def each_rows(first: FirstPass, columns: np.ndarray, use: Callable[[Rows], T]) -> Iterator[T]:
    """`use` of this host's part of the rising `columns`, a set of responses at a time."""
    few = first.subset(columns)
    with hosts.together():
        for responses in first.hypotheses.sets:
            yield from _each_rows_of_set(few, responses, use)


def over_hosts(parts: Iterable[np.ndarray], width: int) -> np.ndarray:
    """Every host's tables of `width` columns, end to end. It unpacks into those columns."""
    return hosts.concatenate(np.vstack([np.empty((0, width)), *parts])).T


def _each_rows_of_set(
    few: FirstPass, responses: Responses, use: Callable[[Rows], T]
) -> Iterator[T]:
    basis, m = responses.basis, few.hypotheses.m
    solver, whitening = few.solver(basis).matrix, basis.matrix
    step = max(1, _VALUES_AT_A_TIME // (len(responses.columns) + len(responses.residuals)))

    def rows(values: np.ndarray, start: int) -> Rows:
        z, lengths = centre(values)
        x = basis.axes.T @ (whitening @ z)
        directions = basis.axes.T @ unit(solver @ z, negligible=0)
        if basis.averaging is not None:
            directions[:, np.linalg.norm(x, axis=0) < NEGLIGIBLE] = 0
        if responses.is_missing is None:
            h = equivalent(directions.T @ responses.residuals, basis.m, m)
        else:
            h = np.empty((z.shape[1], len(responses.columns)))
        for part in responses.parts:
            own = np.hstack(list(part.correlations(responses.residuals, directions)))
            h[:, part.responses] = equivalent(own.T, part.m, m)
        return Rows(responses, start + np.arange(len(h)), h, x, lengths)

    def visit(values: np.ndarray, columns: slice) -> list[T]:
        start, starts = few.engine.offset + columns.start, range(0, values.shape[1], step)
        return [use(rows(values[:, i : i + step], start + i)) for i in starts]

    for _, results in few.engine.each_values(visit):
        yield from results


def describe(
    first: FirstPass, shown: np.ndarray, leaders: np.ndarray
) -> tuple[np.ndarray, Strongest]:
    """The leaders' rows of H, and the strongest response of each of the rising `shown`."""
    row_of = np.full(len(shown), -1)
    row_of[np.searchsorted(shown, leaders)] = np.arange(len(leaders))
    leaders_h = np.zeros((len(leaders), len(first.design.responses)))

    def summarise(rows: Rows) -> np.ndarray:
        leading = row_of[rows.places] >= 0
        leaders_h[np.ix_(row_of[rows.places[leading]], rows.responses.columns)] = rows.h[leading]
        best = np.abs(rows.h).argmax(1)
        h = rows.h[np.arange(len(best)), best]
        effect, se = _slopes(rows, best)
        return np.column_stack([rows.places, rows.responses.columns[best], h, effect, se])

    places, responses, h, effect, se = over_hosts(each_rows(first, shown, summarise), width=5)
    # Each set of responses has offered its strongest. A tie goes to the earlier response.
    order = np.lexsort([responses, -np.abs(h), places])
    best = order[np.searchsorted(places[order], np.arange(len(shown)))]
    strongest = Strongest(shown, responses[best].astype(int), h[best], effect[best], se[best])
    return hosts.total(leaders_h), strongest


def _slopes(rows: Rows, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares of each variable's chosen response on it alone: the slope, and its error."""
    responses, x = rows.responses, rows.x.copy()
    for part in responses.parts:
        own = np.isin(chosen, part.responses)
        x[:, own] = part.apply(x[:, own], np.searchsorted(part.responses, chosen[own]))
    left, y = np.linalg.norm(x, axis=0), responses.residuals[:, chosen]
    with np.errstate(all="ignore"):
        x /= np.where(left > NEGLIGIBLE**2, left, np.nan)
        correlation = np.einsum("ij,ij->j", x, y)
        unexplained = np.linalg.norm(y - correlation * x, axis=0)
        ratio = responses.lengths[chosen] / rows.lengths / left
        return ratio * correlation, ratio * unexplained / np.sqrt(responses.dimensions[chosen] - 1)
