"""The part of the calibration that is about designs on which the plain null law fails."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import pcs_jax as pcs
from benchmarks.common import data_folder, real_set
from benchmarks.processes import on_each_core

Arguments = dict[str, Any]
Draw = Callable[[np.random.Generator], Arguments]  # X, Y, and whatever else the user would give

CAUSES = {  # what the warning that names each one says
    "partial correction": "partial correction",
    "shapes": "skewed or unbalanced",
    "variances": "unequal variances",
    "trends": "trend in time",
}
PERMUTED, WEIGHTED, PEARSON = {"permutations": 99}, {"equal_var": False}, {"shrinkage": 1}


@dataclass(frozen=True)
class Design:
    draw: Draw
    options: Arguments = field(default_factory=dict)
    cause: str | None = None  # None where the answer should simply be right
    advice: Arguments = field(default_factory=dict)  # a text value names one of the draw's extras


def corrected(rng: np.random.Generator, left: float, batches: int = 3) -> Arguments:
    batch, x = np.arange(60) % batches, rng.standard_normal((60, 2000))
    means = pd.DataFrame(x).groupby(batch).transform("mean").to_numpy()
    y = rng.standard_normal(60) + 1.5 * rng.permutation(np.linspace(-1, 1, batches))[batch]
    return {"X": (x - (1 - left) * means).round(3), "Y": y, "_batch": pd.Categorical(batch)}


@cache
def _real_x(name: str) -> np.ndarray:
    x = real_set(name)["X"].astype(float)
    return x[:, np.ptp(x, axis=0) > 0]


def regressed(rng: np.random.Generator, name: str) -> Arguments:
    x = _real_x(name)
    known = np.column_stack([np.ones(len(x)), rng.standard_normal(len(x))])
    x = x - known @ np.linalg.lstsq(known, x)[0]
    return {"X": x.round(3), "Y": known[:, 1] + rng.standard_normal(len(x))}


def rare(rng: np.random.Generator, n: int, p: int = 1000) -> np.ndarray:
    """With 1 to 5 carriers."""
    return rng.permuted(np.arange(n)[:, None] < rng.integers(1, 6, p), axis=0).astype(np.int8)


X_SHAPES = {
    "Gaussian": lambda rng, n: rng.standard_normal((n, 1000)),
    "common genotypes": lambda rng, n: rng.binomial(2, rng.uniform(0.05, 0.5, 1000), (n, 1000)),
    "factors": lambda rng, n: (
        rng.standard_normal((n, 1000)) + rng.normal(size=(n, 5)) @ rng.normal(0, 0.6, (5, 1000))
    ),
    "rare": rare,
    "present or absent": lambda rng, n: rng.integers(2, size=(n, 1000)),
    "zero-inflated": lambda rng, n: rng.exponential(size=(n, 1000)) * (rng.random((n, 1000)) < 0.2),
    "log-normal": lambda rng, n: rng.lognormal(size=(n, 1000)),
}
Y_SHAPES = {
    "Gaussian": lambda rng, n: rng.standard_normal(n),
    "20% cases": lambda rng, n: pd.Categorical(np.arange(n) < n // 5),
    "skew 0.8": lambda rng, n: rng.gamma(6.25, size=n),
    "t(5)": lambda rng, n: rng.standard_t(5, n),
    "log-normal": lambda rng, n: rng.lognormal(size=n),
    **{f"{k} classes": lambda rng, n, k=k: pd.Categorical(np.arange(n) % k) for k in (2, 5, 6, 8)},
}


def shaped(rng: np.random.Generator, x: str, y: str, n: int = 80) -> Arguments:
    return {"X": X_SHAPES[x](rng, n), "Y": Y_SHAPES[y](rng, n)}


def rare_in_subjects(rng: np.random.Generator) -> Arguments:
    subject = np.arange(120) // 3
    y = rng.lognormal(size=40)[subject] + 0.5 * rng.standard_normal(120)
    return {"X": rare(rng, 40)[subject], "Y": y, "groups": subject}


def own_slopes(rng: np.random.Generator) -> Arguments:
    subject, time = np.arange(72) // 6, np.tile(np.linspace(-1.5, 1.5, 6), 12)[:, None]

    def course(k: int) -> np.ndarray:
        level, slope = rng.standard_normal((2, 12, k))[:, subject]
        return level + slope * time + rng.standard_normal((72, k))

    slopes = time * (subject[:, None] == np.arange(12))
    return {"X": course(1000), "Y": course(1), "groups": subject, "_slopes": slopes}


def unequal_classes(rng: np.random.Generator, ratio: float, x: str = "Gaussian") -> Arguments:
    is_case = np.arange(60) < 15
    values = X_SHAPES[x](rng, 60) * np.where(is_case, ratio, 1)[:, None]
    return {"X": values, "Y": pd.Categorical(is_case)}


def noisy_batch(rng: np.random.Generator) -> Arguments:
    batch = np.arange(60) % 3
    values = rng.standard_normal((60, 1001)) * np.where(batch == 0, 2, 1)[:, None]
    return {"X": values[:, 1:], "Y": values[:, 0], "covariates": pd.Categorical(batch)}


def subjects(rng: np.random.Generator, layout: str) -> Arguments:
    """X is correlated 0.8 within a subject, and the response varies within them."""
    if layout == "pairs":
        subject, y = np.arange(40) // 2, np.arange(40) % 2
    elif layout == "crossover":
        subject = np.arange(48) // 4
        y = rng.permuted(np.tile([0, 0, 1, 1], (12, 1)), axis=1).ravel()
    else:
        subject = np.repeat(np.arange(20), np.tile([1, 2, 3, 4, 5], 4))
        y = rng.permutation(60) % 2 if layout == "unbalanced" else rng.standard_normal(60)
    x = 2 * rng.standard_normal((subject.max() + 1, 1000))[subject]
    return {"X": x + rng.standard_normal(x.shape), "Y": y.astype(float), "groups": subject}


LAYOUTS = ("pairs", "crossover", "unbalanced", "unbalanced, a dose")
_BATCHES = {"covariates": "_batch"}
DESIGNS: dict[str, Design] = {
    **{
        f"X centred within {batches} batches, {left:.0%} of their means left": Design(
            partial(corrected, left=left, batches=batches), {}, "partial correction", _BATCHES
        )
        for left, batches in [(0, 3), (0, 6), (0.1, 3), (0.3, 3), (0.5, 3), (0.7, 3)]
    },
    **{
        f"{name}, a covariate regressed out": Design(partial(regressed, name=name))
        for name in ("riboflavin", "golub")
    },
    **{
        f"{layout}, shrinkage {s}": Design(partial(subjects, layout=layout), {"shrinkage": s})
        for layout in LAYOUTS
        for s in (0, 1)
    },
    "rare X in 40 subjects x 3, log-normal subject effect": Design(
        rare_in_subjects, PEARSON, "shapes", PERMUTED
    ),
    "12 subjects x 6 visits with their own slopes": Design(
        own_slopes, PEARSON, "trends", {"covariates": "_slopes"}
    ),
    **{
        f"{x} X, Y {y}": Design(partial(shaped, x=x, y=y), {}, "shapes", advice)
        for x, y, advice in [
            ("rare", "8 classes", PERMUTED),
            ("rare", "5 classes", PERMUTED),
            ("zero-inflated", "6 classes", PERMUTED),
            ("log-normal", "6 classes", PERMUTED),
            ("rare", "20% cases", PERMUTED),
            ("rare", "skew 0.8", {"transform": "rank"}),
            ("rare", "t(5)", {"transform": "rank"}),
        ]
    },
    "present or absent X, 2 classes of 15, shrinkage 1": Design(
        partial(shaped, x="present or absent", y="2 classes", n=30), PEARSON, "shapes", PERMUTED
    ),
    "`edges`, rare X, Y log-normal": Design(
        partial(shaped, x="rare", y="log-normal"), {"edges": True}, "shapes", {"transform": "rank"}
    ),
    "15 cases with 1.5 times the SD of 45 controls, shrinkage 1": Design(
        partial(unequal_classes, ratio=1.5), PEARSON, "variances", WEIGHTED
    ),
    "the same with 0.67 times, shrinkage 0": Design(
        partial(unequal_classes, ratio=0.67), {}, "variances", WEIGHTED
    ),
    "a named batch with twice the SD in X and Y, shrinkage 1": Design(
        noisy_batch, PEARSON, "variances", WEIGHTED
    ),
}


def outcome(drawn: Arguments, options: Arguments) -> tuple[bool, str]:
    """Whether the study makes a discovery, and its warnings."""
    given = {key: value for key, value in drawn.items() if not key.startswith("_")}
    given |= {key: drawn.get(value, value) for key, value in options.items()}
    with warnings.catch_warnings(record=True, action="always") as caught:
        if given.pop("edges", False):
            threshold = pcs.threshold(0.05, n=len(drawn["X"]), p=drawn["X"].shape[1])
            found = pcs.edges(**given, threshold=threshold)
        else:
            found = pcs.screen(**given).selected
    return len(found) > 0, " ".join(str(warning.message) for warning in caught)


def _null_rates(s: SimpleNamespace, name: str) -> dict[str, object]:
    design, rng = DESIGNS[name], np.random.default_rng(s.seed)
    errors, silent, advised = 0, 0, 0
    for _ in range(s.studies):
        drawn = design.draw(rng)
        is_error, said = outcome(drawn, design.options)
        errors += is_error
        silent += is_error and not (design.cause and CAUSES[design.cause] in said)
        advised += bool(design.advice) and outcome(drawn, design.options | design.advice)[0]
    advice = ", ".join(f"`{key}`" for key in design.advice)
    return {
        "design": name,
        "any discovery": f"{errors / s.studies:.1%}",
        "without its warning": f"{silent / s.studies:.1%}",
        "with the advice": f"{advised / s.studies:.1%}, by {advice}" if advice else "",
    }


def awkward_nulls(s: SimpleNamespace) -> pd.DataFrame:
    return pd.DataFrame(on_each_core(partial(_null_rates, s), list(DESIGNS)))


def _power(s: SimpleNamespace, case: tuple[str, float]) -> dict[str, object]:
    (layout, shrinkage), rng, found = case, np.random.default_rng(s.seed), np.zeros(2)
    for _ in range(s.studies):
        drawn = subjects(rng, layout)
        x, y, subject = drawn["X"], drawn["Y"], drawn["groups"]
        x[:, 0] += (
            s.signal * y / np.linalg.norm(y - pd.Series(y).groupby(subject).transform("mean"))
        )
        both = {"groups": subject}, {"covariates": pd.Categorical(subject)}
        found += [0 in pcs.screen(x, y, shrinkage=shrinkage, **own).selected for own in both]
    ours, fixed = (f"{own / s.studies:.0%}" for own in found)
    return {"design": layout, "shrinkage": shrinkage, "`groups`": ours, "fixed effects": fixed}


def within_group_power(s: SimpleNamespace) -> pd.DataFrame:
    cases = [(layout, shrinkage) for layout in LAYOUTS for shrinkage in (0, 1)]
    return pd.DataFrame(on_each_core(partial(_power, s), cases))


def emptied_power(s: SimpleNamespace) -> pd.DataFrame:
    """A response follows the first variable, with a correlation of 0.8."""
    rng, rows = np.random.default_rng(s.seed), []
    draws = {
        "X centred within 3 batches": lambda: corrected(rng, left=0)["X"],
        "su, which has near-duplicate samples": lambda: rng.permutation(_real_x("su"), axis=1),
    }
    for name, draw in draws.items():
        found = 0
        for _ in range(s.studies):
            x = draw()
            y = x[:, 0] / x[:, 0].std() + 0.75 * rng.standard_normal(len(x))
            found += 0 in pcs.screen(x, y).selected
        rows.append({"design": name, "found": f"{found / s.studies:.0%}"})
    return pd.DataFrame(rows)


def _warning_rate(s: SimpleNamespace, case: tuple[str, str]) -> dict[str, object]:
    rng, row = np.random.default_rng(s.seed), {"X": case[0], "Y": case[1]}
    for shrinkage in 0, 1:
        warned = 0
        for number in range(s.studies):
            drawn = shaped(rng, *case)
            x, y = drawn["X"].astype(float), drawn["Y"]
            if number % 2 and isinstance(y, pd.Categorical):
                x[:, :3] += 1.1 * x[:, :3].std(0) * (y.codes[:, None] == 1)
            elif number % 2:
                y += 0.6 * y.std() * x[:, 0] / x[:, 0].std()
            warned += bool(outcome({"X": x, "Y": y}, {"shrinkage": shrinkage})[1])
        row[f"shrinkage {shrinkage}"] = f"{warned / s.studies:.1%}"
    return row


def ordinary_warnings(s: SimpleNamespace) -> pd.DataFrame:
    """Every second study has true variables near the threshold, where a check is touchiest."""
    return pd.DataFrame(on_each_core(partial(_warning_rate, s), [tuple(own) for own in s.cases]))


def real_warnings(s: SimpleNamespace) -> pd.DataFrame:
    """What each real study is told at the defaults."""
    signs = CAUSES | {kind: kind for kind in ("near-duplicates", "tight clusters")}
    signs["directions left out"] = "in which X hardly varies"
    sets: dict[str, list[str]] = {kind: [] for kind in signs}
    for name in sorted(path.stem for path in (data_folder() / "sets").glob("*.npz")):
        study = real_set(name)
        result = pcs.screen(study["X"], study["Y"])
        for kind, sign in signs.items():
            if sign in " ".join([*result.warnings, *result.notes]):
                sets[kind].append(name)
    rows = [(kind, ", ".join(names) or "none") for kind, names in sets.items()]
    return pd.DataFrame(rows, columns=["what is said", "sets"])
