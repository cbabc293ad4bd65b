"""The method under a trace, a stage at a time. `stages` and `scores` both compose these.

Everything stays in sample space. With r the roots of the weights and K an orthonormal basis of
r [1, C], a column is u = P (r x) scaled to length 1, where P = I - K K' on the rows with weight.
A dropped sample is a row of zeros, so no shape depends on the weights.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax.core.algebra import REFINING_RIDGE, REFINING_STEPS, DType, Solver, dot, mirrored
from pcs_jax.core.kernels.backend import Backend
from pcs_jax.core.kernels.linalg import dot_over_samples, inverse_root, loop, safe_rsqrt, safe_sqrt
from pcs_jax.core.kernels.normalize import arithmetical, standardize
from pcs_jax.core.kernels.passes import Passes
from pcs_jax.core.kernels.sharding import total
from pcs_jax.core.kernels.states import Design, Gram, Whitener
from pcs_jax.core.records import Block, Counts, Products, RowScores
from pcs_jax.errors import FEWEST_DIMENSIONS


def design(backend: Backend, weights: Array | None, covariates: Array | None, n: int) -> Design:
    """Build the `Design`. It holds NaN if a weight is negative or too few dimensions are left."""
    dtype = backend.widest
    root = None if weights is None else _unit_root(arithmetical(weights).astype(dtype))
    known = (jnp.full(n, n**-0.5, dtype) if root is None else root)[:, None]
    if covariates is not None:
        known = jnp.hstack([known, _orthonormal(covariates, root, dtype)])
    dof = (known[:, 0] != 0).sum() - known.any(0).sum()
    known = jnp.where(dof < FEWEST_DIMENSIONS, jnp.nan, known)
    return Design(known, None if root is None else known[:, 0], dof)


def _unit_root(weights: Array) -> Array:
    weights = jnp.where(weights < 0, jnp.nan, weights / weights.max())
    return safe_sqrt(weights / weights.sum())


def _orthonormal(covariates: Array, root: Array | None, dtype: DType) -> Array:
    """Orthonormalise the covariates by Gram-Schmidt.

    QR would invent a direction for a redundant covariate.
    """

    def extend(basis: Array, j: Array) -> tuple[Array, None]:
        column = jax.lax.dynamic_slice_in_dim(covariates, j, 1, axis=1)
        z = standardize(column, dtype, basis, root=root).z[:, 0]
        z -= dot(basis, dot(z, basis))  # twice is enough
        if root is not None:
            z -= root * dot(z, root)
        return basis.at[:, j].set(z * safe_rsqrt(dot(z, z))), None

    return loop(extend, jnp.zeros(covariates.shape, dtype), covariates.shape[1])[0]


def _has_covariates(design: Design) -> bool:
    return design._known.shape[1] > 1


def _block(design: Design, x: Array, dtype: DType, gamma: Array | None = None) -> Block:
    covariates = design._known[:, 1:] if _has_covariates(design) else None
    small = jax.tree.map(lambda array: array.astype(dtype), (covariates, gamma, design._root))
    return Block(x, *small)


def _residuals(design: Design, columns: Array) -> Array:
    """Remove the mean and the covariates from columns that are already weighted."""
    known = design._known.astype(columns.dtype)
    return columns - dot(known, dot_over_samples(known.T, columns))


def _projection(design: Design, dtype: DType) -> Array:
    """The projection P on the space that the mean and the covariates leave."""
    known = design._known.astype(dtype)
    return jnp.eye(len(known), dtype=dtype) * (known[:, 0] != 0) - dot(known, known.T)


def _helmert(design: Design, dtype: DType) -> Array:
    """The weighted Helmert matrix, (n - 1, n).

    Row k contrasts the weighted mean of the first k samples with the next sample.
    """
    root = design._known[:, 0].astype(dtype)
    j = jnp.arange(len(root))
    k = j[1:, None]
    so_far = (j + 1).astype(dtype) / len(j) if design._root is None else jnp.cumsum(root * root)
    before, with_it = so_far[:-1, None], so_far[1:, None]
    contrasts = jnp.where(j < k, root[1:, None] * root, jnp.where(j == k, -before, 0))
    return contrasts * safe_rsqrt(before) * safe_rsqrt(with_it)


def _unit(backend: Backend, design: Design, x: Array) -> Array:
    """The unit vector u of each column.

    Covariates may leave little of a column, so with covariates this uses the widest type.
    """
    dtype = backend.widest if _has_covariates(design) else backend.dtype
    block = _block(design, x, dtype)
    return standardize(x, dtype, block.covariates, root=block.root).z


def orthogonal_units(backend: Backend, design: Design, x: Array) -> Array:
    """The unit vector u of each column, projected a second time so that it can join the design."""
    u = _residuals(design, _unit(backend, design, x))
    return u * safe_rsqrt((u * u).sum(0))


def u_scores(backend: Backend, design: Design, x: Array) -> Array:
    u = _unit(backend, design, x)
    return dot(_helmert(design, u.dtype), u)


def no_gram(design: Design) -> Gram:
    """The Gram of no variables."""
    n, none = len(design._known), jnp.zeros_like(design.dof)
    return Gram(jnp.zeros((n, n), design._known.dtype), none, none)


def gram(backend: Backend, design: Design, x: Array, gamma: Array | None) -> Gram:
    summed, counts = first_pass(backend, design, x, gamma)
    return Gram._carried(summed, counts.usable)


def first_pass(
    backend: Backend, design: Design, x: Array, gamma: Array | None
) -> tuple[Array, Counts]:
    """The sum of gamma u u', in the widest type, and the counts of what the pass met."""
    if gamma is not None:
        gamma = jnp.where(gamma < 0, jnp.nan, gamma)
    passes, x = backend.passes(x)
    lower, counts = passes.gram(_block(design, x, backend.dtype, gamma))
    summed = mirrored(lower).astype(backend.widest)
    if _has_covariates(design):  # the native passes may leave the covariates in
        summed = _residuals(design, _residuals(design, summed).T)
    return summed, counts


