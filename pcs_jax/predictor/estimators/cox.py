"""The two stages for a time to an event."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pcs_jax.errors import InputError
from pcs_jax.predictor.estimators.frames import as_pandas, in_row_order, sample_names
from pcs_jax.predictor.estimators.two_stage import TwoStage
from pcs_jax.predictor.evaluation.protocol import PANEL_RANKING
from pcs_jax.predictor.second_stage import COX
from pcs_jax.stats.survival import discordance
from pcs_jax.study.survival import outcome_array


@dataclass(eq=False, repr=False)
class TwoStageCox(TwoStage):
    """A panel of `k` variables, then Cox's model of proportional hazards, with Efron's ties.

    `y` is scikit-survival's structured array, a boolean event and then a time, or a data frame of
    those. `predict` gives a risk: the log of the hazard, over that of the training samples' mean.
    `estimator` may be "ridge", or one of scikit-survival's. The other options are those of
    `PCSSelector`, but the ranking is the predictive one by default.
    """

    _: KW_ONLY
    rank_by: str = PANEL_RANKING

    _kind = COX

    def fit(
        self, X: Any, y: Any, covariates: Any = None, *, groups: Any = None, kinship: Any = None
    ) -> Self:
        """Choose the panel for what it adds to the `covariates`, and fit on both."""
        return super().fit(X, _outcome(y, X), covariates, groups=groups, kinship=kinship)

    def predict_survival_function(
        self, X: Any, covariates: Any = None, *, times: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Each sample's chance of no event up to `times`: by default, the training events'."""
        risk = self.predict(X, covariates)
        return self._model.survival(risk, times).set_axis(sample_names(X, len(risk)))

    def score(  # type: ignore[override]
        self, X: Any, y: Any, *, covariates: Any = None
    ) -> float:
        """Harrell's concordance: the fraction of pairs whose order the risks have right."""
        risk, outcome = self.predict(X, covariates), _outcome(y, X)
        if len(risk) != len(outcome):
            raise InputError(f"X has {len(risk):,} samples and y has {len(outcome):,}.")
        pairs, wrong = discordance(outcome, risk)
        if not pairs.any():
            raise InputError("No event comes before another sample's time, so none can be ranked.")
        return float(1 - wrong.sum() / pairs.sum())

    def _as_trained(self, y: Any, X: object) -> np.ndarray:
        return _outcome(y, X)

    def _targets(self, y: np.ndarray) -> np.ndarray:
        return y

    def _response_names(self, y: object) -> list[str]:
        return ["event", "time"]


def _outcome(y: Any, X: object) -> np.ndarray:
    return outcome_array(in_row_order(y, as_pandas(X)))
