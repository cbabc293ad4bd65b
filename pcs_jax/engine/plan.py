"""How large a pass's tiles, blocks and reads are.

No size depends on the number of threads, so neither does the rounding of any sum.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcs_jax.data.source import Source, staged_dtype
from pcs_jax.engine.hardware import Hardware
from pcs_jax.errors import InputError
from pcs_jax.kernels.passes import Tiling

DEFAULT_MEMORY = 512 << 20
_SHARES = 4  # of the budget: blocks are sized so that this many threads always fit
_SMALLEST_TILE = 16

_CPU_BLOCK_VALUES = 3 << 20  # large enough that the cost of a call does not count
_MOST_PRODUCTS = 2e10  # in a CPU's block, so that it ends soon enough for Ctrl-C to feel prompt
_LEAST_PRODUCTS = 5e7  # in a native block, so that it is worth handing to a thread
_NATIVE_BLOCKS = 32  # wanted in a pass, so that many cores have work
_GRAM_BYTES = 2 << 30  # for the threads' own n x n sums
_GPU_BLOCK_BYTES = 256 << 20


@dataclass(frozen=True)
class Plan:
    tiling: Tiling
    block: int  # columns in a call of the kernel
    slab: int  # columns in a read
    workers: int


def make_plan(hardware: Hardware, source: Source, responses: int, dtype: Any) -> Plan:
    """Sizes for a pass that multiplies each column by `responses` more rows than G has."""
    n, p = source.shape
    tile, chunk = Tiling.default(hardware.platform)
    # Bytes for each column: of a tile's temporaries, of a staged block, and of a read.
    working = (4 * n + 2 * min(responses, chunk)) * np.dtype(dtype).itemsize
    staged = n * staged_dtype(source.dtype).itemsize
    read = 0 if source.is_view else source.column_bytes
    if hardware.platform == "cpu":
        block = _cpu_block(hardware, n, p, responses, tile)
    else:
        room = (hardware.device_memory or 4 << 30) // 8
        tile = min(tile, _floor_power_of_2(room // working))
        block = min(min(_GPU_BLOCK_BYTES, room) // staged, _size_class(p // len(hardware.devices)))

    # A worker holds a tile's temporaries, a staged block, its slab, and one read ahead.
    cost = staged + 2 * read
    budget = hardware.memory or DEFAULT_MEMORY * (1 if hardware.platform == "cpu" else 8)
    least = _SMALLEST_TILE * (cost + working)
    if hardware.memory is not None and hardware.memory < least:
        raise InputError(
            f"A memory budget of {hardware.memory:,} bytes cannot hold one tile of this study. "
            f"Allow at least {least:,}."
        )
    share = max(budget // _SHARES, least)
    tile = min(tile, _floor_power_of_2(share // (cost + working)))
    share -= tile * working
    block = max(1, min(block, share // cost) // tile) * tile
    slab = max(block, min(source.grain, (share - block * staged) // max(2 * read, 1)))
    affordable = budget // (tile * working + block * staged + 2 * slab * read)
    sums = max(2, _GRAM_BYTES // (2 * n * n * np.dtype(dtype).itemsize))
    return Plan(Tiling(tile, chunk), block, slab, max(1, min(hardware.workers, affordable, sums)))


def _cpu_block(hardware: Hardware, n: int, p: int, responses: int, tile: int) -> int:
    products = n * (n + responses)
    if not hardware.native:
        widest = min(_CPU_BLOCK_VALUES // n, _MOST_PRODUCTS // products)
        return int(min(widest, _size_class(p // len(hardware.devices))))
    # A block much narrower than n would spend its time on its n x n sum.
    wanted = min(max(p // _NATIVE_BLOCKS, _LEAST_PRODUCTS // products), _CPU_BLOCK_VALUES // n)
    widest = min(max(wanted, 4 * n), _MOST_PRODUCTS // products)
    # An even number of equal blocks keeps the threads level.
    blocks = 1 if p <= widest else 2 * math.ceil(p / widest / 2)
    return math.ceil(p / blocks / tile) * tile


def _size_class(columns: int) -> int:
    """The power of 4 that is nearest above. A JAX block is computed whole however little of it
    is used, and each size is compiled, so there should be neither few sizes nor many."""
    size = 1
    while size < columns:
        size *= 4
    return size


def _floor_power_of_2(number: int) -> int:
    return 1 << max(number.bit_length() - 1, 0)
