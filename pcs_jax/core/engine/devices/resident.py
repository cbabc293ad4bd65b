"""Blocks on the devices: sent from the host, or cut from a matrix that lives there."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax.core.engine import hosts
from pcs_jax.core.engine.blocks import Feed, PendingBlock, host_feed, slices
from pcs_jax.core.engine.devices.passes import cut, gather
from pcs_jax.core.engine.devices.transfers import Stager, fetch, padded, send, using
from pcs_jax.core.engine.plan import Plan, size_class
from pcs_jax.core.engine.variances import column_variances
from pcs_jax.core.source import Source
from pcs_jax.errors import InputError

T = TypeVar("T")

_VALUES_IN_A_GATHER = 1 << 14  # of the few columns that go to the host

variances = jax.jit(column_variances, static_argnames="missing_code")


class Shard(NamedTuple):
    """Some of the matrix's variables, with all their samples, on one device."""

    array: Array
    variables: range  # the variables that this shard answers for; the array may hold more
    origin: int  # the variable at the array's start
    is_padded: bool = False  # whether the array holds those variables, and then only zeros


@dataclass(frozen=True, eq=False)
class DeviceMatrix:
    """A matrix that lies on devices, as the store of a `Source`. Slicing copies to the host."""

    shards: list[Shard]  # in the order of their variables
    shape: tuple[int, ...]
    axis: int = 1  # along which the variables run
    is_resident: bool = True  # if false, the passes read the matrix as they would a file
    chunks = None  # marks a store that is read by slicing, as those of Zarr and HDF5 are

    @classmethod
    def of(cls, x: Array, axis: int) -> Self:
        """Wrap this host's part of `x`. Nothing moves, unless the samples are sharded."""
        holders = defaultdict(list)
        for piece in x.addressable_shards:
            start, stop, _ = piece.index[axis].indices(x.shape[axis])
            holders[range(start, stop)].append(piece)
        n, shards = x.shape[1 - axis], []
        for held in sorted(holders, key=lambda variables: variables.start):
            pieces = holders[held]  # these share out the variables that they all hold
            for i, piece in enumerate(pieces):
                within = range(len(held) * i // len(pieces), len(held) * (i + 1) // len(pieces))
                mine = held[within.start : within.stop]
                if piece.data.shape[1 - axis] == n:
                    shards.append(Shard(piece.data, mine, held.start))
                elif mine:
                    whole = _all_samples(pieces, within, piece.device, n, axis)
                    shards.append(Shard(whole, mine, mine.start))
        return cls([shard for shard in shards if shard.variables], x.shape, axis)

    @property
    def dtype(self) -> np.dtype:
        return self.shards[0].array.dtype

    @property
    def devices(self) -> tuple[jax.Device, ...]:
        return tuple(dict.fromkeys(shard.array.device for shard in self.shards))

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        wanted = range(self.shape[self.axis])[index[self.axis]]
        parts = []
        for array, held, origin, _ in self.shards:
            start, stop = max(wanted.start, held.start), min(wanted.stop, held.stop)
            if start < stop:
                with using(array.device):
                    part = jax.lax.slice_in_dim(
                        array, start - origin, stop - origin, axis=self.axis
                    )
                parts.append(fetch(part))
        if sum(part.shape[self.axis] for part in parts) < len(wanted):
            raise InputError("A column picked from X is on another host. Give it as Y instead.")
        return np.concatenate(parts, self.axis)


def _all_samples(
    pieces: list[jax.Shard], within: range, device: jax.Device, n: int, axis: int
) -> Array:
    """Assemble some variables on `device`, from pieces that each hold part of their samples."""
    by_sample = {piece.index[1 - axis].start or 0: piece.data for piece in pieces}
    if sum(data.shape[1 - axis] for data in by_sample.values()) < n:
        raise InputError("The samples of X are split between hosts. Shard it by variable instead.")
    with using(device):
        parts = [
            send(jax.lax.slice_in_dim(data, within.start, within.stop, axis=axis), device)
            for _, data in sorted(by_sample.items())
        ]
        return jnp.concatenate(parts, 1 - axis)


def own_columns(source: Source) -> range | None:
    """The columns that lie on this host, if a resident source is sharded over hosts."""
    matrix = source.store
    held = sum(len(shard.variables) for shard in matrix.shards)
    if held == matrix.shape[matrix.axis]:
        return None
    first, last = matrix.shards[0].variables, matrix.shards[-1].variables
    starts, stops, counts = hosts.stack([first.start, last.stop, held]).T
    if (stops - starts != counts).any() or (starts[1:] != stops[:-1]).any():
        raise InputError("Shard X so that each host has one run of its variables, in host order.")
    runs = [columns for _, columns in _shard_columns(source)]
    return range(runs[0].start, runs[-1].stop)


def in_blocks(
    source: Source, plan: Plan, devices: tuple[jax.Device, ...]
) -> Iterator[tuple[slice, Shard]]:
    """Copy a source into padded blocks on the devices, which stay there for all the passes."""

    def as_shard(block: Array, columns: slice) -> Shard:
        return Shard(block, range(columns.start, columns.stop), columns.start, is_padded=True)

    def upload(values: np.ndarray, columns: slice) -> Shard:
        device = plan.device_for(columns, devices)
        with using(device):  # the wait bounds the host's copies that are on their way
            return as_shard(send(padded(values, plan.width), device).block_until_ready(), columns)

    if source.is_resident:
        return _resident_feed(source, plan)._replace(threads=1).map_loaded(as_shard)
    return host_feed(source, plan).map_loaded(upload)


def device_feed(source: Source, plan: Plan, devices: tuple[jax.Device, ...]) -> Feed:
    """The blocks of a pass on the devices: cut from a resident source, or else sent in turn."""
    if source.is_resident:
        return _resident_feed(source, plan)
    stager, feed = Stager(), host_feed(source, plan)

    def read_and_send(block: PendingBlock, device: jax.Device) -> Array:
        return stager.send(block.load(), plan.width, device)

    def sent_blocks() -> Generator[PendingBlock, None, None]:
        with closing(feed.blocks):
            for block in feed.blocks:
                device = plan.device_for(block.columns, devices)
                yield PendingBlock(block.columns, partial(read_and_send, block, device), device)

    return feed._replace(blocks=sent_blocks())


def queued_feed(source: Source, plan: Plan) -> Feed:
    """The blocks of a resident source, for a pass that never waits and so needs no threads.

    A shard that the kernels can read as it is makes one block, however large, and is not copied.
    """
    return _resident_feed(source, plan, whole_shards=True)._replace(threads=1)


def map_stored(
    source: Source, plan: Plan, work: Callable[[Array, slice], T]
) -> Iterator[tuple[slice, T]]:
    """Run `work` on each padded block of a resident source, on the block's device."""

    def on_its_device(x: Array, columns: slice) -> T:
        with using(x.device):
            return work(x, columns)

    return _resident_feed(source, plan).map_loaded(on_its_device)


def read(source: Source) -> np.ndarray:
    """Bring a few columns of a resident source to the host, with one program and one wait."""
    width = max(1, _VALUES_IN_A_GATHER // source.shape[0])
    gathered, counts = [], []
    for shard, span in _shard_columns(source):
        for columns in slices(span.start, span.stop, width):
            gathered.append(_gathered(source, shard, columns, width))
            counts.append(columns.stop - columns.start)
    return np.hstack([x[:, :count] for x, count in zip(fetch(gathered), counts, strict=True)])


def _resident_feed(source: Source, plan: Plan, *, whole_shards: bool = False) -> Feed:
    """The blocks of a resident source, taken from each device in turn to keep them all busy."""
    queues: dict[jax.Device, list[PendingBlock]] = defaultdict(list)
    for shard, span in _shard_columns(source):
        array, queue = shard.array, queues[shard.array.device]
        if _is_a_block(source, shard) and (whole_shards or array.shape[1] == plan.width):
            queue.append(PendingBlock(span, partial(_itself, array), array.device))
            continue
        for columns in slices(span.start, span.stop, plan.width):
            copy = partial(_copied, source, shard, columns, plan.width)
            queue.append(PendingBlock(columns, copy, array.device))
    blocks = (block for one_each in zip_longest(*queues.values()) for block in one_each if block)
    return Feed(blocks, plan.workers, ahead=2 * plan.workers)


def _shard_columns(source: Source) -> Iterator[tuple[Shard, slice]]:
    """Pair each shard with those of the source's columns that lie in it."""
    for shard in source.store.shards:
        ends = [shard.variables.start, shard.variables.stop]
        start, stop = ends if source.columns is None else np.searchsorted(source.columns, ends)
        yield shard, slice(int(start), int(stop))


def _is_a_block(source: Source, shard: Shard) -> bool:
    """Whether a shard's array is laid out as the kernels read it, and all of it is wanted."""
    is_all_wanted = source.rows is None and source.columns is None
    has_no_others = shard.is_padded or shard.array.shape[1] == len(shard.variables)
    return source.store.axis == 1 and is_all_wanted and has_no_others


def _itself(array: Array) -> Array:
    return array


def _copied(source: Source, shard: Shard, columns: slice, widest: int) -> Array:
    """Copy some `columns` from one `shard`, as samples by variables, padded with zeros."""
    count, first, last = columns.stop - columns.start, columns.start, columns.stop - 1
    width = widest
    if source.columns is not None:
        first, last = source.columns[[first, last]]
        width = min(widest, size_class(count))
    if last - first >= count:
        return _gathered(source, shard, columns, width)
    span = np.array([first, last + 1]) - shard.origin
    with using(shard.array.device):
        return cut(
            shard.array, *send((span, source.rows), shard.array.device), width, source.store.axis
        )


def _gathered(source: Source, shard: Shard, columns: slice, width: int) -> Array:
    array, axis = shard.array, source.store.axis
    at = np.full(width, array.shape[axis])
    wanted = (
        np.arange(columns.start, columns.stop)
        if source.columns is None
        else source.columns[columns]
    )
    at[: len(wanted)] = wanted - shard.origin
    with using(array.device):
        return gather(array, *send((at, source.rows), array.device), axis)
