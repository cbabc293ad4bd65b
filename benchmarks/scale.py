"""Files larger than memory, long text files and large reports."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import pcs_jax as pcs
from benchmarks import processes
from benchmarks.common import main, timed
from pcs_jax.throughput.studies import planted_study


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
from pcs_jax.notes import Notes
from pcs_jax.settings import Settings
from pcs_jax.io.study.load import load_study
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""


def text_files(s: SimpleNamespace) -> pd.DataFrame:
    """Loading, orienting and matching, against pyarrow's bare read of variables in rows."""
    ours = _LOAD.format("load_study(Settings(*sys.argv[1:]), Notes())")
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
        every = [(name, float(run.lines[0]), run.peak_mb) for name, run in runs]
        table = pd.DataFrame(every, columns=["case", "seconds", "peak"])
        medians = table.groupby("case", sort=False).median()
        for name, seconds, peak in medians.itertuples():
            rows.append((p, name, seconds, seconds / medians["seconds"]["pyarrow alone"], peak))
    return pd.DataFrame(
        rows, columns=["p", "variables", "seconds", "against pyarrow", "peak resident, MB"]
    )


def large_report(s: SimpleNamespace) -> pd.DataFrame:
    x, y, _ = planted_study(s.n, s.p, s.q, dtype="int8")
    result, page = pcs.screen(x, y), Path("build/report.html")
    page.parent.mkdir(exist_ok=True)
    seconds = timed(lambda: pcs.write_report(result, page))[0]
    return pd.DataFrame(
        [(s.p, seconds, page.stat().st_size / 1e6)], columns=["p", "seconds", "page, MB"]
    )


if __name__ == "__main__":
    main("scale.toml", large_files, text_files, large_report)
