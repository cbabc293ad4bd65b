"""Whether a change keeps the results, over a seeded sweep of studies and options.

    python -m benchmarks.releases PYTHON [CASES]

PYTHON has another release installed. Each runs the same cases through the public interface, on the
native kernels and on JAX's. It lists every difference beyond rounding, and then exits with 1.
"""

import os
import pickle
import shlex
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

JOBS = ("screen", "screen", "screen", "edges", "leads", "evaluate", "estimator", "command")
ROUNDING = 2e-4  # of float32, in figures such as a p-value that magnify it
LOGISTIC = 2e-2  # what scikit-learn's default tolerance leaves of a probability or a coefficient
Case = dict[str, Any]


def draw_study(rng: np.random.Generator, job: str) -> Case:
    n, p = (
        rng.choice([24, 60, 100]),
        rng.choice([12, 400, 6000] if job != "evaluate" else [12, 400]),
    )
    x, covariates = rng.standard_normal((n, p)), rng.standard_normal((n, 2))
    form = rng.choice(["plain", "factors", "calls", "sparse", "explained", "batches"])
    if form == "factors":
        x += rng.choice([2, 30]) * rng.standard_normal((n, 1)) * rng.random(p)
    elif form in ("calls", "sparse"):
        x = rng.binomial(2, rng.uniform(0.01, 0.3, p), (n, p)).astype(np.int8)
    elif form == "explained":
        x[:, rng.integers(p)] += 1e3 * covariates[:, 0]
    elif form == "batches":
        x -= pd.DataFrame(x).groupby(np.arange(n) % 3).transform("mean").to_numpy()
    q = rng.choice([1, 1, 4, 12] if job != "leads" else [3, 12])
    y = x[:, rng.integers(p, size=q)] * rng.choice([0, 2]) + rng.standard_normal((n, q))
    y = np.exp(y / y.std(0)) if rng.random() < 0.2 else y
    if x.dtype.kind == "f" and rng.random() < 0.2:
        x[rng.random(x.shape) < 0.02] = np.nan
    if rng.random() < 0.2 and job != "estimator":
        y[rng.random(y.shape) < 0.1] = np.nan
    case: Case = {
        "X": sparse.csc_array(x) if form == "sparse" else x,
        "Y": y[:, 0] if q == 1 else y,
    }
    kind = rng.choice(["numbers", "numbers", "classes", "survival"]) if q == 1 else "numbers"
    if kind == "classes":
        case["Y"] = np.array(list("abc"))[
            pd.qcut(np.nan_to_num(y[:, 0]) + 1e-6 * rng.random(n), rng.integers(2, 4)).codes
        ]
    elif kind == "survival":
        times = rng.exponential(size=n) * np.exp(-np.nan_to_num(y[:, 0]) / np.nanstd(y))
        case["Y"] = np.rec.fromarrays([rng.random(n) < 0.7, times], names="event,time").view(
            np.ndarray
        )
    if form == "explained" or rng.random() < 0.3:
        case["covariates"] = covariates
    if kind != "survival" and rng.random() < 0.3:
        groups = np.arange(n) // 3
        related = (
            {"groups": groups},
            {"kinship": "estimate"},
            {"kinship": groups == groups[:, None]},
        )
        case |= related[rng.integers(3)]
    return case


def draw_options(rng: np.random.Generator, job: str, case: Case) -> Case:
    choices: dict[str, list] = {
        "shrinkage": [0.5, 1, 1],
        "transform": ["rank"],
        "min_count": [3],
        "equal_var": [False],
        "seed": [5],
    }
    panel = {"rank_by": ["rho", "weighted", "refined", "predictive"], "use_scales": [False]}
    pooling = {"delta": [2], "statistic": ["joint"]} if np.ndim(case["Y"]) > 1 else {}
    if job in ("screen", "command"):
        choices |= panel | pooling | {"alpha": [0.2], "top_k": [5], "memory": ["2MB"]}
        choices |= [{"permutations": [19]}, {"error_rate": ["fdr"]}][rng.integers(2)]
    elif job == "leads":
        choices |= {"permutations": [0, 100], "alpha": [0.3]}
    elif job != "edges":
        choices |= panel | pooling | {"n_screen": [20]}
        choices |= {"estimator": ["ridge"]} if case["Y"].dtype.kind != "U" else {}
    options = {name: own[rng.integers(len(own))] for name, own in choices.items()}
    options = {
        name: own
        for name, own in options.items()
        if rng.random() < 0.2 + 0.4 * (name == "shrinkage")
    }
    if job in ("screen", "edges") and "permutations" not in options and rng.random() < 0.1:
        options |= {"search": "faiss", "faiss_index": "Flat"}
    if (
        job in ("leads", "edges")
        and np.ndim(case["Y"]) > 1
        and "search" not in options
        and rng.random() < 0.6
    ):
        for side, size in ("response", case["Y"].shape[1]), ("variable", case["X"].shape[1]):
            places = {"chr": rng.integers(1, 3, size), "pos": rng.integers(1, 1000, size)}
            options[f"{side}_positions"] = pd.DataFrame(places).rename_axis("id")
        options["window"] = 200
    return options


