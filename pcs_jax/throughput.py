"""The installed throughput test: time a screen on planted data, and check its answer."""

import math
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pcs_jax._version import __version__
from pcs_jax.engine.hardware import Hardware, find_hardware
from pcs_jax.errors import check_choice, check_delta, check_integer, check_sample_count
from pcs_jax.kernels.linalg import dot
from pcs_jax.screening.result import ScreenResult
from pcs_jax.screening.run import screen

TOLERANCE = 1e-4
_CHECKED = 2000  # variables, besides the planted and the selected ones
_TRANSFER_BYTES = 128 << 20
_STEP = 1 << 22  # values generated or summed at a time


def measure(
    *, n: int, p: int, q: int, delta: int, dtype: str, repeats: int, seed: int, device: str | None
) -> dict[str, Any]:
    for name, value in ("n", n), ("p", p), ("q", q), ("repeats", repeats):
        check_integer(name, value, 1)
    check_integer("seed", seed, 0)
    check_sample_count(n)
    check_delta(delta, q)
    check_choice("dtype", dtype, ("float32", "float64", "int8"))
    hardware = find_hardware(device)
    x, y, planted = planted_study(n, p, q, delta, dtype, seed)

    first, seconds, result = _timed_screens(x, y, delta, device, repeats)
    host_peak = _peak_host_mb()
    device_peak = max(
        (d.memory_stats() or {}).get("peak_bytes_in_use", 0) for d in hardware.devices
    )
    error = _error(result, x, y, delta, planted, seed)
    del x
    resident, y = resident_study(n, p, q, dtype, seed, hardware)
    _, resident_seconds, on_devices = _timed_screens(resident, y, delta, device, repeats)
    resident_rate = resident.shape[1] / resident_seconds
    error = float(np.max([error, _error(on_devices, np.asarray(resident), y, delta, [], seed)]))
    gflops, rate = (4 * n + 2 * q) * n * p / seconds / 1e9, matmul_gflops(hardware)
    return {
        "device": str(hardware), "kernels": hardware.kernels,
        "pcs_jax": __version__, "jax": jax.__version__,
        "n": n, "p": p, "q": q, "delta": delta, "dtype": dtype,
        "seconds": seconds,
        "variables_per_second": p / seconds,
        "gflops": gflops,
        "resident_seconds": resident_seconds,
        "resident_variables_per_second": resident_rate,
        "resident_gflops": (4 * n + 2 * q) * n * resident_rate / 1e9,
        "transfer_gb_per_second": transfer_rate(hardware),
        "matmul_gflops": rate,
        "share_of_matmul": gflops / rate,
        "needed_share_of_matmul": needed_operations(n, p, q) / seconds / 1e9 / rate,
        "compile_seconds": max(first - seconds, 0.0),
        "peak_host_mb": host_peak,
        "peak_device_mb": device_peak / 1e6 or None,
        "planted": len(planted),
        "planted_selected": int(np.isin(planted, result.selected).sum()),
        "max_error": error,
        "correct": error <= TOLERANCE,
    }  # fmt: skip


def needed_operations(n: int, p: int, q: int) -> int:
    """Both passes' arithmetic, given that G is symmetric and its factor triangular."""
    return 2 * n * (n + q) * p


