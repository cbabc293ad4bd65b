"""The held-out error of panels on real data, against the lasso's and the other peers'."""

import json
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

from benchmarks.common import main, real_set
from benchmarks.peers import NESTED, PICKERS, standardised
from benchmarks.processes import on_each_core

METHODS = ["predictive", "elastic net", "mRMR", "abess", "refined", "one pass", "paper", "marginal"]


def panel_summary(s: SimpleNamespace) -> pd.DataFrame:
    ratios = _ratios(_errors(_key(s)))
    cases = ratios.groupby(["k", "screened on"])
    table = np.exp(np.log(ratios).groupby(["k", "screened on"]).mean()).map("{:.2f}".format)
    losses = cases["predictive"].agg(lambda own: f"{(own > 1).sum()} of {len(own)}")
    table.insert(1, "its losses", losses)
    return table.reset_index()


def panel_sets(s: SimpleNamespace) -> pd.DataFrame:
    errors = _errors(_key(s)).xs("all", level="screened on")
    cells = _ratios(errors)[["predictive"]].map("{:.2f}".format)
    lost = errors["predictive"] > errors["lasso"]
    cells["predictive"] = cells["predictive"].mask(lost, "**" + cells["predictive"] + "**")
    cells.insert(0, "the lasso's error", errors["lasso"].map("{:.2g}".format))
    return cells.groupby("set", sort=False).agg(" / ".join).reset_index()


def _key(s: SimpleNamespace) -> str:
    return json.dumps({name: value for name, value in vars(s).items() if name != "images"})


def _ratios(errors: pd.DataFrame) -> pd.DataFrame:
    return errors[METHODS].div(errors["lasso"], axis=0)


@cache
def _errors(settings: str) -> pd.DataFrame:
    """Both tables come from one run."""
    s = SimpleNamespace(**json.loads(settings))
    return pd.concat(on_each_core(partial(_errors_of_set, s), s.sets))


def _errors_of_set(s: SimpleNamespace, name: str) -> pd.DataFrame:
    """Held-out squared error over that of the training mean. Each fold chooses its own panels."""
    study, rng, rows = real_set(name), np.random.default_rng(s.seed), []
    x, y = study["X"].astype(np.float64), _numeric(study["Y"])
    for repeat in range(s.repeats):
        for train, test in KFold(s.folds, shuffle=True, random_state=repeat).split(x):
            guess = np.sum((y[test] - y[train].mean(0)) ** 2)
            half = rng.permutation(train)[: round(len(train) / 2)]
            for share, first in ("all", train), ("half", half):
                varying = np.ptp(y[first], axis=0) > 0
                for k, panels in _panels(x[first], y[first][:, varying], s.k).items():
                    errors = {
                        method: _squared_error(x[:, panel], y, train, test)
                        for method, panel in panels.items()
                    }
                    rows.append(
                        {"set": name, "k": k, "screened on": share, "mean": guess, **errors}
                    )
    total = pd.DataFrame(rows).groupby(["set", "k", "screened on"]).sum()
    return total.div(total.pop("mean"), axis=0)


def _panels(x: np.ndarray, y: np.ndarray, sizes: list[int]) -> dict[int, dict[str, np.ndarray]]:
    largest = {method: PICKERS[method](x, y, max(sizes)) for method in NESTED}
    return {
        k: {
            method: largest[method][:k] if method in NESTED else PICKERS[method](x, y, k)
            for method in ("lasso", *METHODS)
        }
        for k in sizes
    }


def _squared_error(x: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray) -> float:
    z = (x - x[train].mean(0)) / np.where(np.ptp(x[train], axis=0) > 0, x[train].std(0), 1)
    return np.sum((y[test] - LinearRegression().fit(z[train], y[train]).predict(z[test])) ** 2)


def _numeric(y: np.ndarray) -> np.ndarray:
    """Numbers are standardised, and classes become indicators."""
    if y.dtype.kind == "f":
        return standardised(y.reshape(len(y), -1))
    indicators = pd.get_dummies(y.ravel()).to_numpy(float)
    return indicators[:, 1:] if indicators.shape[1] == 2 else indicators


if __name__ == "__main__":
    main("panels.toml", panel_summary, panel_sets)