def run_case(seed: int) -> Case:
    """All that a user could read from its result."""
    from typer.testing import CliRunner

    import pcs_jax as pcs
    from pcs_jax.cli import app

    rng, job = np.random.default_rng(seed), JOBS[seed % len(JOBS)]
    case = draw_study(rng, job)
    options, kind = draw_options(rng, job, case), case["Y"].dtype.kind
    if job == "screen":
        result = pcs.screen(**case, **options)
        names = "selected rho weight threshold inflation variance_share n options notes"
        return {name: getattr(result, name) for name in names.split()} | {
            "table": result.to_frame()
        }
    if job in ("edges", "leads"):
        options |= {"threshold": rng.choice([0.35, 0.6])} if job == "edges" else {}
        table = getattr(pcs, job)(**case, **options)
        return {
            "table": table,
            "notes": table.attrs["notes"],
            "options": table.attrs.get("options"),
        }
    if job == "evaluate":
        result = pcs.evaluate(**case, **options, max_k=4, repeats=1)
        tables = {"curve": result.to_frame(), "panel": result.panel(), "all": result.predictions()}
        return tables | {"has_skill": result.has_skill, "options": result.options}
    x, y = case.pop("X"), case.pop("Y")
    if job == "estimator":
        name = {"U": "Classifier", "V": "Cox"}.get(kind, "Regressor")
        model = getattr(pcs, f"TwoStage{name}")(3, **options).fit(x, y, **case)
        known = case.get("covariates")
        predicted = (model.predict_proba if kind == "U" else model.predict)(x, known)
        found = {"panel": model.get_support(), "rows": model.selector_.screened_rows_}
        found |= {"score": model.score(x, y, covariates=known)}
        prefix = "logistic " * (kind == "U")
        return found | {f"{prefix}coef": model.coef_, f"{prefix}predicted": predicted}
    np.save("x.npy", x.toarray() if sparse.issparse(x) else x)
    pd.DataFrame(y).rename(columns=lambda name: f"y{name}").to_csv("y.csv", index=False)
    options |= {"time": "ytime", "event": "yevent"} if kind == "V" else {}
    for name, value in case.items():
        options[name] = value if isinstance(value, str) else f"{name}.npy"
        np.save(name, value)
    flags = [
        f"--no-{name}" if value is False else f"--{name}={value}" for name, value in options.items()
    ]
    words = shlex.split("screen x.npy y.csv -o table.csv --edges edges.csv --edge-threshold 0.4")
    done = CliRunner().invoke(app, [*words, *(own.replace("_", "-") for own in flags)])
    if done.exit_code:
        return {"error": done.output.splitlines()[-1]}
    return {name: pd.read_csv(f"{name}.csv") for name in ("table", "edges")}


def run_all(cases: int, out: str) -> None:
    results = []
    for seed in range(cases):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = run_case(seed)
            except ValueError as error:
                result, caught[:] = {"error": str(error)}, []
        results.append(result | {"warnings": sorted({str(own.message) for own in caught})})
    Path(out).write_bytes(pickle.dumps(results))


def differences(name: str, ours: Any, theirs: Any) -> Iterator[str]:
    if isinstance(ours, dict | pd.DataFrame) and type(ours) is type(theirs):
        if set(ours) != set(theirs):
            yield f"{name} has {set(ours) - set(theirs)} for {set(theirs) - set(ours)}"
        for key in (key for key in ours if key in theirs):
            yield from differences(f"{name}.{key}", ours[key], theirs[key])
    elif name.endswith(("notes", "warnings")):
        if changed := set(ours) ^ set(theirs):
            yield from (f"{name} {'gains' if own in ours else 'loses'}: {own}" for own in changed)
    elif (a := np.asarray(ours)).shape != (b := np.asarray(theirs)).shape:
        yield f"{name} has the shape {a.shape} for {b.shape}"
    elif a.dtype.kind == b.dtype.kind == "f":
        tolerance = LOGISTIC if "logistic" in name else ROUNDING
        if not np.allclose(a, b, tolerance, tolerance, equal_nan=True):
            yield f"{name} differs by {np.nanmax(np.abs(a - b)):.2g}"
    elif not np.array_equal(a.astype(str), b.astype(str)):
        yield f"{name} is {a} for {b}"


def main(other: str, cases: str = "800") -> None:
    found: Counter[str] = Counter()
    for kernels, size in ("", int(cases)), ("jax", int(cases) // 4):
        with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
            environment = os.environ | {"PCS_KERNELS": kernels, "OMP_NUM_THREADS": "1"}
            runs = [
                subprocess.Popen(
                    [python, __file__, "--run", str(size), "out"], cwd=folder, env=environment
                )
                for python, folder in ((sys.executable, ours), (os.path.abspath(other), theirs))
            ]
            if max(abs(run.wait()) for run in runs):
                sys.exit("A run failed.")
            results = [pickle.loads(Path(own, "out").read_bytes()) for own in (ours, theirs)]
        refused = sum("error" in own for own in results[0])
        print(f"{size} cases on the {kernels or 'native'} kernels, of which {refused} were refused")
        for seed, pair in enumerate(zip(*results, strict=True)):
            for line in differences(JOBS[seed % len(JOBS)], *pair):
                found[line] += 1
                if found[line] == 1:
                    print(f"  case {seed}: {line}")
    print(f"{found.total()} differences, of {len(found)} kinds")
    sys.exit(bool(found))


if __name__ == "__main__":
    if sys.argv[1] == "--run":
        run_all(int(sys.argv[2]), sys.argv[3])
    else:
        main(*sys.argv[1:])
