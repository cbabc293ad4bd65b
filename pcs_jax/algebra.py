"""From G to the small matrices of the second pass, in NumPy and under a JAX trace alike."""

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


# From G to the small matrices of the second pass.
# `screen` takes this route in NumPy, and the stages under a trace, through `kernels.linalg`.

# The float32 error in h is about 6e-9 cond(G). Past this, both passes need float64.
FLOAT32_CONDITION = 2e3
# With less of its variance than this left by the covariates, a variable needs float64.
FLOAT32_RESIDUAL = 1e-3
# The refined ranking reweights G so many times, and adds this fraction of its mean eigenvalue.
REFINING_STEPS, REFINING_RIDGE = 40, 1e-3
_POWER_STEPS = 4  # enough to tell the size of a condition number
_SMALL = 500  # rows, up to which SciPy's routines save less time than importing them takes
_QR_BLOCK = 32  # LAPACK's usual one
_REGULAR = 0.1  # of the condition number at which directions are dropped, since it is an estimate


class Solver(NamedTuple):
    matrix: EitherArray  # (m, n): G_s+ B up to scale, which takes a unit column to its direction
    condition: EitherArray = 1.0  # of G_s, roughly; infinite if it is singular

    def targets(self, v: Matrix) -> Matrix:
        """Rows whose products with a unit column are D h, for the responses `v`, (..., m, q)."""
        return dot(v.mT, self.matrix)

    def factor(self) -> EitherArray:
        """An upper triangular matrix that gives the same lengths D with half the products."""
        if isinstance(self.matrix, np.ndarray) and len(self.matrix) > _SMALL:
            from scipy.linalg import lapack  # its recursive form is the fastest

            packed, _, _ = lapack.dgeqrt(min(_QR_BLOCK, len(self.matrix)), self.matrix)
            return np.triu(packed)
        return namespace(self.matrix).linalg.qr(self.matrix, mode="r")


def shrunk_gram(lower: Matrix, basis: Matrix, shrinkage: EitherArray) -> Matrix:
    """G_s with a mean eigenvalue of 1, from the lower triangle that the first pass sums."""
    xp = namespace(lower)
    gram = dot(dot(basis, mirrored(lower)), basis.T)
    mean = xp.trace(gram) / len(gram)
    scale = (1 - shrinkage) / xp.where(mean == 0, 1, mean)
    return scale * gram + shrinkage * xp.eye(len(gram), dtype=gram.dtype)


def _solve_positive(gram: np.ndarray, basis: np.ndarray) -> np.ndarray:
    if len(gram) <= _SMALL:
        np.linalg.cholesky(gram)  # as a test alone, since NumPy cannot solve with its factor
        return np.linalg.solve(gram, basis)
    from scipy.linalg import lapack

    _, matrix, failed = lapack.dposv(gram, basis)
    if failed:
        raise np.linalg.LinAlgError
    return matrix


def solve(gram: np.ndarray, basis: np.ndarray) -> Solver:
    """By a factorisation, unless G_s is singular or nearly so."""
    with suppress(np.linalg.LinAlgError):
        solver, is_regular = conditioned(gram, _solve_positive(gram, basis), gram.dtype)
        if is_regular:
            return solver
    return solve_any(gram, basis, gram.dtype)


def conditioned(gram: Matrix, matrix: Matrix, summed_in: DType) -> tuple[Solver, EitherArray]:
    """The solver whose `matrix` came from factorising `gram`, and whether that can be trusted."""
    condition = _spectral_norm(gram) * _spectral_norm(matrix)
    is_regular = condition < _REGULAR / negligible_eigenvalue(summed_in)  # false for NaN
    return Solver(matrix, condition), is_regular


def solve_any(gram: Matrix, basis: Matrix, summed_in: DType) -> Solver:
    """By the pseudo-inverse, which is slower, but exists for every G_s."""
    inverse, _, condition = pseudo_inverse(gram, summed_in)
    return Solver(dot(inverse, basis), condition)


def pseudo_inverse(gram: Matrix, summed_in: DType) -> tuple[Matrix, Matrix, EitherArray]:
    """With the eigenvectors that it leaves out, among columns of zeros, and the condition."""
    xp = namespace(gram)
    values, vectors = xp.linalg.eigh(gram)
    is_null = values <= negligible_eigenvalue(summed_in) * values[-1]
    values = xp.where(is_null, xp.inf, values)
    condition = xp.where(is_null.any(), xp.inf, values[-1] / xp.where(is_null[0], 1, values[0]))
    return dot(vectors / values, vectors.T), xp.where(is_null, vectors, 0), condition


def negligible_eigenvalue(summed_in: DType) -> float:
    """Eigenvalues below this fraction of the largest are rounding, and count as zero."""
    return 1e-12 if summed_in == np.float64 else 2e-6


def _spectral_norm(matrix: Matrix) -> EitherArray:
    """By power iteration from the longest row, so never too high."""
    xp = namespace(matrix)
    squares = (matrix * matrix).sum(1)
    longest = xp.sqrt(squares.max())
    scaled = matrix / xp.where(longest == 0, 1, longest)  # keeps its powers in range
    vector = scaled[xp.argmax(squares)]
    for _ in range(_POWER_STEPS):
        previous, vector = vector, dot(dot(scaled, vector), scaled)
    growth = (vector * vector).sum() / xp.maximum((previous * previous).sum(), 1)
    return longest * growth**0.25  # a step applies the matrix twice, and these are squared lengths
