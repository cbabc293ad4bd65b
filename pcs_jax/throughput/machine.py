"""What the machine is, and what its devices can do, to judge a screen's speed by."""

import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pcs_jax._version import __version__
from pcs_jax.core.algebra import dot
from pcs_jax.core.engine.hardware import Hardware
from pcs_jax.core.engine.plugins import may_have_accelerator
from pcs_jax.core.native.library import CUDA
from pcs_jax.throughput.timing import timed

_TRANSFER_BYTES = 128 << 20
_SWEPT_BYTES = 1 << 30  # so that a GPU's sweep outlasts its launch
_CPU_SIDE, _GPU_SIDE = 2048, 8192  # the side of a square matrix whose product runs at the full rate
_NVIDIA_SMI = "nvidia-smi"


def description(hardware: Hardware) -> dict[str, str | None]:
    """Where, when and with what software a run was made."""
    return {
        "host": socket.gethostname(),
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "device": str(hardware),
        "driver": _driver() if hardware.platform == "gpu" else None,
        "kernels": CUDA if hardware.uses_cuda else hardware.kernels,
        "pcs_jax": __version__,
        "jax": jax.__version__,
    }


def _driver() -> str | None:
    if not shutil.which(_NVIDIA_SMI):
        return None
    command = [_NVIDIA_SMI, "--query-gpu=driver_version", "--format=csv,noheader"]
    return subprocess.run(command, capture_output=True, text=True).stdout.partition("\n")[0]


def fell_back_to_the_cpu(hardware: Hardware, device: str | None) -> bool:
    """Whether the CPU runs unasked, on a node with NVIDIA's tools or one of JAX's plugins."""
    was_asked = device == "cpu" or os.environ.get("JAX_PLATFORMS") == "cpu"
    expects_gpu = may_have_accelerator() or shutil.which(_NVIDIA_SMI) is not None
    return hardware.platform == "cpu" and expects_gpu and not was_asked


class Roofline(NamedTuple):
    """The two rates that limit a device."""

    matmul_gflops: float
    memory_gb_per_second: float

    @classmethod
    def of(cls, device: jax.Device) -> "Roofline":
        return cls(matmul_gflops(device), _memory_rate(device))

    def least_seconds(self, operations: float, bytes_read: float) -> float:
        return max(operations / self.matmul_gflops, bytes_read / self.memory_gb_per_second) / 1e9


def matmul_gflops(device: jax.Device) -> float:
    """The best rate of a large float32 product at full precision.

    The values are random. Constants flip few bits, so a card would draw less power and run faster.
    """
    on_cpu = device.platform == "cpu"
    side = _CPU_SIDE if on_cpu else _GPU_SIDE
    square = np.random.default_rng(0).standard_normal((side, side), np.float32)
    placed, product = jax.device_put(square, device), jax.jit(dot)
    best = _best(lambda: product(placed, placed), tries=8)
    if on_cpu:  # where BLAS can be faster than XLA
        best = min(best, _best(lambda: square @ square, tries=8))
    return 2 * side**3 / best / 1e9


def _memory_rate(device: jax.Device) -> float:
    """Gigabytes a second that a device reads and writes in its own memory."""
    size = _TRANSFER_BYTES if device.platform == "cpu" else _SWEPT_BYTES
    block = jnp.arange(size // 4, dtype=jnp.float32, device=device)
    negate = jax.jit(jnp.negative, donate_argnums=0)

    def sweep() -> jax.Array:
        nonlocal block
        block = negate(block)
        return block

    return 2 * size / _best(sweep, tries=6) / 1e9


def transfer_rate(devices: tuple[jax.Device, ...]) -> float:
    """Measure gigabytes a second from the host to all the devices. On a CPU it is a copy."""
    block = np.ones(_TRANSFER_BYTES + 1, np.uint8)[1:]  # unaligned, so that no device can share it
    best = _best(lambda: [jax.device_put(block, device) for device in devices], tries=4)
    return len(devices) * block.nbytes / best / 1e9


def peak_memory(devices: tuple[jax.Device, ...]) -> dict[str, float | None]:
    """The most megabytes that the host and any device have held so far, where they can tell."""
    on_device = max((d.memory_stats() or {}).get("peak_bytes_in_use", 0) for d in devices)
    return {"peak_host_mb": _peak_host_mb(), "peak_device_mb": on_device / 1e6 or None}


def _peak_host_mb() -> float | None:
    try:
        import resource
    except ImportError:  # on Windows
        return None
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def _best(call: Callable[[], object], tries: int) -> float:
    return min(timed(call)[0] for _ in range(tries))
