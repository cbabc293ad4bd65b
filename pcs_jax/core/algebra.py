"""From G to the small matrices of the second pass, in NumPy and under a JAX trace alike."""

from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    import jax

Matrix = TypeVar("Matrix", "jax.Array", np.ndarray)
# In a record that both the JAX and the native passes fill: a JAX array, or NumPy's counterpart.
EitherArray: TypeAlias = Any
DType = np.dtype | type

_STRIP = 128  # rows


def namespace(matrix: Matrix) -> ModuleType:
    """The array module that suits the argument: NumPy or `jax.numpy`."""
    return matrix.__array_namespace__()


def mirrored(lower: Matrix) -> Matrix:
    """The symmetric matrix that has this lower triangle."""
    xp = namespace(lower)
    if not isinstance(lower, np.ndarray) or len(lower) <= _STRIP:
        return xp.where(xp.tri(len(lower), dtype=bool), lower, lower.T)
    whole = lower.copy()
    for start in range(0, len(lower), _STRIP):  # transposed whole, it would miss the cache
        strip = slice(start, start + _STRIP)
        whole[:start, strip] = lower[strip, :start].T
        whole[strip, strip] = mirrored(lower[strip, strip])
    return whole


def dot(a: Matrix, b: Matrix) -> Matrix:
    """`a @ b`, pinned so that no GPU rounds its inputs to TF32. NumPy arrays stay on the host."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return namespace(b if isinstance(a, np.ndarray) else a).matmul(a, b, precision="highest")


# From G to the small matrices of the second pass.
# `screen` takes this route in NumPy, and the stages under a trace, through `kernels.linalg`.

# The float32 error in h is about 6e-9 cond(G). Past this, both passes need float64.
FLOAT32_CONDITION = 2e3
# The most columns in one float32 sum in G. With 250,000, rho can be off by 1e-4; with these, 1e-6.
LONGEST_FLOAT32_SUM = 4096
# With less of its variance than this left by the covariates, a variable needs float64.
FLOAT32_RESIDUAL = 1e-3
# The refined ranking reweights G so many times, and adds this fraction of its mean eigenvalue.
REFINING_STEPS, REFINING_RIDGE = 40, 1e-3
_POWER_STEPS = 4  # enough to tell the size of a condition number
_SMALL = 500  # rows, up to which SciPy's routines save less time than importing them takes
_ABOVE_ROUNDING = 4  # so that a singular matrix has a Cholesky factor
_UNDIVIDED = 64  # rows
_QR_BLOCK = 32  # LAPACK's usual one
# A margin below the condition number at which directions are dropped, which is an estimate.
_REGULAR = 0.1


class Solver(NamedTuple):
    matrix: (
        EitherArray  # (m or n, n): G_s+ B up to scale, which takes a unit column to its direction
    )
    condition: EitherArray = 1.0  # an estimate for G_s; infinite if it is singular

    def targets(self, v: Matrix) -> Matrix:
        """Rows whose products with a unit column are D h, for the responses `v`, (..., m, q)."""
        return dot(v.mT, self.matrix)

    def factor(self) -> EitherArray:
        """An upper triangular matrix that gives each column's length D with half the products."""
        if isinstance(self.matrix, np.ndarray) and len(self.matrix) > _SMALL:
            from scipy.linalg import lapack  # LAPACK's recursive QR is the fastest

            packed, _, _ = lapack.dgeqrt(min(_QR_BLOCK, len(self.matrix)), self.matrix)
            return np.triu(packed)
        return namespace(self.matrix).linalg.qr(self.matrix, mode="r")

    def regular_factor(self) -> np.ndarray:
        """Compute the triangular `factor` by Cholesky, which is quicker and makes it invertible.

        This squares the condition number, which float32 passes cannot tell up to FLOAT32_CONDITION.
        """
        squared = self.matrix.T @ self.matrix
        rounding = len(squared) * np.finfo(float).eps * squared.diagonal().max()
        squared[np.diag_indices_from(squared)] += _ABOVE_ROUNDING * rounding
        return _upper_root(squared)


