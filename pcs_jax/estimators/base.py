"""What every estimator shares: the options of its screen, and scikit-learn's conventions."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from pcs_jax import api
from pcs_jax.analysis.state import load
from pcs_jax.core.engine.hardware import Hardware
from pcs_jax.errors import MIN_SAMPLES
from pcs_jax.estimators import frames
from pcs_jax.io.study.load import Study
from pcs_jax.notes import Notes
from pcs_jax.predictor.outcomes.base import Outcome
from pcs_jax.settings import Settings


class Training(NamedTuple):
    """The arguments of `fit`, read as `screen` reads its inputs."""

    study: Study
    hardware: Hardware
    settings: Settings
    notes: Notes


@dataclass(eq=False, repr=False, kw_only=True)
class ScreeningEstimator(BaseEstimator):
    """The base of the estimators, whose fields are options of `screen`.

    As a dataclass it has the plain `__init__` that scikit-learn asks for.
    """

    delta: int = Settings.delta
    shrinkage: float = Settings.shrinkage
    rank_by: str = Settings.rank_by
    use_scales: bool = Settings.use_scales
    statistic: str = Settings.statistic
    transform: str | None = Settings.transform
    min_count: int = Settings.min_count
    equal_var: bool = Settings.equal_var
    missing: str = Settings.missing
    seed: int = Settings.seed
    device: str | None = None

    # To scikit-learn, whatever has an attribute `transform` is a transformer, and that is its
    # method. So the option of that name is kept as `_y_transform`.
    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__("_y_transform" if name == "transform" else name, value)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        names = self._get_param_names()
        options = {
            name: vars(self)["_y_transform" if name == "transform" else name] for name in names
        }
        inner = options.get("estimator")
        if deep and hasattr(inner, "get_params") and not isinstance(inner, type):
            nested = options["estimator"].get_params()
            options |= {f"estimator__{name}": value for name, value in nested.items()}
        return options

    def _options(self) -> dict[str, Any]:
        """The parameters that are options of `screen`, without any that a subclass has added."""
        options = self.get_params(deep=False)
        return {field.name: options[field.name] for field in fields(self)}

    def _validated(self, X: object, y: object, groups: object) -> tuple[Any, np.ndarray]:
        """Run scikit-learn's checks on X and y, but not its scan for bad values.

        A pass finds those, and names them. X and y may differ in length, since they are not yet
        paired.
        """
        self._label_columns = frames.label_columns(X, groups)
        of_x = {"accept_sparse": ["csc", "csr"], "ensure_all_finite": False}
        checks = of_x | {"ensure_min_samples": MIN_SAMPLES}, {"ensure_2d": False, "dtype": None}
        return validate_data(
            self, frames.blanked(X, self._label_columns), y, validate_separately=checks
        )

    def _load(
        self,
        X: Any,
        values: Any,
        y: Any,
        targets: np.ndarray,
        outcome: Outcome,
        covariates: Any,
        groups: Any,
        kinship: Any,
        sample_map: Any,
    ) -> Training:
        """Load the study, from X and y both as they were given and as they were validated."""
        covariates, groups = frames.with_ids_in_index(covariates), frames.as_pandas(groups)
        notes, x = Notes(), frames.x_table(X, values, y, covariates, groups, kinship)
        if hasattr(self, "feature_names_in_") and isinstance(values, np.ndarray):
            x = replace(x, columns=pd.Index(self.feature_names_in_), orientation="fixed")
        response, reading = outcome.as_given(targets)
        given = {"X": x, "Y": frames.table_beside(x, y, response, "y", notes), **reading}
        if covariates is not None:
            given["covariates"] = frames.covariates_beside(x, covariates, notes)
        if groups is not None:
            given["groups"] = frames.groups_beside(x, X, groups, notes)
        given["kinship"] = frames.kinship_beside(X, x, kinship)
        given["sample_map"] = sample_map
        settings = Settings.of(api.screen, self._options() | given)
        own = {*self._options(), "covariates", "groups", "kinship"}
        settings = replace(settings, withheld=frozenset(settings.offered.keys() - own))
        outcome.check_estimator(settings.estimator)
        study, hardware = load(settings, notes)
        numbered = replace(study.x, rows=pd.Index(study.rows["X"]))  # scikit-learn numbers the rows
        return Training(replace(study, x=numbered), hardware, settings, notes)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags


del ScreeningEstimator.transform  # the default, which the dataclass has taken note of
