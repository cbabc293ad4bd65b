"""The plots of an evaluation."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pcs_jax.predictor.evaluation import Evaluation
from pcs_jax.predictor.outcomes.base import Judged
from pcs_jax.report.plots import BLUE, GREY, ORANGE, PALE, bare_axis, legend_above, name_ticks
from pcs_jax.report.prediction_plots import Predictions

_FEWEST_BARS = 25  # if as many variables were ever chosen


def plot_error(evaluation: Evaluation, ax: Axes) -> None:
    ax, curve = bare_axis(ax), evaluation.to_frame()
    k, error, se = curve["k"], curve["error"], curve["se"]
    ax.fill_between(k, error - se, error + se, color=PALE, alpha=0.5, lw=0)
    ax.plot(k, error, ".-", color=BLUE, label="held out, ± a standard error")
    rival = "the covariates alone" if evaluation._covariates else "no skill"
    ax.axhline(evaluation.baseline, color=GREY, ls="--", label=rival)
    if evaluation.has_skill:
        ax.axvline(evaluation.k, color=ORANGE, lw=1, label=f"suggested: {evaluation.k}")
    # Least squares can be off by orders of magnitude as k nears the number of samples.
    top = max(1.15, 1.1 * evaluation.baseline, min((error + se).max(), 2 * max(error.min(), 1)))
    ax.set(
        xlabel="variables in the panel, k", ylabel="error, as a fraction of guessing", ylim=(0, top)
    )
    if "concordance" in curve:
        ax.twinx().set(ylim=(1, 1 - top / 2), ylabel="concordance")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(ax)


def held_out_predictions(evaluation: Evaluation) -> Predictions:
    """The held-out predictions of the first repeat."""
    held = evaluation._held_out
    judged = Judged(held.observed, evaluation.classes)
    return Predictions(judged, held.predicted[0, evaluation.k], held.folds[0], threshold=0.5)


def stability_bars(evaluation: Evaluation) -> pd.DataFrame:
    """The whole panel, and the variables that most often took a place in it, by how often."""
    panel, others = evaluation.panel().assign(is_in_panel=True), evaluation.stability()
    others = others[~others["variable"].isin(panel["variable"])].assign(is_in_panel=False)
    table = pd.concat([panel, others[: max(_FEWEST_BARS - len(panel), len(panel) // 4)]])
    return table.sort_values("chosen", ascending=False, kind="stable")


def plot_stability(evaluation: Evaluation, ax: Axes) -> None:
    ax, table = bare_axis(ax), stability_bars(evaluation)
    colours = np.where(table["is_in_panel"], BLUE, PALE)
    ax.barh(np.arange(len(table)), table["chosen"], color=colours)
    never = np.flatnonzero(table["chosen"] == 0)  # these are in the panel, and would have no bar
    ax.plot(np.zeros(len(never)), never, "o", color=BLUE, ms=4, clip_on=False)
    name_ticks(ax.yaxis, np.arange(len(table)), table["variable"])
    ax.set(xlabel="folds that chose it", xlim=(0, 1), ylim=(max(len(table), 6) - 0.4, -0.6))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
