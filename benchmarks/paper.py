"""The experiments of Firouzi, Rajaratnam and Hero (2013). docs/paper.md has the open choices."""

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import signal
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pcs_jax as pcs
from benchmarks.common import main, real_set, timed
from benchmarks.peers import PICKERS, wrong_picks

NOISE = math.sqrt(0.05)
COLOURS = {
    "paper": "C0",
    "one pass": "C9",
    "refined": "C1",
    "marginal": "C2",
    "lasso": "C3",
    "oracle": "k",
}


def _plot(s: SimpleNamespace, name: str, panels: dict[str, pd.DataFrame], log: str = "") -> None:
    """Means and standard errors against n, from rows of n, method and value."""
    figure = Figure((max(6, 4.6 * len(panels)), 3.3), layout="constrained")
    for ax, (label, rows) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for method, own in rows.groupby("method", sort=False):
            at = own.groupby("n")["value"]
            ax.errorbar(
                at.mean().index,
                at.mean(),
                at.sem(),
                marker=".",
                label=method,
                color=COLOURS[method],
            )
        ax.set(xlabel="n", ylabel=label, yscale="log" if label == log else "linear")
        ax.legend(frameon=False, fontsize="small")
    figure.savefig(s.images / f"{name}.png", dpi=110)


def _long(rows: list[tuple]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["n", "method", "value"])


