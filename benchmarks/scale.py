"""Files larger than memory, long text files, large reports, and FAISS."""

import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import pcs_jax as pcs
from benchmarks import processes
from benchmarks.common import main, race, real_set, timed
from pcs_jax.throughput import planted_study


def large_files(s: SimpleNamespace) -> pd.DataFrame:
    """The whole command. The file was just written, so it is read from the page cache."""
    rows = []
    for p, q, dtype in s.sizes:
        with tempfile.TemporaryDirectory() as folder:
            x_file, y_file, table = (Path(folder, name) for name in ("x.npy", "y.npy", "out.csv"))
            x, y, planted = planted_study(s.n, p, q, dtype=dtype)
            np.save(x_file, x)
            np.save(y_file, y)
            gigabytes = x.nbytes / 1e9
            del x
            seconds, peak, _ = processes.run(
                processes.COMMAND, "screen", x_file, y_file, "-o", table
            )
            assert np.isin(planted, pd.read_csv(table)["variable"]).all()
        rows.append((p, q, dtype, gigabytes, seconds, peak))
    return pd.DataFrame(
        rows, columns=["p", "q", "type", "file, GB", "seconds", "peak resident, MB"]
    )


_LOAD = """
import sys, time, numpy, pyarrow.csv
from pcs_jax.data.notes import Notes
from pcs_jax.data.study import load_study
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""


def text_files(s: SimpleNamespace) -> pd.DataFrame:
    """Loading, orienting and matching, against pyarrow's bare read of variables in rows."""
    ours = _LOAD.format("load_study(*sys.argv[1:], None, Notes())")
    peer, rows = _LOAD.format("pyarrow.csv.read_csv(sys.argv[1])"), []
    for p in s.p:
        x, samples = planted_study(s.n, p, 1)[0].round(3), [f"s{i}" for i in range(s.n)]
        names = [f"g{j}" for j in range(p)]
        with tempfile.TemporaryDirectory() as folder:
            tall, wide, y = (Path(folder, name) for name in ("tall.csv", "wide.csv", "y.csv"))
            pyarrow.csv.write_csv(pa.table([names, *x], ["gene", *samples]), tall)
            with open(wide, "w") as file:
                print("sample", ",".join(names), sep=",", file=file)
                for sample, row in zip(samples, x, strict=True):
                    cells = pa.array(row).cast(pa.string()).to_pylist()
                    print(sample, ",".join(cells), sep=",", file=file)
            pd.Series(x[:, 0], samples, name="y").to_csv(y)
            cases = {
                "pyarrow alone": (peer, tall),
                "in rows": (ours, tall, y),
                "in columns": (ours, wide, y),
            }
            runs = [
                (name, processes.run(*case))
                for _ in range(s.repeats)
                for name, case in cases.items()
            ]
        times = pd.DataFrame([(name, float(lines[0]), peak) for name, (_, peak, lines) in runs])
        for name, (seconds, peak) in (table := times.groupby(0, sort=False).median()).iterrows():
            rows.append((p, name, seconds, seconds / table.iloc[0, 0], peak))
    return pd.DataFrame(
        rows, columns=["p", "variables", "seconds", "against pyarrow", "peak resident, MB"]
    )


def large_report(s: SimpleNamespace) -> pd.DataFrame:
    result, page = (
        pcs.screen(*planted_study(s.n, s.p, s.q, dtype="int8")[:2]),
        Path("build/report.html"),
    )
    page.parent.mkdir(exist_ok=True)
    seconds = timed(lambda: pcs.write_report(result, page))[0]
    return pd.DataFrame(
        [(s.p, seconds, page.stat().st_size / 1e6)], columns=["p", "seconds", "page, MB"]
    )


def _against_exact(x: np.ndarray, y: np.ndarray, repeats: int, index: str | None = None) -> dict:
    results = {}

    def run(name: str, **options: str | None) -> None:
        results[name] = pcs.screen(x, y, **options)

    times = race(
        {
            "exact": partial(run, "exact"),
            "faiss": partial(run, "faiss", search="faiss", faiss_index=index),
        },
        repeats,
    )
    best = [np.argsort(-result.rho)[: x.shape[1] // 100] for result in results.values()]
    return {
        "index": results["faiss"].notes[-1].split()[-1].rstrip("."),
        "exact, seconds": times["exact"],
        "speed-up": times["exact"] / times["faiss"],
        "top 1% found": f"{np.isin(*best).mean():.1%}",
        "recall": f"{results['faiss'].recall:.0%}",
    }


def faiss_search(s: SimpleNamespace) -> pd.DataFrame:
    """Responses are isotropic, the hardest case. In "planted", 1% of variables follow one."""
    rng, rows = np.random.default_rng(s.seed), []
    for case in s.cases:
        n, p, q = case["size"]
        x, y = (rng.standard_normal((n, size), np.float32) for size in (p, q))
        if h := case.get("planted"):
            x[:, ::100] = h * y[:, rng.choice(q, p // 100)] + np.sqrt(1 - h * h) * x[:, ::100]
        signal = f"planted at {h}" if h else "none"
        rows.append(
            {
                "n": n,
                "p": p,
                "q": q,
                "signal": signal,
                **_against_exact(x, y, s.repeats, case.get("index")),
            }
        )
    return pd.DataFrame(rows)


def faiss_real(s: SimpleNamespace) -> pd.DataFrame:
    """Alternate genes are the variables and the responses."""
    rows = []
    for name in s.sets:
        genes = real_set(name)["X"]
        x, y = genes[:, ::2], genes[:, 1::2]
        rows.append({"set": name, "n": len(x), "q": y.shape[1], **_against_exact(x, y, 1)})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    main("scale.toml", large_files, text_files, large_report, faiss_search, faiss_real)
