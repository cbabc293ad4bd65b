"""The second pass on X as it is stored, where there is no factor: sparse, or as 2-bit calls.

Each is as `Passes.score`, for targets that are orthogonal to the mean and the covariates. It gives
None if it does not apply, or if the general pass is quicker.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from pcs_jax.core.engine.blocks import host_feed
from pcs_jax.core.engine.hardware import Hardware
from pcs_jax.core.engine.plan import make_plan
from pcs_jax.core.native.calls import CallMultiplier
from pcs_jax.core.records import Conversion, Counts, RowScores
from pcs_jax.core.source import Source, is_sparse

T = TypeVar("T")

# Nanoseconds for each stored value, and for each dense one: on its own, and for each target.
_SPARSE_COST, _DENSE_COST = (4, 0.5), (1.5, 0.02)
_MOST_PRODUCTS = 1 << 24  # that are held at once
_CANCELLATION = 1e-4  # with less of its sum of squares left, a column must be centred first
_SAFE_SQUARES = 1e-200, 1e200
MOST_ROWS_FOR_CALLS = 48  # with more rows to multiply by, decoding the calls costs little
# Float32 subtracts the covariates only if they leave this fraction of a line's sum of squares.
LEAST_LEFT = 0.05


def of_sparse(
    source: Source, covariates: np.ndarray | None, targets: np.ndarray, delta: int | None
) -> RowScores | None:
    """Score a sparse matrix as it is stored, in float64.

    The result is None if the shortcut does not apply, or if a column needs the general pass.
    """
    if not is_sparse(source.store) or source.transposed or not source.store.has_canonical_format:
        return None
    (n, p), (sets, q, _), x = source.shape, targets.shape, source.store
    density = x.nnz / x.shape[0] / x.shape[1]
    if density * np.dot(_SPARSE_COST, [1, sets * q]) > np.dot(_DENSE_COST, [1, sets * q]):
        return None
    x = x if source.columns is None else x[:, source.columns]
    x = (x if source.rows is None else x[source.rows]).T.astype(np.float64, copy=False)
    known = np.column_stack([np.full(n, n**-0.5), *([] if covariates is None else [covariates])])
    with np.errstate(all="ignore"):
        whole = type(x)((x.data * x.data, x.indices, x.indptr), x.shape) @ np.ones(n)
        loadings = x @ known
        left = whole - np.square(loadings).sum(1)
    usable = (whole != 0) | (loadings[:, 0] != 0)
    is_safe = (
        (_SAFE_SQUARES[0] < whole) & (whole < _SAFE_SQUARES[1]) & (left > _CANCELLATION * whole)
    )
    if (usable & ~is_safe).any():
        return None

    scale, rho, peaks = np.where(usable, left, np.inf) ** -0.5, np.empty(p), np.zeros(sets)
    columns, step = (
        np.ascontiguousarray(targets.reshape(-1, n).T),
        max(1, _MOST_PRODUCTS // (sets * q)),
    )
    for start in range(0, p, step):
        some = slice(start, start + step)
        best = _statistic((x if step >= p else x[some]) @ columns, sets, delta) * scale[some, None]
        rho[some], peaks = best[:, 0], np.maximum(peaks, best.max(0))
    return RowScores(rho, usable.astype(float), peaks, Counts(int(usable.sum()), 0, 0, 0, 0))


@dataclass(frozen=True, eq=False)
class Calls:
    """A block of PLINK's packed lines, and the products that the kernels computed from them."""

    products: np.ndarray  # (lines, rows): of each centred line, whose missing calls are 0
    tallies: np.ndarray  # (lines, 3): how many calls are 2, 1 and missing
    lines: np.ndarray  # (lines, bytes)
    samples: np.ndarray  # the one at each place in a line, or -1

    @cached_property
    def seen(self) -> np.ndarray:
        return np.count_nonzero(self.samples >= 0) - self.tallies[:, 2]

    @cached_property
    def copies(self) -> np.ndarray:
        return 2 * self.tallies[:, 0] + self.tallies[:, 1]

    def squares(self) -> np.ndarray:
        """The sum of squares of each centred line."""
        twos, ones, _ = self.tallies.T
        return (self.seen * (4 * twos + ones) - self.copies**2) / np.maximum(self.seen, 1)

    def missing(self) -> tuple[np.ndarray, np.ndarray]:
        """The line, in sorted order, and the sample of each missing call, whose two bits are 01."""
        some = np.flatnonzero(self.tallies[:, 2])
        lines = self.lines[some]
        marks = (lines & ~(lines >> 1) & 0b01010101).ravel()
        at = np.flatnonzero(marks != 0)
        bits = np.flatnonzero(np.unpackbits(marks[at], bitorder="little").view(bool))
        line, place = np.divmod(4 * at[bits >> 3] + (bits >> 1 & 3), len(self.samples))
        sample = self.samples[place]
        return some[line[sample >= 0]], sample[sample >= 0]


