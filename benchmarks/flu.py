"""The paper's protocol for its flu study, on the part of that study which is public."""

from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pcs_jax as pcs
from benchmarks.common import real_set
from benchmarks.peers import PICKERS
from benchmarks.processes import on_each_core

_UNGROUPED = ("paper", "predictive", "refined", "marginal", "lasso")
_GROUPED = {"paper, `groups`": "weighted", "predictive, `groups`": "predictive"}


class Fold(NamedTuple):
    repeat: int
    subject: int  # the one that is left out


def flu(s: SimpleNamespace) -> pd.DataFrame:
    subjects = len(np.unique(real_set("flu_h3n2")["groups"]))
    folds = [Fold(repeat, subject) for repeat in range(s.repeats) for subject in range(subjects)]
    rows = pd.concat(on_each_core(partial(_fold, s), folds))
    by_subject = rows.groupby(["method", "subject"], sort=False).mean()
    by_method = by_subject.groupby("method", sort=False)
    table = {
        "error rate": by_method["error"].mean(),
        "standard error": by_method["error"].sem(),
        "Brier score": by_method["brier"].mean(),
    }
    return pd.DataFrame(table).reset_index()


def _fold(s: SimpleNamespace, fold: Fold) -> pd.DataFrame:
    study, rng = real_set("flu_h3n2"), np.random.default_rng([s.seed, *fold])
    x, labels = study["X"].astype(np.float64), study["Y"].ravel()
    y, (groups, _) = (labels == labels[0]).astype(float), pd.factorize(study["groups"])
    train, others = groups != fold.subject, np.setdiff1d(groups, fold.subject)
    first = np.zeros(len(y), bool)
    while len(set(y[first])) < 2:
        first = np.isin(groups, rng.choice(others, len(others) // 2, replace=False))

    panels = {method: PICKERS[method](x[first], y[first], s.k) for method in _UNGROUPED}
    for method, rank_by in _GROUPED.items():
        result = pcs.screen(x[first], y[first], top_k=s.k, rank_by=rank_by, groups=groups[first])
        panels[method] = result.selected
    rows = []
    for method, panel in panels.items():
        model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=5000))
        model.fit(x[train][:, panel], y[train])
        miss = np.abs(model.predict_proba(x[~train][:, panel])[:, 1] - y[~train])
        rows.append((method, fold.subject, np.mean(miss > 0.5), np.mean(miss**2)))
    return pd.DataFrame(rows, columns=["method", "subject", "error", "brier"])
