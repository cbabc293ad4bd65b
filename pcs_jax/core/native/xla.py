"""The native passes as XLA custom calls. They have no derivatives, and need 64-bit types on."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.custom_batching import custom_vmap

from pcs_jax.core.algebra import DType
from pcs_jax.core.native import interface
from pcs_jax.core.native.library import JAX, load
from pcs_jax.core.records import Block, BlockGram, Counts, RowScores
from pcs_jax.errors import PCSWarning

_COUNTS = ShapeDtypeStruct((len(Counts._fields),), np.int64)


@dataclass(frozen=True)
class XlaPasses:
    """The C++ passes, through XLA's FFI. The stages need no missing values and no products."""

    kernels: str
    dtype: DType
    rounding: float  # the stored values' precision, though they may have been widened since

    def gram(self, block: Block) -> BlockGram:
        n = len(block.x)
        call = self._call("gram", (ShapeDtypeStruct((n, n), jnp.float64), _COUNTS))
        lower, sums = call(*self._columns(block), self._or_empty(block.gamma))
        return BlockGram(lower, Counts(*sums))

    def score(
        self, block: Block, factor: Array | None, targets: Array, delta: int | None
    ) -> RowScores:
        p = block.x.shape[1]

        def call(*operands: Array) -> tuple[Array, ...]:
            sets = len(operands[-1])
            results = ShapeDtypeStruct((sets, p), self.dtype), ShapeDtypeStruct((p,), self.dtype)
            handler = self._call("score", (*results, _COUNTS))
            return tuple(handler(*operands, delta=np.int64(delta or 0)))

        batchable = custom_vmap(call)

        @batchable.def_vmap
        def batched(
            size: int, mapped: list[bool], *operands: Array
        ) -> tuple[Sequence[Array], Sequence[bool]]:
            """The rule for `vmap`: a batch of responses is more sets of targets in one pass."""
            *others, targets = operands
            if any(mapped[:-1]) or not mapped[-1]:
                axes = [0 if is_mapped else None for is_mapped in mapped]
                return jax.vmap(call, axes)(*operands), (True, True, True)
            rho, norm, sums = batchable(*others, targets.reshape(-1, *targets.shape[2:]))
            only_rho_mapped = (True, False, False)
            return (rho.reshape(size, -1, p), norm, sums), only_rho_mapped

        rho, norm, sums = batchable(*self._columns(block), self._or_empty(factor), targets)
        return RowScores(rho[0], norm, rho.max(1), Counts(*sums))

    def _columns(self, block: Block) -> tuple[Array, Array, Array]:
        covariates = None if block.covariates is None else block.covariates.T
        return block.x, self._or_empty(covariates), self._or_empty(block.root)

    def _or_empty(self, operand: Array | None) -> Array:
        return jnp.zeros(0, self.dtype) if operand is None else operand

    def _call(
        self, name: str, results: Sequence[ShapeDtypeStruct]
    ) -> Callable[..., Sequence[Array]]:
        handler = jax.ffi.ffi_call(f"pcs_{name}_{self.kernels}", results, vmap_method="sequential")
        return partial(handler, rounding=np.float64(self.rounding))


def can_run(kernels: str, dtype: DType) -> bool:
    return kernels != JAX and dtype in interface.TYPES and _registered(kernels)


@cache
def _registered(kernels: str) -> bool:
    """Register the FFI handlers, and try one.

    An XLA that they do not suit fails only when a handler is called.
    """

    def probe() -> None:
        for name in "gram", "score":
            handler = jax.ffi.pycapsule(getattr(load(kernels), f"pcs_xla_{name}"))
            jax.ffi.register_ffi_target(f"pcs_{name}_{kernels}", handler, platform="cpu")
        with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
            program = jax.jit(XlaPasses(kernels, jnp.float32, 0).gram)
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
