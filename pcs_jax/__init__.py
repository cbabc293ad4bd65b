"""Predictive Correlation Screening: which of very many variables predict the responses?"""

import importlib
from typing import TYPE_CHECKING, Any

from pcs_jax._version import __version__
from pcs_jax.errors import InputError, PCSWarning

if TYPE_CHECKING:
    from pcs_jax import stages
    from pcs_jax.api import edges, evaluate, leads, screen, validate
    from pcs_jax.estimators.selector import PCSSelector
    from pcs_jax.estimators.two_stage import (
        TwoStageClassifier,
        TwoStageCox,
        TwoStageRegressor,
        load_model,
        save_model,
    )
    from pcs_jax.kernels.api import h_matrix, scores, u_scores
    from pcs_jax.kernels.pvalue import log_pvalue
    from pcs_jax.kernels.states import Scores
    from pcs_jax.predictor.budget import Allocation, allocate
    from pcs_jax.predictor.evaluation import Evaluation
    from pcs_jax.predictor.validation import Validation
    from pcs_jax.report.page import write_report
    from pcs_jax.report.plots import plot_discoveries, plot_qq, plot_responses, plot_scores
    from pcs_jax.selection.result import ScreenResult
    from pcs_jax.stats.law import critical_threshold, expected_discoveries, threshold, xi

# Each name loads on first use, so that embedding a kernel never pays for pandas or matplotlib.
_MODULES = {
    "api": ["edges", "evaluate", "leads", "screen", "validate"],
    "kernels.api": ["h_matrix", "scores", "u_scores"],
    "kernels.states": ["Scores"],
    "kernels.pvalue": ["log_pvalue"],
    "predictor.budget": ["Allocation", "allocate"],
    "predictor.evaluation": ["Evaluation"],
    "predictor.validation": ["Validation"],
    "estimators.selector": ["PCSSelector"],
    "estimators.two_stage": [
        "TwoStageClassifier",
        "TwoStageCox",
        "TwoStageRegressor",
        "load_model",
        "save_model",
    ],
    "report.page": ["write_report"],
    "report.plots": ["plot_discoveries", "plot_qq", "plot_responses", "plot_scores"],
    "selection.result": ["ScreenResult"],
    "stats.law": ["critical_threshold", "expected_discoveries", "threshold", "xi"],
}

__all__ = [
    "Allocation",
    "Evaluation",
    "InputError",
    "PCSSelector",
    "PCSWarning",
    "Scores",
    "ScreenResult",
    "TwoStageClassifier",
    "TwoStageCox",
    "TwoStageRegressor",
    "Validation",
    "__version__",
    "allocate",
    "critical_threshold",
    "edges",
    "evaluate",
    "expected_discoveries",
    "h_matrix",
    "leads",
    "load_model",
    "log_pvalue",
    "plot_discoveries",
    "plot_qq",
    "plot_responses",
    "plot_scores",
    "save_model",
    "scores",
    "screen",
    "stages",
    "threshold",
    "u_scores",
    "validate",
    "write_report",
    "xi",
]


def __getattr__(name: str) -> Any:
    if name == "stages":
        return importlib.import_module(f"{__name__}.stages")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
