"""Repeated trials of several methods at several n, and their tables and plots."""

from collections.abc import Callable, Iterable
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.processes import on_each_core

COLOURS = {"paper": "C0", "predictive": "C4", "refined": "C1", "marginal": "C2", "lasso": "C3"}


class Trial(NamedTuple):
    n: int
    methods: list[str]
    rng: np.random.Generator


# It gives a row for each method: its name under "method", and whatever was measured.
Experiment = Callable[[SimpleNamespace, Trial], Iterable[dict[str, object]]]


def run_trials(experiment: Experiment, s: SimpleNamespace) -> pd.DataFrame:
    """`s.trials` gives each method's count. The methods of one trial see the same data."""
    trials = [
        Trial(
            n=n,
            methods=[method for method, count in s.trials.items() if number < count],
            rng=np.random.default_rng([s.seed, n, number]),
        )
        for number in range(max(s.trials.values()))
        for n in s.n
    ]
    results = on_each_core(partial(_rows, experiment, s), trials)
    return pd.DataFrame([row for rows in results for row in rows])


def _rows(experiment: Experiment, s: SimpleNamespace, trial: Trial) -> list[dict[str, object]]:
    return [{"n": trial.n, **row} for row in experiment(s, trial)]


def by_n(rows: pd.DataFrame, measure: str, summary: str = "mean") -> pd.DataFrame:
    return rows.pivot_table(measure, index="n", columns="method", aggfunc=summary, sort=False)


def less_the_lasso(rows: pd.DataFrame, measure: str, method: str) -> pd.Series:
    """The method's measure less the lasso's in the same trials, with its standard error."""
    own, lasso = (rows[rows["method"] == name].reset_index() for name in (method, "lasso"))
    differences = (own[measure] - lasso[measure]).groupby(own["n"])
    text = differences.mean().map("{:+.2f}".format) + differences.sem().map(" ± {:.2f}".format)
    return text.rename(f"{method} less lasso")


class Chart(NamedTuple):
    label: str
    rows: pd.DataFrame
    measure: str
    scale: str = "linear"


def plot(*charts: Chart) -> Figure:
    """Means and standard errors against n, side by side. The charts have the same methods."""
    figure = Figure((max(6, 4.6 * len(charts)), 3.3), layout="constrained")
    [axes] = figure.subplots(1, len(charts), squeeze=False)
    for ax, (label, rows, measure, scale) in zip(axes, charts, strict=True):
        means, errors = by_n(rows, measure), by_n(rows, measure, "sem")
        for method in means:
            style = {"marker": ".", "label": method, "color": COLOURS[method]}
            ax.errorbar(means.index, means[method], errors[method], **style)
        ax.set(xlabel="n", ylabel=label, yscale=scale)
    lines, methods = axes[0].get_legend_handles_labels()
    figure.legend(lines, methods, loc="outside upper center", ncols=len(methods), frameon=False)
    return figure
