"""Simulated studies, on the host and on the devices."""

import math

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pcs_jax.engine.hardware import Hardware

_VALUES_AT_A_TIME = 1 << 22
_MOST_PLANTED = 5
_NOISE = 0.2  # in a planted response


def planted_study(
    n: int, p: int, q: int, delta: int = 1, dtype: str = "float32", seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Random X and Y, and the few variables that each drive `delta` of the responses."""
    rng, x = np.random.default_rng(seed), np.empty((n, p), dtype)
    for part in np.array_split(x.reshape(-1), math.ceil(x.size / _VALUES_AT_A_TIME)):
        if dtype == "int8":
            part[:] = rng.integers(3, size=len(part), dtype=np.int8)
        else:
            rng.standard_normal(dtype=dtype, out=part)  # type: ignore[call-overload]
    y = rng.standard_normal((n, q), np.float32)
    planted = rng.choice(p, min(q // delta, _MOST_PLANTED, p), replace=False)
    driven = len(planted) * delta
    y[:, :driven] = x[:, np.repeat(planted, delta)] + _NOISE * y[:, :driven]
    return x, y, planted


def resident_study(
    n: int, p: int, q: int, dtype: str, seed: int, hardware: Hardware
) -> tuple[jax.Array, np.ndarray]:
    """Random X, made on the devices, and rounded up to as many variables on each."""
    mesh = Mesh(np.array(hardware.devices), ("variables",))
    width = math.ceil(p / mesh.size)

    def row(key: jax.Array) -> jax.Array:
        if dtype == "int8":
            return jax.random.randint(key, (width,), 0, 3, dtype)
        return jax.random.normal(key, (width,), dtype)

    @jax.jit
    def shard(seed: jax.Array) -> jax.Array:  # a row at a time, to need little more room than X
        return jax.lax.map(row, jax.random.split(jax.random.key(seed), n))

    with jax.enable_x64(dtype == "float64"):
        shards = [shard(jax.device_put(seed + i, d)) for i, d in enumerate(hardware.devices)]
        sharding = NamedSharding(mesh, PartitionSpec(None, "variables"))
        x = jax.make_array_from_single_device_arrays((n, width * mesh.size), sharding, shards)
    return x.block_until_ready(), np.random.default_rng(seed).standard_normal((n, q), np.float32)
