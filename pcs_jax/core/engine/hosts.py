"""What crosses between hosts. With one process, each function hands back what it was given."""

import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from pcs_jax.core.engine.launchers import Job
from pcs_jax.core.engine.plugins import may_have_accelerator
from pcs_jax.errors import InputError

Columns = tuple[np.ndarray, ...]  # a table's columns, all equally long


def position() -> tuple[int, int]:
    """This host's number, and the number of hosts. Asking JAX would start its devices."""
    if not are_joined():
        return 0, 1
    from pcs_jax.core.engine.devices import cluster

    return cluster.position()


def count() -> int:
    return position()[1]


@contextmanager
def joined(coordinator: str | None, hosts: int | None, host_id: int | None) -> Iterator[bool]:
    """Join the other hosts for the length of a `with` block, and say whether this is host 0."""
    from pcs_jax.core.engine.devices import cluster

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
    """Open the connections between the hosts.

    The first exchange gives up on a host that is 30 seconds late, and later ones wait. So this must
    come before any work that takes the hosts different times.
    """
    stack(0)


def stack(value: ArrayLike) -> np.ndarray:
    """Stack every host's value along a new first axis."""
    mine = np.asarray(value)[None]
    if count() == 1:
        return mine
    from pcs_jax.core.engine.devices.cluster import all_gather

    return all_gather(mine)


def total(part: np.ndarray) -> np.ndarray:
    """Sum an array over the hosts."""
    return part if count() == 1 else stack(part).sum(0)


def concatenate(part: np.ndarray) -> np.ndarray:
    """Concatenate every host's rows, in the order of the hosts."""
    if count() == 1:
        return part
    lengths = stack(len(part))
    padded = np.zeros((max(lengths.max(), 1), *part.shape[1:]), part.dtype)
    padded[: len(part)] = part
    parts = stack(padded)
    return np.concatenate([rows[:length] for rows, length in zip(parts, lengths, strict=True)])


def collect(parts: Iterable[Columns], empty: Columns) -> Columns:
    """Concatenate every host's parts of a table. `empty` is a part with no rows."""
    with together():
        mine = list(parts) or [empty]
    columns = (
        np.concatenate(each) if len(mine) > 1 else each[0] for each in zip(*mine, strict=True)
    )
    return tuple(map(concatenate, columns))


@contextmanager
def together() -> Iterator[None]:
    """Raise on every host if one of them finds bad input, so that none is left waiting."""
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
