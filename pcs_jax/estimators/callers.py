"""Telling when another library is asking, and expects another shape than our users do.

A two-stage model has a coefficient for each variable of the panel, but `RFE` and `SelectFromModel`
take `coef_` for one for each column of X. Survival curves are a data frame, but scikit-survival's
scorer takes them for a function for each sample. Our shapes are released, and neither library
offers a way to be told. So this, and nothing else, looks at the caller.
"""

import inspect
import re
from collections.abc import Iterator

_USES_THE_MODEL = re.compile(r"_?(score|predict|decision_function)")


def are_being_ranked() -> bool:
    """Whether a selector is asking, through however many of a user's own functions.

    What it calls in order to score or to predict is not asking for importances.
    """
    for module, function in _callers():
        if module.startswith("sklearn.") and _USES_THE_MODEL.match(function):
            return False
        if module.startswith("sklearn.feature_selection"):
            return True
    return False


def is_scikit_survival_scoring() -> bool:
    """Whether its scorer is asking, directly or through a pipeline."""
    for module, function in _callers():
        if not module.startswith(("pcs_jax.", "sklearn.")):
            return (module, function) == ("sksurv.metrics", "_do_predict")
    return False


def _callers() -> Iterator[tuple[str, str]]:
    """The module and the name of each, from the nearest."""
    frame = inspect.currentframe()
    while frame is not None:
        yield frame.f_globals.get("__name__") or "", frame.f_code.co_name
        frame = frame.f_back
