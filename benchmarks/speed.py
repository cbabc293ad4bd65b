"""Speed and memory in memory, each as a ratio to a peer in the same run."""

import itertools
import os
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.feature_selection import f_regression
from sklearn.linear_model import LassoCV
from sklearn.model_selection import RepeatedKFold
from threadpoolctl import threadpool_limits

import pcs_jax as pcs
from benchmarks import processes
from benchmarks.baseline import numpy_baseline
from benchmarks.common import main, race, real_set, speed_ups
from benchmarks.gemma import against_gemma
from benchmarks.peer_process import tensorqtl_process
from pcs_jax.core.native import library
from pcs_jax.throughput.machine import matmul_gflops
from pcs_jax.throughput.studies import needed_operations, planted_study


def ours(x: object, y: object, **options: Any) -> pd.DataFrame:
    return pcs.screen(x, y, **options).to_frame()


@contextmanager
def tensorqtl(s: SimpleNamespace) -> Iterator[dict[str, Callable[[], None]]]:
    """The peer at its fastest batch size, if TENSORQTL_PYTHON names a Python that has it."""
    if "TENSORQTL_PYTHON" not in os.environ:
        print("Skipping tensorQTL: TENSORQTL_PYTHON is not set.", file=sys.stderr)
        yield {}
        return
    with tensorqtl_process("trans", s.n, s.p, s.q) as call:
        best = race({size: partial(call, size) for size in s.tensorqtl_batches}, 1).idxmin()
        yield {"tensorQTL": partial(call, best)}


def with_kernels(name: str, call: Callable[[], object]) -> Callable[[], object]:
    def forced() -> object:
        with mock.patch.dict(os.environ, PCS_KERNELS=name):
            return call()

    return forced


def headline(s: SimpleNamespace) -> pd.DataFrame:
    x, y, _ = planted_study(s.n, s.p, s.q)
    one, many = y[:, :1].copy(), f"q = {s.q}"
    assert np.abs(pcs.screen(x, one).rho - numpy_baseline(x, one)).max() < 1e-4
    on_device = jax.device_put((x, one))
    scores = jax.jit(pcs.scores)
    gradient = jax.jit(jax.grad(lambda x, y: pcs.scores(x, y).rho.sum(), argnums=1))
    single = {
        "q = 1": partial(ours, x, one),
        "`scores` under `jit`": lambda: jax.block_until_ready(scores(*on_device)),
        "its gradient in y": lambda: gradient(*on_device).block_until_ready(),
        "NumPy": partial(numpy_baseline, x, one),
        "shrinkage 1": partial(ours, x, one, shrinkage=1),
        "`f_regression`": partial(f_regression, x, one[:, 0]),
    }
    pairs = [(case, "NumPy") for case in list(single)[:3]]
    pairs += [("q = 1", "`f_regression`"), ("shrinkage 1", "`f_regression`")]
    rows = speed_ups(race(single, s.repeats), pairs)
    with tensorqtl(s) as peer:
        calls = {many: partial(ours, x, y), "NumPy": partial(numpy_baseline, x, y), **peer}
        rows += speed_ups(race(calls, s.repeats), [(many, name) for name in ("NumPy", *peer)])
    return pd.DataFrame(rows)


def variations(s: SimpleNamespace) -> pd.DataFrame:
    x, y, _ = planted_study(s.n, s.p, s.q)
    rng, one = np.random.default_rng(0), y[:, :1].copy()
    incomplete = np.where(rng.random(x.shape, np.float32) < 0.01, np.float32("nan"), x)
    groups = np.arange(s.n) // 4
    incomplete_y = np.where(rng.random(y.shape) < 0.1, np.nan, y)
    single = {
        "plain": partial(ours, x, one),
        "ten covariates": partial(ours, x, one, covariates=rng.standard_normal((s.n, 10))),
        "1% missing values": partial(ours, incomplete, one),
        "column-major": partial(ours, np.asfortranarray(x), one),
        "float64": partial(ours, x.astype("f8"), one),
        "int8": partial(ours, (20 * x).astype("i1"), one),
        "`groups`": partial(ours, x, one + rng.normal(size=(s.n, 1))[groups], groups=groups),
        '`kinship="estimate"`': partial(ours, x, one, kinship="estimate"),
    }
    multiple = {
        "plain": partial(ours, x, y),
        f"delta = {s.delta}": partial(ours, x, y, delta=s.delta),
        "10% missing values in each response": partial(ours, x, incomplete_y),
    }
    rows = []
    for q, calls in (1, single), (s.q, multiple):
        times = race(calls, s.repeats)
        rows += [(case, q, times[case], times[case] / times["plain"]) for case in calls]
    return pd.DataFrame(rows, columns=["case", "q", "seconds", "times the plain case"])


