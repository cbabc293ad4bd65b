"""Survival outcomes: type I errors, concordance and speed. Its peer is scikit-survival."""

import warnings
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.model_selection import RepeatedStratifiedKFold
from sklearn.preprocessing import scale
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv

import pcs_jax as pcs
from benchmarks.common import data_folder, main, race, real_set, speed_ups
from pcs_jax.io.study.survival import outcome_array
from pcs_jax.predictor.outcomes import SURVIVAL
from pcs_jax.throughput.studies import planted_study

_OURS = {
    "`TwoStageCox`": {},
    "with the ridge": {"estimator": "ridge"},
    "marginal, with the ridge": {"estimator": "ridge", "rank_by": "rho", "shrinkage": 1},
}


def real_studies(names: list[str]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name in names:
        with np.load(data_folder() / "survival" / f"{name}.npz") as study:
            yield (
                name,
                study["X"].astype(float),
                Surv.from_arrays(study["event"] > 0, study["time"]),
            )


def simulated(
    risk: np.ndarray, censoring: np.ndarray | float, rng: np.random.Generator
) -> np.ndarray:
    """Both are log hazards."""
    death, lost = rng.exponential(np.exp(-risk)), rng.exponential(np.exp(-censoring), len(risk))
    return Surv.from_arrays(death < lost, np.minimum(death, lost))


def score_test(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each variable's p-value by Cox's score test, with Breslow's ties."""
    at_risk = y["time"][y["event"], None] <= y["time"]
    at_risk, x = at_risk / at_risk.sum(1, keepdims=True), x - x.mean(0)
    means = at_risk @ x
    information = at_risk.sum(0) @ x**2 - (means**2).sum(0)
    return stats.chi2.sf((x[y["event"]] - means).sum(0) ** 2 / information, 1)


def survival_errors(s: SimpleNamespace) -> pd.DataFrame:
    rows, rng = [], np.random.default_rng(s.seed)
    for name, x, y in real_studies(s.studies):
        z, found = stats.zscore(x), []
        covariate = stats.zscore(np.linalg.svd(z, full_matrices=False).U[:, 0])
        for _ in range(s.trials):
            shuffled, dependent = rng.permutation(y), simulated(covariate / 2, covariate, rng)
            results = [pcs.screen(x, shuffled, shrinkage=own) for own in (0, 1)]
            results += [
                pcs.screen(x, dependent, covariates=covariate, shrinkage=own) for own in (0, 1)
            ]
            plain, marginal, *adjusted = (len(result.selected) > 0 for result in results)
            found.append(
                [plain, marginal, score_test(x, shuffled).min() < 0.05 / x.shape[1], *adjusted]
            )
        rows.append([name, *(f"{rate:.1%}" for rate in np.mean(found, 0))])
    columns = [
        "shuffled, s = 0",
        "s = 1",
        "Cox's score test",
        "dependent censoring, s = 0",
        "s = 1",
    ]
    return pd.DataFrame(rows, columns=["study", *columns])


def lasso_panel(x: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
    """The k largest coefficients where the path first holds 2 k, or at its end."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for ratio in 0.4, 0.2, 0.1, 0.03:
            lasso = CoxnetSurvivalAnalysis(n_alphas=40, l1_ratio=1, alpha_min_ratio=ratio)
            path = lasso.fit(scale(x), y).coef_.T
            if (is_enough := np.count_nonzero(path, axis=1) >= 2 * k).any():
                break
    return np.argsort(-np.abs(path[is_enough.argmax() if is_enough.any() else -1]))[:k]


def _concordances(x: np.ndarray, y: np.ndarray, s: SimpleNamespace) -> np.ndarray:
    """(sizes, 4): ours, with a ridge, marginal with a ridge, and the lasso's with that ridge."""
    folds, found = RepeatedStratifiedKFold(n_splits=5, n_repeats=s.repeats, random_state=s.seed), []
    for train, test in folds.split(x, y["event"]):
        for k in s.k:
            ours = [pcs.TwoStageCox(k, **own).fit(x[train], y[train]) for own in _OURS.values()]
            panel, outcome = x[:, lasso_panel(x[train], y[train], k)], outcome_array(y[train])
            theirs = SURVIVAL.fit("ridge", panel[train], panel[train, :0], outcome)
            risks = [*(model.predict(x[test]) for model in ours), theirs.predict(panel[test])]
            found += [
                concordance_index_censored(y["event"][test], y["time"][test], own)[0]
                for own in risks
            ]
    return np.reshape(found, (-1, len(s.k), len(_OURS) + 1)).mean(0)


def _planted(s: SimpleNamespace) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Real expression, with a risk that some of its genes make up."""
    rng = np.random.default_rng(s.seed)
    for name, genes in s.planted.items():
        x = real_set(name)["X"].astype(float)
        risk = stats.zscore(x[:, rng.choice(x.shape[1], genes, replace=False)]) @ rng.normal(
            size=genes
        )
        yield f"{name}, {genes} planted", x, simulated(1.2 * stats.zscore(risk), 0, rng)


def concordance(s: SimpleNamespace) -> pd.DataFrame:
    real = {name: _concordances(x, y, s) for name, x, y in real_studies(s.studies)}
    planted = {name: _concordances(x, y, s) for name, x, y in _planted(s)}
    found = real | {"their mean": np.mean(list(real.values()), 0)}
    found |= {f"mean of {len(planted)} planted studies": np.mean(list(planted.values()), 0)}

    def cell(own: np.ndarray, theirs: np.ndarray) -> str:
        pairs = zip(own.round(3), theirs.round(3), strict=True)
        return " / ".join(f"**{a:.3f}**" if a < b else f"{a:.3f}" for a, b in pairs)

    rows = [
        [name, *(cell(own, values[:, -1]) for own in values.T)] for name, values in found.items()
    ]
    return pd.DataFrame(rows, columns=["study", *_OURS, "the Cox lasso"])


def survival_speed(s: SimpleNamespace) -> pd.DataFrame:
    """The lasso's path has its usual steps. It is told where they reach the panel, and stops."""
    x, rng = planted_study(s.n, s.p, 1)[0], np.random.default_rng(s.seed)
    y = simulated(x[:, :5].sum(1, float) / 2, -0.5, rng)
    whole = CoxnetSurvivalAnalysis(l1_ratio=1, alpha_min_ratio=0.4, n_alphas=s.steps).fit(x, y)
    alphas = whole.alphas_[: 1 + (np.count_nonzero(whole.coef_, axis=0) >= s.k).argmax()]
    calls = {
        "a predictive panel": partial(pcs.TwoStageCox(s.k).fit, x, y),
        "a marginal one": partial(pcs.TwoStageCox(s.k, rank_by="rho", shrinkage=1).fit, x, y),
        "the Cox lasso's path": partial(
            CoxnetSurvivalAnalysis(l1_ratio=1, alphas=alphas).fit, x, y
        ),
    }
    *ours, lasso = calls
    rows = speed_ups(race(calls, s.repeats), [(own, lasso) for own in ours])
    calls = {
        "a survival screen": lambda: pcs.screen(x, y).to_frame(),
        "a plain one": lambda: pcs.screen(x, x[:, :5].sum(1) + y["time"]).to_frame(),
    }
    return pd.DataFrame(rows + speed_ups(race(calls, 7 * s.repeats), [tuple(calls)]))


if __name__ == "__main__":
    main("survival.toml", survival_errors, concordance, survival_speed)
