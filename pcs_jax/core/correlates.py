"""The variables that a stepwise pick stands for, because they are nearly copies of it."""

from typing import NamedTuple

import numpy as np

from pcs_jax.core.fitted import Fitted
from pcs_jax.core.stats.basis import centre, unit
from pcs_jax.core.top import top

CLOSE = 0.7  # the least correlation, given the covariates, that is listed
_MOST_COMPARED = 10_000
_MOST_LISTED = 8  # for each pick


class Correlates(NamedTuple):
    """The close correlates of one pick, closest first."""

    columns: np.ndarray
    correlations: np.ndarray


def close_correlates(
    fit: Fitted, picks: np.ndarray, values: np.ndarray, candidates: np.ndarray
) -> list[Correlates]:
    """Search the sorted `candidates` for correlates of the `picks`, with (n, k) `values`."""
    rows = unit(fit.design.plain.project(centre(values).columns)).T
    if len(candidates) > _MOST_COMPARED:
        closeness = fit.engine.subset(candidates).score(None, rows[None], delta=1).rho
        candidates = candidates[np.sort(top(_MOST_COMPARED, closeness >= CLOSE, closeness))]
    listed = []
    for pick, r in zip(picks, fit.engine.subset(candidates).products(rows), strict=True):
        closest = top(_MOST_LISTED, (np.abs(r) >= CLOSE) & (candidates != pick), np.abs(r))
        listed.append(Correlates(candidates[closest], r[closest]))
    return listed
