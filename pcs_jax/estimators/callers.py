"""Telling when another library is asking, and expects another shape than our users do.

A two-stage model has a coefficient for each variable of the panel, but `RFE` and `SelectFromModel`
take `coef_` for one for each column of X. Survival curves are a data frame, but scikit-survival's
scorer takes them for a function for each sample. Our shapes are released, and neither library
offers a way to be told. So this, and nothing else, looks at the caller.
"""

import inspect
from collections.abc import Iterator

_ASKS_FOR_IMPORTANCES = "sklearn.feature_selection._base", "_get_feature_importances"


def are_being_ranked() -> bool:
    """Whether a selector is asking for importances, through however many of a user's functions."""
    return _ASKS_FOR_IMPORTANCES in _callers()


def is_scikit_survival_scoring() -> bool:
    """Whether scikit-survival's scorer is the caller, directly or through a pipeline."""
    for module, function in _callers():
        if not module.startswith(("pcs_jax.", "sklearn.")):
            return (module, function) == ("sksurv.metrics", "_do_predict")
    return False


def _callers() -> Iterator[tuple[str, str]]:
    """The module and the name of each calling function, nearest first."""
    frame = inspect.currentframe()
    while frame is not None:
        yield frame.f_globals.get("__name__") or "", frame.f_code.co_name
        frame = frame.f_back
