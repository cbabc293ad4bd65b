"""Where X is, and so where it is screened."""

import sys
from typing import Any

import numpy as np

from pcs_jax.engine import hosts
from pcs_jax.engine.hardware import Hardware, find_hardware


def place(x: Any, axis: int, device: str | None, memory: int | str | None) -> tuple[Any, Hardware]:
    """X as it should be read, and the hardware. Its variables run along `axis`.

    A JAX array stays on its devices, unless `device` names another kind.
    """
    if _stays_on_its_devices(x, device):
        from pcs_jax.engine.devices.resident import DeviceMatrix

        matrix = DeviceMatrix.of(x, axis)
        hardware = find_hardware(memory=memory, devices=matrix.devices)
        first = matrix.shards[0].array
        can_be_viewed = hardware.native and first.shape == matrix.shape
        x = np.asarray(first) if can_be_viewed else matrix
    else:
        hardware = find_hardware(device, memory)
    hosts.meet()
    return x, hardware


def _stays_on_its_devices(x: Any, device: str | None) -> bool:
    is_jax_array = isinstance(x, getattr(sys.modules.get("jax"), "Array", ()))
    if not is_jax_array or x.ndim != 2 or not x.size:
        return False
    return device is None or device == next(iter(x.devices())).platform
