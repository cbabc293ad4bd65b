"""From a bare GPU node to the manual's tables: the GPU tests, and then `pcs bench`.

Each step has a process of its own. This one never starts JAX, so it holds none of the card.
"""

import json
import os
import subprocess
import sys
import threading
import time
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, markdown, save_plot
from pcs_jax.core.native import library
from pcs_jax.throughput.plot import chart

FIGURES = ROOT / "build" / "gpu.json"
_TESTS_SHARE = 0.45  # of the time that is left, so that slow tests cannot cost the figures
_INSTALL = "pip install -q --no-index --no-build-isolation --no-deps -e ."


def measure(s: SimpleNamespace) -> pd.DataFrame:
    """Run it all within `s.minutes`. The tables are rewritten as each figure comes in."""
    deadline = time.monotonic() + 60 * s.minutes
    if library.available() == (library.JAX,):  # the CPU's own kernels are one of the peers
        subprocess.run([sys.executable, "-m", *_INSTALL.split()], cwd=ROOT, check=True)
    tests = _run_tests(s, seconds=_TESTS_SHARE * (deadline - time.monotonic()))

    FIGURES.parent.mkdir(exist_ok=True)
    FIGURES.unlink(missing_ok=True)
    command = [sys.executable, "-m", "pcs_jax", "bench", *s.bench.split(), "--json", str(FIGURES)]
    summary = None
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as bench:
        alarm = threading.Timer(deadline - time.monotonic(), bench.terminate)
        alarm.daemon = True
        alarm.start()
        for line in bench.stdout:
            print(line, end="", flush=True)
            if (figures := json.loads(FIGURES.read_text()))["runs"]:
                summary = _publish(s, figures, tests)
    if summary is None:
        sys.exit("Nothing was measured, so the manual is unchanged.")
    save_plot(s, "gpu", chart(figures))  # only now, since drawing would disturb the timings
    s.publish("gpu_chart", "![Variables a second, by size and program](images/gpu.png)\n")
    if tests != "passed" or bench.returncode:
        sys.exit(f"\n{markdown(summary)}\nMend that before committing these figures.")
    return summary


def _run_tests(s: SimpleNamespace, seconds: float) -> str:
    """Whether they passed, in words. Compiling is most of their time, so workers share the card."""
    workers = ["-n", str(s.workers)] if s.workers > 1 and find_spec("xdist") else []
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", *workers, *s.tests]
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    try:
        done = subprocess.run(command, cwd=ROOT, env=environment, timeout=seconds)
    except subprocess.TimeoutExpired:
        return "ran out of time"
    return "failed" if done.returncode else "passed"


def _publish(s: SimpleNamespace, figures: dict, tests: str) -> pd.DataFrame:
    """Write the tables of the figures so far, and return the summary."""
    verdict = "passed" if figures["passed"] else "failed" if figures["finished"] else "unfinished"
    about = {name: figures[name] or "" for name in ("device", "driver", "kernels")}
    summary = about | {"JAX": figures["jax"], "date": figures["date"][:10]}
    summary = pd.DataFrame([summary | {"GPU tests": tests, "`pcs bench`": verdict}])
    s.publish("measure", markdown(summary))
    s.publish("gpu_kernels", markdown(pd.DataFrame(map(_kernels_row, figures["runs"]))))
    s.publish("gpu_peers", markdown(pd.DataFrame(map(_peers_row, figures["runs"]))))
    settings = pd.DataFrame(map(_setting_row, figures["settings"]))
    s.publish("gpu_settings", markdown(settings) if len(settings) else "No setting was tried.\n")
    return summary


def _sizes(run: dict) -> dict:
    return {"n": run["n"], "p": run["p"], "q": run["q"], "type": run["dtype"]}


def _kernels_row(run: dict) -> dict:
    return _sizes(run) | {
        "kernels, ms": 1e3 * run["kernel_seconds"],
        "spread": f"{run['kernel_spread']:.0%}",
        "share of the roofline": f"{run['share_of_roofline']:.0%}",
        "`screen` of a resident X, ms": 1e3 * run["resident_seconds"],
        "of an X on the host, ms": 1e3 * run["seconds"],
    }


def _peers_row(run: dict) -> dict:
    ratios = {peer["name"]: peer.get("speed_up", np.nan) for peer in run.get("peers", [])}
    return _sizes(run) | {f"times as fast as {name}": ratio for name, ratio in ratios.items()}


def _setting_row(tried: dict) -> dict:
    row = {"`PCS_KERNELS`": f"`{tried['setting']}`"}
    if tried["failure"]:
        return row | {"kernels, ms": f"failed: {tried['failure']}"}
    return row | {
        "kernels, ms": 1e3 * tried["kernel_seconds"],
        "spread": f"{tried['kernel_spread']:.0%}",
        "error in rho": tried["error"],
    }
