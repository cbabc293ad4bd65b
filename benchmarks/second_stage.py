"""Whether the predictions of a two-stage model can be believed, with and without `calibrate`."""

import itertools
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special
from sklearn.model_selection import train_test_split

import pcs_jax as pcs
from benchmarks.common import data_folder, main, real_set
from benchmarks.processes import on_each_core


def _study(name: str) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray | None]:
    """A real set's estimator, X, y, and the strata of its splits."""
    ridge = {"estimator": "ridge"}
    if (path := data_folder() / "survival" / f"{name}.npz").exists():
        data = np.load(path)
        y = np.rec.fromarrays([data["event"] > 0, data["time"]], names="event,time")
        return partial(pcs.TwoStageCox, **ridge), data["X"], y, y["event"]
    data = real_set(name)
    y = data["Y"][:, 0]
    if y.dtype.kind == "f":
        return partial(pcs.TwoStageRegressor, **ridge), data["X"], y, None
    return pcs.TwoStageClassifier, data["X"], y, y


def _addition(model: Any, x: np.ndarray, trained: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What guessing predicts and what the model adds: to the mean, log odds or log hazard."""
    if isinstance(model, pcs.TwoStageClassifier):
        guess = np.log((trained[:, None] == model.classes_).mean(0))
        return guess, np.log(model.predict_proba(x)) - guess
    guess = np.zeros(()) if isinstance(model, pcs.TwoStageCox) else trained.mean()
    return guess, model.predict(x) - guess


def _loss(y: np.ndarray, linear: np.ndarray) -> float:
    """The squared error, the log loss, or Breslow's negative log partial likelihood."""
    if y.dtype.names:
        at_risk = y["time"] >= y["time"][y["event"], None]
        return np.log(at_risk @ np.exp(linear)).sum() - linear[y["event"]].sum()
    if linear.ndim == 2:
        return -special.log_softmax(linear, 1)[y[:, None] == np.unique(y)].sum()
    return np.square(y - linear).sum()


def _one_case(s: SimpleNamespace, case: tuple[str, int, bool]) -> tuple[float, float]:
    """The calibration slope and the loss over that of guessing, pooled over some splits."""
    name, stages, calibrate = case
    estimator, x, y, strata = _study(name)
    tested = []
    for seed in range(s.splits):

        def split(rows: np.ndarray, size: float, seed: int = seed) -> list[np.ndarray]:
            among = None if strata is None else strata[rows]
            return train_test_split(rows, test_size=size, stratify=among, random_state=seed)

        train, test = split(np.arange(len(y)), s.test)
        first, second = split(train, s.second) if stages == 2 else (train, train[:0])
        model = estimator(s.k, rank_by="predictive", calibrate=calibrate).fit(x[first], y[first])
        if len(second):
            model.extend(x[second], y[second])
        tested.append((y[test], *_addition(model, x[test], y[train])))

    def loss(multiple: float) -> float:
        return sum(_loss(y, guess + multiple * added) for y, guess, added in tested)

    return optimize.minimize_scalar(loss, bounds=(-2, 5)).x, loss(1) / loss(0)


def calibrated_models(s: SimpleNamespace) -> pd.DataFrame:
    cases = list(itertools.product(s.sets, (1, 2), (False, True)))
    index = pd.MultiIndex.from_tuples(cases, names=["set", "stages", "calibrate"])
    found = pd.DataFrame(on_each_core(partial(_one_case, s), cases), index, ["slope", "loss"])
    print(found.unstack(["stages", "calibrate"]).round(2).to_string())
    each = found.groupby(["stages", "calibrate"])
    table = {
        "median slope": each["slope"].median(),
        "sets worse than guessing": each["loss"].agg(lambda loss: (loss > 1).sum()),
        "worst loss": each["loss"].max(),
        "mean loss": each["loss"].agg(lambda loss: np.exp(np.log(loss).mean())),
    }
    return pd.DataFrame(table).reset_index().astype({"calibrate": str})


if __name__ == "__main__":
    main("second_stage.toml", calibrated_models)
