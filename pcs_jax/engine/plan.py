"""Which devices run, and how large their tiles, blocks and reads are."""

import os
import re
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from pcs_jax.data.source import Source
from pcs_jax.errors import InputError, check_choice
from pcs_jax.kernels.passes import default_tile

DEFAULT_MEMORY = 512 << 20
_CPU_BLOCK_BYTES = 12 << 20  # large enough that the cost of a call does not count
_GPU_BLOCK_BYTES = 256 << 20
_CPU_BLOCK_PRODUCTS = 1e10  # multiply-adds: a block ends soon enough for Ctrl-C to feel prompt
_SMALLEST_TILE = 16


@dataclass(frozen=True)
class Hardware:
    devices: tuple[Any, ...]
    platform: str
    workers: int  # threads that each stage a block and wait for its kernel
    device_memory: int | None  # bytes that the smallest device can hold, if it says
    memory: int | None  # the user's budget for blocks in flight on the host

    def __str__(self) -> str:
        kind, hosts = self.devices[0].device_kind, jax.process_count()
        name = self.platform if kind == self.platform else f"{self.platform} ({kind})"
        name = f"{len(self.devices)} x {name}" if len(self.devices) > 1 else name
        return f"{name} on each of {hosts} hosts" if hosts > 1 else name


@dataclass(frozen=True)
class Plan:
    tile: int  # columns in a step of the kernel's loop
    chunk: int  # responses in a step
    block: int  # columns in a call of the kernel
    slab: int  # columns in a read
    workers: int
    work: str  # "small", "large" or "many responses": what the kernel is compiled for


def find_hardware(device: str | None = None, memory: int | str | None = None) -> Hardware:
    check_choice("device", device, (None, "cpu", "gpu"))
    try:
        devices = tuple(jax.local_devices(backend=device))
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {str(device).upper()}. On an NVIDIA machine, install the cuda12 or "
            "cuda13 extra (in the checkout: pip install '.[cuda13]'), or use device='cpu'."
        ) from error
    platform = devices[0].platform
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # XLA's own threads do little for small tiles, so the callers supply the parallelism. Each
    # core or GPU gets two: one stages its block while the other's kernel runs.
    workers = 2 * max(len(devices), min(cores or 1, 16) if platform == "cpu" else 1)
    limit = min((d.memory_stats() or {}).get("bytes_limit", 0) for d in devices)
    return Hardware(devices, platform, workers, limit or None, parse_bytes(memory))


def parse_bytes(size: int | str | None) -> int | None:
    if size is None:
        return None
    found = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]?)(i?)b?", str(size).strip().lower())
    if not found:
        raise InputError(f"memory must be a number of bytes or a size such as '2GB', not {size!r}.")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))


def staged_dtype(source: Source) -> np.dtype:
    """The type that goes to the device: the source's own, unless float32 cannot hold its values."""
    dtype = source.dtype.newbyteorder("=")
    if dtype.kind == "b":
        return np.dtype(np.uint8)
    return np.dtype(np.float64) if dtype.itemsize > (4 if dtype.kind == "f" else 2) else dtype


def make_plan(hardware: Hardware, source: Source, responses: int, dtype: Any) -> Plan:
    """Sizes for a pass that multiplies each column by `responses` more rows than G has."""
    n, p = source.shape
    tile, chunk = default_tile(hardware.platform, n)
    staged = n * staged_dtype(source).itemsize
    working = (4 * n + 2 * min(responses, chunk)) * np.dtype(dtype).itemsize
    work = "many responses" if responses >= 64 else "large"
    if hardware.platform == "cpu":
        block = min(_CPU_BLOCK_BYTES // (4 * n), int(_CPU_BLOCK_PRODUCTS / (n * (n + responses))))
        # Two sizes serve every p, so that a new p seldom compiles.
        if p <= 2 * block:
            block, work = block // 8, "small" if work == "large" else work
    else:
        room = (hardware.device_memory or 4 << 30) // 8
        tile = min(tile, _floor_power_of_2(room // working))
        # A whole block is transferred however little of it is used. Sizes that go up in powers
        # of 4 keep that waste small, and the number of compiled programs too.
        needed = 4 ** -(-(p // hardware.workers).bit_length() // 2)
        block = min(min(_GPU_BLOCK_BYTES, room) // staged, needed)

    # A worker holds a staged block, a tile's temporaries, its slab, and one read ahead.
    read = 0 if source.in_memory and source.rows is None else source.column_bytes
    cost = staged + 2 * read
    budget = hardware.memory or DEFAULT_MEMORY * (1 if hardware.platform == "cpu" else 8)
    least = _SMALLEST_TILE * (cost + working)
    if hardware.memory is not None and hardware.memory < least:
        raise InputError(
            f"A memory budget of {hardware.memory:,} bytes cannot hold one tile of this study. "
            f"Allow at least {least:,}."
        )
    workers = max(1, min(hardware.workers, budget // (16 * least)))
    share = budget // workers
    tile = max(_SMALLEST_TILE, min(tile, _floor_power_of_2(share // (cost + working))))
    share -= tile * working
    block = max(1, min(block, share // cost) // tile) * tile
    affordable = (share - block * staged) // max(2 * read, 1)
    return Plan(tile, chunk, block, max(block, min(source.grain, affordable)), workers, work)


def _floor_power_of_2(number: int) -> int:
    return 1 << max(number.bit_length() - 1, 0)
