"""Which devices and kernels run, and how much memory they may use."""

import os
import re
from dataclasses import dataclass

import jax

from pcs_jax import forks
from pcs_jax.errors import InputError, check_choice
from pcs_jax.native import library

_MOST_JAX_CORES = 16  # each takes two threads, and each of those a block's worth of memory
_SIZE = re.compile(r"(?P<number>\d+\.?\d*)\s*(?P<prefix>[kmgt]?)(?P<binary>i?)b?")
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


@dataclass(frozen=True)
class Hardware:
    devices: tuple[jax.Device, ...]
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
        if len(self.devices) > 1:
            name = f"{len(self.devices)} x {name}"
        return f"{name} on each of {hosts} hosts" if hosts > 1 else name


def find_hardware(
    device: str | None = None,
    memory: int | str | None = None,
    devices: tuple[jax.Device, ...] | None = None,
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
    cores = min(_cores(), _MOST_JAX_CORES) if platform == "cpu" else 1
    workers = 2 * max(len(devices), cores)
    limit = min((d.memory_stats() or {}).get("bytes_limit", 0) for d in devices)
    return Hardware(devices, platform, kernels, workers, limit or None, budget)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def parse_bytes(size: int | str | None) -> int | None:
    if size is None:
        return None
    found = _SIZE.fullmatch(str(size).strip().lower())
    if not found:
        raise InputError(f"memory must be a number of bytes or a size such as '2GB', not {size!r}.")
    base = 1024 if found["binary"] else 1000
    return int(float(found["number"]) * base ** _POWERS[found["prefix"]])
