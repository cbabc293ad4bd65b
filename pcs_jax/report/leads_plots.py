"""The plots of a table of leads."""

import numpy as np
from matplotlib.axes import Axes

from pcs_jax.report.plots import BLUE, GREY, ORANGE, PALE, bare_axis, draw_qq
from pcs_jax.screening.leads.summary import LeadsSummary

_LEAST_PVALUE = 1e-300
_BINS = 20
_KILOBASES_FROM = 10_000


def plot_uniformity(leads: LeadsSummary, ax: Axes) -> None:
    pvalues = np.sort(leads.table["pvalue"].dropna().clip(_LEAST_PVALUE))
    if len(pvalues):
        draw_qq(bare_axis(ax), len(pvalues), lambda ranks: np.log10(pvalues[ranks - 1]))


def plot_histogram(leads: LeadsSummary, ax: Axes) -> None:
    ax, pvalues = bare_axis(ax), leads.table["pvalue"].dropna()
    ax.hist(pvalues, _BINS, range=(0, 1), color=PALE, ec="white")
    ax.axhline(len(pvalues) / _BINS, color=GREY, ls="--", label="if no response had a predictor")
    ax.set(xlabel="p-value", ylabel="responses", xlim=(0, 1))
    ax.legend(frameon=False, fontsize="small")


def plot_distances(leads: LeadsSummary, ax: Axes) -> None:
    ax, table = bare_axis(ax), leads.table
    scale, unit = (1000, ", kb") if leads.options["window"] >= _KILOBASES_FROM else (1, "")
    x, y = table["distance"] / scale, -np.log10(table["pvalue"].clip(_LEAST_PVALUE))
    ax.axvline(0, color=GREY, lw=0.6)
    for among, colour, label in (
        (~leads.is_significant, BLUE, "not significant"),
        (leads.is_significant, ORANGE, "significant"),
    ):
        ax.plot(x[among], y[among], ".", color=colour, ms=5, label=label, rasterized=True)
    ax.set(xlabel=f"distance of the lead from its response{unit}", ylabel="-log10 p")
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
