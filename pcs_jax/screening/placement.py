"""Where X is, and so where it is screened."""

from dataclasses import replace

import jax
import numpy as np

from pcs_jax.engine import hosts
from pcs_jax.engine.hardware import Hardware, find_hardware
from pcs_jax.engine.resident import DeviceMatrix
from pcs_jax.study.inputs import Inputs


def place(inputs: Inputs, device: str | None, memory: int | str | None) -> tuple[Inputs, Hardware]:
    """The inputs with X as it should be read, and the hardware. A JAX array stays on its devices,
    unless `device` names another kind."""
    x = inputs.X
    stays = isinstance(x, jax.Array) and x.ndim == 2 and x.size > 0
    if stays and device in (None, next(iter(x.devices())).platform):
        x = DeviceMatrix.of(x, axis=0 if inputs.samples_in == "columns" else 1)
        hardware = find_hardware(memory=memory, devices=x.devices)
        if hardware.native and x.shards[0].array.shape == x.shape:
            x = np.asarray(x.shards[0].array)  # a view
        inputs = replace(inputs, X=x, Y=x if inputs.Y is inputs.X else inputs.Y)
    else:
        hardware = find_hardware(device, memory)
    hosts.meet()
    return inputs, hardware
