"""The table of every variable, each with its effect, as a meta-analysis needs it."""

from collections.abc import Iterator

import numpy as np

from pcs_jax.analysis.alleles import haploids
from pcs_jax.analysis.state import Analysis
from pcs_jax.core.engine.plan import spare_memory
from pcs_jax.core.engine.shortcuts import LEAST_LEFT, Calls
from pcs_jax.core.fitted import Fitted
from pcs_jax.core.pairs import Pairs, has_one_test, strongest_pairs
from pcs_jax.core.stats.slopes import Holes, Slopes, symmetric, without_holes
from pcs_jax.core.stepwise import given_signals
from pcs_jax.io.loci import Haploid
from pcs_jax.io.table import Table
from pcs_jax.lazy import pd
from pcs_jax.screening.result import ScreenResult

_ROW_BYTES = 2500  # for each variable, on its way to a file
_MOST_RESPONSES = 256  # whose products with a whole block are held


def every_variable(analysis: Analysis, result: ScreenResult) -> Iterator["pd.DataFrame"]:
    """Yield the table of all the variables in parts, with figures that a result has for a few."""
    fit = analysis.fit
    if analysis.settings.stepwise:
        fit = given_signals(fit, result.selected)
    for columns in result._runs(spare_memory(fit.engine.hardware) // _ROW_BYTES + 1):
        pairs = _strongest_pairs_of_many(fit, analysis.study.x, columns)
        shown = result._best.take(np.isin(result._best.columns, columns))
        # Discrete values can give a true score of exactly 0, which has an effect like any other.
        has_nothing = (result.rho[columns] == 0) & np.isnan(pairs.effect)
        is_untested = has_nothing | (result.weight[columns] == 0)
        for name, values in pairs._asdict().items():
            if name in ("h", "effect", "se", "nominal_h"):
                values[is_untested] = np.nan
            values[shown.columns - columns[0]] = getattr(shown, name)
        yield result._all_rows(columns, pairs)
    analysis.study.stamps.check_unchanged()


def _strongest_pairs_of_many(fit: Fitted, table: Table, columns: np.ndarray) -> Pairs:
    """Each sorted column's strongest pair, straight from PLINK's 2-bit calls where possible.

    Decoding every call to float64 would take ten times as long. The products are summed in
    float32, which costs a millionth of a standard error.
    """
    [responses, *others], engine = fit.hypotheses.sets, fit.engine.subset(columns)
    is_plain = not others and not responses.parts and responses.basis is fit.design.plain
    is_quicker = fit.design.q <= _MOST_RESPONSES and engine.everywhere(engine.has_calls)
    if not (is_plain and has_one_test(fit) and is_quicker):
        return strongest_pairs(fit, columns, columns[:0])[0]
    basis, y, q = responses.basis, responses.residuals, fit.design.q
    is_haploid = haploids(table, columns) != Haploid.NOBODY

    def describe(calls: Calls, start: int) -> Pairs:
        xy, loadings, whole = calls.products[:, :q], calls.products[:, q:], calls.squares()
        left, chosen = whole - np.square(loadings).sum(1), np.abs(xy).argmax(1)
        length = np.sqrt(np.where(left > LEAST_LEFT * whole, left, np.inf))
        h = (xy[np.arange(len(xy)), chosen] / length).clip(-1, 1)

        line, unit = calls.missing()  # where a centred line is 0, its residual is the part removed
        x = -np.einsum("ij,ij->i", basis.known[unit, 1:], loadings[line]) / length[line]
        holes = Holes(line, unit, np.column_stack([x, y[unit, chosen[line]]]))
        products = symmetric(np.isfinite(length), h, np.ones(len(h)))
        products, m = without_holes(basis, products, holes)
        slopes = Slopes.of(products, m, responses.lengths[chosen] / length)
        frequency = calls.copies / np.where(calls.seen > 0, 2 * calls.seen, np.nan)

        block = slice(start, start + len(h))
        pairs = Pairs(columns[block], chosen, h, h.copy(), *slopes, calls.seen, frequency)
        needs_care = (whole > 0) & ~(products[:, 0, 0] > LEAST_LEFT) | is_haploid[block]
        return pairs.take(~needs_care)

    pairs = Pairs(*engine.map_calls(np.hstack([y, basis.known[:, 1:]]).T, describe, Pairs.none()))
    if len(pairs.columns) == len(columns):
        return pairs
    rest = np.setdiff1d(columns, pairs.columns, assume_unique=True)
    pairs = Pairs.join([pairs, strongest_pairs(fit, rest, rest[:0])[0]])
    return pairs.take(np.argsort(pairs.columns))
