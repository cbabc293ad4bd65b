"""How large a pass's tiles, blocks and reads are.

No size depends on the number of threads, so neither does the rounding of any sum.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from pcs_jax.core.algebra import DType
from pcs_jax.core.engine import hosts
from pcs_jax.core.engine.hardware import Hardware
from pcs_jax.core.records import Tiling
from pcs_jax.core.source import Source, staged_dtype
from pcs_jax.errors import InputError
from pcs_jax.threads import concurrent_calls

Device = TypeVar("Device")

DEFAULT_MEMORY = 512 << 20
_BUDGET_PARTS = 4  # blocks are sized so that this many threads always fit in the budget
_SMALLEST_TILE = 16
_SMALLEST_CLASS = 64  # columns; fewer are not worth a device, or a compilation, of their own

_CPU_BLOCK_VALUES = 3 << 20  # large enough that the cost of a call does not count
_LEAST_ASPECT = 4  # columns for each row, or a block would spend its time on its n x n sum
_MOST_PRODUCTS = 2e10  # in a CPU's block, so that it ends soon enough for Ctrl-C to feel prompt
_LEAST_PRODUCTS = 1.2e8  # in a native block, so that it is worth handing to a thread
_READING_ROWS = 100  # whose products stand for the cost of a column that meets no n x n matrix
_NATIVE_BLOCKS = 32  # wanted in a pass, so that many cores have work
_GRAM_BYTES = 2 << 30  # for the threads' own n x n sums
_SCREEN_BYTES = 32  # for each value of X, that a whole screen may hold
_NUMPY_VALUES, _NUMPY_BYTES = 1 << 19, 80  # and what each of those takes in all
_FEW_VALUES, _BRIEF_PRODUCTS = 1 << 22, 4e8
_GPU_BLOCK_BYTES = 512 << 20
_UNKNOWN_GPU_BYTES = 4 << 30
# A tile's temporaries and a block may each take one such part of a GPU's memory.
_GPU_MEMORY_PARTS = 16
_GPU_BUDGETS = 8  # default budgets that the host needs to keep such blocks in flight


@dataclass(frozen=True)
class Plan:
    tiling: Tiling
    block: int  # columns in a call of the kernel
    width: int  # what the JAX kernels' blocks are padded to
    slab: int  # columns in a read
    workers: int
    reads_ahead: bool  # on other threads

    def device_for(self, columns: slice, devices: tuple[Device, ...]) -> Device:
        """The device for a block. The devices take the blocks in turn."""
        return devices[columns.start // self.block % len(devices)]


class ColumnBytes(NamedTuple):
    """The bytes of memory that a worker needs for one column."""

    working: int  # in a tile's temporaries, if those are on the host
    staged: int  # in a block on its way to the kernels
    read: int  # in the worker's slab, and in the one that is read ahead

    @property
    def in_block(self) -> int:
        return self.staged + self.read

    @property
    def in_tile(self) -> int:
        return self.in_block + self.working


def make_plan(
    hardware: Hardware, source: Source, responses: int, dtype: DType, square: bool = True
) -> Plan:
    """Choose block sizes for a pass that multiplies by `responses` rows, and a `square` matrix."""
    (n, p), itemsize = source.shape, np.dtype(dtype).itemsize
    side = n if square else min(n, _READING_ROWS)
    tiling, on_cpu = hardware.tuning.tiling(hardware.platform), hardware.platform == "cpu"
    working = tiling.column_bytes(n, responses, dtype)
    cost = ColumnBytes(
        working=working if on_cpu else 0,
        staged=n * staged_dtype(source.dtype).itemsize,
        read=0 if source.is_view else 2 * source.column_bytes,
    )

    # The widest tile and block that suit the processor,
    if on_cpu:
        widest = _widest_on_cpu(n, side, responses)
    else:  # where a block is one tile
        room = (hardware.device_memory or _UNKNOWN_GPU_BYTES) // _GPU_MEMORY_PARTS
        tiling = tiling.within(min(room // working, min(_GPU_BLOCK_BYTES, room) // cost.staged))
        widest = 1

    # and that a worker's part of the budget can hold.
    least = _SMALLEST_TILE * cost.in_tile
    budget = _budget(hardware, least)
    allowance = max(budget // _BUDGET_PARTS, least)
    tiling = tiling.within(allowance // cost.in_tile)
    tile = tiling.tile
    allowance -= tile * cost.working
    tiles_in_block = max(1, min(widest, allowance // cost.in_block) // tile)
    widest = tiles_in_block * tile

    if hardware.native:
        width = block = _native_block(n, p, side, responses, widest, tile)
    elif on_cpu:
        block = max(_level_block(p, widest, len(hardware.devices)), min(_SMALLEST_CLASS, widest))
        width = min(size_class(block), widest)
    else:  # any p that fills a block has the same width, and so the same programs
        width = block = min(size_class(math.ceil(p / len(hardware.devices)), base=2), widest)
    allowance -= width * cost.staged
    slab = max(block, min(source.grain, allowance // max(cost.read, 1)))

    affordable = budget // (tile * cost.working + width * cost.staged + slab * cost.read)
    with_room_for_sums = max(2, _GRAM_BYTES // (2 * side * side * itemsize))
    workers = max(1, min(hardware.workers // concurrent_calls(), affordable, with_room_for_sums))
    # A core works fastest on what it has just read itself. But a chunk is decoded whole, once.
    reads_ahead = not source.is_view and (source.is_chunked or not hardware.native)
    return Plan(tiling, block, width, slab, workers, reads_ahead)


def _budget(hardware: Hardware, least: int) -> int:
    if hardware.memory is None:
        return DEFAULT_MEMORY if hardware.platform == "cpu" else _GPU_BUDGETS * DEFAULT_MEMORY
    if hardware.memory < least:
        raise InputError(
            f"A memory budget of {hardware.memory:,} bytes cannot hold one tile of this study. "
            f"Allow at least {least:,}."
        )
    return hardware.memory


def fits_on_devices(hardware: Hardware, source: Source, plan: Plan) -> bool:
    """Whether X, padded as in `plan`, can stay on the devices and leave the passes enough room."""
    n, p = source.shape
    size = math.ceil(p / plan.block) * plan.width * n * staged_dtype(source.dtype).itemsize
    if hardware.platform == "cpu":  # whose memory is the host's
        return size <= spare_memory(hardware)
    return size <= (hardware.device_memory or _UNKNOWN_GPU_BYTES) // 2 * len(hardware.devices)


def scores_fit_on_devices(hardware: Hardware, p: int, dtype: DType) -> bool:
    """Whether an accelerator has room to keep two figures for each of `p` columns."""
    room = (hardware.device_memory or _UNKNOWN_GPU_BYTES) // 4 * len(hardware.devices)
    return hardware.is_accelerator and 0 < 2 * p * np.dtype(dtype).itemsize <= room


def is_worth_copying(hardware: Hardware, source: Source) -> bool:
    """Whether to copy a resident X into blocks of the usual width, whose programs serve any p.

    That takes an accelerator about a millisecond, and compiling for a new shape takes seconds.
    """
    size = math.prod(source.shape) * source.dtype.itemsize
    return hardware.is_accelerator and size <= _GPU_BLOCK_BYTES * len(hardware.devices)


def are_few(hardware: Hardware, source: Source) -> bool:
    """Whether a source has some columns, and few enough to bring to the host all at once."""
    return 0 < math.prod(source.shape) <= min(_FEW_VALUES, spare_memory(hardware) // 8)


def is_brief(source: Source) -> bool:
    """Whether a pass over a source takes a CPU only about a millisecond."""
    n, p = source.shape
    return n * p <= _FEW_VALUES and n * n * p <= _BRIEF_PRODUCTS


def screens_at_once(hardware: Hardware, source: Source) -> int:
    """How many screens of parts of one source to run at once.

    A small study's passes are too short to divide among the cores.
    """
    if not hardware.native or not source.in_memory or hosts.count() > 1:
        return 1
    each = _SCREEN_BYTES * math.prod(source.shape)
    return max(1, min(hardware.workers, (hardware.memory or DEFAULT_MEMORY) // each))


def spare_memory(hardware: Hardware) -> int:
    """The bytes of the host's budget that may hold columns from one pass to the next."""
    return (hardware.memory or DEFAULT_MEMORY) // _BUDGET_PARTS


