"""The experiments of Firouzi, Rajaratnam and Hero (2013). docs/paper.md has the open choices."""

import math
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import signal
from sklearn.linear_model import LinearRegression

import pcs_jax as pcs
from benchmarks.common import main, save_plot, timed
from benchmarks.flu import flu
from benchmarks.peers import PICKERS, wrong_picks
from benchmarks.trials import Chart, Trial, by_n, less_the_lasso, plot, run_trials

NOISE = math.sqrt(0.05)
SAMPLES_FOR_A_LOG = 25  # the first stage has n = 25 log t

Rows = Iterator[dict[str, object]]


def against_lasso(s: SimpleNamespace) -> pd.DataFrame:
    rows = run_trials(_against_lasso, s)
    charts = Chart("wrong picks", rows, "wrong"), Chart("milliseconds", rows, "ms", scale="log")
    save_plot(s, "against_lasso", plot(*charts))
    milliseconds = by_n(rows, "ms", "median").add_suffix(", ms")
    return by_n(rows, "wrong").join(milliseconds).reset_index()


def _against_lasso(s: SimpleNamespace, trial: Trial) -> Rows:
    n, methods, rng = trial
    x = rng.standard_normal((n, s.p))
    truth = np.flatnonzero(rng.random(s.p) < s.active_share)
    y = x[:, truth] @ rng.standard_normal((len(truth), s.q)) + NOISE * rng.standard_normal((n, s.q))
    for method in methods:
        seconds, picked = timed(partial(PICKERS[method], x, y, len(truth)))
        yield {"method": method, "wrong": wrong_picks(picked, truth), "ms": 1000 * seconds}


def many_active(s: SimpleNamespace) -> pd.DataFrame:
    rows = run_trials(_many_active, s)
    save_plot(s, "many_active", plot(Chart(f"wrong picks of {s.active}", rows, "wrong")))
    return by_n(rows, "wrong").join(less_the_lasso(rows, "wrong", "paper")).reset_index()


def _many_active(s: SimpleNamespace, trial: Trial) -> Rows:
    n, methods, rng = trial
    x, truth = _blocks(s, n, rng), np.arange(s.p - s.active, s.p)
    y = x[:, truth] @ rng.standard_normal(s.active) + NOISE * rng.standard_normal(n)
    for method in methods:
        yield {"method": method, "wrong": wrong_picks(PICKERS[method](x, y, s.active), truth)}


def two_stage_error(s: SimpleNamespace) -> pd.DataFrame:
    rows = run_trials(_two_stage_error, s)
    chart = Chart("mean squared error", rows[rows["method"] != "oracle"], "error")
    save_plot(s, "two_stage_error", plot(chart))
    return by_n(rows, "error").join(less_the_lasso(rows, "error", "paper")).reset_index()


def _two_stage_error(s: SimpleNamespace, trial: Trial) -> Rows:
    n, methods, rng = trial
    x, truth = _blocks(s, n, rng), np.arange(s.p - s.active, s.p)
    effects = rng.standard_normal(s.active)
    y = x[:, truth] @ effects + NOISE * rng.standard_normal(n)
    panels = {method: PICKERS[method](x, y, s.active) for method in methods} | {"oracle": truth}

    # As in a real study, the later samples have only the variables that some panel needs.
    t, assayed = round(math.exp(n / SAMPLES_FOR_A_LOG)), np.unique(list(panels.values()))
    later = _some_of_the_blocks(s, t + s.test - n, assayed, rng)
    signal_later = later[:, np.searchsorted(assayed, truth)] @ effects
    x = np.vstack([x[:, assayed], later])
    y = np.concatenate([y, signal_later + NOISE * rng.standard_normal(len(later))])
    for method, columns in panels.items():
        panel = x[:, np.searchsorted(assayed, columns)]
        predicted = LinearRegression().fit(panel[:t], y[:t]).predict(panel[t:])
        yield {"method": method, "error": np.mean((predicted - y[t:]) ** 2)}


def _blocks(s: SimpleNamespace, n: int, rng: np.random.Generator) -> np.ndarray:
    """Independent blocks of `active` variables, correlated as r^|i - j| within a block."""
    noise = rng.standard_normal((n, s.p // s.active, s.active))
    noise[..., 1:] *= math.sqrt(1 - s.correlation**2)
    return signal.lfilter([1], [1, -s.correlation], noise).reshape(n, s.p)


def _some_of_the_blocks(
    s: SimpleNamespace, n: int, columns: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """These columns of `_blocks`, with the same law."""
    same_block = np.equal.outer(columns // s.active, columns // s.active)
    covariance = np.where(same_block, s.correlation ** np.abs(columns - columns[:, None]), 0)
    return rng.multivariate_normal(np.zeros(len(columns)), covariance, n, method="cholesky")


def exact_support(s: SimpleNamespace) -> pd.DataFrame:
    rows = {sigma: run_trials(partial(_exact_support, sigma), s) for sigma in s.sigma}
    charts = [Chart(f"P(support missed), sigma = {sigma}", rows[sigma], "missed") for sigma in rows]
    save_plot(s, "exact_support", plot(*charts))
    tables = [by_n(own, "missed").add_suffix(f", sigma {sigma}") for sigma, own in rows.items()]
    return pd.concat(tables, axis=1).reset_index()


def _exact_support(sigma: float, s: SimpleNamespace, trial: Trial) -> Rows:
    n, methods, rng = trial
    x, truth = rng.standard_normal((n, s.p)), np.arange(s.p - s.k, s.p)
    effects = rng.choice([-1, 1], s.k) + sigma * rng.standard_normal(s.k)
    y = x[:, truth] @ effects + NOISE * rng.standard_normal(n)
    for method in methods:
        wrong = wrong_picks(PICKERS[method](x, y, s.k), truth)
        yield {"method": method, "missed": float(wrong > 0)}


def allocation_regions(s: SimpleNamespace) -> pd.DataFrame:
    """The paper's figure has c = 1. Shading is what `allocate` decides, and lines its formula."""
    ks = np.arange(s.p, 0, -s.p // s.points)
    ts = np.linspace(2, s.most_t, s.points).astype(int)
    sparsity, t = np.meshgrid(1 - ks / s.p, ts)
    cost = sparsity * np.log(t) + (1 - sparsity) * t
    figure, rows = Figure((9.2, 3.6), layout="constrained"), []
    surface = figure.add_subplot(
        121, projection="3d", xlabel="1 - k/p", ylabel="t", zlabel="budget / p"
    )
    surface.plot_surface(sparsity, t, cost, cmap="viridis")
    ax = figure.add_subplot(
        122, xlabel="1 - k/p", ylabel="t", title="shaded: stage one is affordable"
    )

    def screens(k: int, t: int, budget: float) -> bool:
        return k * t <= budget and pcs.allocate(p=s.p, k=k, t=t, budget=budget, c=1).n_screen > 0

    for level in s.budget_over_p:
        region = np.array([[screens(k, t, level * s.p) for k in ks] for t in ts])
        ax.contourf(sparsity, t, region, [0.5, 1.5], colors="C0", alpha=0.25)
        ax.clabel(ax.contour(sparsity, t, cost, [level], colors="k"), fmt="budget / p = %d")
        rows.append(
            {
                "budget / p": level,
                "grid points": region.size,
                "with a first stage": f"{region.mean():.1%}",
                "agree with the formula": f"{np.mean(region == (cost <= level)):.1%}",
            }
        )
    save_plot(s, "allocation_regions", figure)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    main(
        "paper.toml",
        against_lasso,
        many_active,
        two_stage_error,
        exact_support,
        allocation_regions,
        flu,
    )
