"""Where X is, and so where it is screened."""

from typing import Any

import jax
import numpy as np

from pcs_jax.engine import hosts
from pcs_jax.engine.hardware import Hardware, find_hardware
from pcs_jax.engine.resident import DeviceMatrix


def place(
    X: Any, samples_in: str | None, device: str | None, memory: int | str | None
) -> tuple[Any, Hardware]:
    """X as it should be read, and the hardware. A JAX array stays on its devices, unless `device`
    names another kind."""
    stays = isinstance(X, jax.Array) and X.ndim == 2 and X.size > 0
    if stays and device in (None, next(iter(X.devices())).platform):
        X = DeviceMatrix.of(X, axis=0 if samples_in == "columns" else 1)
        hardware = find_hardware(memory=memory, devices=X.devices)
        if hardware.native and X.shards[0].array.shape == X.shape:
            X = np.asarray(X.shards[0].array)  # a view
    else:
        hardware = find_hardware(device, memory)
    hosts.meet()
    return X, hardware
