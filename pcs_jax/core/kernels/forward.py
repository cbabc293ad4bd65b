"""Forward selection under a trace: the second pass repeated, with the picks as covariates."""

import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax.core.kernels import method, over_layers
from pcs_jax.core.kernels.backend import Backend
from pcs_jax.core.kernels.layers import Layer
from pcs_jax.core.kernels.linalg import loop, standard_promotion
from pcs_jax.core.kernels.pvalue import log_pvalue
from pcs_jax.core.kernels.states import Design, Forward, Whitener
from pcs_jax.errors import FEWEST_DIMENSIONS


@jax.jit(static_argnames=("backend", "k"))
@standard_promotion()
def forward(backend: Backend, design: Design, layers: list[Layer], y: Array, k: int) -> Forward:
    """Pick `k` variables. The design has a column of zeros for each, so its shape never changes."""
    n, given = design._known.shape

    def pick(state: tuple[Design, Array], step: Array) -> tuple[tuple[Design, Array], tuple]:
        design, picks = state
        whitener = method.unwhitened(design)
        # Rounding can leave something of an earlier pick, so take enough to be sure of a new one.
        best, usable = over_layers.best(backend, whitener, layers, y, k, 1, _directions)
        at = (best.variables[:, None] != picks).all(1).argmax()
        index, rho, direction = jax.tree.map(lambda values: values[at], best)
        is_empty = (rho <= 0) | (index == picks).any() | (design.dof < FEWEST_DIMENSIONS)

        rho = jnp.where(is_empty, -jnp.inf, rho)
        log_p = log_pvalue(rho, n=design.dof + 1, p=usable, q=jnp.asarray(y.shape[1]))
        is_its_place = jnp.arange(given + k) == given + step
        known = jnp.where(is_its_place & ~is_empty, direction[:, None], design._known)
        picks = jnp.where(is_its_place[given:] & ~is_empty, index, picks)
        return (Design(known, design._root, design.dof - ~is_empty), picks), (rho, log_p)

    known = jnp.hstack([design._known, jnp.zeros((n, k), design._known.dtype)])
    start = Design(known, design._root, design.dof), jnp.full(k, -1, design.dof.dtype)
    (_, picks), (rho, log_p) = loop(pick, start, k)
    return Forward(picks, rho, log_p)


def _directions(backend: Backend, whitener: Whitener, columns: Array, y: Array) -> Array:
    return method.orthogonal_units(backend, whitener._design, columns).T
