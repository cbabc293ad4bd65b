"""The plots of an evaluation."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pcs_jax.outcomes import Classes, Numbers, Survival
from pcs_jax.predictor.evaluation import Evaluation
from pcs_jax.report.plots import BLUE, GREY, ORANGE, PALE, bare_axis, name_ticks
from pcs_jax.stats.cox import kaplan_meier

MOST_BARS = 25
_MOST_VECTOR_POINTS = 2000
_THIRDS, _FEWEST_FOR_THIRDS = (("low", BLUE), ("middle", GREY), ("high", ORANGE)), 60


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
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 1))


def plot_predictions(evaluation: Evaluation, ax: Axes) -> None:
    plot, _ = PREDICTIONS[evaluation._outcome.name]
    plot(evaluation, evaluation.predictions().query("repeat == 0"), ax)


def _scatter(evaluation: Evaluation, table: pd.DataFrame, ax: Axes) -> None:
    ax, values, unit = bare_axis(ax), table[["observed", "predicted"]], ""
    if len(evaluation.responses) > 1:
        observed = table.groupby("response")["observed"]
        mean, spread = observed.transform("mean"), observed.transform("std")
        values = values.sub(mean, axis=0).div(spread, axis=0)
        unit = ", standardised"
    middle = values["observed"].mean()
    ax.axline((middle, middle), slope=1, color=GREY, ls="--", lw=1)
    ax.plot(
        *values.to_numpy().T,
        ".",
        color=BLUE,
        alpha=0.7,
        rasterized=len(values) > _MOST_VECTOR_POINTS,
    )
    ax.set(xlabel=f"observed{unit}", ylabel=f"predicted{unit}")
    limits = [*ax.get_xlim(), *ax.get_ylim()]
    ax.set(xlim=(min(limits), max(limits)), ylim=(min(limits), max(limits)))


def _risk_groups(evaluation: Evaluation, table: pd.DataFrame, ax: Axes) -> None:
    """Kaplan and Meier's curves. Each fold has its own model, so risks are ranked within it."""
    ax = bare_axis(ax)
    styles = _THIRDS if len(table) >= _FEWEST_FOR_THIRDS else _THIRDS[::2]
    folds = table.groupby("fold")["risk"]
    groups = (len(styles) * (folds.rank() - 0.5) / folds.transform("size")).astype(int)
    for group, rows in table.groupby(groups):
        (name, colour), outcome = styles[group], rows[["event", "time"]].to_numpy(float)
        curve, censored = kaplan_meier(outcome), outcome[outcome[:, 0] == 0, 1]
        times = np.array([0, *curve.times, outcome[:, 1].max()])
        label = f"{name} risk: {int(outcome[:, 0].sum()):,} events in {len(rows):,}"
        ax.step(times, curve.at(times), where="post", color=colour, label=label)
        ax.plot(censored, curve.at(censored), "|", color=colour, ms=5, mew=0.7)
    ax.set(xlabel="time", ylabel="fraction without the event", xlim=(0, None), ylim=(0, 1.02))
    ax.legend(frameon=False, fontsize="small")


def _confusion(evaluation: Evaluation, table: pd.DataFrame, ax: Axes) -> None:
    classes = pd.Index(evaluation.classes)
    counts = pd.crosstab(table["observed"], table["predicted"])
    counts = counts.reindex(index=classes, columns=classes, fill_value=0).to_numpy()
    fractions = counts / counts.sum(1, keepdims=True)
    ax.pcolormesh(fractions, cmap="Blues", vmin=0, vmax=1, ec="white")
    for (row, column), number in np.ndenumerate(counts):
        colour = "white" if fractions[row, column] > 0.55 else "black"
        ax.text(column + 0.5, row + 0.5, str(number), ha="center", va="center", color=colour)
    for axis in ax.xaxis, ax.yaxis:
        name_ticks(axis, np.arange(len(classes)) + 0.5, classes, longest=16)
    ax.tick_params(length=0)
    ax.tick_params("x", rotation=90 if len(classes) > 4 else 0)
    ax.invert_yaxis()
    ax.set(xlabel="predicted", ylabel="observed")


def plot_stability(evaluation: Evaluation, ax: Axes) -> None:
    ax, table = bare_axis(ax), evaluation.stability()[:MOST_BARS]
    colours = np.where(table["variable"].isin(evaluation.panel()["variable"]), BLUE, PALE)
    ax.barh(np.arange(len(table)), table["chosen"], color=colours)
    name_ticks(ax.yaxis, np.arange(len(table)), table["variable"])
    ax.set(xlabel="folds that chose it", xlim=(0, 1), ylim=(max(len(table), 6) - 0.4, -0.6))
    ax.xaxis.set_major_formatter(PercentFormatter(1))


_EACH_SAMPLE = "Each sample, predicted without its own fold."
# For each kind of outcome, the plot and its caption.
PREDICTIONS = {
    Numbers.name: (_scatter, _EACH_SAMPLE),
    Classes.name: (_confusion, _EACH_SAMPLE),
    Survival.name: (
        _risk_groups,
        "Kaplan-Meier curves by the risk predicted without a sample's fold. Ticks are censored.",
    ),
}
