"""Where X is, and so where it is screened."""

from dataclasses import replace

import jax
import numpy as np

from pcs_jax.engine import hosts
from pcs_jax.engine.devices.resident import DeviceMatrix
from pcs_jax.engine.hardware import Hardware, find_hardware
from pcs_jax.study.inputs import Inputs


def place(inputs: Inputs, device: str | None, memory: int | str | None) -> tuple[Inputs, Hardware]:
    """The inputs with X as it should be read, and the hardware. A JAX array stays on its devices,
    unless `device` names another kind."""
    if _stays_on_its_devices(inputs.X, device):
        matrix = DeviceMatrix.of(inputs.X, axis=0 if inputs.samples_in == "columns" else 1)
        hardware = find_hardware(memory=memory, devices=matrix.devices)
        first = matrix.shards[0].array
        can_be_viewed = hardware.native and first.shape == matrix.shape
        x = np.asarray(first) if can_be_viewed else matrix
        inputs = replace(inputs, X=x, Y=x if inputs.Y is inputs.X else inputs.Y)
    else:
        hardware = find_hardware(device, memory)
    hosts.meet()
    return inputs, hardware


def _stays_on_its_devices(x: object, device: str | None) -> bool:
    if not isinstance(x, jax.Array) or x.ndim != 2 or not x.size:
        return False
    return device is None or device == next(iter(x.devices())).platform
