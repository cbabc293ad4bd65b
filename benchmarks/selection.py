"""Wrong picks among the top k, against the peers."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from benchmarks.common import main, real_set, timed
from benchmarks.peers import PICKERS, standardised, wrong_picks

METHODS = ["one pass", "refined", "predictive", "marginal", "lasso", "abess"]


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
    PICKERS["predictive"](x, x[:, 0], s.k)
    for _ in range(s.draws):
        truth = rng.choice(s.p, s.k, replace=False)
        y = x[:, truth] @ rng.standard_normal(s.k) + s.noise * rng.standard_normal(s.n)
        for name in "one pass", "refined", "predictive", "abess":
            seconds, picked = timed(lambda name=name, y=y: PICKERS[name](x, y, s.k))
            rows.append((name, seconds, wrong_picks(picked, truth)))
    table = pd.DataFrame(rows, columns=["method", "seconds", "wrong picks"])
    table = table.groupby("method", sort=False).agg({"seconds": "median", "wrong picks": "mean"})
    table["times as fast as abess"] = table.loc["abess", "seconds"] / table["seconds"]
    return table.assign(draws=s.draws).reset_index()


if __name__ == "__main__":
    main("selection.toml", simulated_picks, planted_picks, refinement_speed)
