"""What crosses between hosts. With one process, each function hands back what it was given."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.typing import ArrayLike

from pcs_jax.errors import InputError


def is_first() -> bool:
    return jax.process_index() == 0


def own_columns(p: int) -> range:
    """The columns that this host reads."""
    i, hosts = jax.process_index(), jax.process_count()
    return range(p * i // hosts, p * (i + 1) // hosts)


def meet() -> None:
    """Open the connections. The first exchange gives up on a host that is 30 seconds late, and
    later ones wait, so it must come before work that takes the hosts different times."""
    stack(0)


def stack(value: ArrayLike) -> np.ndarray:
    """Every host's value, along a new first axis."""
    mine = np.asarray(value)[None]
    if jax.process_count() == 1:
        return mine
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


def total(part: np.ndarray) -> np.ndarray:
    """The sum of every host's array."""
    return part if jax.process_count() == 1 else stack(part).sum(0)


def concatenate(part: np.ndarray) -> np.ndarray:
    """Every host's rows, in host order."""
    if jax.process_count() == 1:
        return part
    lengths = stack(len(part))
    padded = np.zeros((max(lengths.max(), 1), *part.shape[1:]), part.dtype)
    padded[: len(part)] = part
    parts = stack(padded)
    return np.concatenate([rows[:length] for rows, length in zip(parts, lengths, strict=True)])


@contextmanager
def together() -> Iterator[None]:
    """Bad input found by one host stops them all, instead of leaving the rest waiting."""
    try:
        yield
    except InputError:
        stack(1)
        raise
    if (failed := stack(0)).any():
        raise InputError(f"Host {failed.argmax()} found a fault in its columns. See its log.")


def check_same(*parts: object) -> None:
    """Refuse to go on unless every host has the same small values and tables."""
    if jax.process_count() > 1:
        text = repr([np.asarray(part).tolist() for part in parts])
        digests = stack(np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8))
        if (digests != digests[0]).any():
            raise InputError(
                "The hosts were given different studies or options. Give each the whole of X and "
                "the same Y: it reads only its own columns."
            )
