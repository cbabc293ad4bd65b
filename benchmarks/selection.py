"""Wrong picks among the top k, and the error of the predictors built on them, against the peers."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

from benchmarks.common import main, real_set, timed
from benchmarks.peers import PICKERS, standardised, wrong_picks

METHODS = ["one pass", "refined", "marginal", "lasso", "abess"]


def _plant(
    rng: np.random.Generator, x: np.ndarray, truth: np.ndarray, q: int, noise: float
) -> np.ndarray:
    """Effects are N(0, 1) for several responses, and from 1 to 2 in size for one."""
    k = len(truth)
    effects = rng.uniform(1, 2, (k, 1)) * rng.choice([-1, 1], (k, 1))
    effects = rng.standard_normal((k, q)) if q > 1 else effects
    return standardised(x[:, truth]) @ effects + noise * rng.standard_normal((len(x), q))


def _contest(x: np.ndarray, y: np.ndarray, truth: np.ndarray) -> dict[str, int]:
    return {name: wrong_picks(PICKERS[name](x, y, len(truth)), truth) for name in METHODS}


def simulated_picks(s: SimpleNamespace) -> pd.DataFrame:
    rng, rows = np.random.default_rng(s.seed), []
    for design in s.designs:
        d = SimpleNamespace(**{"q": 1, "factors": 0, "linked": 0, "noise": s.noise, **design})
        draws = []
        for _ in range(s.draws):
            x = rng.standard_normal((d.n, d.p))
            x += rng.standard_normal((d.n, d.factors)) @ rng.standard_normal((d.factors, d.p))
            truth = rng.choice(d.p, d.k, replace=False)
            x[:, truth] += d.linked * rng.standard_normal((d.n, 1))
            draws.append(_contest(x, _plant(rng, x, truth, d.q, d.noise), truth))
        size = f"{d.n}, {d.p}, {d.q}, {d.k}"
        rows.append(
            {"design": d.name, "n, p, q, k": size, "draws": s.draws, **pd.DataFrame(draws).mean()}
        )
    return pd.DataFrame(rows)


def planted_picks(s: SimpleNamespace) -> pd.DataFrame:
    rng, rows = np.random.default_rng(s.seed), []
    for name in s.sets:
        x, draws = real_set(name)["X"], []
        x = standardised(x[:, np.ptp(x, axis=0) > 0].astype(np.float64))
        for _ in range(s.draws):
            truth = rng.choice(x.shape[1], s.k, replace=False)
            draws.append(_contest(x, _plant(rng, x, truth, 1, s.noise), truth))
        rows.append({"X": name, "draws": s.draws, **pd.DataFrame(draws).mean()})
    average = {"X": "**mean**", "draws": s.draws * len(rows), **pd.DataFrame(rows)[METHODS].mean()}
    return pd.DataFrame([*rows, average])


def refinement_speed(s: SimpleNamespace) -> pd.DataFrame:
    rng, rows = np.random.default_rng(s.seed), []
    x = rng.standard_normal((s.n, s.p), np.float32)
    PICKERS["refined"](x, x[:, 0], s.k)
    for _ in range(s.draws):
        truth = rng.choice(s.p, s.k, replace=False)
        y = x[:, truth] @ rng.standard_normal(s.k) + s.noise * rng.standard_normal(s.n)
        for name in "one pass", "refined", "abess":
            seconds, picked = timed(lambda name=name, y=y: PICKERS[name](x, y, s.k))
            rows.append((name, seconds, wrong_picks(picked, truth)))
    table = pd.DataFrame(rows, columns=["method", "seconds", "wrong picks"])
    table = table.groupby("method", sort=False).agg({"seconds": "median", "wrong picks": "mean"})
    table["time against refined"] = table["seconds"] / table.loc["refined", "seconds"]
    return table.assign(draws=s.draws).reset_index()


def real_prediction(s: SimpleNamespace) -> pd.DataFrame:
    """Held-out squared error over that of the training mean. Screening is inside each fold."""
    rows = []
    for name in s.sets:
        study = real_set(name)
        x, y = study["X"].astype(np.float64), standardised(study["Y"])
        for share in s.screened:
            errors = dict.fromkeys(["mean", "paper", *METHODS], 0.0)
            rng = np.random.default_rng(s.seed)
            for repeat in range(s.repeats):
                for train, test in KFold(s.folds, shuffle=True, random_state=repeat).split(x):
                    first = rng.permutation(train)[: round(share * len(train))]
                    errors["mean"] += np.sum((y[test] - y[train].mean(0)) ** 2)
                    for method in "paper", *METHODS:
                        panel = x[:, PICKERS[method](x[first], y[first], s.k)]
                        fitted = LinearRegression().fit(panel[train], y[train])
                        errors[method] += np.sum((y[test] - fitted.predict(panel[test])) ** 2)
            baseline = errors.pop("mean")
            rows.append(
                {"set": name, "screened on": f"{share:.0%}", **pd.Series(errors) / baseline}
            )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    main("selection.toml", simulated_picks, planted_picks, refinement_speed, real_prediction)
