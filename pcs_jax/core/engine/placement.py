"""Choosing the hardware for an X, which may be on JAX's devices already."""

import sys
from typing import Any

import numpy as np

from pcs_jax.core.engine import hardware, hosts


def place(
    x: Any, axis: int, device: str | None, memory: int | None
) -> tuple[Any, hardware.Hardware]:
    """Return X as it should be read, and the hardware to screen it. Its variables run along `axis`.

    A JAX array stays on its devices, unless `device` names another kind.
    """
    if _stays_on_its_devices(x, device):
        from pcs_jax.core.engine.devices.resident import DeviceMatrix

        matrix = DeviceMatrix.of(x, axis)
        found = hardware.find_hardware(memory=memory, devices=matrix.devices)
        first = matrix.shards[0].array
        can_be_viewed = found.native and first.shape == matrix.shape
        x = np.asarray(first) if can_be_viewed else matrix
    else:
        found = hardware.find_hardware(device, memory)
    hosts.meet()
    return x, found


def _stays_on_its_devices(x: Any, device: str | None) -> bool:
    is_jax_array = "jax" in sys.modules and isinstance(x, sys.modules["jax"].Array)
    if not is_jax_array or x.ndim != 2 or not x.size:
        return False
    return device is None or device == next(iter(x.devices())).platform
