"""The kernels, compiled for GPUs that need not be here.

It needs jax-cuda13-plugin at JAX's version, nvidia-cuda-nvcc, nvidia-cuda-nvrtc, and
 JAX_PLATFORMS=cpu.
"""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import pcs_jax as pcs
from benchmarks import hlo
from pcs_jax.core.cuda.kernel import Card, Kernel, Name
from pcs_jax.core.cuda.nvrtc import compile_kernel
from pcs_jax.core.engine.devices.passes import program
from pcs_jax.core.engine.hardware import Hardware
from pcs_jax.core.engine.plan import make_plan
from pcs_jax.core.kernels.passes import Passes
from pcs_jax.core.native import library
from pcs_jax.core.records import Block, Conversion
from pcs_jax.core.source import Source

_MEMORY = 85_000_000_000
_LAUNCH_SECONDS = 5e-6


class Gpu(NamedTuple):
    name: str
    capability: str
    cores: int
    lanes: int
    gigahertz: float
    bandwidth: int  # bytes a second
    cache: int
    shared: int  # bytes of shared memory in a core

    def roofline(self, cost: hlo.Cost, operations: float) -> float:
        """In seconds: the slower of memory and float32 arithmetic, and then the launches."""
        rate = 2e9 * self.gigahertz * self.cores * self.lanes
        return max(cost.bytes / self.bandwidth, operations / rate) + cost.launches * _LAUNCH_SECONDS

    def mesh(self, devices: int = 1) -> jax.sharding.Mesh:
        config = f"""
        gpu_device_info {{
          cuda_compute_capability {{ {self.capability} }}
          core_count: {self.cores} fpus_per_core: {self.lanes} clock_rate_ghz: {self.gigahertz}
          memory_bandwidth: {self.bandwidth} l2_cache_size: {self.cache}
          device_memory_size: {_MEMORY} shared_memory_per_core: {self.shared}
          shared_memory_per_block: 49152 shared_memory_per_block_optin: {self.shared - 1024}
          threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
          registers_per_block_limit: 65536 registers_per_core_limit: 65536
          block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
        }}
        platform_name: "CUDA" device_description_str: "NVIDIA {self.name}"
        runtime_version {{ major: 13 }} dnn_version_info {{ major: 9 minor: 10 }}"""
        # The platform must be named: the default is a TPU, whose library probes the network.
        topology = topologies.get_topology_desc(
            platform="cuda", target_config=config, topology=f"1x1x{devices}"
        )
        return jax.sharding.Mesh(topology.devices, ("variables",))


_AMPERE = "major: 8 minor: 0 feature_extension: NONE"
_HOPPER = "major: 9 minor: 0 feature_extension: ACCELERATED_FEATURES"
A100 = Gpu("A100", _AMPERE, 108, 64, 1.41, 2_039_040_000_000, 40 << 20, 167_936)
H100 = Gpu("H100", _HOPPER, 132, 128, 1.98, 3_352_000_000_000, 50 << 20, 233_472)
_TURING = "major: 7 minor: 5 feature_extension: NONE"
T4 = Gpu("T4", _TURING, 40, 64, 1.59, 320_064_000_000, 4 << 20, 65_536)


# A T4, an A100, an L4, an H100, a B200 and an RTX 5090.
CARDS = [
    Card(75, 40, 64 << 10),
    Card(80, 108, 163 << 10),
    Card(89, 58, 99 << 10),
    Card(90, 132, 227 << 10),
    Card(100, 148, 227 << 10),
    Card(120, 170, 99 << 10),
]


def spilled_bytes(card: Card, name: Name, n: int, delta: int, dtype: str = "float32") -> int:
    """The bytes that each thread of a fused kernel keeps in memory, for lack of registers."""
    kernel = Kernel.fitted(
        name, card, Conversion(np.float32, True), np.dtype(dtype), n, delta, None
    )
    return int(re.search(r"(\d+) bytes stack frame", compile_kernel(kernel).log)[1])


class Compiled(NamedTuple):
    cost: hlo.Cost
    temporary: int  # bytes
    planned: int | None = None  # what the engine's plan allows for those


def array(
    mesh: jax.sharding.Mesh, shape: tuple[int, ...], dtype: Any = "float32", *axes: Any
) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype, sharding=jax.NamedSharding(mesh, jax.P(*axes)))


def compiled(jitted: Any, *arguments: object) -> Compiled:
    executable = jitted.lower(*arguments).compile()
    cost = hlo.Module(executable.as_text()).cost()
    return Compiled(cost, executable.memory_analysis().temp_size_in_bytes)


def embedded(gpu: Gpu, n: int, p: int, q: int, delta: int, dtype: str = "float32") -> Compiled:
    """`scores` under `jit`."""
    mesh, scores = gpu.mesh(), jax.jit(lambda x, y: pcs.scores(x, y, delta))
    return compiled(scores, array(mesh, (n, p), dtype), array(mesh, (n, q)))


def fused(gpu: Gpu, n: int, p: int, q: int, delta: int, dtype: str = "float32") -> Compiled:
    """`scores` under `jit`, with the CUDA kernels."""
    with mock.patch.object(library, "_words", lambda: [library.CUDA]):
        return embedded(gpu, n, p, q, delta, dtype)


def engine(
    gpu: Gpu, n: int, p: int, q: int, delta: int, dtype: str = "float32", covariates: int = 0
) -> Compiled:
    """Both passes over a resident X, in the blocks of the plan. They fill missing values."""
    mesh = gpu.mesh()
    hardware = Hardware(tuple(mesh.devices), "gpu", "jax", 2, _MEMORY, None)
    source = Source(np.broadcast_to(np.zeros((), dtype), (n, p)))
    conversion = Conversion(np.float32, True, -127 if dtype == "int8" else None)
    known = array(mesh, (n, covariates)) if covariates else None

    def one_pass(method: Callable[..., Any], rows: int, operands: tuple, static: tuple) -> Compiled:
        plan = make_plan(hardware, source, rows, np.float32)
        block = Block(array(mesh, (n, plan.width), dtype), known)
        own = compiled(program, method, Passes(conversion, plan.tiling), block, operands, static)
        planned = plan.tiling.tile * plan.tiling.column_bytes(n, rows, np.float32)
        return Compiled(own.cost.times(math.ceil(p / plan.block)), own.temporary, planned)

    with jax.enable_x64(True):
        small = array(mesh, (n - 1 - covariates, n)), array(mesh, (1, q, n))
        parts = one_pass(Passes.gram, 0, (), ()), one_pass(Passes.score, q, small, (delta,))
    fullest = max(parts, key=lambda part: part.temporary / (part.planned or math.inf))
    return fullest._replace(cost=hlo.total(part.cost for part in parts))