def values_at_a_time(hardware: Hardware) -> int:
    """How many values a thread should handle at a time in NumPy.

    Its many float64 temporaries should stay in the cache.
    """
    return min(_NUMPY_VALUES, spare_memory(hardware) // _NUMPY_BYTES)


def size_class(columns: int, base: int = 4) -> int:
    """Round a width up to a power of `base`.

    A JAX block is sent and computed whole however little of it is used, and each width is compiled.
    So there should be neither few widths nor many.
    """
    size = _SMALLEST_CLASS
    while size < columns:
        size *= base
    return size


def _widest_on_cpu(n: int, side: int, responses: int) -> int:
    wanted = max(_CPU_BLOCK_VALUES // n, _LEAST_ASPECT * side)
    return int(min(wanted, _MOST_PRODUCTS // (n * (side + responses))))


def _native_block(n: int, p: int, side: int, responses: int, widest: int, tile: int) -> int:
    worth_a_thread = int(_LEAST_PRODUCTS // (n * (side + responses)))
    widest = min(widest, max(p // _NATIVE_BLOCKS, worth_a_thread, _LEAST_ASPECT * side))
    # An even number of blocks keeps two threads level, and matters less to more.
    block = p if p <= widest else _level_block(p, widest, takers=2)
    return math.ceil(max(block, 1) / tile) * tile


def _level_block(p: int, widest: int, takers: int) -> int:
    """The width of equal blocks, at most `widest`, that divide evenly among the workers."""
    rounds = max(1, math.ceil(p / widest / takers))
    return math.ceil(p / rounds / takers)
