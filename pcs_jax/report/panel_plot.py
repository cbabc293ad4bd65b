"""The data behind a model: the panel's values in each sample, in the order of the outcome."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from pcs_jax.predictor.linear import Scaled, column_means
from pcs_jax.report.plots import GREY, name_ticks
from pcs_jax.report.prediction_plots import Predictions

_DEVIATIONS = 2.5  # at which the colours are full


class PanelValues(NamedTuple):
    values: np.ndarray  # (n, k), with NaN where missing
    names: list[str]
    predictions: Predictions
    is_survival: bool


def plot_panel_values(panel: PanelValues, ax: Axes) -> None:
    """A heat map, with the samples by class, by their first response, or by predicted risk."""
    observed, classes = panel.predictions.judged
    if classes is not None:
        key, label = observed.argmax(1), "samples, by class"
    elif panel.is_survival:
        key, label = panel.predictions.predicted[:, 0], "samples, from low predicted risk to high"
    else:
        key, label = observed[:, 0], "samples, from the lowest response to the highest"
    is_missing = np.isnan(panel.values)
    z = Scaled.of(np.where(is_missing, column_means(panel.values), panel.values)).z
    shown = np.ma.masked_array(z, is_missing)[np.argsort(key, kind="stable")].T
    mesh = ax.pcolormesh(shown, cmap="RdBu_r", vmin=-_DEVIATIONS, vmax=_DEVIATIONS, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="standard deviations", extend="both", pad=0.02)
    ax.set(xlabel=label, xticks=[], facecolor=GREY, ylim=(len(panel.names), 0))
    name_ticks(ax.yaxis, np.arange(len(panel.names)) + 0.5, panel.names)
    if classes is not None:
        sizes = observed.sum(0)
        ends = sizes.cumsum()
        name_ticks(ax.xaxis, (ends - sizes / 2)[sizes > 0], classes[sizes > 0], longest=16)
        ax.vlines(ends[:-1], 0, len(panel.names), color="black", lw=1.2)
    ax.tick_params(length=0)
