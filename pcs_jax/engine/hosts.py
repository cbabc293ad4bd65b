"""What crosses between hosts. With one process, each function hands back what it was given."""

import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from pcs_jax.engine.launchers import Job
from pcs_jax.engine.plugins import may_have_accelerator
from pcs_jax.errors import InputError

Columns = tuple[np.ndarray, ...]  # of a table, all with as many rows


def position() -> tuple[int, int]:
    """This host's number, and how many there are. Only JAX can have joined it to others."""
    if "jax" not in sys.modules:
        return 0, 1
    from pcs_jax.engine.devices import cluster

    return cluster.position()


def count() -> int:
    return position()[1]


@contextmanager
def joined(coordinator: str | None, hosts: int | None, host_id: int | None) -> Iterator[bool]:
    """Join the other hosts for the block, and say whether this is the first."""
    from pcs_jax.engine.devices import cluster

    cluster.join(Job(coordinator, hosts, host_id), uses_gpus=may_have_accelerator())
    meet()
    yield position()[0] == 0
    # After an error the others may be waiting for something else. Without one they all leave now,
    # since at their exit they would wait only so long for the one that writes.
    meet()
    cluster.leave()


def are_joined() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def own_columns(p: int) -> range:
    """The columns that this host reads."""
    i, hosts = position()
    return range(p * i // hosts, p * (i + 1) // hosts)


def meet() -> None:
    """Open the connections. The first exchange gives up on a host that is 30 seconds late, and
    later ones wait, so it must come before work that takes the hosts different times."""
    stack(0)


def stack(value: ArrayLike) -> np.ndarray:
    """Every host's value, along a new first axis."""
    mine = np.asarray(value)[None]
    if count() == 1:
        return mine
    from pcs_jax.engine.devices.cluster import all_gather

    return all_gather(mine)


def total(part: np.ndarray) -> np.ndarray:
    """The sum of every host's array."""
    return part if count() == 1 else stack(part).sum(0)


def concatenate(part: np.ndarray) -> np.ndarray:
    """Every host's rows, in host order."""
    if count() == 1:
        return part
    lengths = stack(len(part))
    padded = np.zeros((max(lengths.max(), 1), *part.shape[1:]), part.dtype)
    padded[: len(part)] = part
    parts = stack(padded)
    return np.concatenate([rows[:length] for rows, length in zip(parts, lengths, strict=True)])


def collect(parts: Iterable[Columns], empty: Columns) -> Columns:
    """Every host's parts of a table, end to end. `empty` is a part with no rows."""
    with together():
        mine = list(parts) or [empty]
    columns = (
        np.concatenate(each) if len(mine) > 1 else each[0] for each in zip(*mine, strict=True)
    )
    return tuple(map(concatenate, columns))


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
    if count() > 1:
        text = repr([np.asarray(part).tolist() for part in parts])
        digests = stack(np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8))
        if (digests != digests[0]).any():
            raise InputError(
                "The hosts were given different studies or options. Give each the whole of X and "
                "the same Y: it reads only its own columns."
            )
