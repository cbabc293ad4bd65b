"""A panel refitted without a penalty, on samples that took no part in choosing it."""

import numpy as np
import pandas as pd
from scipy import special

from pcs_jax.io.study.load import Study
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.predictor.covariates import as_trained
from pcs_jax.predictor.linear import Scaled
from pcs_jax.predictor.metrics import LEVEL
from pcs_jax.predictor.model import Model, infinite_estimates
from pcs_jax.predictor.outcomes import SURVIVAL
from pcs_jax.predictor.outcomes.base import Judged
from pcs_jax.predictor.refit import Refit

_FIGURES = ["estimate", "low", "high", "pvalue"]
_FOR_EACH_TERM = 5  # events. With 3.7, noise has p < 0.05 in 8% of tests, and with 1.4 in 16%.


def refitted(
    model: Model, study: Study, columns: np.ndarray, judged: Judged, seed: int, notes: Notes
) -> pd.DataFrame:
    """Refit the panel, giving a row for each term and each response or class. NaN is undefined."""
    observed, classes = judged
    if classes is not None and observed.any(0).sum() > 1:  # an absent class has no odds
        observed, classes = observed[:, observed.any(0)], classes[observed.any(0)]
    outputs = 1 if model.outcome is SURVIVAL else observed.shape[1] - (classes is not None)
    table = pd.DataFrame({"variable": model.terms * outputs}).reindex(
        columns=["variable", *_FIGURES]
    )
    if classes is not None and judged.observed.shape[1] > 2:
        contrasts = [f"{label} against {classes[0]}" for label in classes[1:]]
        table["contrast"] = np.repeat(contrasts, len(model.terms))
    if why := _too_little(model, observed):
        notes.warnings.append(f"The coefficients cannot be refitted, since {why}. Add samples.")
        return table

    z, _, scale = Scaled.of(columns)
    fit, groups = model.outcome.refit(z, observed), study.related.groups
    if groups is not None and len(np.unique(groups)) < len(groups):
        fit = model.outcome.jackknifed(fit, z, observed, groups, seed)
    notes.warnings += _why_undefined(model, study, Judged(observed, classes), fit, z)
    coef, se = np.where(fit.is_undetermined, np.nan, [fit.coef, fit.se]) / scale[:, None]
    if limit := model.outcome.wald_samples(observed):
        (sizes, unit), terms = limit, len(model.terms)
        if (is_unsure := (sizes < _FOR_EACH_TERM * terms) & ~np.isnan(se).all(0)).any():
            se[:, is_unsure] = np.nan
            notes.warnings.append(
                f"{sizes[is_unsure].min():.0f} {unit} are too few for {count(terms, 'term')}, "
                f"which need {_FOR_EACH_TERM} each. Those refitted coefficients are too large, and "
                "their intervals and p-values are left out, since they would not hold. Add samples."
            )
    margin = special.stdtrit(fit.freedom, (1 + LEVEL) / 2) * se
    with np.errstate(all="ignore"):
        pvalue = 2 * special.stdtr(fit.freedom, -np.abs(coef / se))
    table[_FIGURES] = np.array([coef, coef - margin, coef + margin, pvalue]).T.reshape(-1, 4)
    return table


def _too_little(model: Model, observed: np.ndarray) -> str:
    """The reason why the samples allow no fit at all, if there is one."""
    (size, unit), terms = model.outcome.information(observed), len(model.terms)
    if len(observed) <= terms + 1:
        return (
            f"{count(len(observed), 'sample')} with the whole panel are too few for {terms} terms"
        )
    if not size:
        return f"there is no {unit}"
    return "every sample has the same outcome" if (observed == observed[0]).all() else ""


def _why_undefined(
    model: Model, study: Study, judged: Judged, fit: Refit, z: np.ndarray
) -> list[str]:
    terms = np.array(model.terms)[fit.is_undetermined.any(1)]
    if fit.is_infinite(z).any():
        observed, classes = judged
        y = observed if classes is None else classes.to_numpy()[observed.argmax(1)]
        trained, samples = model.summary.covariates, study.x.row_names
        levels = as_trained(study.covariates, trained, samples, add_levels=False)
        why = infinite_estimates(model.outcome, list(terms), y, levels)
        return [f"Some coefficients cannot be refitted on these samples. {why}"]
    if not len(terms):
        return []
    return [
        f"The coefficients of {examples(terms)} cannot be refitted, since in these samples they "
        "are constant, or follow from the other terms. Add samples."
    ]
