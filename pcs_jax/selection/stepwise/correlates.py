"""The variables that a pick stands for."""

import numpy as np

from pcs_jax.inference.first_pass import Fitted
from pcs_jax.selection.ranking.order import top
from pcs_jax.stats.basis import centre, unit

CLOSE = 0.7  # a correlation, given the study's covariates
_MOST_COMPARED = 10_000
_MOST_LISTED = 8  # for each pick

Correlates = list[tuple[str, float]]  # names and correlations, closest first


def close_correlates(
    fit: Fitted, picks: np.ndarray, values: np.ndarray, candidates: np.ndarray
) -> list[Correlates]:
    """For each of the `picks`, which have these (n, k) `values`, among some rising columns."""
    rows = unit(fit.design.plain.project(centre(values).columns)).T
    if len(candidates) > _MOST_COMPARED:
        closeness = fit.engine.subset(candidates).score(None, rows[None], delta=1).rho
        candidates = candidates[np.sort(top(_MOST_COMPARED, closeness >= CLOSE, closeness))]
    names, listed = fit.study.x.column_names, []
    for pick, r in zip(picks, fit.engine.subset(candidates).products(rows), strict=True):
        closest = top(_MOST_LISTED, (np.abs(r) >= CLOSE) & (candidates != pick), np.abs(r))
        pairs = zip(names.take(candidates[closest]), r[closest], strict=True)
        listed.append([(str(name), float(value)) for name, value in pairs])
    return listed
