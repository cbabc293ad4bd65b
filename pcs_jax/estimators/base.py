"""What every estimator shares: the options of its screen, and scikit-learn's conventions."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from pcs_jax.errors import MIN_SAMPLES
from pcs_jax.estimators.frames import blanked, in_row_order, label_columns
from pcs_jax.inference.options import Options
from pcs_jax.io.study.inputs import Inputs


@dataclass(eq=False, repr=False, kw_only=True)
class ScreeningEstimator(BaseEstimator):
    """The fields are passed on to `screen`. As a dataclass it has the plain `__init__` that
    scikit-learn asks for."""

    delta: int = Options.delta
    shrinkage: float = Options.shrinkage
    rank_by: str = Options.rank_by
    use_scales: bool = Options.use_scales
    statistic: str = Options.statistic
    transform: str | None = Options.transform
    min_count: int = Options.min_count
    equal_var: bool = Options.equal_var
    missing: str = Inputs.missing
    seed: int = Options.seed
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

    def _screening_options(self) -> dict[str, Any]:
        options = self.get_params(deep=False)
        return {field.name: options[field.name] for field in fields(ScreeningEstimator)}

    def _validated(self, X: object, y: object, groups: object) -> tuple[Any, np.ndarray]:
        """scikit-learn's checks, less its scan of X: `screen` finds bad values, and names them."""
        self._label_columns = label_columns(X, groups)
        return validate_data(
            self,
            blanked(X, self._label_columns),
            in_row_order(y, X),
            accept_sparse=["csc", "csr"],
            ensure_all_finite=False,
            ensure_min_samples=MIN_SAMPLES,
            multi_output=True,
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags


del ScreeningEstimator.transform  # the default, which the dataclass has taken note of