def _shrunk(design: Design, summed: Array, shrinkage: Array | float) -> tuple[Array, Array]:
    """The shrunk G_s, scaled to a mean eigenvalue of 1, and the projection P.

    Eigenvalues of 1 on the null space of P make G_s invertible.
    """
    projection = _projection(design, summed.dtype)
    mean = jnp.trace(summed) / design.dof
    shrunk = (1 - shrinkage) / jnp.where(mean == 0, 1, mean) * summed + shrinkage * projection
    return shrunk + jnp.eye(len(summed), dtype=summed.dtype) - projection, projection


def whiten(backend: Backend, design: Design, gram: Gram, shrinkage: Array) -> Whitener:
    return whitener_of(backend, design, solve(backend, design, gram._total, shrinkage))


def solve(backend: Backend, design: Design, summed: Array, shrinkage: Array) -> Solver:
    """Shrink G, and invert it."""
    shrinkage = shrinkage.astype(backend.widest)
    shrinkage = jnp.where((shrinkage < 0) | (shrinkage > 1), jnp.nan, shrinkage)
    return backend.solve(*_shrunk(design, summed.astype(backend.widest), shrinkage))


def whitener_of(backend: Backend, design: Design, solver: Solver) -> Whitener:
    matrix = dot(_helmert(design, backend.widest), solver.matrix)
    return Whitener(design, matrix, backend.factor(matrix), solver.condition)


def unwhitened(design: Design) -> Whitener:
    """The whitener for a shrinkage of 1, which needs no G."""
    return Whitener(design, None, None, jnp.ones_like(design._known[0, 0]))


def targets(backend: Backend, whitener: Whitener, y: Array) -> Array:
    """The (q, n) matrix whose product with a unit column is D h."""
    design = whitener._design
    if whitener._matrix is None:
        return _residuals(design, _unit(backend, design, y)).T.astype(backend.dtype)
    matrix = whitener._matrix.astype(backend.widest)
    return Solver(matrix).targets(u_scores(backend, design, y)).astype(backend.dtype)


def second_pass(
    backend: Backend, whitener: Whitener, x: Array, targets: Array, delta: int | None
) -> RowScores:
    passes, x = backend.passes(x, len(targets))
    factor = whitener._matrix if isinstance(passes, Passes) else whitener._factor
    factor = None if factor is None else factor.astype(backend.dtype)
    scores = passes.score(_block(whitener._design, x, backend.dtype), factor, targets[None], delta)
    # Taking the largest skips NaN, which must not pass for a score. It fills its response's row.
    return scores._replace(rho=jnp.where(jnp.isnan(targets[:, 0].sum()), jnp.nan, scores.rho))


def score(backend: Backend, whitener: Whitener, x: Array, y: Array, delta: int) -> RowScores:
    return score_targets(backend, whitener, x, targets(backend, whitener, y), delta)


def score_targets(
    backend: Backend, whitener: Whitener, x: Array, targets: Array, delta: int
) -> RowScores:
    scores = second_pass(backend, whitener, x, targets.astype(backend.dtype), delta)
    return scores._replace(rho=jnp.minimum(scores.rho, 1))


def h_matrix(backend: Backend, whitener: Whitener, x: Array, y: Array) -> Products:
    design, passes = whitener._design, backend.jax_passes(len(x), y.shape[1])
    block = _block(design, x, backend.dtype)
    if whitener._matrix is None:
        h, counts = passes.project(block, targets(backend, whitener, y))
        return Products(h.T, counts)
    directions, counts = passes.project(block, whitener._matrix.astype(backend.dtype))
    directions *= safe_rsqrt((directions * directions).sum(0))
    return Products(dot(directions.T, u_scores(backend, design, y).astype(backend.dtype)), counts)


def refine(
    backend: Backend, design: Design, layers: list[Array], y: Array, axis_name: Hashable
) -> list[Array]:
    """Reweight the variables. Each step multiplies gamma by |V' G^-1 u| / sqrt(u' G^-1 u)."""
    backend = backend.widened()  # G ends with a condition number of about 1000 n
    v, p = _unit(backend, design, y), total(sum(x.shape[1] for x in layers), axis_name)

    def step(gammas: list[Array], _: Array) -> tuple[list[Array], None]:
        parts = list(zip(layers, gammas, strict=True))
        summed = total(reduce(add, (gram(backend, design, *part) for part in parts)), axis_name)
        shrunk, projection = _shrunk(design, summed._total, REFINING_RIDGE / (1 + REFINING_RIDGE))
        root = dot(inverse_root(shrunk), projection)
        halfway = replace(unwhitened(design), _matrix=root, _factor=backend.factor(root))
        rows = dot(dot(root, v).T, root)
        grown = [gamma * second_pass(backend, halfway, x, rows, None).rho for x, gamma in parts]
        mean = total(sum(gamma.sum() for gamma in grown), axis_name) / p
        return [gamma / jnp.where(mean == 0, 1, mean) for gamma in grown], None

    return loop(step, [jnp.ones(x.shape[1], backend.dtype) for x in layers], REFINING_STEPS)[0]
