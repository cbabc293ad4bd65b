"""A study that is too large to hold, made a block at a time on all the devices of all the hosts.

Each block is one random block with its samples in another order. So making it costs little, and
G can be checked in float64 without another pass.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from pcs_jax import stages
from pcs_jax.throughput.studies import Case, expected_rho, planted_study, standardised

_CPU_BLOCK_VALUES, _GPU_BLOCK_VALUES = 1 << 22, 1 << 26
_AXIS = "variables"


class Kept(NamedTuple):
    """The columns to check in each block: the planted variables, its first and its best."""

    columns: Any  # (blocks, few)
    rho: Any


@dataclass(frozen=True, eq=False)
class Stream:
    base: np.ndarray  # (n, width)
    orders: np.ndarray  # (blocks, n)
    y: np.ndarray
    planted: np.ndarray  # columns of the first block
    delta: int
    mesh: Mesh

    @classmethod
    def of(cls, case: Case, seed: int, device: str | None) -> Self:
        """The case's stream, with p rounded up so that each device has as many equal blocks."""
        n, p, q, delta, dtype = case
        mesh = Mesh(np.array(jax.devices(device)), (_AXIS,))
        values = _CPU_BLOCK_VALUES if mesh.devices[0].platform == "cpu" else _GPU_BLOCK_VALUES
        blocks = mesh.size * math.ceil(n * p / values / mesh.size)
        base, y, planted = planted_study(n, math.ceil(p / blocks), q, delta, dtype, seed)
        orders = np.tile(np.arange(n, dtype=np.int32), (blocks, 1))
        orders[1:] = np.random.default_rng(seed).permuted(orders[1:], axis=1)
        return cls(base, orders, y, planted, delta, mesh)

    def screen(self) -> Callable[[], Kept]:
        """Build a function that runs both passes, and that is compiled anew."""
        in_full = partial(jax.enable_x64, self.base.dtype == np.float64)
        specs = P(), P(_AXIS), P(), P()
        shard = jax.shard_map(self._on_device, mesh=self.mesh, in_specs=specs, out_specs=P(_AXIS))
        program = jax.jit(shard, out_shardings=NamedSharding(self.mesh, P()))
        with in_full():
            arrays = self.base, self.orders, self.y, np.append(self.planted, 0).astype(np.int32)
            placed = [self._placed(*each) for each in zip(arrays, specs, strict=True)]

        def run() -> Kept:
            with in_full():
                return Kept(*(np.asarray(each.addressable_data(0)) for each in program(*placed)))

        return run

    def _placed(self, array: np.ndarray, spec: P) -> Array:
        sharding = NamedSharding(self.mesh, spec)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def _on_device(self, base: Array, orders: Array, y: Array, watched: Array) -> Kept:
        design = stages.design(len(base))

        def add(total: stages.Gram, order: Array) -> tuple[stages.Gram, None]:
            return total + stages.gram(design, base[order]), None

        zero = jax.lax.pcast(stages.gram(design), _AXIS, to="varying")
        mine, _ = jax.lax.scan(add, zero, orders)
        whitener = stages.whiten(design, jax.lax.psum(mine, _AXIS))

        def keep(order: Array) -> Kept:
            rho = stages.score(whitener, base[order], y, self.delta)
            columns = jnp.append(watched, rho.argmax())
            return Kept(columns, rho[columns])

        return jax.lax.map(keep, orders)

    def rho(self, columns: np.ndarray) -> np.ndarray:
        """The true scores, in float64, of some columns of each block: (blocks, few)."""
        z = standardised(self.base)
        of_base = z @ z.T
        gram = reduce(np.add, (of_base[np.ix_(order, order)] for order in self.orders))
        kept = [z[:, at][order] for order, at in zip(self.orders, columns, strict=True)]
        rho = expected_rho(gram, np.hstack(kept), standardised(self.y), self.delta)
        return rho.reshape(columns.shape)
