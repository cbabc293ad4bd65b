"""Predictions against what was observed: the plots that an evaluation and a validation share."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from pcs_jax.advice.summary import short_name
from pcs_jax.analysis.cox import Baseline, kaplan_meier, log_rank
from pcs_jax.predictor.metrics import auc
from pcs_jax.predictor.outcomes.base import Judged
from pcs_jax.predictor.outcomes.classes import Classes, called_classes
from pcs_jax.predictor.outcomes.numbers import Numbers
from pcs_jax.predictor.outcomes.survival import Survival
from pcs_jax.predictor.risk_groups import risk_groups
from pcs_jax.report.plots import BLUE, GREY, ORANGE, bare_axis, name_ticks

_MOST_VECTOR_POINTS = 2000
_COLOURS = BLUE, ORANGE, "#2a8f5a", "#8a4fb0", "#b08a00", "#c23b7a", "#00909e", "black"
_RISK_COLOURS = {"low": BLUE, "middle": GREY, "high": ORANGE}
_TIMES_IN_A_CURVE = 200
_MOST_BINS, _SAMPLES_IN_A_BIN = 10, 15


class Predictions(NamedTuple):
    judged: Judged
    predicted: np.ndarray  # (n, outputs)
    models: np.ndarray  # (n,): which one predicted each sample, since each fold has its own
    threshold: float
    baseline: Baseline | None = None  # of the one Cox model that predicted them all


def plot_scatter(predictions: Predictions, ax: Axes) -> None:
    ax, observed, unit = bare_axis(ax), predictions.judged.observed, ""
    values = np.array([observed, predictions.predicted])
    if observed.shape[1] > 1:
        values = (values - observed.mean(0)) / np.where(observed.std(0) > 0, observed.std(0), 1)
        unit = ", standardised"
    middle = values[0].mean()
    ax.axline((middle, middle), slope=1, color=GREY, ls="--", lw=1)
    is_large = observed.size > _MOST_VECTOR_POINTS
    ax.plot(*values.reshape(2, -1), ".", color=BLUE, alpha=0.7, rasterized=is_large)
    ax.set(xlabel=f"observed{unit}", ylabel=f"predicted{unit}")
    limits = [*ax.get_xlim(), *ax.get_ylim()]
    ax.set(xlim=(min(limits), max(limits)), ylim=(min(limits), max(limits)))


def plot_roc(predictions: Predictions, ax: Axes) -> None:
    ax = _unit_square(ax, "1 - specificity", "sensitivity")
    for name, colour, is_member, chances in _each_class(predictions):
        order = np.argsort(-chances)
        ends = np.flatnonzero(np.diff(chances[order], append=-1))
        x, y = (
            np.r_[0, among[order].cumsum()[ends]] / among.sum() for among in (~is_member, is_member)
        )
        area = auc(is_member, chances).of(np.ones((1, len(chances)))).item()
        ax.plot(x, y, color=colour, label=f"{name}: AUC {area:.2f}")
    _legend(ax, "lower right")


def plot_calibration(predictions: Predictions, ax: Axes) -> None:
    """Plot observed against predicted probabilities in bins, with Jeffreys's intervals."""
    ax = _unit_square(ax, "predicted probability", "fraction that were in the class")
    for name, colour, is_member, chances in _each_class(predictions):
        bins = np.clip(len(chances) // _SAMPLES_IN_A_BIN, 3, _MOST_BINS)
        places = np.minimum(chances * bins, bins - 1).astype(int)
        sizes, members, sums = (
            np.bincount(places, weights) for weights in (None, is_member, chances)
        )
        x, members, sizes = (sums / sizes.clip(1))[sizes > 0], members[sizes > 0], sizes[sizes > 0]
        low, high = special.betaincinv(members + 0.5, sizes - members + 0.5, [[0.025], [0.975]])
        y = members / sizes
        ax.vlines(x, np.minimum(low, y), np.maximum(high, y), color=colour, alpha=0.4, lw=1)
        ax.plot(x, y, "o-", color=colour, ms=4, lw=1, label=name)
    _legend(ax, "upper left")


def plot_confusion(predictions: Predictions, ax: Axes) -> None:
    observed, classes = predictions.judged
    assert classes is not None
    called = called_classes(predictions.predicted, predictions.threshold)
    counts = (observed.T @ np.eye(len(classes))[called]).astype(int)
    fractions = counts / counts.sum(1, keepdims=True).clip(1)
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


def plot_risk_groups(predictions: Predictions, ax: Axes) -> None:
    """Kaplan and Meier's curves, above the numbers at risk. Risks are ranked within each model."""
    ax, observed = bare_axis(ax), predictions.judged.observed
    risk, baseline = predictions.predicted[:, 0], predictions.baseline
    groups = risk_groups(risk, predictions.models)
    last = observed[:, 1].max() or 1
    ticks = np.array([time for time in MaxNLocator(5).tick_values(0, last) if time <= last])

    def write(line: int, title: str, cells: list[str], colour: str) -> None:
        """Write one line of the table below the axis."""
        style: dict[str, Any] = {"textcoords": "offset points", "color": colour, "size": "small"}
        below = -48 - 12 * line
        ax.annotate(title, (0, 0), (-16, below), "axes fraction", ha="right", **style)
        for time, cell in zip(ticks, cells, strict=False):
            ax.annotate(
                cell, (time, 0), (0, below), ("data", "axes fraction"), ha="center", **style
            )

    write(0, "at risk", [], "black")
    for line, (name, members) in enumerate(groups.items(), 1):
        colour, outcome = _RISK_COLOURS[name], observed[members]
        curve, censored = kaplan_meier(outcome), outcome[outcome[:, 0] == 0, 1]
        times = np.array([0, *curve.times, outcome[:, 1].max()])
        label = f"{name} risk: {int(outcome[:, 0].sum()):,} events in {len(outcome):,}"
        ax.step(times, curve.at(times), where="post", color=colour, label=label)
        ax.plot(censored, curve.at(censored), "|", color=colour, ms=5, mew=0.7)
        if baseline is not None:
            times = np.linspace(0, min(last, baseline.follow_up), _TIMES_IN_A_CURVE)
            ax.plot(times, baseline.survival(risk[members], times).mean(0), ":", color=colour)
        write(line, name, [f"{(outcome[:, 1] >= time).sum():,}" for time in ticks], colour)
    if baseline is not None:
        ax.plot([], [], ":", color="black", label="predicted")
    ax.set(xlabel="time", ylabel="fraction without the event", xticks=ticks)
    ax.set(xlim=(0, 1.03 * last), ylim=(0, 1.02))
    pvalue = log_rank(observed, np.argmax(list(groups.values()), 0))
    title = "no log-rank test" if np.isnan(pvalue) else f"log-rank p = {pvalue:.2g}"
    ax.set_title(title, fontsize="medium")
    _legend(ax, "best")


def _each_class(predictions: Predictions) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """Yield each class's name, colour, members and probabilities. Of two, only the positive one."""
    observed, classes = predictions.judged
    assert classes is not None
    each = [j for j in range(len(classes))[len(classes) == 2 :] if 0 < observed[:, j].mean() < 1]
    largest = sorted(sorted(each, key=lambda j: -observed[:, j].sum())[: len(_COLOURS)])
    for j, colour in zip(largest, _COLOURS, strict=False):
        yield short_name(classes[j], 20), colour, observed[:, j] > 0, predictions.predicted[:, j]


def _unit_square(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax = bare_axis(ax)
    ax.plot([0, 1], [0, 1], color=GREY, ls="--", lw=1)
    ax.set(xlabel=xlabel, ylabel=ylabel, xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    return ax


def _legend(ax: Axes, place: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(edgecolor="none", fontsize="small", loc=place).get_texts():
            text.set_parse_math(False)


# For each kind of outcome, the plots and their captions.
PLOTS: dict[str, list[tuple[Callable[[Predictions, Axes], None], str]]] = {
    Numbers.name: [(plot_scatter, "Predicted against observed. A perfect model follows the line.")],
    Classes.name: [
        (plot_roc, "ROC curves, over every threshold. Guessing follows the line."),
        (
            plot_calibration,
            "Calibration, with 95% intervals. Honest probabilities follow the line.",
        ),
        (plot_confusion, "How many samples of each class were given each prediction."),
    ],
    Survival.name: [
        (
            plot_risk_groups,
            "Kaplan-Meier curves of equal groups by predicted risk. Ticks are censored samples, "
            "and any dotted curves are the model's. The log-rank test takes the samples for "
            "independent.",
        )
    ],
}
