"""How often the intervals of `validate` cover the truth, and its tests of noise are significant."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np
import pandas as pd

import pcs_jax as pcs
from benchmarks.common import main

ESTIMATORS = {
    "numbers": pcs.TwoStageRegressor,
    "two classes": pcs.TwoStageClassifier,
    "three classes": pcs.TwoStageClassifier,
    "survival": pcs.TwoStageCox,
}
_PANEL, _TRAINING, _POPULATION = 3, 300, 6000


def cohort(
    kind: str, n: int, signal: float, rng: np.random.Generator, size: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, y and the groups, whose `size` samples share most of both their values and their noise."""
    groups = np.arange(n) // size
    values = 0.9 * rng.standard_normal((n, _PANEL + 1))[groups]
    values += np.sqrt(1 - 0.9**2) * rng.standard_normal(values.shape)
    x, y = values[:, 1:], signal * values[:, 1:].sum(1) / np.sqrt(_PANEL) + values[:, 0]
    if kind == "survival":
        death, lost = np.exp(-y), rng.exponential(3, n)
        return (
            x,
            np.rec.fromarrays([death < lost, np.minimum(death, lost)], names="event,time"),
            groups,
        )
    cuts = {"two classes": [0.5], "three classes": [-0.4, 0.4]}.get(kind)
    return x, y if cuts is None else np.digitize(y / np.hypot(1, signal), cuts), groups


def validations(
    kind: str, n: int, signal: float, size: int, studies: int
) -> tuple[pd.Series, Iterator[pcs.Validation]]:
    """The metrics of one model in a large cohort, and its validations in small ones."""
    rng = np.random.default_rng(0)
    model = ESTIMATORS[kind](k=_PANEL, rank_by="rho").fit(*cohort(kind, _TRAINING, signal, rng)[:2])
    large = (pcs.validate(model, *cohort(kind, _POPULATION, signal, rng)[:2]) for _ in range(3))
    truth = sum(each.to_frame().set_index("metric")["estimate"] for each in large) / 3
    cohorts = (cohort(kind, n, signal, rng, size) for _ in range(studies))
    return truth, (pcs.validate(model, x, y, groups=groups) for x, y, groups in cohorts)


def coverage(kind: str, n: int, signal: float, size: int, studies: int) -> pd.Series:
    """Of each metric, in the studies that define it."""
    truth, each = validations(kind, n, signal, size, studies)
    table = pd.concat(validation.to_frame().set_index("metric") for validation in each).dropna()
    wanted = truth[table.index]
    return ((table["low"] <= wanted) & (wanted <= table["high"])).groupby("metric").mean()


def significant_noise(kind: str, n: int, size: int, studies: int) -> float:
    _, each = validations(kind, n, 0, size, studies)
    return float((pd.concat(one.coefficients["pvalue"] for one in each).dropna() <= 0.05).mean())


def validation_intervals(s: SimpleNamespace) -> pd.DataFrame:
    rows = []
    for kind in ESTIMATORS:
        for n, size in s.cohorts:
            covered = pd.concat(coverage(kind, n, signal, size, s.studies) for signal in s.signals)
            least = f"{covered.min():.1%} (`{covered.idxmin()}`)"
            noise = significant_noise(kind, n, size, s.studies)
            samples = f"{n}" if size == 1 else f"{n}, in groups of {size}"
            rows.append((kind, samples, least, f"{covered.mean():.1%}", f"{noise:.1%}"))
    columns = ["outcome", "samples", "least coverage", "mean coverage", "noise at p ≤ 5%"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    main("validation.toml", validation_intervals)
