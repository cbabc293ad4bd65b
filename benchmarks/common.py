"""Settings, timing and tables for every benchmark."""

import argparse
import os
import re
import sys
import time
import tomllib
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import TypeVar

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pcs_jax as pcs

T = TypeVar("T")
ROOT = Path(__file__).parents[1]
Benchmark = Callable[[SimpleNamespace], pd.DataFrame]


def main(config: str, *benchmarks: Benchmark) -> None:
    """Run the benchmarks named on the command line, each with its own table of the config."""
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(by_name)}; by default all")
    parser.add_argument("--config", type=Path, default=ROOT / "configs" / "benchmarks" / config)
    parser.add_argument("--write", action="store_true", help="update the docs' tables and plots")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(by_name):
        parser.error(f"no benchmark is called {unknown.pop()}")
    settings = tomllib.loads(arguments.config.read_text())
    images = ROOT / ("docs/images" if arguments.write else "build")
    images.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", pcs.PCSWarning)
    publish = _write_into_docs if arguments.write else _write_nowhere
    for name in arguments.names or by_name:
        own = SimpleNamespace(**settings.get(name, settings), images=images, publish=publish)
        seconds, result = timed(partial(by_name[name], own))
        table = markdown(result)
        print(f"\n{name}, in {seconds / 60:.1f} minutes\n\n{table}", flush=True)
        publish(name, table)


def _write_nowhere(name: str, table: str) -> None:
    """Stands for `_write_into_docs`. Unlike a lambda, it can be sent to another process."""


def _write_into_docs(name: str, table: str) -> None:
    for page in (ROOT / "docs").glob("*.md"):
        text = page.read_text()
        if old := re.search(rf"(?s)<!-- {name} -->\n(.*?)<!-- end -->", text):
            page.write_text(text[: old.start(1)] + table + text[old.end(1) :])


def save_plot(s: SimpleNamespace, name: str, figure: Figure) -> None:
    figure.savefig(s.images / f"{name}.png", dpi=110)


def markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.astype(object).to_numpy()]
    return "".join(f"| {' | '.join(map(_cell, row))} |\n" for row in rows)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def timed(call: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def race(calls: dict[str, Callable[[], object]], repeats: int) -> pd.Series:
    """Median warm seconds. The calls take turns, so that a busy spell slows them all alike."""
    rounds = []
    for _ in range(repeats + 1):
        rounds.append({})
        for name, call in calls.items():
            time.sleep(0.1)  # lets the last call's BLAS threads stop spinning
            rounds[-1][name] = timed(call)[0]
    return pd.DataFrame(rounds[1:]).median()


def speed_ups(times: pd.Series, pairs: list[tuple[str, str]]) -> list[dict[str, object]]:
    return [
        {
            "case": case,
            "seconds": times[case],
            "against": peer,
            "its seconds": times[peer],
            "times as fast": times[peer] / times[case],
        }
        for case, peer in pairs
    ]


def data_folder() -> Path:
    if "PCS_DATA" not in os.environ:
        sys.exit("Set PCS_DATA to the folder of real data. docs/contributing.md describes it.")
    return Path(os.environ["PCS_DATA"])


def real_set(name: str) -> dict[str, np.ndarray]:
    return dict(np.load(data_folder() / "sets" / f"{name}.npz"))


def mean_and_error(values: Iterable[float]) -> str:
    values = pd.Series(values)
    return f"{values.mean():.3g} ± {values.sem():.2g}"
