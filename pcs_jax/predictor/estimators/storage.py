"""Estimators to and from the model file."""

import os

from sklearn.utils.validation import check_is_fitted

from pcs_jax.predictor.estimators.cox import TwoStageCox
from pcs_jax.predictor.estimators.two_stage import TwoStage, TwoStageClassifier, TwoStageRegressor
from pcs_jax.predictor.model_file import read_model, write_model

_ESTIMATORS = {own._kind: own for own in (TwoStageRegressor, TwoStageClassifier, TwoStageCox)}


def save_model(model: TwoStage, path: str | os.PathLike) -> None:
    """Write a fitted two-stage model, with the panel's training data so that it can be extended."""
    check_is_fitted(model)
    write_model(model._model, model.get_params(deep=False), path)


def load_model(path: str | os.PathLike) -> TwoStage:
    """Read what `save_model` or `pcs fit` wrote. No code in the file is run."""
    model, options = read_model(path)
    return _ESTIMATORS[model.kind](**options)._keep(model)