def planted_study(
    n: int, p: int, q: int, delta: int = 1, dtype: str = "float32", seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Random X and Y, in which up to five variables each drive `delta` responses."""
    rng, x = np.random.default_rng(seed), np.empty((n, p), dtype)
    for part in np.array_split(x.reshape(-1), -(-x.size // _STEP)):
        if dtype == "int8":
            part[:] = rng.integers(3, size=len(part), dtype=np.int8)
        else:
            rng.standard_normal(dtype=dtype, out=part)  # type: ignore[call-overload]
    y = rng.standard_normal((n, q), np.float32)
    planted = rng.choice(p, min(q // delta, 5, p), replace=False)
    driven = len(planted) * delta
    y[:, :driven] = x[:, np.repeat(planted, delta)] + 0.2 * y[:, :driven]
    return x, y, planted


def resident_study(
    n: int, p: int, q: int, dtype: str, seed: int, hardware: Hardware
) -> tuple[jax.Array, np.ndarray]:
    """Random X, made on the devices, and rounded up to as many variables on each."""
    mesh = Mesh(np.array(hardware.devices), ("variables",))
    width = math.ceil(p / mesh.size)

    def row(key: jax.Array) -> jax.Array:
        if dtype == "int8":
            return jax.random.randint(key, (width,), 0, 3, dtype)
        return jax.random.normal(key, (width,), dtype)

    @jax.jit
    def shard(seed: jax.Array) -> jax.Array:  # a row at a time, to need little more room than X
        return jax.lax.map(row, jax.random.split(jax.random.key(seed), n))

    with jax.enable_x64(True):
        shards = [shard(jax.device_put(seed + i, d)) for i, d in enumerate(hardware.devices)]
        sharding = NamedSharding(mesh, PartitionSpec(None, "variables"))
        x = jax.make_array_from_single_device_arrays((n, width * mesh.size), sharding, shards)
    return x.block_until_ready(), np.random.default_rng(seed).standard_normal((n, q), np.float32)


def transfer_rate(hardware: Hardware) -> float:
    """Gigabytes a second from the host to all the devices at once. On a CPU, that is a copy."""
    block = np.ones(_TRANSFER_BYTES + 1, np.uint8)[1:]  # unaligned, so that no device can share it

    def send() -> None:
        jax.block_until_ready([jax.device_put(block, device) for device in hardware.devices])

    return len(hardware.devices) * block.nbytes / min(_timed(send)[0] for _ in range(4)) / 1e9


def matmul_gflops(hardware: Hardware) -> float:
    """The best rate of a large float32 product at full precision, over all the devices."""
    size, devices = (
        (2048, hardware.devices[:1]) if hardware.platform == "cpu" else (8192, hardware.devices)
    )
    squares = [jnp.ones((size, size), jnp.float32, device=device) for device in devices]
    product = jax.jit(dot)
    best = min(
        _timed(lambda: jax.block_until_ready([product(a, a) for a in squares]))[0] for _ in range(8)
    )
    if hardware.platform == "cpu":  # where BLAS can be faster than XLA
        square = np.ones((size, size), np.float32)
        best = min(best, *(_timed(lambda: square @ square)[0] for _ in range(8)))
    return len(devices) * 2 * size**3 / best / 1e9


def _timed_screens(
    x: Any, y: np.ndarray, delta: int, device: str | None, repeats: int
) -> tuple[float, float, ScreenResult]:
    """The first run's seconds, the median of the later ones', and the result."""

    def run() -> ScreenResult:
        result = screen(x, y, delta, device=device)
        result.to_frame()
        return result

    first, result = _timed(run)
    return first, statistics.median(_timed(run)[0] for _ in range(repeats)), result


def _error(
    result: ScreenResult, x: np.ndarray, y: np.ndarray, delta: int, planted: Any, seed: int
) -> float:
    p = x.shape[1]
    sample = np.random.default_rng(seed).integers(p, size=_CHECKED)
    columns = np.unique([*planted, *result.selected[:_CHECKED], *sample, p - 1])
    return float(np.abs(result.rho[columns] - _float64_rho(x, y, delta, columns)).max())


def _peak_host_mb() -> float | None:
    try:
        import resource
    except ImportError:  # on Windows
        return None
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def _float64_rho(x: np.ndarray, y: np.ndarray, delta: int, columns: np.ndarray) -> np.ndarray:
    """The answer by plain NumPy. It shares no code with the kernels, so that it can judge them."""

    def unit(a: np.ndarray, centre: bool = True) -> np.ndarray:
        a = a - centre * a.mean(0, dtype=np.float64)
        return a / np.linalg.norm(a, axis=0).clip(1e-300)

    parts = map(unit, np.array_split(x, -(-x.size // _STEP), axis=1))
    inverse = np.linalg.pinv(sum(z @ z.T for z in parts), rtol=1e-11, hermitian=True)
    h = unit(inverse @ unit(x[:, columns]), centre=False).T @ unit(y)
    return np.sort(np.abs(h), axis=1)[:, -delta]