def has_calls(source: Source, hardware: Hardware) -> bool:
    are_distinct = source.rows is None or np.bincount(source.rows).max() == 1
    return hardware.native and source.packed is not None and are_distinct


def each_calls(
    source: Source, hardware: Hardware, matrix: np.ndarray, use: Callable[[Calls, slice], T]
) -> Iterator[tuple[slice, T]]:
    packed, n = source.packed, source.shape[0]
    assert packed is not None
    places, samples = (
        np.arange(n) if source.rows is None else source.rows,
        np.full(4 * packed.shape[0], -1),
    )
    samples[places] = np.arange(n)
    multiply = CallMultiplier(hardware.kernels, matrix, places, packed.shape[0])
    plan = make_plan(hardware, packed, 0, np.float32, square=False)
    return host_feed(packed, plan).map_loaded(
        lambda x, columns: use(Calls(*multiply(x.T), x.T, samples), columns)
    )


def of_calls(
    source: Source,
    hardware: Hardware,
    conversion: Conversion,
    covariates: np.ndarray | None,
    set_aside: np.ndarray | None,
    targets: np.ndarray,
    delta: int | None,
) -> Iterator[tuple[slice, RowScores]] | None:
    """Score PLINK's packed calls as they are stored, a block at a time.

    A column that needs the general pass gets a NaN norm, and is not counted.
    """
    sets, q, n = targets.shape
    rows = targets.reshape(-1, n)
    rows = rows if covariates is None else np.vstack([rows, covariates.T])
    if (
        conversion.dtype != np.float32
        or len(rows) > MOST_ROWS_FOR_CALLS
        or not has_calls(source, hardware)
    ):
        return None

    def score(calls: Calls, columns: slice) -> RowScores:
        products, whole, missing = calls.products, calls.squares(), calls.tallies[:, 2]
        whole[np.minimum(calls.copies, 2 * calls.seen - calls.copies) < conversion.min_count] = 0
        if set_aside is not None:
            whole[set_aside[columns]] = 0
            missing = np.where(set_aside[columns], 0, missing)
        left = whole - np.square(products[:, sets * q :]).sum(1)
        is_left_out = (whole > 0) & (left < LEAST_LEFT * whole)
        is_left_out |= (missing > 0) & (not conversion.fill)
        usable, missing = (whole > 0) & ~is_left_out, missing * ~is_left_out
        best = _statistic(products[:, : sets * q], sets, delta)
        best /= np.sqrt(np.where(usable, left, np.inf))[:, None]
        counts = Counts(usable.sum(), 0, 0, missing.sum(), np.count_nonzero(missing))
        return RowScores(best[:, 0], np.where(is_left_out, np.nan, usable), best.max(0), counts)

    return each_calls(source, hardware, rows, score)


def _statistic(products: np.ndarray, sets: int, delta: int | None) -> np.ndarray:
    """Reduce (columns, sets * q) products to one score for each column and set."""
    h = np.abs(products).reshape(len(products), sets, -1)
    if delta is None:
        return np.linalg.norm(h, axis=2)
    return h.max(2) if delta == 1 else np.partition(h, -delta)[:, :, -delta]
