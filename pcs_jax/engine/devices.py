"""The JAX passes on blocks that come from the host."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from pcs_jax.data.source import staged_dtype
from pcs_jax.kernels.passes import Block, Gram, Passes, RowScores

_ALIGNMENT = 64  # JAX's CPU client shares a buffer aligned like this, and copies any other

_gram = jax.jit(Passes.gram, static_argnums=0)
_score = jax.jit(Passes.score, static_argnums=0, static_argnames="delta")
_project = jax.jit(Passes.project, static_argnums=0)


@dataclass(frozen=True)
class DevicePasses:
    """`Passes` on one device, from NumPy to NumPy.

    Every block is padded to one width, so that compiled code does not depend on p.
    """

    passes: Passes
    device: Any
    width: int
    _own: threading.local = field(default_factory=threading.local)

    def hold(self, operand: np.ndarray) -> Any:
        """A small matrix, sent once for all the blocks."""
        with jax.enable_x64(True):
            return jax.device_put(operand.astype(self.passes.reading.dtype), self.device)

    def gram(self, block: Block) -> Gram:
        return self._call(_gram, block)

    def score(
        self,
        block: Block,
        factor: Any,
        targets: Any,
        delta: int | None,
        out: tuple[np.ndarray, np.ndarray],
    ) -> RowScores:
        scores, (rho, norm) = self._call(_score, block, factor, targets, delta=delta), out
        rho[:], norm[:] = scores.rho[: len(rho)], scores.norm[: len(norm)]
        return scores._replace(rho=rho, norm=norm)

    def project(self, block: Block, matrix: Any) -> np.ndarray:
        return self._call(_project, block, matrix)[:, : block.x.shape[1]]

    def _call(
        self, program: Callable[..., Any], block: Block, *operands: Any, **static: Any
    ) -> Any:
        gamma = block.gamma
        if gamma is not None:
            gamma = np.pad(gamma, (0, self.width - len(gamma)))
        padded = Block(self._staged(block.x), block.covariates, gamma)
        with jax.enable_x64(True), jax.default_device(self.device):  # both are per thread
            return jax.device_get(program(self.passes, padded, *operands, **static))

    def _staged(self, values: np.ndarray) -> np.ndarray:
        """The values in this thread's buffer, which is free again once a call has returned."""
        n, p = values.shape
        if not hasattr(self._own, "buffer"):
            self._own.buffer = _aligned_empty((n, self.width), staged_dtype(values.dtype))
        self._own.buffer[:, :p] = values
        self._own.buffer[:, p:] = 0
        return self._own.buffer


def _aligned_empty(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    size = shape[0] * shape[1] * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