def _means(rows: pd.DataFrame) -> pd.DataFrame:
    table = rows.pivot_table("value", "n", "method", sort=False)
    return table.assign(trials=rows.groupby("n").size() // table.shape[1])


def _blocks(rng: np.random.Generator, n: int, p: int, s: SimpleNamespace) -> np.ndarray:
    """Independent blocks of `active` variables, correlated as r^|i - j| within a block."""
    noise = rng.standard_normal((n, p // s.active, s.active))
    noise[..., 1:] *= math.sqrt(1 - s.correlation**2)
    return signal.lfilter([1], [1, -s.correlation], noise).reshape(n, p)


def against_lasso(s: SimpleNamespace) -> pd.DataFrame:
    rng, wrong, times = np.random.default_rng(s.seed), [], []
    for n in s.n:
        for trial in range(-1, s.trials):  # the first compiles
            x, truth = rng.standard_normal((n, s.p)), np.flatnonzero(rng.random(s.p) < 0.1)
            y = x[:, truth] @ rng.standard_normal((len(truth), s.q))
            y += NOISE * rng.standard_normal((n, s.q))
            for method in "paper", "refined", "lasso":
                seconds, picked = timed(
                    lambda m=method, x=x, y=y, t=truth: PICKERS[m](x, y, len(t))
                )
                if trial >= 0:
                    wrong.append((n, method, wrong_picks(picked, truth)))
                    times.append((n, method, 1000 * seconds))
    _plot(
        s,
        "against_lasso",
        {"wrong picks": _long(wrong), "milliseconds": _long(times)},
        "milliseconds",
    )
    milliseconds = _means(_long(times)).drop(columns="trials").add_suffix(", ms")
    return _means(_long(wrong)).join(milliseconds).reset_index()


def many_active(s: SimpleNamespace) -> pd.DataFrame:
    rng, wrong, truth = np.random.default_rng(s.seed), [], np.arange(s.p - s.active, s.p)
    for n in s.n:
        for _ in range(s.trials):
            x = _blocks(rng, n, s.p, s)
            y = x[:, truth] @ rng.standard_normal(s.active) + NOISE * rng.standard_normal(n)
            for method in "paper", "refined", "marginal", "lasso":
                wrong.append((n, method, wrong_picks(PICKERS[method](x, y, s.active), truth)))
    _plot(s, "many_active", {f"wrong picks of {s.active}": _long(wrong)})
    return _means(_long(wrong)).reset_index()


def two_stage_error(s: SimpleNamespace) -> pd.DataFrame:
    rng, errors, truth = np.random.default_rng(s.seed), [], np.arange(s.p - s.active, s.p)
    for n in s.n:
        t = round(math.exp(n / 25))
        for _ in range(s.trials):
            x = _blocks(rng, t + s.test, s.p, s)
            y = x[:, truth] @ rng.standard_normal(s.active) + NOISE * rng.standard_normal(len(x))
            for method in "paper", "refined", "marginal", "lasso", "oracle":
                panel = x[
                    :, truth if method == "oracle" else PICKERS[method](x[:n], y[:n], s.active)
                ]
                predicted = LinearRegression().fit(panel[:t], y[:t]).predict(panel[t:])
                errors.append((n, method, np.mean((predicted - y[t:]) ** 2)))
    rows = _long(errors)
    _plot(s, "two_stage_error", {"mean squared error": rows[rows["method"] != "oracle"]})
    return _means(rows).reset_index()


def exact_support(s: SimpleNamespace) -> pd.DataFrame:
    rng, panels, truth = np.random.default_rng(s.seed), {}, np.arange(s.p - s.k, s.p)
    for sigma in s.sigma:
        missed = []
        for n in s.n:
            for trial in range(s.trials):
                x = rng.standard_normal((n, s.p))
                effects = rng.choice([-1, 1], s.k) + sigma * rng.standard_normal(s.k)
                y = x[:, truth] @ effects + NOISE * rng.standard_normal(n)
                for method in ["paper", "one pass"] + ["refined"] * (trial < s.refined_trials):
                    missed.append((n, method, wrong_picks(PICKERS[method](x, y, s.k), truth) > 0))
        panels[sigma] = _long(missed)
    _plot(s, "exact_support", {f"P(support missed), sigma = {k}": v for k, v in panels.items()})
    tables = [
        _means(rows).drop(columns="trials").add_suffix(f", sigma {k}") for k, rows in panels.items()
    ]
    return (
        pd.concat(tables, axis=1)
        .assign(trials=f"{s.trials} ({s.refined_trials} refined)")
        .reset_index()
    )


def allocation_regions(s: SimpleNamespace) -> pd.DataFrame:
    """The paper's figure has c = 1. Shading is what `allocate` decides, and lines its formula."""
    ks, ts = np.arange(s.p, 0, -s.p // s.points), np.linspace(2, s.most_t, s.points).astype(int)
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
            (
                level,
                region.size,
                f"{region.mean():.1%}",
                f"{np.mean(region == (cost <= level)):.1%}",
            )
        )
    figure.savefig(s.images / "allocation_regions.png", dpi=110)
    return pd.DataFrame(
        rows, columns=["budget / p", "grid points", "with a first stage", "agree with the formula"]
    )


def flu(s: SimpleNamespace) -> pd.DataFrame:
    study, rng, rows = real_set("flu_h3n2"), np.random.default_rng(s.seed), []
    x, groups = study["X"].astype(np.float64), study["groups"]
    y = (study["Y"].ravel() == study["Y"].flat[0]).astype(float)
    for subject in np.tile(np.unique(groups), s.repeats):
        train, others = groups != subject, np.setdiff1d(groups, subject)
        first = np.zeros(len(y), bool)
        while len(set(y[first])) < 2:
            first = np.isin(groups, rng.choice(others, len(others) // 2, replace=False))
        for method in "paper", "refined", "marginal", "lasso":
            panel = x[:, PICKERS[method](x[first], y[first], s.k)]
            model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=5000))
            chance = model.fit(panel[train], y[train]).predict_proba(panel[~train])[:, 1]
            miss = np.abs(chance - y[~train])
            rows.append((method, subject, np.mean(miss > 0.5), np.mean(miss**2)))
    folds = pd.DataFrame(rows, columns=["method", "subject", "error", "brier"])
    table = (
        folds.groupby(["method", "subject"], sort=False)
        .mean()
        .groupby("method", sort=False)
        .agg(
            **{
                "error rate": ("error", "mean"),
                "standard error": ("error", "sem"),
                "Brier score": ("brier", "mean"),
            }
        )
    )
    return table.assign(folds=len(folds) // len(table)).reset_index()


if __name__ == "__main__":
    main(
        "paper_quick.toml",
        against_lasso,
        many_active,
        two_stage_error,
        exact_support,
        allocation_regions,
        flu,
    )
