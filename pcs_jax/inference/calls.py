"""Each variant's strongest pair, straight from PLINK's 2-bit calls.

It is `strongest_pairs` for a whole genome, where decoding every call to float64 would take ten
times as long. The products are summed in float32, which costs a millionth of a standard error.
"""

import numpy as np

from pcs_jax.engine.shortcuts import LEAST_LEFT, Calls
from pcs_jax.inference.first_pass import Fitted
from pcs_jax.inference.pairs import Pairs, has_one_test, strongest_pairs
from pcs_jax.inference.rarity import haploids
from pcs_jax.io.loci import Haploid
from pcs_jax.stats.slopes import Holes, Slopes, symmetric, without_holes

_MOST_RESPONSES = 256  # whose products with a whole block are held


def every_strongest_pair(fit: Fitted, columns: np.ndarray) -> Pairs:
    """For very many rising `columns`, by whichever way is quicker."""
    [responses, *others], engine = fit.hypotheses.sets, fit.engine.subset(columns)
    is_plain = not others and not responses.parts and responses.basis is fit.design.plain
    is_quicker = fit.design.q <= _MOST_RESPONSES and engine.everywhere(engine.has_calls)
    if not (is_plain and has_one_test(fit) and is_quicker):
        return strongest_pairs(fit, columns, columns[:0])[0]
    basis, y, q = responses.basis, responses.residuals, fit.design.q
    has_males = haploids(fit.study.x, columns) == Haploid.MALES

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
        needs_care = (whole > 0) & ~(products[:, 0, 0] > LEAST_LEFT) | has_males[block]
        return pairs.take(~needs_care)

    pairs = Pairs(*engine.map_calls(np.hstack([y, basis.known[:, 1:]]).T, describe, Pairs.none()))
    if len(pairs.columns) == len(columns):
        return pairs
    rest = np.setdiff1d(columns, pairs.columns, assume_unique=True)
    pairs = Pairs.join([pairs, strongest_pairs(fit, rest, rest[:0])[0]])
    return pairs.take(np.argsort(pairs.columns))
