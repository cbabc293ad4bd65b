"""The plots of a screen. Each draws on a matplotlib axis.

None draws more than a few thousand marks, whatever p is.
"""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.transforms import Bbox
from scipy import special

from pcs_jax.advice.summary import short_name
from pcs_jax.screening.result import ScreenResult

BLUE, PALE, GREY, ORANGE = "#1f5fa8", "#9db9d9", "#6b7280", "#d9570f"
MOST_RESPONSES = 30
BEST_RANKED = 10  # variables to show when none is selected
_MOST_POINTS = 20_000
# The most selected variables that are marked before overlapping ones are thinned.
_MOST_MARKED = 2000
_MARKS = 600, 200  # that fit side by side, and one above another
_BARS = 1500  # about one for each pixel
_CURVE_POINTS = 600
_EVERY_RANK_UP_TO = 300
# Within this fraction of the plot's width, only the highest peak is named.
_MOST_LABELS, _PEAK_WIDTH = 12, 0.015


def plot_discoveries(result: ScreenResult, ax: Axes | None = None) -> Axes:
    """How many variables score above each threshold, against how many would by chance."""
    ax, law, rho = bare_axis(ax), result._test.law, _sorted_scores(result)
    critical = law.critical_threshold()
    end = min(1, 1.08 * max(rho[-1], critical, min(result.threshold, 1)))
    grid = np.linspace(0, end, _CURVE_POINTS)
    observed = len(rho) - np.searchsorted(rho, grid.astype(rho.dtype), side="right")
    ax.step(grid, observed, color=BLUE, where="post", label="observed")
    ax.plot(grid, law.expected(grid), color=GREY, ls="--", label="expected by chance")
    ax.axvline(critical, color="black", ls=":", label=f"critical threshold {critical:.3f}")
    if np.isfinite(result.threshold):
        label = f"significant from {result.threshold:.3f}"
        ax.axvline(result.threshold, color=ORANGE, lw=1, label=label)
    ax.set(xlabel="threshold on rho", ylabel="variables above it", xlim=(0, end))
    ax.set(yscale="log", ylim=(0.02, 2 * len(rho)))
    ax.legend(edgecolor="none", framealpha=0.9, loc="lower left", fontsize="small")
    return ax


def plot_qq(result: ScreenResult, ax: Axes | None = None) -> Axes:
    """Single-variable p-values of the analytic law against a uniform sample."""
    ax, rho = bare_axis(ax), _sorted_scores(result)

    draw_qq(ax, len(rho), lambda ranks: _log10_alone(result, rho[-ranks]))
    return ax


def plot_scores(result: ScreenResult, ax: Axes | None = None) -> Axes:
    """A Manhattan plot: each variable's own p-value, by column or by genomic position."""
    ax, rho = bare_axis(ax), result.rho
    x, odd = np.arange(len(rho), dtype=np.float64), np.zeros(len(rho), bool)
    ax.set(xlabel="variable (column of X)", ylabel="-log10 p")
    if result._loci is not None and np.any(result._loci.get("position", 0) > 0):
        x, odd = _along_genome(result._loci, ax)

    def height(scores: np.ndarray) -> np.ndarray:
        return -_log10_alone(result, scores)

    for shade, among in (BLUE, ~odd), (PALE, odd):
        if len(rho) <= _MOST_POINTS:
            ax.plot(x[among], height(rho[among]), ".", color=shade, ms=3, rasterized=True)
            continue
        # Too many to draw: a bar reaches the best score in each narrow stretch.
        width, best = x.max() / _BARS, np.zeros(_BARS + 1, rho.dtype)
        np.maximum.at(best, (x[among] / width).astype(int), rho[among])
        places = np.arange(len(best)) * width
        ax.vlines(places, 0, height(best), color=shade, lw=0.6, rasterized=True)
    if len(result.selected):
        marks = _distinguishable(x[result.selected], height(rho[result.selected]), x.max())
        ax.plot(*marks, ".", color=ORANGE, ms=6, label="selected", rasterized=True)
    if result.threshold < 1:
        level = height(np.array(result.threshold)).item()
        ax.axhline(level, color=ORANGE, lw=1, label=f"significant from {level:.1f}")
    ax.set_ylim(0, 1.12 * ax.get_ylim()[1])
    if ax.get_legend_handles_labels()[0]:
        legend_above(ax)
    best = result.selected[np.argsort(-rho[result.selected], kind="stable")[:_MOST_MARKED]]
    _name_peaks(ax, x[best], height(rho[best]), result.variables.take(best))
    return ax


