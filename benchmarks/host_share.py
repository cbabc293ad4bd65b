"""The host's share of a call on a GPU, measured without one.

A CPU device runs the GPU's plan once, and every program's results are recorded. Later calls replay
them, as an infinitely fast GPU would. Their time is that of the host's own code, without JAX's
dispatch.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import pcs_jax as pcs
from benchmarks.common import main
from pcs_jax.core.engine import hardware
from pcs_jax.core.engine.devices import passes, resident, scores
from pcs_jax.core.kernels.passes import Passes
from pcs_jax.core.records import Tiling

_DEVICE_BYTES = 64 << 30
_VARIANT_SPACING, _WINDOW = 5000, 1e6
_PROGRAMS = {
    passes: ("program", "added", "gather"),
    resident: ("cut", "gather", "variances"),
    scores: ("digested", "_looked_up", "_counted"),
}


@dataclass
class Traffic:
    waits: int = 0
    bytes_to_host: int = 0
    compilations: int = 0


@contextmanager
def counted() -> Iterator[Traffic]:
    """Count the waits for a device, the bytes that they bring, and XLA's compilations."""
    traffic, device_get = Traffic(), jax.device_get

    def get(values: Any) -> Any:
        arrays = [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array)]
        traffic.waits += bool(arrays)
        traffic.bytes_to_host += sum(array.nbytes for array in arrays)
        return device_get(values)

    def listen(event: str, seconds: float, **_: object) -> None:
        traffic.compilations += event.endswith("backend_compile_duration")

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch("jax.device_get", get):
            yield traffic
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextmanager
def _around_each_program(wrapper: Callable[..., Any]) -> Iterator[None]:
    with ExitStack() as patches:
        for module, names in _PROGRAMS.items():
            for name in names:
                wrapped = partial(wrapper, getattr(module, name))
                patches.enter_context(mock.patch.object(module, name, wrapped))
        yield


def _suiting_a_cpu(argument: object) -> object:
    """A GPU's tiles give the same results as a CPU's, but take the CPU many times as long."""
    is_passes = isinstance(argument, Passes)
    return replace(argument, tiling=Tiling.default("cpu")) if is_passes else argument


def host_seconds(call: Callable[[], object], repeats: int) -> tuple[float, Traffic]:
    """The least time that a call takes with its programs replayed, and its first run's traffic."""
    tape, seconds = [], []

    def record(program: Callable[..., Any], *arguments: object) -> Any:
        tape.append(jax.block_until_ready(program(*map(_suiting_a_cpu, arguments))))
        return tape[-1]

    with counted() as traffic, _around_each_program(record):
        call()
    for _ in range(repeats):
        results = iter(tape)
        with _around_each_program(lambda *_, results=results: next(results)):
            start = time.perf_counter()
            call()
            seconds.append(time.perf_counter() - start)
    return min(seconds), traffic


def job(name: str, n: int, p: int, q: int, *, is_resident: bool = True) -> Callable[[], object]:
    """A call, up to its printed summary, on a study with three true variables."""
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((n, p), dtype="float32"), rng.standard_normal((n, q))
    y[:, 0] = 0.1 * y[:, 0] + 2 * x[:, 7] + x[:, p // 2] + 0.5 * x[:, p - 9]
    x = jax.device_put(x) if is_resident else x
    if name == "leads":
        variants = _VARIANT_SPACING * np.arange(1, p + 1)
        genes = np.linspace(1, variants[-1], q).astype(int) + rng.integers(0, _WINDOW / 2, q)
        places = {"variable_positions": _sites(variants), "response_positions": _sites(genes)}
        return partial(pcs.leads, x, y, _WINDOW, 1000, shrinkage=1, **places)
    options = {
        "plain": {},
        "fdr": {"error_rate": "fdr"},
        "999 permutations": {"permutations": 999},
        "stepwise": {"stepwise": True},
        "predictive": {"rank_by": "predictive", "top_k": 10},
        "refined": {"rank_by": "refined", "top_k": 10},
    }[name]
    return lambda: str(pcs.screen(x, y, **options))


def _sites(positions: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"id": np.arange(len(positions)), "chr": 1, "pos": positions})


def host_share(s: SimpleNamespace) -> pd.DataFrame:
    # One worker keeps the programs in the order of the tape.
    gpu = hardware.Hardware(tuple(jax.devices("cpu")[:1]), "gpu", "jax", 1, _DEVICE_BYTES, None)
    rows = []
    with mock.patch.object(hardware, "find_hardware", return_value=gpu):
        for name, n, p, q in s.cases:
            jax.clear_caches()
            seconds, traffic = host_seconds(job(name, n, p, q), s.repeats)
            counts = traffic.waits, traffic.bytes_to_host / 1e6, traffic.compilations
            rows.append((name, f"{n:,} × {p:,}", q, 1e3 * seconds, *counts))
    columns = ["job", "X", "q", "host's ms", "waits", "MB to the host", "compilations"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    main("host_share.toml", host_share)
