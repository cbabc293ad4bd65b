"""The first pass, the precision that it needs, and the small matrices that it leads to."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from pcs_jax.data.notes import Notes, count
from pcs_jax.data.table import Table
from pcs_jax.engine import hosts
from pcs_jax.engine.core import BadValue, Engine, Progress
from pcs_jax.engine.hardware import Hardware
from pcs_jax.errors import InputError, bad_value
from pcs_jax.kernels.normalize import Tally
from pcs_jax.kernels.passes import RowScores
from pcs_jax.kernels.solver import FLOAT32_CONDITION, Solver, shrunk_gram, solve
from pcs_jax.screening.design import Design

T = TypeVar("T")

# Below this many multiply-adds, float64 costs about a millisecond.
SMALL_WORK = 5e7
# With so few degrees of freedom, significant scores lie closer to 1 than float32 can tell.
_FEW_DIMENSIONS = 12
# The sample that G is judged from has this many columns for each row, and is this small a part.
_SAMPLE_ASPECT = 8
_SAMPLE_SHARE = 1 / 16


@dataclass(frozen=True, eq=False)
class Solution:
    engine: Engine
    design: Design
    gram: np.ndarray | None  # the first pass's sum; shrinkage 1 has no such pass
    solver: Solver

    @cached_property
    def factor(self) -> np.ndarray | None:
        return None if self.gram is None else self.solver.factor()

    def score(self, v: np.ndarray, delta: int | None, columns: Any = None) -> RowScores:
        """Scores against sets of responses, (sets, m, q), for all or for some rising `columns`."""
        engine = self.engine if columns is None else self.engine.subset(columns)
        return engine.score(self.factor, self.solver.targets(v), delta)

    def rows_of_h(self, columns: np.ndarray, summarise: Callable[[np.ndarray], Any]) -> list[Any]:
        """`summarise` of consecutive rows of H for this host's share of the rising `columns`."""
        v = self.design.v
        step = max(1, 2_000_000 // v.shape[1])

        def use(w: np.ndarray) -> list[Any]:
            return [summarise(w[i : i + step] @ v) for i in range(0, len(w), step)]

        return list(chain.from_iterable(self.each_direction(columns, use, v.shape[1])))

    def each_direction(
        self, columns: np.ndarray, use: Callable[[np.ndarray], T], responses: int = 0
    ) -> list[T]:
        """`use` of consecutive blocks of unit vectors G+ u / D. See `Engine.each_direction`."""
        blocks = self.engine.subset(columns).each_direction(self.solver.matrix, use, responses)
        with hosts.together():
            return [part for _, part in sorted(blocks, key=lambda block: block[0].start)]


def make_engine(
    x: Table,
    design: Design,
    hardware: Hardware,
    *,
    missing: str,
    rank: int = 1,
    progress: Progress | None = None,
) -> Engine:
    (n, p), (m, q) = x.shape, design.v.shape
    small = n * p * (n + q) < SMALL_WORK or m - rank < _FEW_DIMENSIONS
    return (
        Engine(
            source=x.source,
            hardware=hardware,
            covariates=design.covariates,
            dtype=np.float64 if small else np.float32,
            fill=missing == "impute",
            progress=progress,
        )
        .own_share()
        .on_devices()
    )


def first_pass(engine: Engine, design: Design, shrinkage: float) -> Solution:
    """Sum G and invert it, in float32 unless that would cost accuracy."""
    if shrinkage == 1:
        return Solution(engine, design, None, Solver(design.basis))
    if engine.dtype == np.float32 and _looks_ill_conditioned(engine, design.basis, shrinkage):
        engine.dtype = np.float64
    while True:
        lower = engine.gram().lower
        solver = solve(shrunk_gram(lower, design.basis, shrinkage), design.basis)
        if engine.dtype == np.float64 or solver.condition < FLOAT32_CONDITION:
            return Solution(engine, design, lower, solver)
        engine.dtype = np.float64


def _looks_ill_conditioned(engine: Engine, basis: np.ndarray, shrinkage: float) -> bool:
    """Judge from a sample of the columns, so that a float32 pass is seldom wasted."""
    size = _SAMPLE_ASPECT * len(basis)
    columns = hosts.concatenate(engine.offset + engine.source.spread(size, _SAMPLE_SHARE))
    if len(columns) < size:
        return False
    sample = engine.subset(columns)
    try:
        lower = sample.gram().lower
    except InputError:
        return False  # the whole pass will name the first bad value, and not just one of them
    values = np.linalg.eigvalsh(shrunk_gram(lower, basis, 0))
    # Sampling alone lowers the smallest eigenvalue by up to this factor (Marchenko and Pastur).
    spread = (1 - math.sqrt(len(basis) / len(columns))) ** 2
    low, high = (1 - shrinkage) * np.array([values[0] / spread, values[-1]]) + shrinkage
    return sample.dtype == np.float64 or bool(high > FLOAT32_CONDITION * low)


@contextmanager
def named_faults(x: Table) -> Iterator[None]:
    """Give a bad value that a pass finds its variable's and its sample's name."""
    try:
        yield
    except BadValue as error:
        fault, sample, variable = error.args
        raise bad_value(fault, "variable", x.column_names[variable], x.row_names[sample]) from None


def note_tally(tally: Tally, p: int, design: Design, notes: Notes) -> None:
    """Tell the user what a pass over all `p` variables filled in and set aside."""
    if tally.gaps == p * design.basis.shape[1]:
        raise InputError("X is empty: every value is missing. Check that X is right.")
    if not tally.usable:
        raise InputError(
            "Every variable is constant, or explained by the covariates. Check that X is right."
        )
    if tally.gaps:
        notes.doubts.append(
            f"Filled {count(tally.gaps, 'missing value')} in {count(tally.gappy, 'variable')} of X "
            "with the variable's mean."
        )
    if tally.usable < p:
        why = "constant" if design.covariates is None else "constant or explained by the covariates"
        notes.facts.append(f"Set aside {count(p - tally.usable, 'variable')} as {why}.")
