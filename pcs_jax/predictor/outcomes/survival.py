"""A time to an event: Cox's model. Its two columns are the event, 0 or 1, and the time."""

from __future__ import annotations

from typing import Any

import numpy as np

from pcs_jax.analysis.cox import UNPENALISED, Baseline, discordance, fit_cox, partial_loss
from pcs_jax.analysis.survival import check_events
from pcs_jax.errors import InputError
from pcs_jax.lazy import pd
from pcs_jax.predictor.linear import Linear, Scaled
from pcs_jax.predictor.metrics import Metric, concordance
from pcs_jax.predictor.outcomes.base import HeldOut, Judged, Outcome
from pcs_jax.predictor.refit import Refit, refit_cox

_PENALTIES = np.geomspace(10, 1000, 5)  # none is slight, since being chosen flatters a panel


class Survival(Outcome):
    """A survival outcome. Its model predicts the log hazard relative to the training mean."""

    name = "cox"
    ranking = "predictive"
    estimate = "the log of the hazard ratio"
    samples_in_a_loss = 2

    def as_given(self, targets: np.ndarray) -> tuple[Any, dict[str, str]]:
        return {"event": targets[:, 0], "time": targets[:, 1]}, {"event": "event", "time": "time"}

    def regress(
        self, x: np.ndarray, covariates: np.ndarray, y: np.ndarray, *, has_ridge: bool
    ) -> Linear:
        """Fit Cox's model, with the ridge penalty of best marginal likelihood (by Laplace)."""
        check_events(y)
        scaled, tried = Scaled.of(np.hstack([x, covariates])), _PENALTIES if has_ridge else [0]
        is_panel = np.arange(scaled.z.shape[1]) < x.shape[1]
        penalties = np.maximum(np.outer(tried, is_panel), UNPENALISED)
        fit = fit_cox(np.broadcast_to(scaled.z, (len(tried), *scaled.z.shape)), y, penalties)
        volumes = np.log(penalties).sum(1) - np.linalg.slogdet(fit.information).logabsdet
        return scaled.linear(fit.coef[np.argmax(volumes / 2 - fit.loss)], np.zeros(()))

    def method(self, *, has_ridge: bool) -> str:
        return "Cox's model with a ridge" if has_ridge else "Cox's model"

    def refit(self, z: np.ndarray, observed: np.ndarray) -> Refit:
        return refit_cox(z, observed)

    def wald_samples(self, observed: np.ndarray) -> tuple[np.ndarray, str]:
        return observed[:, :1].sum(0), "events"

    def lacks(self, y: np.ndarray, among: np.ndarray) -> str:
        return "" if y[among, 0].any() else "no event"

    def measures(
        self, judged: Judged, predicted: np.ndarray, threshold: float
    ) -> list[list[Metric]]:
        return [[concordance(judged.observed, predicted[:, 0])]]

    def for_scikit_learn(self, y: np.ndarray) -> np.ndarray:
        """Convert the outcome to the structured array that scikit-survival uses."""
        return np.array(list(map(tuple, y)), [("event", bool), ("time", float)])

    def information(self, y: np.ndarray) -> tuple[int, str]:
        return int(y[:, 0].sum()), "event"

    def coefficients(
        self, fitted: Linear, terms: list[str], responses: list[str] | None
    ) -> pd.DataFrame:
        return pd.DataFrame({"log hazard ratio": fitted.coef_}, terms)

    def predictions(self, fitted: Any, x: np.ndarray, responses: list[str] | None) -> pd.DataFrame:
        return pd.DataFrame({"risk": fitted.predict(x)})

    def baseline(self, fitted: Linear, x: np.ndarray, y: np.ndarray) -> Baseline:
        return Baseline.of(y, fitted.predict(x))

    def mixes(self, earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """No columns, since a longer follow-up would pass for another mix of patients."""
        return earlier[:, :0], later[:, :0]

    def deviances(self, observed: np.ndarray, linear: np.ndarray) -> np.ndarray:
        return 2 * partial_loss(observed, linear[..., 0])

    def strata(self, observed: np.ndarray) -> np.ndarray:
        return observed[:, 0].astype(int)

    def losses(self, held: HeldOut) -> np.ndarray:
        """Count each fold's pairs that are in the wrong order, for 2 (1 - concordance)."""
        losses = np.zeros((1 + held.predicted.shape[1], len(held.observed)))
        for folds, each_k in zip(held.folds, held.predicted, strict=True):
            for test in (folds == fold for fold in np.unique(folds)):
                found = [discordance(held.observed[test], risk[test, 0]) for risk in each_k]
                losses[:, test] += [found[0][0] / 2, *(wrong for _, wrong in found)]
        if not losses[0].any():
            raise InputError(
                "No fold has an event before another time to rank it by. Use fewer folds."
            )
        return losses

    def metrics(self, held: HeldOut, error: np.ndarray) -> dict[str, np.ndarray]:
        return {"concordance": 1 - error / 2}

    def quality(self, metrics: pd.Series) -> str:
        return f" The concordance is {metrics['concordance']:.3f}."

    def held_out_tables(
        self, observed: np.ndarray, predicted: np.ndarray, responses: pd.Index, labels: Any
    ) -> list[pd.DataFrame]:
        event, time = observed.T
        return [pd.DataFrame({"time": time, "event": event > 0, "risk": predicted[:, 0]})]
