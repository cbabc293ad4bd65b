"""The chart of a run of `pcs bench`: its sweep, and any sustained load."""

from collections import defaultdict
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pcs_jax.throughput import peers

Figures = dict[str, Any]

_SIZES = {"p": "variables, p", "n": "samples, n", "q": "responses, q"}
_KERNELS, _CALL = "one device's kernels", "the whole call"
_STYLES: dict[str, dict[str, Any]] = {
    _KERNELS: {"marker": "o", "linewidth": 2},
    _CALL: {"marker": "o", "linestyle": "--", "fillstyle": "none"},
    peers.JAX_NUMPY: {"marker": "x", "linestyle": ":"},
    peers.PYTORCH: {"marker": "+", "linestyle": ":"},
    peers.CPU: {"marker": "v", "linestyle": ":", "fillstyle": "none"},
}


def chart(figures: Figures) -> Figure:
    has_load = bool(figures["sustained"])
    figure = Figure((9, 7.5 if has_load else 4.8), layout="constrained")
    axes = figure.subplot_mosaic("a;a;b" if has_load else "a")
    figure.suptitle(f"{figures['device']} with the {figures['kernels']} kernels")
    _plot_sweep(figures["runs"], axes["a"])
    if has_load:
        _plot_load(figures["sustained"], axes["b"])
    for ax in axes.values():
        ax.set_ylabel("variables a second")
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def _plot_sweep(runs: list[Figures], ax: Axes) -> None:
    """Along the size that has most values. Each combination of the others has its own colour."""
    swept = max(_SIZES, key=lambda size: len({run[size] for run in runs}))
    curves: dict[str, dict[str, list[tuple[int, float]]]] = defaultdict(lambda: defaultdict(list))
    for run in sorted(runs, key=lambda run: run[swept]):
        fixed = [f"{size} = {run[size]:,}" for size in "npq" if size != swept]
        for program, rate in _rates(run).items():
            curves[", ".join([*fixed, run["dtype"]])][program].append((run[swept], rate))
    for i, programs in enumerate(curves.values()):
        for program, points in programs.items():
            ax.plot(*zip(*points, strict=True), color=f"C{i}", **_STYLES[program])
    drawn = {program for programs in curves.values() for program in programs}
    key = [Line2D([], [], color=f"C{i}", linewidth=6, label=name) for i, name in enumerate(curves)]
    key += [Line2D([], [], color="black", label=p, **_STYLES[p]) for p in _STYLES if p in drawn]
    ax.legend(handles=key, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xscale="log", yscale="log", xlabel=_SIZES[swept])
    ticks = sorted({run[swept] for run in runs})
    ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    ax.set_xticks([], minor=True)


def _rates(run: Figures) -> dict[str, float]:
    """Variables a second, by program. A streamed call is another program, so it is left out."""
    rates = {_KERNELS: run["devices"][0]["kernel_variables_per_second"]}
    if not run["streamed"]:
        rates[_CALL] = run["resident_variables_per_second"]
    ran = (peer for peer in run.get("peers", []) if not peer["failure"])
    return rates | {peer["name"]: peer["variables_per_second"] for peer in ran}


def _plot_load(intervals: list[Figures], ax: Axes) -> None:
    seconds = [interval["seconds"] for interval in intervals]
    for history in zip(*(interval["devices"] for interval in intervals), strict=True):
        rates = [device["kernel_variables_per_second"] for device in history]
        ax.plot(seconds, rates, marker=".", label=history[0]["name"])
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), ncols=2)
    ax.set(xlabel="seconds under load", xlim=0, ylim=(0, 1.1 * ax.get_ylim()[1]))
