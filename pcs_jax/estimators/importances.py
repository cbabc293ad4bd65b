"""Telling when scikit-learn's feature selectors are reading `coef_`.

To its users a two-stage model has a coefficient for each variable of the panel. `RFE` and
`SelectFromModel` take `coef_` for one for each column of X, and check nothing. Both shapes are
released, and the selectors offer no way to be told. So this, and nothing else, looks at the caller.
"""

import inspect
import re

_USES_THE_MODEL = re.compile(r"_?(score|predict|decision_function)")


def are_being_ranked() -> bool:
    """Whether a selector is asking, through however many of a user's own functions.

    What it calls in order to score or to predict is not asking for importances.
    """
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__") or ""
        if module.startswith("sklearn.") and _USES_THE_MODEL.match(frame.f_code.co_name):
            return False
        if module.startswith("sklearn.feature_selection"):
            return True
        frame = frame.f_back
    return False