def many_scores(s: SimpleNamespace) -> pd.DataFrame:
    """The options whose work grows with p alone, up to the table and the printed summary."""
    x, y, _ = planted_study(s.n, s.p, 1)
    null = np.random.default_rng(1).standard_normal(s.n)

    def shown(y: np.ndarray, **options: Any) -> tuple[pd.DataFrame, str]:
        result = pcs.screen(x, y, **options)
        return result.to_frame(), str(result)

    calls = {
        "plain": partial(shown, y),
        '`error_rate="fdr"`': partial(shown, y, error_rate="fdr"),
        "the same with no discovery": partial(shown, null, error_rate="fdr"),
        '`rank_by="refined"`': partial(shown, y, rank_by="refined", top_k=10),
    }
    times = race(calls, s.repeats)
    rows = [(case, times[case], times[case] / times["plain"]) for case in calls]
    return pd.DataFrame(rows, columns=["case", "seconds", "times the plain case"])


def without_checks(call: Callable[[], object]) -> None:
    """With nothing spent on whether the design lets the p-values hold."""
    skipped = {
        "screening.find.diagnose": 1.0,
        "core.gram._looks_emptied": False,
        "core.screen.find_emptied": np.empty(0),
    }
    with ExitStack() as patches:
        for name, result in skipped.items():
            patches.enter_context(mock.patch(f"pcs_jax.{name}", lambda *_, own=result: own))
        call()


def checks(s: SimpleNamespace) -> pd.DataFrame:
    x, planted, _ = planted_study(s.n, s.p, 1)
    null, rows = np.random.default_rng(1).standard_normal(s.n), []
    for shrinkage, y in itertools.product((0, 1), (null, planted)):
        call = partial(ours, x, y, shrinkage=shrinkage)
        on, off = race({"on": call, "off": partial(without_checks, call)}, s.repeats)
        rows.append((shrinkage, len(call()), on, off, f"{on / off - 1:+z.0%}"))
    return pd.DataFrame(rows, columns=["shrinkage", "discoveries", "seconds", "unchecked", "cost"])


def growth(s: SimpleNamespace) -> pd.DataFrame:
    rows = []
    for n, p, q in s.sizes:
        x, y, _ = planted_study(n, p, q)
        calls = {"ours": partial(ours, x, y), "NumPy": partial(numpy_baseline, x, y)}
        # Short runs are at the mercy of the scheduler, so they get more turns.
        times = race(calls, s.repeats if x.size * (n + q) > 2e9 else 7 * s.repeats)
        rate = needed_operations(n, p, q) / times["ours"] / 1e9
        share = rate / matmul_gflops(jax.devices("cpu")[0])
        rows.append((n, p, q, *times, times["NumPy"] / times["ours"], rate, f"{share:.0%}"))
    columns = ["n", "p", "q", "seconds", "NumPy seconds", "times as fast", "GFLOP/s", "share"]
    return pd.DataFrame(rows, columns=columns)


