"""The part of the calibration that is about `evaluate`: its interval, and `has_skill`."""

import itertools
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd

import pcs_jax as pcs
from benchmarks.processes import on_each_core

_FRESH = 2000  # samples on which the fitted model's error is measured


def _one_study(s: SimpleNamespace, case: tuple[str, int, float, int]) -> tuple[bool, bool]:
    """Three variables carry the signal."""
    kind, n, signal, number = case
    rng = np.random.default_rng([s.seed, number])
    x = rng.standard_normal((n + _FRESH, s.p))
    if kind == "numbers":
        y = signal * x[:, :3].sum(1) / np.sqrt(3) + rng.standard_normal(len(x))
    else:
        y = (np.arange(len(x)) % 5 == 0).astype(int)
        x[:, :3] += signal * y[:, None]
    curve = pcs.evaluate(x[:n], y[:n], max_k=s.max_k)
    estimator = pcs.TwoStageRegressor if kind == "numbers" else pcs.TwoStageClassifier
    model = estimator(curve.k, rank_by="predictive").fit(x[:n], y[:n])
    predicted = model.predict(x[n:]) if kind == "numbers" else model.predict_proba(x[n:])[:, 1]
    error = np.square(predicted - y[n:]).sum() / np.square(y[:n].mean() - y[n:]).sum()
    stated = curve.to_frame().iloc[curve.k - 1]
    return abs(error - stated["error"]) < 2 * stated["se"], curve.has_skill


def evaluate_intervals(s: SimpleNamespace) -> pd.DataFrame:
    keys = list(itertools.product(("numbers", "20% cases"), s.n, s.signals, range(s.studies)))
    index = pd.MultiIndex.from_tuples(keys, names=["response", "n", "signal", "study"])
    rates = pd.DataFrame(on_each_core(partial(_one_study, s), keys), index)
    rates = rates.groupby(["response", "n", "signal"]).mean().map("{:.0%}".format)
    return (rates[0] + " / " + rates[1]).unstack().add_prefix("signal ").reset_index()
