"""Speed and memory in memory, each as a ratio to a peer in the same run."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from sklearn.feature_selection import f_regression

import pcs_jax as pcs
from benchmarks import processes
from benchmarks.common import ROOT, main, race, timed
from pcs_jax.engine.hardware import find_hardware
from pcs_jax.throughput import matmul_gflops, planted_study


def numpy_baseline(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The same scores from whole-array float32 NumPy, without p-values or a table."""
    z, v = x - x.mean(0), y - y.mean(0)
    z /= np.sqrt(np.einsum("ij,ij->j", z, z))
    w = np.linalg.pinv(z @ z.T, rtol=1e-5, hermitian=True) @ z
    h = (v / np.linalg.norm(v, axis=0)).T @ w
    return np.abs(h, out=h).max(0) / np.sqrt(np.einsum("ij,ij->j", w, w))


def ours(x: np.ndarray, y: np.ndarray, delta: int = 1) -> pd.DataFrame:
    return pcs.screen(x, y, delta).to_frame()


@contextmanager
def tensorqtl(s: SimpleNamespace) -> Iterator[dict[str, Callable[[], None]]]:
    """The peer at its fastest batch size, if TENSORQTL_PYTHON names a Python that has it."""
    if "TENSORQTL_PYTHON" not in os.environ:
        print("Skipping tensorQTL: TENSORQTL_PYTHON is not set.", file=sys.stderr)
        yield {}
        return
    script = ROOT / "benchmarks" / "tensorqtl_peer.py"
    command = [os.environ["TENSORQTL_PYTHON"], "-P", script, *map(str, (s.n, s.p, s.q))]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:

        def call(batch: int) -> None:
            print(batch, file=peer.stdin, flush=True)
            next(line for line in peer.stdout if line.strip() == "finished")

        best = race({size: partial(call, size) for size in s.tensorqtl_batches}, 1).idxmin()
        yield {"tensorQTL": partial(call, best)}


def headline(s: SimpleNamespace) -> pd.DataFrame:
    x, y, _ = planted_study(s.n, s.p, s.q)
    one, many = y[:, :1].copy(), f"q = {s.q}"
    assert np.abs(pcs.screen(x, one).rho - numpy_baseline(x, one)).max() < 1e-4
    forms = {
        "column-major": np.asfortranarray(x),
        "float64": x.astype("f8"),
        "int8": (20 * x).astype("i1"),
    }
    single = race(
        {
            "q = 1": partial(ours, x, one),
            "NumPy": partial(numpy_baseline, x, one),
            "f_regression": partial(f_regression, x, one[:, 0]),
            **{name: partial(ours, form, one) for name, form in forms.items()},
        },
        s.repeats,
    )
    with tensorqtl(s) as peer:
        calls = {many: partial(ours, x, y), "NumPy": partial(numpy_baseline, x, y), **peer}
        multiple = race({**calls, f"delta = {s.delta}": partial(ours, x, y, s.delta)}, s.repeats)

    def faster(times: pd.Series, case: str, peer: str) -> tuple:
        return (
            case,
            times[case],
            peer,
            times[peer],
            f"{times[peer] / times[case]:.2f} times as fast",
        )

    def slower(times: pd.Series, case: str, peer: str) -> tuple:
        return (
            case,
            times[case],
            peer,
            times[peer],
            f"{times[case] / times[peer]:.2f} times the time",
        )

    rows = [
        *(faster(single, "q = 1", name) for name in ("NumPy", "f_regression")),
        *(faster(multiple, many, name) for name in ("NumPy", *peer)),
        slower(multiple, f"delta = {s.delta}", many),
        *(slower(single, name, "q = 1") for name in forms),
    ]
    return pd.DataFrame(rows, columns=["case", "seconds", "against", "its seconds", "ratio"])


def growth(s: SimpleNamespace) -> pd.DataFrame:
    rows = []
    for n, p, q in s.sizes:
        x, y, _ = planted_study(n, p, q)
        times = race(
            {"ours": partial(ours, x, y), "NumPy": partial(numpy_baseline, x, y)}, s.repeats
        )
        share = (4 * n + 2 * q) * n * p / times["ours"] / 1e9 / matmul_gflops(find_hardware())
        rows.append((n, p, q, *times, times["NumPy"] / times["ours"], f"{share:.0%}"))
    columns = [
        "n",
        "p",
        "q",
        "seconds",
        "NumPy seconds",
        "speed-up",
        "share of matrix-product rate",
    ]
    return pd.DataFrame(rows, columns=columns)


def first_calls(s: SimpleNamespace) -> pd.DataFrame:
    """Run first, or alone, so that nothing is compiled yet."""
    pcs.screen  # noqa: B018  imports are not part of the call
    rows = []
    for p in s.p:
        x, y, _ = planted_study(s.n, p, 1)
        rows.append((p, *(timed(partial(ours, x, y))[0] for _ in range(2))))
    return pd.DataFrame(rows, columns=["p, in this order", "first call, seconds", "second call"])


def start_up(s: SimpleNamespace) -> pd.DataFrame:
    example = partial(processes.run, processes.COMMAND, "screen", *s.files)
    times = race({"example": example, "JAX": partial(processes.run, processes.IDLE_JAX)}, s.repeats)
    columns = ["the README's example, seconds", "import JAX and add two numbers", "ratio"]
    return pd.DataFrame([(*times, times["example"] / times["JAX"])], columns=columns)


def memory(s: SimpleNamespace) -> pd.DataFrame:
    rows = []
    for q in s.q:
        data = (
            "import numpy as np; rng = np.random.default_rng(0)\n"
            f"x, y = (rng.standard_normal(({s.n}, size), np.float32) for size in ({s.p}, {q}))\n"
        )
        idle, busy = (
            processes.run(data + work)[1]
            for work in (processes.IDLE_JAX, "import pcs_jax; pcs_jax.screen(x, y).to_frame()")
        )
        rows.append((q, idle, busy, busy - idle))
    return pd.DataFrame(rows, columns=["q", "input and idle JAX, MB", "screening, MB", "extra, MB"])


if __name__ == "__main__":
    main("speed.toml", first_calls, headline, growth, start_up, memory)
