"""The one collective operation on which everything in `engine.hosts` is built."""

from functools import cache

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P


def position() -> tuple[int, int]:
    return jax.process_index(), jax.process_count()


def all_gather(mine: np.ndarray) -> np.ndarray:
    """Every host's array, joined along the first axis, which has length 1 on each."""
    mesh = _one_device_each()
    try:
        with jax.enable_x64(True):
            shape = (mesh.size, *mine.shape[1:])
            parts = NamedSharding(mesh, P("hosts"))
            local = [jax.device_put(mine, mesh.local_devices[0])]
            split = jax.make_array_from_single_device_arrays(shape, parts, local)
            whole = jax.jit(_same, out_shardings=NamedSharding(mesh, P()))(split)
            return np.asarray(whole.addressable_data(0))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0][:200]
        message = f"Contact with another host was lost ({cause}). See that host's log."
        raise ConnectionError(message) from error


@cache
def _one_device_each() -> Mesh:
    """So that hosts can have different numbers of devices."""
    first = {device.process_index: device for device in reversed(jax.devices())}
    return Mesh(np.array([first[host] for host in sorted(first)]), ("hosts",))


def _same(array: jax.Array) -> jax.Array:
    return array