def filtering(s: SimpleNamespace) -> pd.DataFrame:
    """The same screens with the 8-bit filter and without, in each form that this processor has."""
    rng, studies = np.random.default_rng(0), {}
    for n, p, q in s.sizes:
        studies[f"{n:,} × {p:,}, q = {q:,}"] = planted_study(n, p, q)[:2]
    x, y = next(iter(studies.values()))
    studies["the first, with near-identical responses"] = x, y[:, :1] + 1e-3 * y
    studies["the first, with a spike in each response"] = (
        x,
        y + 30 * rng.permuted(y == y[0], axis=0),
    )
    forms = {"AVX2": ("avx2", False), "AVX-512": ("avx512", False), "VNNI": ("avx512", True)}
    has_vnni = "avx512_vnni" in Path("/proc/cpuinfo").read_text()
    rows = {name: {} for name in studies}
    for form, (width, with_vnni) in forms.items():
        if width not in library.available() or with_vnni > has_vnni:
            continue
        for name, study in studies.items():
            call = with_kernels(width, partial(ours, *study))
            with mock.patch("pcs_jax.core.native.filter.WITH_VNNI", with_vnni):
                on, off = race({"on": call, "off": partial(_unfiltered, call)}, s.repeats)
            rows[name][f"times as fast, {form}"] = off / on
    return pd.DataFrame(rows).T.reset_index(names="case")


def _unfiltered(call: Callable[[], object]) -> None:
    with mock.patch("pcs_jax.core.engine.engine.pays", return_value=False):
        call()


def many_samples(s: SimpleNamespace) -> pd.DataFrame:
    """At shrinkage 1. The memory is what NumPy holds beyond the input."""
    rows = []
    for n in s.n:
        x, y, _ = planted_study(n, s.p, 1)
        calls = {
            "ours": partial(ours, x, y, shrinkage=1),
            "theirs": partial(f_regression, x, y[:, 0]),
            "leads": partial(pcs.leads, x, y, shrinkage=1, permutations=s.permutations),
        }
        screening, theirs, leading = race(calls, s.repeats)
        tracemalloc.start()
        calls["ours"]()
        rows.append((n, screening, tracemalloc.get_traced_memory()[1] / 1e6, theirs, leading))
        tracemalloc.stop()
    return pd.DataFrame(rows, columns=["n", "seconds", "MB", "`f_regression`", "`leads`"])


_ON_A_PROCESSOR = """
import os, sys
os.environ["XLA_FLAGS"] = "--xla_cpu_max_isa={isa}"
if "{isa}" != "AVX512":  # YNNPACK's products would ignore that limit, and oneDNN has its own
    os.environ["XLA_FLAGS"] += " --xla_cpu_experimental_ynn_fusion_type="
    os.environ["ONEDNN_MAX_CPU_ISA"] = "{isa}"
from functools import partial
from benchmarks.common import race
from benchmarks.speed import ours, planted_study, with_kernels
call = partial(ours, *planted_study({n}, {p}, {q})[:2])
print(*race({{name: with_kernels(name, call) for name in ("{native}", "jax")}}, {repeats}))
"""


def kernels(s: SimpleNamespace) -> pd.DataFrame:
    """Each width against the JAX kernels, with XLA held to a processor that would choose it."""
    rows = []
    for native, isa in ("avx512", "AVX512"), ("avx2", "AVX2"), ("portable", "AVX"):
        for n, p, q in s.sizes if native in library.available() else []:
            code = _ON_A_PROCESSOR.format(isa=isa, native=native, n=n, p=p, q=q, repeats=s.repeats)
            own, jax_seconds = map(float, processes.run(code).lines[0].split())
            rows.append((native, q, own, isa, jax_seconds, jax_seconds / own))
    columns = ["kernels", "q", "seconds", "XLA's limit", "JAX seconds", "times as fast"]
    return pd.DataFrame(rows, columns=columns)


