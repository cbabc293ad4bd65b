"""Every choice between float32 and float64.

A study gets one working type, before its second pass. Where a few columns still need float64, only
their block is repeated in it. So no pass changes the engine, and none depends on an earlier one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pcs_jax.algebra import (
    FLOAT32_CONDITION,
    FLOAT32_RESIDUAL,
    DType,
    Solver,
    solve_in_samples,
    without_known,
)
from pcs_jax.engine import hosts
from pcs_jax.errors import InputError
from pcs_jax.records import Counts

if TYPE_CHECKING:
    from pcs_jax.engine.core import Engine

# Below this many multiply-adds, float64 costs about a millisecond.
SMALL_WORK = 5e7
# With so few degrees of freedom, significant scores lie closer to 1 than float32 can tell.
_FEW_DIMENSIONS = 12
# The sample that G is judged from has this many columns for each row, and is this small a part.
_SAMPLE_ASPECT, _SAMPLE_FRACTION = 8, 1 / 16
_FLOAT32_REMAINDER = 1e-2  # of a direction's square, on a response's own samples


def for_size(n: int, p: int, q: int, freedom: int, *, holds_columns: bool) -> DType:
    """The type to start in. Columns that stand in for G must be as precise as its inverse."""
    is_small = n * p * (n + q) < SMALL_WORK or freedom < _FEW_DIMENSIONS
    return np.float64 if is_small or holds_columns else np.float32


def for_covariates(engine: Engine, read_sample: Callable[[], np.ndarray]) -> Engine:
    """If they explain nearly all of some unit column in a sample, most blocks will have one."""
    if engine.covariates is None or engine.dtype == np.float64:
        return engine
    explained = np.square(engine.covariates.T @ read_sample()).sum(0)
    return engine.widened() if (explained > 1 - FLOAT32_RESIDUAL).any() else engine


def for_gram(
    engine: Engine, known: np.ndarray, shrinkage: float
) -> tuple[Engine, np.ndarray, Solver]:
    """The first pass, in a type that suits the condition of G_s: the engine, G and its solver."""
    if engine.dtype == np.float32 and _looks_ill_conditioned(engine, known, shrinkage):
        engine = engine.widened()
    gram = engine.gram()
    solver = solve_in_samples(gram, known, shrinkage)
    if engine.dtype == np.float64 or solver.condition < FLOAT32_CONDITION:
        return engine, gram, solver
    return for_gram(engine.widened(), known, shrinkage)


def are_remainders_coarse(least: np.ndarray, dtype: DType) -> np.ndarray:
    return (least < _FLOAT32_REMAINDER) & (dtype == np.float32)


def is_block_coarse(counts: Counts, dtype: DType) -> bool:
    return dtype == np.float32 and bool(counts.broken or counts.fragile)


def _looks_ill_conditioned(engine: Engine, known: np.ndarray, shrinkage: float) -> bool:
    """Judge from a sample of the columns, so that a float32 pass is seldom wasted."""
    m = len(known) - known.shape[1]
    size = _SAMPLE_ASPECT * m
    columns = hosts.concatenate(engine.offset + engine.source.spread(size, _SAMPLE_FRACTION))
    if len(columns) < size:
        return False
    try:
        gram = engine.subset(columns).gram()
    except InputError:
        return False  # the whole pass will name the first bad value, and not just one of them
    values = np.linalg.eigvalsh(without_known(gram, known))[-m:]
    values /= values.mean() or 1
    # Sampling alone lowers the smallest eigenvalue by up to this factor (Marchenko and Pastur).
    spread = (1 - math.sqrt(m / len(columns))) ** 2
    low, high = (1 - shrinkage) * np.array([values[0] / spread, values[-1]]) + shrinkage
    return bool(high > FLOAT32_CONDITION * low)
