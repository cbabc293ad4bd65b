"""What crosses between hosts. With one process, each function hands back what it was given."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from pcs_jax.errors import InputError

HEARTBEAT_SECONDS = 30


def join(coordinator: str | None, hosts: int | None, host_id: int | None) -> None:
    """Start JAX's runtime. What is not given comes from Slurm, Open MPI or the like."""
    try:
        jax.distributed.initialize(
            coordinator,
            hosts,
            host_id,
            coordinator_bind_address=coordinator,
            heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
            shutdown_timeout_seconds=600,  # the first host still has its files to write
        )
    except ValueError as error:
        raise InputError(
            f"The hosts could not be found ({error}) Outside a cluster scheduler, give "
            "--coordinator, --hosts and --host-id."
        ) from error


def is_first() -> bool:
    return jax.process_index() == 0


def share(p: int) -> range:
    """The columns that this host reads."""
    i, hosts = jax.process_index(), jax.process_count()
    return range(p * i // hosts, p * (i + 1) // hosts)


def stack(value: Any) -> np.ndarray:
    """Every host's value, along a new first axis."""
    if jax.process_count() == 1:
        return np.asarray(value)[None]
    from jax.experimental import multihost_utils

    try:
        with jax.enable_x64(True):
            return np.asarray(
                multihost_utils.process_allgather(np.asarray(value)[None], tiled=True)
            )
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError("Contact with another host was lost. See that host's log.") from error


def total(part: np.ndarray) -> np.ndarray:
    """The sum of every host's array."""
    return part if jax.process_count() == 1 else stack(part).sum(0)


def concatenate(part: np.ndarray) -> np.ndarray:
    """Every host's rows, in host order."""
    if jax.process_count() == 1:
        return part
    lengths = stack(len(part))
    padding = [(0, max(lengths.max(), 1) - len(part))] + [(0, 0)] * (part.ndim - 1)
    parts = stack(np.pad(part, padding))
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


def check_same(*parts: Any) -> None:
    """Refuse to go on unless every host has the same small values and tables."""
    if jax.process_count() > 1:
        text = repr([np.asarray(part).tolist() for part in parts])
        digests = stack(np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8))
        if (digests != digests[0]).any():
            raise InputError(
                "The hosts were given different studies or options. Give each the whole of X and "
                "the same Y: it reads only its own columns."
            )
