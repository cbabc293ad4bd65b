"""Rows of H for a few variables, and their effects, in float64 from the variables' own values."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from pcs_jax.engine import hosts
from pcs_jax.inference.first_pass import FirstPass
from pcs_jax.stats.basis import NEGLIGIBLE, centre
from pcs_jax.stats.cox import fit_cox
from pcs_jax.stats.responses import Responses, restrictions

T = TypeVar("T")

_VALUES_AT_A_TIME = 2_000_000


@dataclass(frozen=True, eq=False)
class Rows:
    """Some variables against one set of responses."""

    responses: Responses
    places: np.ndarray  # of the variables, among those that were asked for
    h: np.ndarray  # (variables, responses)
    values: np.ndarray  # (n, variables), with NaN where missing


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


def correlations(responses: Responses, directions: np.ndarray, m: int) -> np.ndarray:
    """(variables, responses): h, stated for `m` dimensions."""
    if responses.is_missing is None:
        return responses.restated(directions.T @ responses.residuals, responses.basis.m, m)
    h = np.empty((directions.shape[1], len(responses.columns)))
    for part in responses.parts:
        own = np.hstack(list(part.correlations(responses.residuals, directions)))
        h[:, part.responses] = responses.restated(own.T, part.m, m)
    return h


def _each_rows_of_set(
    few: FirstPass, responses: Responses, use: Callable[[Rows], T]
) -> Iterator[T]:
    basis, inverse = responses.basis, few.inverse(responses.basis)
    step = max(1, _VALUES_AT_A_TIME // (len(responses.columns) + basis.known.size))

    def rows(values: np.ndarray, start: int) -> Rows:
        directions = inverse.directions(centre(values).columns)
        h = correlations(responses, directions, few.hypotheses.m)
        return Rows(responses, start + np.arange(len(h)), h, values)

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
    leaders_h = np.zeros((len(leaders), first.design.q))

    def summarise(rows: Rows) -> np.ndarray:
        leading = row_of[rows.places] >= 0
        at = np.ix_(row_of[rows.places[leading]], rows.responses.columns)
        is_stronger = np.abs(rows.h[leading]) > np.abs(leaders_h[at])  # of a response's two tests
        leaders_h[at] = np.where(is_stronger, rows.h[leading], leaders_h[at])
        best = np.abs(rows.h).argmax(1)
        h = rows.h[np.arange(len(best)), best]
        if first.study.is_survival:
            effect, se = _log_hazard_ratios(first, rows.values)
        else:
            effect, se = slopes(rows.responses, rows.values, best)
        return np.column_stack([rows.places, rows.responses.columns[best], h, effect, se])

    places, responses, h, effect, se = over_hosts(each_rows(first, shown, summarise), width=5)
    # Each set of responses has offered its strongest. A tie goes to the earlier response.
    order = np.lexsort([responses, -np.abs(h), places])
    best = order[np.searchsorted(places[order], np.arange(len(shown)))]
    strongest = Strongest(shown, responses[best].astype(int), h[best], effect[best], se[best])
    return hosts.total(leaders_h), strongest


def _log_hazard_ratios(first: FirstPass, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cox's model on each variable and the covariates, in the samples that have the variable."""
    (n, k), covariates = values.shape, first.design.covariates
    z, lengths = centre(values)
    x = np.where(np.isnan(values), np.nan, z).T[:, :, None]
    if covariates is not None:
        x = np.concatenate([x, np.broadcast_to(covariates, (k, *covariates.shape))], axis=2)
    fit = fit_cox(np.sqrt(n) * x, first.study.y.values)
    scale = np.sqrt(n) / np.where(lengths > 0, lengths, np.nan)
    return scale * fit.coef[:, 0], scale * np.sqrt(np.abs(np.linalg.inv(fit.information)[:, 0, 0]))


def slopes(
    responses: Responses, values: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares of each variable's chosen response on it alone, in the samples that have both:
    the slope, and its error."""
    basis, is_missing = responses.basis, np.isnan(values)
    z, lengths = centre(values)
    if basis.averaging is not None:  # a group's mean is that of its samples that have the variable
        observed = basis.on_units(~is_missing)
        z, is_missing = basis.on_units(z) / np.where(observed > 0, observed, 1), observed == 0
    if responses.is_missing is not None:
        is_missing |= responses.is_missing[:, chosen]
    x, y = basis.residuals(z), responses.residuals[:, chosen]
    dimensions = np.full(len(chosen), basis.m)
    if len(incomplete := np.flatnonzero(is_missing.any(0))):
        for part in restrictions(basis, is_missing[:, incomplete]):
            own = incomplete[part.responses]
            x[:, own], y[:, own] = part.apply(x[:, own]), part.apply(y[:, own])
            dimensions[own] = part.m
    left = np.linalg.norm(x, axis=0)
    with np.errstate(all="ignore"):
        x /= np.where(left > NEGLIGIBLE**2, left, np.nan)
        correlation = np.einsum("ij,ij->j", x, y)
        unexplained = np.linalg.norm(y - correlation * x, axis=0)
        ratio = responses.lengths[chosen] / lengths / left
        freedom = np.where(dimensions > 1, dimensions - 1, np.nan)
        return ratio * correlation, ratio * unexplained / np.sqrt(freedom)
