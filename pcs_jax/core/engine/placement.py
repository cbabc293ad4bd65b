"""Choosing the hardware for a study: where its X lies, or else where it will be quickest."""

import os
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from pcs_jax.core.engine import hardware, hosts, plugins
from pcs_jax.core.engine.shortcuts import MOST_ROWS_FOR_CALLS
from pcs_jax.core.native import library
from pcs_jax.core.source import Source, is_sparse
from pcs_jax.threads import usable_cores

# Multiply-adds that take a core about two seconds, which is less than it takes to start a GPU and
# compile for it.
_WORK_FOR_A_CORE = 1e11


def place(
    x: Any, axis: int, device: str | None, memory: int | None
) -> tuple[Any, hardware.Hardware | None]:
    """Return X as it should be read, and the hardware for it. Its variables run along `axis`.

    A JAX array stays on its devices, unless `device` names another kind. The hardware is None if
    there may be a choice, which `quickest` makes once the study's size is known.
    """
    found = None
    if _stays_on_its_devices(x, device):
        from pcs_jax.core.engine.devices.resident import DeviceMatrix

        matrix = DeviceMatrix.of(x, axis)
        found = hardware.find_hardware(memory=memory, devices=matrix.devices)
        first = matrix.shards[0].array
        can_be_viewed = found.native and first.shape == matrix.shape
        x = np.asarray(first) if can_be_viewed else matrix
    elif device is not None or not _has_a_choice():
        found = hardware.find_hardware(device, memory)
    hosts.meet()
    return x, found


def quickest(x: Source, responses: int, is_whitened: bool, memory: int | None) -> hardware.Hardware:
    """The CPU or JAX's accelerators, for an X on the host. docs/scale.md states the rule.

    Each variable meets so many `responses`, permuted ones included, and G if it `is_whitened`.
    """
    n, p = x.shape
    is_small = n * p * (n * is_whitened + responses) < _WORK_FOR_A_CORE * usable_cores()
    has_shortcut = is_sparse(x.store) or (x.packed is not None and responses <= MOST_ROWS_FOR_CALLS)
    if is_small or (has_shortcut and not is_whitened):
        return replace(hardware.find_cpu(memory), was_quicker=True)
    return hardware.find_hardware(None, memory)


def _has_a_choice() -> bool:
    """Whether JAX may have an accelerator, and the environment does not ask for it."""
    platforms = os.environ.get("JAX_PLATFORMS") or "cpu"
    is_asked_for = "cpu" not in platforms.split(",") or library.tuning().cuda
    return plugins.may_have_accelerator() and not is_asked_for


def _stays_on_its_devices(x: Any, device: str | None) -> bool:
    is_jax_array = "jax" in sys.modules and isinstance(x, sys.modules["jax"].Array)
    if not is_jax_array or x.ndim != 2 or not x.size:
        return False
    return device is None or device == next(iter(x.devices())).platform