def without_known(lower: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The full matrix P G P, where P = I - K K' and K is the orthonormal columns `known`."""
    gram = mirrored(lower)
    side = gram @ known
    side -= known @ (known.T @ side) / 2
    gram -= np.hstack([known, side]) @ np.hstack([side, known]).T
    return gram


def shrunk_in_place(gram: np.ndarray, m: int, shrinkage: float) -> np.ndarray:
    """Shrink G in place to G_s, scaled to a mean eigenvalue of 1 in its `m` dimensions."""
    gram *= (1 - shrinkage) * m / (gram.trace() or 1)
    gram[np.diag_indices_from(gram)] += shrinkage
    return gram


def solve_in_samples(lower: np.ndarray, known: np.ndarray, shrinkage: float) -> Solver:
    """The (n, n) pseudo-inverse of G_s, in the coordinates of the samples.

    Adding eigenvalues of 1 in the `known` directions makes G_s invertible.
    """
    n, r = known.shape
    shrunk = shrunk_in_place(without_known(lower, known), n - r, shrinkage)
    shrunk += (1 - shrinkage) * known @ known.T
    inverse, condition = invert(shrunk)
    inverse -= (inverse @ known) @ known.T
    return Solver(inverse, condition)


def invert(gram: np.ndarray) -> Solver:
    """Invert G_s by Cholesky, or by its eigenvalues if it is singular or nearly so."""
    with suppress(np.linalg.LinAlgError):
        inverse = _inverse_from_root(_upper_root(gram))
        condition = spectral_norm(gram) * spectral_norm(inverse)
        if is_regular(condition, gram.dtype):
            return Solver(inverse, condition)
    inverse, _, condition = pseudo_inverse(gram, gram.dtype)
    return Solver(inverse, condition)


def _inverse_from_root(upper: np.ndarray) -> np.ndarray:
    """The inverse of upper' upper."""
    if len(upper) > _SMALL:
        from scipy.linalg import lapack  # which skips the zeros of both triangles

        return mirrored(lapack.dpotri(upper.T, lower=True, overwrite_c=True)[0])
    half = triangular_inverse(upper)
    return half @ half.T


def is_positive(matrix: np.ndarray) -> bool:
    with suppress(np.linalg.LinAlgError):
        return _upper_root(matrix) is not None
    return False


def _upper_root(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(matrix.T, upper=True)  # transposed, it is in LAPACK's order


def triangular_inverse(upper: np.ndarray) -> np.ndarray:
    """Invert a triangular matrix, by recursion on its halves.

    NumPy has no such routine, and the threads of SciPy's BLAS would fight NumPy's.
    """
    if len(upper) <= _UNDIVIDED:
        return np.linalg.inv(upper)
    half, inverse = len(upper) // 2, np.zeros(upper.shape)
    first = inverse[:half, :half] = triangular_inverse(upper[:half, :half])
    second = inverse[half:, half:] = triangular_inverse(upper[half:, half:])
    np.matmul(first @ upper[:half, half:], -second, out=inverse[:half, half:])
    return inverse


def is_regular(condition: EitherArray, summed_in: DType) -> EitherArray:
    """Whether an inverse by Cholesky is reliable at this condition number. With NaN it is not."""
    return condition < _REGULAR / negligible_eigenvalue(summed_in)


def pseudo_inverse(gram: Matrix, summed_in: DType) -> tuple[Matrix, Matrix, EitherArray]:
    """The pseudo-inverse, the eigenvectors that it leaves out, and the condition number.

    The eigenvectors are padded with columns of zeros, so that the shape is fixed.
    """
    xp = namespace(gram)
    values, vectors = xp.linalg.eigh(gram)
    is_null = values <= negligible_eigenvalue(summed_in) * values[-1]
    values = xp.where(is_null, xp.inf, values)
    condition = xp.where(is_null.any(), xp.inf, values[-1] / xp.where(is_null[0], 1, values[0]))
    return dot(vectors / values, vectors.T), xp.where(is_null, vectors, 0), condition


def negligible_eigenvalue(summed_in: DType) -> float:
    """Eigenvalues below this fraction of the largest are rounding, and count as zero."""
    return 1e-12 if summed_in == np.float64 else 2e-6


def _fori_loop(start: int, stop: int, step: Callable[[int, Any], Any], state: Any) -> Any:
    for i in range(start, stop):
        state = step(i, state)
    return state


def spectral_norm(matrix: Matrix, fori_loop: Callable[..., Any] = _fori_loop) -> EitherArray:
    """Estimate the spectral norm from below, by power iteration from the longest row.

    A trace should give `lax.fori_loop`, so that the step is compiled once.
    """
    xp = namespace(matrix)
    squares = (matrix * matrix).sum(1)
    longest = xp.sqrt(squares.max())
    scale = 1 / xp.where(longest == 0, 1, longest)  # keeps the powers in range

    def step(_: int, vectors: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        return vectors[1], scale * dot(scale * dot(matrix, vectors[1]), matrix)

    start = scale * matrix[xp.argmax(squares)]
    previous, vector = fori_loop(0, _POWER_STEPS, step, (start, start))
    growth = (vector * vector).sum() / xp.maximum((previous * previous).sum(), 1)
    return longest * growth**0.25  # a step applies the matrix twice, and these are squared lengths
