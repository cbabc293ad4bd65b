"""Matrix operations that serve in NumPy and under a JAX trace alike."""

from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    import jax

Matrix = TypeVar("Matrix", "jax.Array", np.ndarray)
# In a record that both the JAX and the native passes fill: a JAX array, or NumPy's counterpart.
EitherArray: TypeAlias = Any
DType = np.dtype | type


def namespace(matrix: Matrix) -> ModuleType:
    """NumPy or `jax.numpy`."""
    return matrix.__array_namespace__()


def mirrored(lower: Matrix) -> Matrix:
    """The symmetric matrix that has this lower triangle."""
    xp = namespace(lower)
    return xp.where(xp.tri(len(lower), dtype=bool), lower, lower.T)


def dot(a: Matrix, b: Matrix) -> Matrix:
    """`a @ b`, pinned so that no GPU rounds its inputs to TF32. NumPy arrays stay on the host."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return namespace(b if isinstance(a, np.ndarray) else a).matmul(a, b, precision="highest")
