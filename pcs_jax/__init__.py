"""Predictive Correlation Screening: which of very many variables predict the responses?"""

import importlib
from typing import TYPE_CHECKING, Any

from pcs_jax._version import __version__
from pcs_jax.errors import InputError, PCSWarning

if TYPE_CHECKING:
    from pcs_jax.kernels.api import Scores, h_matrix, scores, u_scores
    from pcs_jax.kernels.pvalue import log_pvalue
    from pcs_jax.predictor.budget import Allocation, allocate
    from pcs_jax.predictor.estimators.cox import TwoStageCox
    from pcs_jax.predictor.estimators.selector import PCSSelector
    from pcs_jax.predictor.estimators.storage import load_model, save_model
    from pcs_jax.predictor.estimators.two_stage import TwoStageClassifier, TwoStageRegressor
    from pcs_jax.predictor.evaluation.evaluate import evaluate
    from pcs_jax.predictor.evaluation.result import Evaluation
    from pcs_jax.report.page import write_report
    from pcs_jax.report.plots import plot_discoveries, plot_qq, plot_responses, plot_scores
    from pcs_jax.screening.edges import edges
    from pcs_jax.screening.leads.leads import leads
    from pcs_jax.screening.result import ScreenResult
    from pcs_jax.screening.screen import screen
    from pcs_jax.stats.theory import critical_threshold, expected_discoveries, threshold, xi

# Each name loads on first use, so that embedding a kernel never pays for pandas or matplotlib.
_MODULES = {
    "kernels.api": ["Scores", "h_matrix", "scores", "u_scores"],
    "kernels.pvalue": ["log_pvalue"],
    "predictor.budget": ["Allocation", "allocate"],
    "predictor.evaluation.evaluate": ["evaluate"],
    "predictor.evaluation.result": ["Evaluation"],
    "predictor.estimators.cox": ["TwoStageCox"],
    "predictor.estimators.storage": ["load_model", "save_model"],
    "predictor.estimators.selector": ["PCSSelector"],
    "predictor.estimators.two_stage": ["TwoStageClassifier", "TwoStageRegressor"],
    "report.page": ["write_report"],
    "report.plots": ["plot_discoveries", "plot_qq", "plot_responses", "plot_scores"],
    "screening.edges": ["edges"],
    "screening.leads.leads": ["leads"],
    "screening.result": ["ScreenResult"],
    "screening.screen": ["screen"],
    "stats.theory": ["critical_threshold", "expected_discoveries", "threshold", "xi"],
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
    "threshold",
    "u_scores",
    "write_report",
    "xi",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
