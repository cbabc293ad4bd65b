"""The bipartite graph of variables and responses."""

from typing import Any

import numpy as np
import pandas as pd

from pcs_jax.arguments import gather
from pcs_jax.data.notes import Notes
from pcs_jax.engine import hosts
from pcs_jax.engine.blas import quiet_blas
from pcs_jax.errors import InputError, check_fraction, check_integer
from pcs_jax.screening.design import make_design
from pcs_jax.screening.loci import describe
from pcs_jax.screening.options import check_search
from pcs_jax.screening.placement import place
from pcs_jax.screening.search import index_search
from pcs_jax.screening.solve import Solution, first_pass, make_engine, named_faults, note_tally
from pcs_jax.study.inputs import Codes, Inputs, Names
from pcs_jax.study.load import load_study

MAX_EDGES = 10_000_000


def edges(
    X: Any,
    Y: Any = None,
    *,
    threshold: float,
    shrinkage: float = 0.0,
    covariates: Any = None,
    missing: str = "impute",
    max_edges: int = MAX_EDGES,
    response: Names = None,
    covariate: Names = None,
    categorical: Names = None,
    samples_in: str | None = None,
    sample_id: Names = None,
    missing_code: Codes = None,
    device: str | None = None,
    memory: int | str | None = None,
    search: str = "exact",
    faiss_index: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Every pair with |h| above `threshold`: variable, response, h and the variable's degree.

    H is never held whole. More than `max_edges` pairs is an error. The other arguments are
    those of `screen`. With `search="faiss"` a variable may be missed, but one that is listed has
    all its edges, and `attrs["hit_rate"]` is the share found of links right at the threshold.
    """
    inputs, notes = gather(Inputs, locals()), Notes()
    check_fraction("threshold", threshold)
    check_fraction("shrinkage", shrinkage)
    check_integer("max_edges", max_edges, 1)
    check_integer("seed", seed, 0)
    check_search(search, faiss_index)
    inputs, hardware = place(inputs, device, memory)
    study = load_study(inputs, notes)
    with quiet_blas(study.n), named_faults(study.x):
        design = make_design(study, notes)
        hosts.check_same(
            study.x.shape, threshold, shrinkage, study.y.values, study.covariates.values
        )
        engine = make_engine(study.x, design, hardware, missing=missing)
        solution = first_pass(engine, design, shrinkage)
        # The scoring pass finds, on the device, the few rows of H that are worth a look.
        found = None
        if search == "faiss":
            found = index_search(solution, 1, lambda _: threshold, faiss_index, seed)
        scores = found.scores if found else solution.score(design.v[None], 1)
        note_tally(scores.tally, len(scores.rho), design, notes)
        columns, degree, responses, h = _find(solution, scores.rho, threshold, max_edges)
    notes.emit()
    table = pd.DataFrame(
        {
            "variable": study.x.column_names[np.repeat(columns, degree)],
            "response": design.responses[responses],
            "h": h,
            "degree": np.repeat(degree, degree),
            **describe(study.x.loci, np.repeat(columns, degree)),
        }
    )
    if search == "faiss":
        table.attrs["hit_rate"] = found.hit_rate(threshold) if found else 1.0
    return table


def _find(
    solution: Solution, rho: np.ndarray, threshold: float, limit: int
) -> tuple[np.ndarray, ...]:
    """The connected columns with their degrees, then each edge's response and h."""
    columns, sizes = np.flatnonzero(rho > max(threshold - 1e-5, 0)), []

    def check(found: int) -> None:
        if found > limit:
            raise InputError(
                f"A threshold of {threshold:g} gives more than {limit:,} edges, the limit. Raise "
                "the threshold (pcs.threshold gives a significant one), or raise max_edges."
            )

    def above(h: np.ndarray) -> tuple[np.ndarray, ...]:
        linked = np.abs(h) > threshold
        sizes.append(int(linked.sum()))
        check(sum(sizes))
        return linked.sum(1), np.nonzero(linked)[1], h[linked]

    parts = [above(np.empty((0, 1))), *solution.rows_of_h(columns, above)]
    check(hosts.stack(sum(sizes)).sum())
    return columns, *(hosts.concatenate(np.concatenate(part)) for part in zip(*parts, strict=True))
