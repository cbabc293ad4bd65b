"""Blocks on the devices: sent from the host, or cut from a matrix that lives there."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax.core.engine import hosts
from pcs_jax.core.engine.blocks import Feed, PendingBlock, host_feed, slices
from pcs_jax.core.engine.devices.passes import (
    Stager,
    Window,
    cut,
    full_width,
    gather,
    padded,
    send,
)
from pcs_jax.core.engine.plan import Plan, fine_class, size_class
from pcs_jax.core.source import Source
from pcs_jax.errors import InputError

T = TypeVar("T")


class Shard(NamedTuple):
    """Some of the matrix's variables, with all their samples, on one device."""

    array: Array
    variables: range  # the variables that this shard answers for; the array may hold more
    origin: int  # the variable at the array's start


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
        for array, held, origin in self.shards:
            start, stop = max(wanted.start, held.start), min(wanted.stop, held.stop)
            if start < stop:
                with full_width(array.device):
                    part = jax.lax.slice_in_dim(
                        array, start - origin, stop - origin, axis=self.axis
                    )
                parts.append(jax.device_get(part))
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
    with full_width(device):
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


def upload(
    source: Source, plan: Plan, devices: tuple[jax.Device, ...]
) -> Iterator[tuple[slice, Shard]]:
    """Copy a source from the host to the devices, so that it stays there for both passes."""

    def place(values: np.ndarray, columns: slice) -> Shard:
        device = plan.device_for(columns, devices)
        array = send(padded(values, plan.width), device).block_until_ready()
        return Shard(array, range(columns.start, columns.stop), columns.start)

    return host_feed(source, plan).map_loaded(place)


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


def map_stored(
    source: Source, plan: Plan, work: Callable[[Array, slice], T]
) -> Iterator[tuple[slice, T]]:
    """Run `work` on a padded copy of each block of a resident source, on the block's device."""

    def in_full_width(x: Array, columns: slice) -> T:
        with full_width(x.device):
            return work(x, columns)

    return _resident_feed(source, replace(plan, in_place=False)).map_loaded(in_full_width)


def fetch(values: Array, width: int) -> np.ndarray:
    """Bring the first `width` entries of an array's last axis to the host."""
    return jax.device_get(jax.lax.slice_in_dim(values, 0, width, axis=-1))


def _resident_feed(source: Source, plan: Plan) -> Feed:
    """The blocks of a resident source, taken from each device in turn to keep them all busy."""
    queues = defaultdict(list)
    for shard, span in _shard_columns(source):
        device = shard.array.device
        for columns in slices(span.start, span.stop, plan.width):
            cut_out = partial(_block, source, shard, columns, plan)
            queues[device].append(PendingBlock(columns, cut_out, device))
    blocks = (block for one_each in zip_longest(*queues.values()) for block in one_each if block)
    return Feed(blocks, plan.workers, ahead=2 * plan.workers)


def _shard_columns(source: Source) -> Iterator[tuple[Shard, slice]]:
    """Pair each shard with those of the source's columns that lie in it."""
    for shard in source.store.shards:
        ends = [shard.variables.start, shard.variables.stop]
        start, stop = ends if source.columns is None else np.searchsorted(source.columns, ends)
        yield shard, slice(int(start), int(stop))


def _block(source: Source, shard: Shard, columns: slice, plan: Plan) -> Array | Window:
    """Read some `columns` from one `shard`, as samples by variables, perhaps padded with zeros."""
    array, axis = shard.array, source.store.axis
    place = partial(send, device=array.device)
    rows = None if source.rows is None else place(source.rows)
    if source.columns is None:
        at = np.arange(columns.start, columns.stop) - shard.origin
    else:
        at = source.columns[columns] - shard.origin
    is_one_run = at[-1] - at[0] == len(at) - 1
    if is_one_run and plan.in_place:
        return Window(array, place(at[0]), rows, len(at), axis)
    width = min(plan.width, (fine_class if plan.in_place else size_class)(len(at)))
    with full_width(array.device):
        if is_one_run and at[0] + width <= array.shape[axis]:
            return cut(Window(array, place(at[0]), rows, width, axis), place(np.int64(len(at))))
        beyond = np.full(width - len(at), array.shape[axis])
        return gather(array, place(np.concatenate([at, beyond])), rows, axis)
