"""The plots of a table of leads."""

import numpy as np
from matplotlib.axes import Axes

from pcs_jax.advice.summary import short_name
from pcs_jax.qtl.leads import LeadsSummary
from pcs_jax.qtl.locus import Locus
from pcs_jax.report.plots import BLUE, GREY, ORANGE, PALE, bare_axis, draw_qq, legend_above

_LEAST_PVALUE = 1e-300
_BINS = 20
_KILOBASES_FROM, _MEGABASES_FROM = 10_000, 200_000


def plot_uniformity(leads: LeadsSummary, ax: Axes) -> None:
    pvalues = np.sort(leads.first_signals["pvalue"].dropna().clip(_LEAST_PVALUE))
    if len(pvalues):
        draw_qq(bare_axis(ax), len(pvalues), lambda ranks: np.log10(pvalues[ranks - 1]))


def plot_histogram(leads: LeadsSummary, ax: Axes) -> None:
    ax, pvalues = bare_axis(ax), leads.first_signals["pvalue"].dropna()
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
    legend_above(ax)


def plot_locus(locus: Locus, ax: Axes) -> None:
    """Each variable's nominal p-value, coloured by its squared correlation with the lead."""
    scale, unit = (1e6, ", Mb") if np.ptp(locus.position) >= _MEGABASES_FROM else (1000, ", kb")
    ax, x, y = bare_axis(ax), np.divide(locus.position, scale), np.negative(locus.log10_pvalue)
    if locus.origin:
        ends = np.divide(locus.origin, scale).clip(x.min(), x.max())
        # The origin is in view.
        if np.abs(ends - np.divide(locus.origin, scale)).min() <= np.ptp(ends):
            ax.axvspan(*ends, color=GREY, alpha=0.35, lw=1, zorder=0)
    order = np.argsort(locus.r2, kind="stable")
    r2 = np.take(locus.r2, order)
    points = ax.scatter(x[order], y[order], 14, r2, cmap="viridis", vmin=0, vmax=1, rasterized=True)
    ax.plot(x[0], y[0], "D", color=ORANGE, ms=7)
    ax.figure.colorbar(points, ax=ax, label="r² with the lead", pad=0.02)
    title = f"{short_name(locus.response, 20)}, led by {short_name(locus.lead, 24)}"
    ax.set_title(title, fontsize="medium", parse_math=False)
    ax.set_xlabel(f"chromosome {short_name(locus.chromosome, 20)}{unit}", parse_math=False)
    ax.set(ylabel="-log10 p", ylim=(0, None))
    ax.ticklabel_format(axis="x", style="plain", useOffset=False)
    ax.locator_params("x", nbins=5)
