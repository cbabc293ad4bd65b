"""Moving arrays to a device and back. Every transfer is explicit, and only `fetch` waits."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import Array

from pcs_jax.core.engine.hardware import has_float64
from pcs_jax.core.kernels.linalg import standard_promotion
from pcs_jax.core.source import staged_dtype

_ALIGNMENT = 64  # JAX's CPU client shares a buffer aligned like this, and copies any other


@contextmanager
def using(device: jax.Device) -> Iterator[None]:
    """A context for work on a device, with 64-bit types if it has them."""
    with _explaining_lack_of_memory(), jax.enable_x64(has_float64(device)), standard_promotion():
        yield


def send(values: Any, device: jax.Device) -> Any:
    """Start to copy a pytree of arrays to a device."""
    with using(device):
        return jax.device_put(values, device)


def fetch(values: Any) -> Any:
    """Wait for a pytree of arrays, on any devices, and bring it to the host."""
    with _explaining_lack_of_memory():  # a kernel's error shows only when its result is read
        return jax.device_get(values)


@contextmanager
def _explaining_lack_of_memory() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        cause = str(error).partition("\n")[0]
        raise MemoryError(
            f"The device ran out of memory ({cause}). Free what this process or another holds on "
            "it, allow smaller blocks with memory (--memory 200MB), or give device='cpu' "
            "(--device cpu)."
        ) from error


def padded(values: np.ndarray, width: int, out: np.ndarray | None = None) -> np.ndarray:
    """A row-major copy of a block in a type that devices have, padded with zeros to `width`."""
    n, p = values.shape
    if out is None:
        out = _aligned(n * width, staged_dtype(values.dtype)).reshape(n, width)
    out[:, :p] = values
    out[:, p:] = 0
    return out


def _aligned(length: int, dtype: np.dtype) -> np.ndarray:
    size = length * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    to_next_boundary = -raw.ctypes.data % _ALIGNMENT
    return raw[to_next_boundary : to_next_boundary + size].view(dtype)


class Stager(threading.local):
    """Sends blocks to a device through one host buffer for each thread.

    A thread must therefore finish with one block before it sends the next.
    """

    buffer: np.ndarray | None = None

    def send(self, values: np.ndarray, width: int, device: jax.Device) -> Array:
        self.buffer = padded(values, width, self.buffer)
        return send(self.buffer, device)
