"""The second stage of each fold of a cross-validation, on the panel that the fold chose."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pcs_jax.errors import MIN_SAMPLES, InputError
from pcs_jax.io.study.load import Study
from pcs_jax.predictor.covariates import indicator_columns, with_seen_levels
from pcs_jax.predictor.linear import filled
from pcs_jax.predictor.outcomes import outcome_of
from pcs_jax.predictor.outcomes.base import Outcome
from pcs_jax.threads import quiet_blas


class Fold(NamedTuple):
    repeat: int
    test: np.ndarray  # a mask over the samples


def deal(units: np.ndarray, strata: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Assign each sample a fold. The units are shuffled, sorted by commonest class, and dealt."""
    size = int(units.max(initial=-1)) + 1
    if size - math.ceil(size / folds) < MIN_SAMPLES:
        raise InputError(
            f"{size} independent samples or groups are too few for {folds} folds: each must leave "
            f"{MIN_SAMPLES} to train on. Add samples."
        )
    counts = np.zeros((size, strata.max() + 1))
    np.add.at(counts, (units, strata), 1)
    dealt = np.lexsort([rng.permutation(size), counts.argmax(1)])
    fold_of_unit = np.argsort(dealt) % folds
    return fold_of_unit[units]


@dataclass(frozen=True, eq=False)
class SecondStages:
    """Fits the second stage in each fold. It holds only the variables that some fold chose."""

    outcome: Outcome
    observed: np.ndarray
    covariates: np.ndarray
    values: np.ndarray
    folds: list[Fold]
    panels: np.ndarray  # (folds, max_k): places among the values

    @classmethod
    def of(
        cls, study: Study, observed: np.ndarray, folds: list[Fold], panels: list[np.ndarray]
    ) -> Self:
        columns = np.unique(panels)
        values = study.x.source.take(columns=columns).read_floats()
        covariates = indicator_columns(with_seen_levels(study.covariates))
        places = np.searchsorted(columns, panels)
        return cls(outcome_of(study), observed, covariates, values, folds, places)

    def predict(self, estimator: object, sizes: Sequence[int] | None = None) -> np.ndarray:
        """Predict the held-out samples, as in `HeldOut.predicted`, for all or some panel sizes."""
        outcome, observed, covariates = self.outcome, self.observed, self.covariates

        def forecasts(x: np.ndarray, test: np.ndarray) -> Iterator[np.ndarray]:
            if sizes is None:
                yield from outcome.forecasts(estimator, x, covariates, observed, test)
            for k in sizes or ():
                y = outcome.to_fit(observed[~test])
                fitted = outcome.fit(estimator, x[~test, :k], covariates[~test], y)
                columns = np.hstack([x[test, :k], covariates[test]])
                yield outcome.forecast(fitted, columns, range(observed.shape[1]))

        parts = []
        with quiet_blas(self.panels.shape[1]):  # threads only slow so many small fits
            for (_, test), panel in zip(self.folds, self.panels, strict=True):
                x = self.values[:, panel]
                x = filled(x, covariates, x[~test], covariates[~test])
                parts.append(np.array(list(forecasts(x, test))))
        count, _, outputs = parts[0].shape
        predicted = np.empty((self.folds[-1].repeat + 1, count, len(observed), outputs))
        for (repeat, test), part in zip(self.folds, parts, strict=True):
            predicted[repeat][:, test] = part
        return predicted
