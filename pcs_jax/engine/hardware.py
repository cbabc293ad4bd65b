"""Which devices and kernels run, and how much memory they may use."""

import os
import re
from dataclasses import dataclass
from typing import Any

import jax

from pcs_jax import forks
from pcs_jax.errors import InputError, check_choice
from pcs_jax.kernels.native import library


@dataclass(frozen=True)
class Hardware:
    devices: tuple[Any, ...]
    platform: str
    kernels: str  # "jax", or the name of the native ones
    workers: int  # threads that each take a block through a kernel
    device_memory: int | None  # bytes that the smallest device can hold, if it says
    memory: int | None  # the user's budget for blocks in flight on the host

    @property
    def native(self) -> bool:
        return self.kernels != library.JAX

    def __str__(self) -> str:
        kind, hosts = self.devices[0].device_kind, jax.process_count()
        name = self.platform if kind == self.platform else f"{self.platform} ({kind})"
        name = f"{len(self.devices)} x {name}" if len(self.devices) > 1 else name
        return f"{name} on each of {hosts} hosts" if hosts > 1 else name


def find_hardware(
    device: str | None = None,
    memory: int | str | None = None,
    devices: tuple[Any, ...] | None = None,
) -> Hardware:
    """These `devices`, or else all the local ones of the kind that `device` names."""
    check_choice("device", device, (None, "cpu", "gpu"))
    forks.started("JAX")
    try:
        devices = devices or tuple(jax.local_devices(backend=device))
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {str(device).upper()}. On an NVIDIA machine, install the cuda12 or "
            "cuda13 extra (in the checkout: pip install '.[cuda13]'), or use device='cpu'."
        ) from error
    platform, budget = devices[0].platform, parse_bytes(memory)
    kernels = library.chosen() if platform == "cpu" else library.JAX
    if kernels != library.JAX:
        return Hardware(devices[:1], platform, kernels, _cores(), None, budget)
    forks.check_can_run("JAX")
    # XLA's own threads do little for small tiles, so the callers supply the parallelism. Each
    # core or GPU gets two: one stages its block while the other's kernel runs.
    workers = 2 * max(len(devices), min(_cores(), 16) if platform == "cpu" else 1)
    limit = min((d.memory_stats() or {}).get("bytes_limit", 0) for d in devices)
    return Hardware(devices, platform, kernels, workers, limit or None, budget)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parse_bytes(size: int | str | None) -> int | None:
    if size is None:
        return None
    found = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]?)(i?)b?", str(size).strip().lower())
    if not found:
        raise InputError(f"memory must be a number of bytes or a size such as '2GB', not {size!r}.")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))
