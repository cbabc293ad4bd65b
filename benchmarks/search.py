"""The FAISS search against the exact one."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd

import pcs_jax as pcs
from benchmarks.common import main, race, real_set, timed

_MARGIN = 0.005  # planted links reach this far to each side of the threshold
_TINY_SLICE = 1000


def faiss_search(s: SimpleNamespace) -> pd.DataFrame:
    """The index's time includes building it. Variables are Gaussian, with some planted links."""
    rng, rows = np.random.default_rng(s.seed), []
    for case in s.cases:
        n, q, delta = case["n"], case["q"], case.get("delta", 1)
        kind = case.get("responses", "independent")
        x, y = rng.standard_normal((n, s.p), np.float32), _responses(kind, n, q, rng)
        threshold = pcs.threshold(0.05, n=n, p=s.p, q=q, delta=delta)
        _plant(x, y, threshold + rng.uniform(-_MARGIN, _MARGIN, s.links), delta, rng)
        exact = _exact_seconds(x, y, delta, int(s.slice_pairs / q))
        seconds, result = timed(partial(pcs.screen, x, y, delta, search="faiss"))
        rho = _exact_rho(x, y, delta, s.links)
        weak = np.flatnonzero((rho > threshold + 1e-5) & (rho < threshold + _MARGIN))
        found = f"{np.isin(weak, result.selected).mean():.1%} of {len(weak)}"
        stated = f"{result.hit_rate:.1%}"
        rows.append((n, q, kind, delta, exact, seconds, exact / seconds, stated, found))
    columns = ["n", "q", "responses", "delta", "exact, seconds", "FAISS, seconds", "times as fast"]
    return pd.DataFrame(rows, columns=[*columns, "stated hit rate", "planted links found"])


def faiss_fallback(s: SimpleNamespace) -> pd.DataFrame:
    """Studies for which no index is built."""
    rng, rows = np.random.default_rng(s.seed), []
    for n, p, q, kind in s.cases:
        x, y = rng.standard_normal((n, p), np.float32), _responses(kind, n, q, rng)
        calls = {name: partial(pcs.screen, x, y, search=name) for name in ("exact", "faiss")}
        assert "exact search ran" in str(calls["faiss"]())
        seconds = race(calls, s.repeats)
        rows.append((n, p, q, kind, seconds["exact"], seconds["faiss"] / seconds["exact"]))
    columns = ["n", "p", "q", "responses", "exact, seconds", "FAISS, times as long"]
    return pd.DataFrame(rows, columns=columns)


def _responses(kind: str, n: int, q: int, rng: np.random.Generator) -> np.ndarray:
    if kind == "independent":
        return rng.standard_normal((n, q), np.float32)
    genes = real_set("rat_eye")["X"][:n].astype(np.float32)
    if kind == "genes":
        return genes[:, :q]
    first = rng.integers(genes.shape[1], size=q)
    second = (first + rng.integers(1, genes.shape[1], size=q)) % genes.shape[1]
    return genes[:, first] - genes[:, second]  # the values are logarithms


def _plant(
    x: np.ndarray, y: np.ndarray, strengths: np.ndarray, delta: int, rng: np.random.Generator
) -> None:
    """Link each of the first variables to `delta` responses, all but one of them rewritten."""

    def partners(columns: np.ndarray) -> np.ndarray:
        given, noise = _unit(columns), rng.standard_normal(columns.shape)
        noise = _unit(noise - given * (given * noise).sum(0))
        signs = rng.choice([-1, 1], len(strengths))
        return signs * strengths * given + np.sqrt(1 - strengths**2) * noise

    count = len(strengths)
    chosen = rng.choice(y.shape[1], (delta, count), replace=False)
    x[:, :count] = partners(y[:, chosen[0]])
    for responses in chosen[1:]:
        y[:, responses] = partners(x[:, :count])


def _exact_seconds(x: np.ndarray, y: np.ndarray, delta: int, width: int) -> float:
    """Scaled from a slice of the variables. The work on Y alone counts once."""
    sizes = _TINY_SLICE, _TINY_SLICE, width  # the first only warms up
    _, fixed, sliced = (timed(partial(pcs.screen, x[:, -size:], y, delta))[0] for size in sizes)
    return fixed + (sliced - fixed) * (x.shape[1] - _TINY_SLICE) / (width - _TINY_SLICE)


def _exact_rho(x: np.ndarray, y: np.ndarray, delta: int, count: int) -> np.ndarray:
    """The first variables' scores, by NumPy."""
    gram = sum(z @ z.T for z in map(_unit, np.array_split(x, 100, axis=1)))
    directions = _unit(np.linalg.pinv(gram, rtol=1e-9, hermitian=True) @ _unit(x[:, :count]))
    v, rho = _unit(y).astype(np.float32), []
    for rows in np.array_split(directions.T.astype(np.float32), count // 50):
        h = np.abs(rows @ v)
        for _ in range(delta - 1):
            h[np.arange(len(h)), h.argmax(1)] = 0
        rho.append(h.max(1))
    return np.concatenate(rho)


def _unit(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(0, dtype=np.float64)
    return centred / np.linalg.norm(centred, axis=0)


if __name__ == "__main__":
    main("search.toml", faiss_search, faiss_fallback)
