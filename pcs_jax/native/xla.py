"""The native passes as XLA custom calls. They have no derivatives, and need 64-bit types on."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.custom_batching import custom_vmap

from pcs_jax.algebra import DType
from pcs_jax.errors import PCSWarning
from pcs_jax.native import interface
from pcs_jax.native.library import JAX, load
from pcs_jax.records import Block, Counts, Gram, RowScores

_COUNTS = ShapeDtypeStruct((len(Counts._fields),), np.int64)


@dataclass(frozen=True)
class XlaPasses:
    """As much of `passes.Passes` as `scores` needs: no missing values, covariates or weights."""

    kernels: str
    dtype: DType

    def gram(self, block: Block) -> Gram:
        n = len(block.x)
        call = self._call("gram", (ShapeDtypeStruct((n, n), jnp.float64), _COUNTS))
        lower, sums = call(block.x, wide=np.bool_(self.dtype == jnp.float64))
        return Gram(lower, Counts(*sums))

    def score(self, block: Block, factor: Array | None, targets: Array, delta: int) -> RowScores:
        n, p = block.x.shape

        def call(x: Array, factor: Array, targets: Array) -> tuple[Array, ...]:
            results = (
                ShapeDtypeStruct((len(targets), p), self.dtype),
                ShapeDtypeStruct((p,), self.dtype),
                _COUNTS,
            )
            return tuple(self._call("score", results)(x, factor, targets, delta=np.int64(delta)))

        batchable = custom_vmap(call)

        @batchable.def_vmap
        def batched(
            size: int, mapped: list[bool], *operands: Array
        ) -> tuple[Sequence[Array], Sequence[bool]]:
            """A batch of responses is only more sets of targets, and shares one pass over x."""
            x, factor, targets = operands
            x_mapped, factor_mapped, targets_mapped = mapped
            if x_mapped or factor_mapped or not targets_mapped:
                axes = [0 if is_mapped else None for is_mapped in mapped]
                return jax.vmap(call, axes)(*operands), (True, True, True)
            rho, norm, sums = batchable(x, factor, targets.reshape(-1, *targets.shape[2:]))
            only_rho_mapped = (True, False, False)
            return (rho.reshape(size, -1, p), norm, sums), only_rho_mapped

        factor = jnp.zeros((0, n), self.dtype) if factor is None else factor
        rho, norm, sums = batchable(block.x, factor, targets)
        return RowScores(rho[0], norm, rho.max(1), Counts(*sums))

    def _call(
        self, name: str, results: Sequence[ShapeDtypeStruct]
    ) -> Callable[..., Sequence[Array]]:
        return jax.ffi.ffi_call(f"pcs_{name}_{self.kernels}", results, vmap_method="sequential")


def can_run(kernels: str, dtype: DType) -> bool:
    return kernels != JAX and dtype in interface.TYPES and _registered(kernels)


@cache
def _registered(kernels: str) -> bool:
    """Register the handlers and try one: an XLA that they do not suit fails only when called."""

    def probe() -> None:
        for name in "gram", "score":
            handler = jax.ffi.pycapsule(getattr(load(kernels), f"pcs_xla_{name}"))
            jax.ffi.register_ffi_target(f"pcs_{name}_{kernels}", handler, platform="cpu")
        with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
            program = jax.jit(XlaPasses(kernels, jnp.float32).gram)
            jax.block_until_ready(program(Block(jax.device_put(np.eye(3, dtype=np.float32)))))

    try:
        with ThreadPoolExecutor(1) as outside_any_trace:
            outside_any_trace.submit(probe).result()
    except jax.errors.JaxRuntimeError as error:
        warnings.warn(
            f"This JAX cannot call the native kernels ({error}), so the slower JAX kernels run. "
            "Install pcs_jax again.",
            PCSWarning,
            stacklevel=2,
        )
        return False
    return True
