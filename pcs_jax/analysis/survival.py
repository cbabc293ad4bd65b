"""Screening a time to an event, by the score test of Cox's model."""

import numpy as np

from pcs_jax.analysis.cox import fit_cox
from pcs_jax.core.problem import ResponseModel
from pcs_jax.core.stats.basis import centre
from pcs_jax.core.stats.responses import Responses
from pcs_jax.core.stats.slopes import Slopes
from pcs_jax.errors import InputError

_NO_RESIDUAL = 1e-3  # a residual below this fraction of an event is zero


class CoxModel(ResponseModel):
    """The two columns of `y` are the event, 0 or 1, and the time."""

    @property
    def is_linear(self) -> bool:
        return False

    def responses(self, covariates: np.ndarray) -> np.ndarray:
        """The covariates' martingale residuals, whose product with a variable is its score."""
        fit = fit_cox(np.sqrt(len(self.y)) * covariates[None], self.y)
        if np.abs(fit.residuals).max() < _NO_RESIDUAL:
            raise InputError(
                "The covariates, or ties, leave nothing to predict in the order of the events. "
                "Drop a covariate, or check the times."
            )
        return fit.residuals.T

    def effects(
        self,
        covariates: np.ndarray | None,
        responses: Responses,
        x: np.ndarray,
        columns: np.ndarray,
        chosen: np.ndarray,
    ) -> Slopes:
        """Log hazard ratios, from Cox's model on each variable and the covariates."""
        (n, k), (z, lengths) = x.shape, centre(x)
        terms = np.where(np.isnan(x), np.nan, z).T[:, :, None]
        if covariates is not None:
            terms = np.concatenate([terms, np.broadcast_to(covariates, (k, *covariates.shape))], 2)
        fit = fit_cox(np.sqrt(n) * terms, self.y)
        scale = np.sqrt(n) / np.where(lengths > 0, lengths, np.nan)
        se = scale * np.sqrt(np.abs(np.linalg.inv(fit.information)[:, 0, 0]))
        untested = np.full(len(columns), np.nan), np.zeros(len(columns), int)
        return Slopes((scale * fit.coef[:, 0])[columns], se[columns], *untested)


def check_events(outcome: np.ndarray) -> None:
    """Refuse an outcome, with the events in its first column, in which every time is censored."""
    if not outcome[:, 0].any():
        raise InputError(
            "There are no events: every sample is censored, so no risk can be estimated. Check "
            "the event's column."
        )