def shapes(s: SimpleNamespace) -> pd.DataFrame:
    def against(
        name: str, call: Callable[[], object], peer: str, theirs: Callable[[], object]
    ) -> None:
        rows.extend(speed_ups(race({name: call, peer: theirs}, s.repeats), [(name, peer)]))

    rows: list[dict[str, object]] = []
    rng = np.random.default_rng(0)
    dense = planted_study(*s.tall, 1)[0]
    stored = sparse.random(*s.sparse, s.density, "csr", np.float32, rng)
    for kind, x in ("", dense), (f", sparse at {s.density:.0%}", stored):
        y, name = rng.standard_normal(x.shape[0]), "{:,} × {:,}".format(*x.shape)
        call, theirs = partial(ours, x, y, shrinkage=1), partial(f_regression, x, y)
        against(f"{name}{kind}, shrinkage 1", call, "`f_regression`", theirs)

    small, large = (planted_study(n, s.few_variables, 1)[:2] for n in s.samples)
    for kind, options in ("", {}), (", predictive", {"rank_by": "predictive", "top_k": 5}):
        name, peer = (f"{n:,} × {s.few_variables}{kind}" for n in s.samples[::-1])
        against(name, partial(ours, *large, **options), peer, partial(ours, *small, **options))

    (n, p), real = s.evaluated, real_set("rat_eye")
    studies = {"independent": planted_study(n, p, 1)[:2], "rat_eye": (real["X"][:n, :p], real["Y"])}
    for kind, (x, y) in studies.items():
        y = y.ravel()
        numbers, name = partial(pcs.evaluate, x, y), f"`evaluate`, {n} × {p:,}, {kind}"
        against(name, numbers, "`LassoCV`", partial(_lasso_on_folds, x, y))
    classes = partial(pcs.evaluate, x, np.where(y > np.median(y), "high", "low"))
    against("the same with classes", classes, "with numbers", numbers)
    return pd.DataFrame(rows)


def _lasso_on_folds(x: np.ndarray, y: np.ndarray) -> None:
    folds = RepeatedKFold(n_splits=5, n_repeats=2, random_state=0)
    with threadpool_limits(1):  # BLAS's threads would fight the folds' for the cores
        LassoCV(alphas=30, eps=0.05, cv=folds, n_jobs=-1).fit(x, y)


def writing(s: SimpleNamespace) -> pd.DataFrame:
    """What `--all -o` does, against pandas writing the finished table."""
    result = pcs.screen(*planted_study(s.n, s.p, 1)[:2])
    table = result.to_frame(all_variables=True)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "all.csv")
        calls = {
            "`save`": partial(result.save, path, all_variables=True),
            "`DataFrame.to_csv`": partial(table.to_csv, path, index=False),
        }
        times = race(calls, s.repeats)
    rows = pd.DataFrame(speed_ups(times, [("`save`", "`DataFrame.to_csv`")]))
    return rows.assign(**{"rows a second": s.p / rows["seconds"]})


_TWO_CALLS = """
import time
from pcs_jax import screen
from pcs_jax.throughput.studies import planted_study
x, y, _ = planted_study({n}, {p}, 1)
for _ in range(2):
    start = time.perf_counter()
    screen(x, y).to_frame()
    print(time.perf_counter() - start)
"""


def first_calls(s: SimpleNamespace) -> pd.DataFrame:
    """In a new process each time, once the imports are done."""
    rows = []
    for p in s.p:
        runs = [processes.run(_TWO_CALLS.format(n=s.n, p=p)).lines for _ in range(s.repeats)]
        rows.append((p, *np.median(np.array(runs, float), axis=0)))
    return pd.DataFrame(rows, columns=["p", "first call, seconds", "second call"])


def memory(s: SimpleNamespace) -> pd.DataFrame:
    rows = []
    for q in s.q:
        data = (
            "import numpy as np; rng = np.random.default_rng(0)\n"
            f"x, y = (rng.standard_normal(({s.n}, size), np.float32) for size in ({s.p}, {q}))\n"
        )
        idle, busy = (
            processes.run(data + work).peak_mb
            for work in ("", "import pcs_jax; pcs_jax.screen(x, y).to_frame()")
        )
        rows.append((q, idle, busy, busy - idle))
    return pd.DataFrame(rows, columns=["q", "the input alone, MB", "screening, MB", "extra, MB"])


if __name__ == "__main__":
    main(
        "speed.toml",
        headline,
        variations,
        many_scores,
        checks,
        growth,
        filtering,
        many_samples,
        kernels,
        shapes,
        against_gemma,
        writing,
        first_calls,
        memory,
    )
