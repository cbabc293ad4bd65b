"""The docs' pictures: our speed against the peers, from the measured tables; and the tutorial's."""

import re
import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pcs_jax as pcs
from benchmarks.common import ROOT
from pcs_jax.report import evaluation_plots
from pcs_jax.report.panel_plot import PanelValues, plot_panel_values
from pcs_jax.report.plots import BLUE, GREY, ORANGE
from pcs_jax.report.prediction_plots import PLOTS, Predictions

IMAGES, EXAMPLE = ROOT / "docs" / "images", ROOT / "examples" / "srbct"
# A bar's label, and the table and the start of the row that have its figure.
BARS = [
    ("cis QTL of 400 genes, against tensorQTL", "against_tensorqtl", "simulated"),
    ("10 of a million variables, against abess", "refinement_speed", "refined"),
    ("a million correlations, against f_regression", "headline", "shrinkage 1"),
    ("1,000 responses, against tensorQTL", "headline", r"q = 1000 .* tensorQTL"),
    ("a million variables, against NumPy", "headline", r"q = 1 .* NumPy"),
    ("GWAS with missing calls, against PLINK 2*", "summary_statistics", r"400 .* 10 cov.* 1%"),
    ("GWAS with no missing calls, against PLINK 2*", "summary_statistics", r"400 .* 10 cov.* 0%"),
    ("a million variables, against a NumPy script*", "whole_commands", "100 "),
    ("evaluate on independent variables, against LassoCV", "shapes", r"`evaluate`.* independent"),
    ("10,000 variables, against NumPy", "growth", r"100 \| 10,000 "),
]


def times_as_fast(table: str, row: str) -> float:
    page = (ROOT / "docs" / "performance.md").read_text()
    header, *lines = re.search(rf"(?s)<!-- {table} -->\n(.*?)<!--", page)[1].splitlines()
    column = next(j for j, title in enumerate(header.split("|")) if "times as fast" in title)
    return float(next(line for line in lines if re.match(rf"\| {row}", line)).split("|")[column])


def speed() -> Figure:
    bars = sorted((times_as_fast(table, row), label) for label, table, row in BARS)
    ratios, labels = np.array([ratio for ratio, _ in bars]), [label for _, label in bars]
    figure = Figure((8.5, 3.9), layout="constrained")
    ax = figure.subplots()
    drawn = ax.barh(labels, ratios - 1, left=1, color=np.where(ratios > 1, BLUE, ORANGE))
    ax.bar_label(drawn, [f"{ratio:.2g}" for ratio in ratios], padding=3)
    ax.axvline(1, color=GREY, lw=1)
    ax.set(xscale="log", xlim=(0.15, 150))
    ax.set_xticks([0.3, 1, 3, 10, 30, 100], ["0.3", "1", "3", "10", "30", "100"])
    ax.set_xlabel("times as fast, on two CPU cores (* whole commands)")
    ax.tick_params(which="both", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    return figure


def tutorial() -> dict[str, Figure]:
    genes = pd.read_csv(EXAMPLE / "training_genes.csv.gz", index_col=0)
    tumours = pd.read_csv(EXAMPLE / "training_tumours.csv", index_col=0)["tumour"]
    later = tumours.index[2::3]
    training = genes.drop(later), tumours.drop(later)
    new = EXAMPLE / "validation_genes.csv.gz", EXAMPLE / "validation_tumours.csv"
    sizes = {"screen": (9.6, 8.4), "evaluation": (9.6, 4), "validation": (11, 6.2)}
    figures = {name: Figure(size, layout="constrained") for name, size in sizes.items()}

    result = pcs.screen(*training, stepwise=True)
    axes = figures["screen"].subplot_mosaic("ab;cc;dd", height_ratios=[3, 2.4, 1.6]).values()
    plots = pcs.plot_discoveries, pcs.plot_qq, pcs.plot_scores, pcs.plot_responses
    for plot, ax in zip(plots, axes, strict=True):
        plot(result, ax)

    evaluation = pcs.evaluate(*training, max_k=10)
    left, right = figures["evaluation"].subplots(1, 2, width_ratios=[3, 2])
    evaluation_plots.plot_error(evaluation, left)
    evaluation_plots.plot_stability(evaluation, right)

    model = pcs.TwoStageClassifier(evaluation.k, rank_by="predictive", calibrate=True)
    found = pcs.validate(model.fit(*training).extend(genes.loc[later], tumours[later]), *new)
    predictions = Predictions(found._judged, found._predicted, np.zeros(found.n), threshold=0.5)
    above, below = figures["validation"].subfigures(2, 1, height_ratios=[3.7, 2.5])
    for (plot, _), ax in zip(PLOTS["classifier"], above.subplots(1, 3), strict=True):
        plot(predictions, ax)
    values = PanelValues(found._values.to_numpy(), list(found._values), predictions, False)
    plot_panel_values(values, below.subplots())
    return {f"tutorial_{name}": figure for name, figure in figures.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pcs.PCSWarning)
    for name, figure in ({"speed": speed()} | tutorial()).items():
        figure.savefig(IMAGES / f"{name}.png", dpi=100)
