"""What the machine itself can do, to judge a screen's speed by."""

import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from pcs_jax.algebra import dot
from pcs_jax.engine.hardware import Hardware

_TRANSFER_BYTES = 128 << 20
_SWEPT_BYTES = 1 << 30  # so that a GPU's sweep outlasts its launch
_CPU_SIDE, _GPU_SIDE = 2048, 8192  # of a matrix whose square runs at the full rate


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def transfer_rate(hardware: Hardware) -> float:
    """Gigabytes a second from the host to all the devices at once. On a CPU, that is a copy."""
    block = np.ones(_TRANSFER_BYTES + 1, np.uint8)[1:]  # unaligned, so that no device can share it
    best = _best(lambda: [jax.device_put(block, device) for device in hardware.devices], tries=4)
    return len(hardware.devices) * block.nbytes / best / 1e9


def memory_rate(hardware: Hardware) -> float:
    """Gigabytes a second that the devices read and write in their own memory, all together."""
    on_cpu = hardware.platform == "cpu"
    devices = hardware.devices[:1] if on_cpu else hardware.devices
    values = (_TRANSFER_BYTES if on_cpu else _SWEPT_BYTES) // 4
    blocks = [jnp.ones(values, jnp.float32, device=device) for device in devices]
    negate = jax.jit(jnp.negative, donate_argnums=0)

    def sweep() -> list[jax.Array]:
        blocks[:] = map(negate, blocks)
        return blocks

    return len(devices) * 2 * 4 * values / _best(sweep, tries=6) / 1e9


def matmul_gflops(hardware: Hardware) -> float:
    """The best rate of a large float32 product at full precision, over all the devices."""
    on_cpu = hardware.platform == "cpu"
    side = _CPU_SIDE if on_cpu else _GPU_SIDE
    devices = hardware.devices[:1] if on_cpu else hardware.devices  # CPU devices share the cores
    squares = [jnp.ones((side, side), jnp.float32, device=device) for device in devices]
    product = jax.jit(dot)
    best = _best(lambda: [product(square, square) for square in squares], tries=8)
    if on_cpu:  # where BLAS can be faster than XLA
        square = np.ones((side, side), np.float32)
        best = min(best, _best(lambda: square @ square, tries=8))
    return len(devices) * 2 * side**3 / best / 1e9


def peak_device_mb(hardware: Hardware) -> float | None:
    peak = max((d.memory_stats() or {}).get("peak_bytes_in_use", 0) for d in hardware.devices)
    return peak / 1e6 if peak else None


def peak_host_mb() -> float | None:
    try:
        import resource
    except ImportError:  # on Windows
        return None
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def _best(call: Callable[[], object], tries: int) -> float:
    return min(seconds(call) for _ in range(tries))