def plot_responses(result: ScreenResult, ax: Axes | None = None) -> Axes:
    """A heat map of h for the top selected variables, or the best-ranked if none is selected."""
    ax, rows = bare_axis(ax), slice(len(result.selected) or BEST_RANKED)
    h, variables = result._best_ranked_h[rows], result.variables.take(result._best_ranked[rows])
    shown = np.sort(np.argsort(-np.abs(h).max(0), kind="stable")[:MOST_RESPONSES])
    limit = np.abs(h).max() or 1
    cells = ax.pcolormesh(h[:, shown].T, cmap="RdBu_r", vmin=-limit, vmax=limit, ec="white", lw=0.5)
    for axis, names in (ax.xaxis, variables), (ax.yaxis, result.responses[shown]):
        name_ticks(axis, np.arange(len(names)) + 0.5, names)
    ax.tick_params(length=0)
    ax.tick_params("x", rotation=90)
    ax.invert_yaxis()
    ax.set(xlabel="variable, best first", ylabel="response")
    ax.figure.colorbar(cells, ax=ax, label="h", pad=0.02)
    return ax


def bare_axis(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def name_ticks(axis: Axis, places: np.ndarray, names: Iterable[object], longest: int = 24) -> None:
    """Label an axis's ticks with a user's names, which are never read as mathematics."""
    labels = [short_name(name, longest) for name in names]
    axis.set_ticks(places, labels, parse_math=False, usetex=False, fontsize="small")


def legend_above(ax: Axes) -> None:
    ax.legend(frameon=False, fontsize="small", ncols=4, loc="lower right", bbox_to_anchor=(1, 1))


def _name_peaks(ax: Axes, x: np.ndarray, y: np.ndarray, names: Iterable[object]) -> None:
    """Label the peaks from the highest down, skipping any that would cover a label or a point."""
    ax.figure.figure.draw_without_rendering()  # which settles where everything lies
    points, frame = ax.transData.transform(np.column_stack([x, y])), ax.get_window_extent()
    taken: list[Bbox] = []
    for j, name in enumerate(names):
        near = np.abs(points[:j, 0] - points[j, 0]) < _PEAK_WIDTH * frame.width
        if near.any() or len(taken) == _MOST_LABELS:
            continue
        along = (points[j, 0] - frame.x0) / frame.width
        label = ax.annotate(
            short_name(name, 24),
            (x[j], y[j]),
            xytext=(0, 4),
            textcoords="offset points",
            ha="left" if along < 0.08 else "right" if along > 0.92 else "center",
            fontsize="small",
            parse_math=False,
            in_layout=False,
        )
        box = label.get_window_extent().expanded(1.15, 1.1)  # a browser's font may be wider
        if box.count_overlaps(taken) or box.count_contains(points[:j]):
            label.remove()
        else:
            taken.append(box)


def _distinguishable(x: np.ndarray, y: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Thin the points to one for each spot on which a mark would fall."""
    if len(x) <= _MOST_MARKED:
        return x, y
    across, up = np.rint(x / width * _MARKS[0]), np.rint(y / (y.max() or 1) * _MARKS[1])
    kept = np.unique(across * (_MARKS[1] + 1) + up, return_index=True)[1]
    return x[kept], y[kept]


def draw_qq(ax: Axes, count: int, log10_at: Callable[[np.ndarray], np.ndarray]) -> None:
    """Draw a Q-Q plot of `count` p-values, given a function from ranks to their log10."""
    spaced = np.geomspace(1, count, _CURVE_POINTS).round().astype(int)
    ranks = np.union1d(np.arange(1, min(count, _EVERY_RANK_UP_TO) + 1), spaced)
    expected, others = -np.log10(ranks / (count + 1)), count + 1 - ranks
    band = [-np.log10(special.betaincinv(ranks, others, side)) for side in (0.025, 0.975)]
    ax.fill_between(expected, *band, color=GREY, alpha=0.2, lw=0, label="95% band if independent")
    ax.plot([0, expected[0]], [0, expected[0]], color=GREY, ls="--")
    ax.plot(expected, -log10_at(ranks), ".", color=BLUE, ms=5)
    ax.set(xlabel="expected -log10 p", ylabel="observed -log10 p")
    ax.legend(frameon=False, loc="upper left", fontsize="small")


def _sorted_scores(result: ScreenResult) -> np.ndarray:
    return np.sort(result.rho[result.weight > 0])


def _log10_alone(result: ScreenResult, rho: np.ndarray) -> np.ndarray:
    """Log10 of the p-value of one variable on its own."""
    below_one = np.minimum(rho.astype(np.float64), np.nextafter(1, 0))
    return result._test.law.log_tail(below_one) / np.log(10)


def _along_genome(loci: pd.DataFrame, ax: Axes) -> tuple[np.ndarray, np.ndarray]:
    """Lay the chromosomes end to end, giving positions and a mask of the even chromosomes."""
    codes, names = pd.factorize(loci["chromosome"])
    position = loci["position"].fillna(0).clip(lower=0).to_numpy(float)
    lengths = pd.Series(position).groupby(codes).max().to_numpy() + 1
    starts = np.cumsum(lengths) - lengths
    wide = lengths > lengths.sum() / 100  # enough to be labelled
    name_ticks(ax.xaxis, (starts + lengths / 2)[wide], names[wide], longest=8)
    ax.set_xlabel("position by chromosome")
    return starts[codes] + position, codes % 2 == 1
