"""The first pass, and the small matrix that it leads to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcs_jax.data.notes import Notes, count
from pcs_jax.data.study import bad_value
from pcs_jax.data.table import Table
from pcs_jax.engine import hosts
from pcs_jax.engine.core import BadValue, Engine, Progress
from pcs_jax.engine.plan import Hardware
from pcs_jax.errors import InputError
from pcs_jax.kernels.linalg import FLOAT32_CONDITION, pseudo_inverse, shrink
from pcs_jax.screening.design import Design

# Below this many multiply-adds, float64 costs less than a second compilation would.
SMALL_WORK = 5e8
# With so few degrees of freedom, significant scores lie closer to 1 than float32 can tell.
_FEW_DIMENSIONS = 12


@dataclass(frozen=True, eq=False)
class Solution:
    engine: Engine
    design: Design
    gram: np.ndarray  # (n, n), before shrinkage
    solver: np.ndarray  # (m, n): G_s+ B, up to scale
    usable: int

    def rows_of_h(self, columns: np.ndarray, summarise: Callable[[np.ndarray], Any]) -> list[Any]:
        """`summarise` of consecutive rows of H for this host's share of the rising `columns`."""
        v = self.design.v
        step = max(1, 2_000_000 // v.shape[1])

        def use(w: np.ndarray) -> list[Any]:
            return [summarise(w[i : i + step] @ v) for i in range(0, len(w), step)]

        blocks = self.engine.subset(columns).each_direction(self.solver, use, v.shape[1])
        with hosts.together():
            return [summary for _, summaries in blocks for summary in summaries]


def solve(
    x: Table,
    design: Design,
    hardware: Hardware,
    notes: Notes,
    *,
    shrinkage: float,
    missing: str,
    rank: int = 1,
    progress: Progress | None = None,
) -> Solution:
    """Sum G and invert it, in float32 unless that would cost accuracy."""
    (n, p), basis = x.shape, design.basis
    small = n * p * (n + design.v.shape[1]) < SMALL_WORK or len(basis) - rank < _FEW_DIMENSIONS
    dtype = np.float64 if small else np.float32
    engine = Engine.over(x.source, hardware, design.covariates, dtype, progress)
    while True:
        try:
            engine, total = engine.survey(allow_gaps=missing == "impute")
        except BadValue as error:
            fault, sample, variable = error.args
            raise bad_value(
                fault, "variable", x.column_names[variable], x.row_names[sample]
            ) from None
        gram = shrink(basis @ total.matrix @ basis.T, shrinkage)
        low, high = np.linalg.eigvalsh(gram)[[0, -1]]
        if engine.dtype == np.float64 or (high < FLOAT32_CONDITION * low and not total.fragile):
            break
        engine = replace(engine, dtype=np.float64)
    if not total.usable:
        raise InputError(
            "Every variable is constant, or explained by the covariates. Check that X is right."
        )
    if total.gaps:
        notes.doubts.append(
            f"Filled {count(total.gaps, 'missing value')} in {count(total.gappy, 'variable')} of X "
            "with the variable's mean."
        )
    if total.usable < p:
        why = " or explained by the covariates" * (design.covariates is not None)
        notes.facts.append(f"Set aside {count(p - total.usable, 'variable')} as constant{why}.")
    solver = pseudo_inverse(gram / high) @ basis
    return Solution(engine, design, total.matrix, solver, int(total.usable))
