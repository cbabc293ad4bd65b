"""The method a stage at a time, for use inside a JAX program. docs/embedding.md is the guide.

    design  ->  gram  ->  whiten  ->  score or h

`scan` runs those over a stream of blocks. `forward` and `refine` repeat them to choose a panel.

Every function is pure, and every state is a pytree. They work in JAX's default float type. Below,
u and v are a variable and a response, less the mean and the covariates, and of length 1.

Wherever there is an `x`, it is an array with a row for each sample, or a pytree of such arrays.
Its variables are numbered through the leaves in turn, with any further axes flattened.

The examples use these:

    >>> import jax, jax.numpy as jnp, numpy as np
    >>> from pcs_jax import stages
    >>> x = jnp.asarray(np.random.default_rng(0).standard_normal((30, 200)))
    >>> y = x[:, 7] - 0.5 * x[:, 8]
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pcs_jax.core.kernels import forward as forward_selection
from pcs_jax.core.kernels import method, operands, over_layers, stream
from pcs_jax.core.kernels.backend import Backend, computed
from pcs_jax.core.kernels.layers import Layer, as_layers
from pcs_jax.core.kernels.linalg import on_device
from pcs_jax.core.kernels.pvalue import log_tail
from pcs_jax.core.kernels.sharding import NAME_THE_AXIS, check_axes_are_named
from pcs_jax.core.kernels.states import Design, Forward, Gram, Top, Whitener
from pcs_jax.errors import InputError, as_count, check_delta, check_integer, check_sample_count

__all__ = [
    "Design",
    "Forward",
    "Gram",
    "Top",
    "Whitener",
    "design",
    "forward",
    "gram",
    "h",
    "log_tail",
    "refine",
    "scan",
    "score",
    "whiten",
]


def design(n: int, weights: Any = None, covariates: Any = None) -> Design:
    """What is known of the samples, which every other stage takes out of the data.

        u = P x / |P x|,  where P projects away the mean and the covariates
        dof = the samples that have weight - 1 - the rank of the covariates

    Args:
        n: the number of samples. It is static.
        weights: (n,), how many times each sample counts. A 0 drops its row, whatever that holds.
        covariates: (n, c), to adjust for. A redundant one costs no degree of freedom.

    Returns:
        A `Design`, whose `dof` counts the dimensions that are left.

    Example:
        >>> int(stages.design(30, weights=np.arange(30) < 25, covariates=x[:, :2]).dof)
        22
    """
    n = check_integer("n", n, 1)
    backend = Backend.chosen(jnp.result_type(float))
    return computed(method.design, backend, operands.design(n, weights, covariates), (n,))


def gram(design: Design, x: Any = None, gamma: Any = None) -> Gram:
    """The first pass, over some of the variables.

        G = the sum of gamma u u'

    Grams of different variables add, by `+`, `sum` or `psum`. They must share one design: those of
    different samples, weights or covariates do not add up to anything.

    Args:
        design: from `design`.
        x: (n, p), or a pytree. Without it the result is zero, which can start a sum.
        gamma: (p,), each variable's weight. By default it is 1.

    Returns:
        A `Gram`, whose `count` is the number of the variables that are not constant.

    Example:
        >>> design = stages.design(30)
        >>> int((stages.gram(design, x[:, :50]) + stages.gram(design, x[:, 50:])).count)
        200
    """
    operands.state("design", design, Design)
    check_sample_count(len(design._known), "G")
    if x is None:
        return _no_gram(design)
    layers = _layers(design, x)
    if gamma is not None:
        p = sum(layer.width for layer in layers)
        gamma = on_device(operands.nonnegative("gamma", gamma, p, "variable"))
    return over_layers.gram(_backend(design), design, layers, gamma)


def whiten(design: Design, gram: Gram | None, shrinkage: ArrayLike = 0.0) -> Whitener:
    """Shrink G, and invert it.

        G_s = (1 - s) G + s (trace G / dof) I

    Args:
        design: the one that G was summed with.
        gram: G over all the variables. A `shrinkage` of 1, as a plain number, needs none.
        shrinkage: s, from 0, the published method, to 1, which gives plain correlations.

    Returns:
        A `Whitener`, whose `condition` is that of G_s. In float32, the scores' error is up to about
        4e-8 times that.

    Example:
        >>> design = stages.design(30)
        >>> bool(stages.whiten(design, stages.gram(design, x)).condition < 10)
        True
    """
    operands.state("design", design, Design)
    held = operands.shrinkage(shrinkage)
    if held is None:
        return _unwhitened(design)
    if gram is None:
        raise InputError("Only shrinkage=1 can do without G. Give the Gram of all the variables.")
    operands.state("gram", gram, Gram)
    if len(gram._total) != len(design._known):
        raise InputError(
            f"The Gram has {len(gram._total)} samples and the design {len(design._known)}. "
            "Use the design that it was summed with."
        )
    return computed(method.whiten, _backend(design), (design, gram, held))


def score(whitener: Whitener, x: Any, y: Any, delta: int = 1) -> Array:
    """The second pass, over any of the variables, without holding their h.

        rho = the delta-th largest |h| over the responses

    Args:
        whitener: from `whiten`.
        x: (n, p), or a pytree.
        y: (n,) or (n, q).
        delta: how many responses a variable must predict. It is static.

    Returns:
        (p,) scores from 0 to 1. That of a constant variable is 0.

    Example:
        >>> design = stages.design(30)
        >>> whitener = stages.whiten(design, stages.gram(design, x))
        >>> int(stages.score(whitener, x, y).argmax())
        7
    """
    operands.state("whitener", whitener, Whitener)
    design = whitener._design
    layers, y = _layers(design, x), _responses(design, y)
    check_delta(delta, y.shape[1])
    return over_layers.score(_backend(design), whitener, layers, y, int(delta))


def h(whitener: Whitener, x: Any, y: Any) -> Array:
    """The signed h of any of the variables, with every response.

        h = (G_s⁺ u)' v / |G_s⁺ u|

    G is the whitener's, so a variable's h does not depend on which others are in `x`.

    Args:
        whitener: from `whiten`, or from the result of `scan`.
        x: (n, p), or a pytree.
        y: (n,) or (n, q).

    Returns:
        (p, q), from -1 to 1.

    Example:
        >>> design = stages.design(30)
        >>> whitener = stages.whiten(design, stages.gram(design, x))
        >>> jnp.sign(stages.h(whitener, x[:, 7:9], y)).tolist()
        [[1.0], [-1.0]]
    """
    operands.state("whitener", whitener, Whitener)
    design = whitener._design
    return over_layers.h(_backend(design), whitener, _layers(design, x), _responses(design, y))


def scan(
    design: Design,
    block: Callable[[Array], Any],
    blocks: int,
    y: Any,
    k: int,
    shrinkage: ArrayLike = 0.0,
    delta: int = 1,
    *,
    size: int | None = None,
    axis_name: Hashable = None,
) -> Top:
    """The best variables of a stream, holding one block at a time.

        whitener = whiten(design, sum(gram(design, block(i)) for i in range(blocks)), shrinkage)
        rho = score(whitener, block(i), y, delta), of which the best k are kept

    Variable j of block i has the index i * width + j.

    Args:
        design: from `design`.
        block: a function from a traced i to an `x`. It must give the same values in both passes.
        blocks: how many there are. Like `k`, `delta` and `size`, it is static.
        y: (n,) or (n, q).
        k: how many variables to keep.
        shrinkage: as in `whiten`.
        delta: as in `score`.
        size: the number of variables, if they do not fill the last block. That block may go on with
            any values, or it may have slid back to fit, as one from `lax.dynamic_slice` does.
        axis_name: inside your own `shard_map`, the mesh axis that splits the variables. `blocks`
            and `size` are then each device's, and the variables are numbered through the devices in
            turn. Give `()` if each device has a study of its own.

    Returns:
        A `Top`, with each one's `index`, `rho`, `log_pvalue` and signed `h`, and the `whitener`.

    Example:
        >>> block = lambda i: jax.lax.dynamic_slice_in_dim(x, 64 * i, 64, axis=1)
        >>> top = stages.scan(stages.design(30), block, 4, x[:, 7] - 3 * x[:, 199], k=1, size=200)
        >>> int(top.index[0]), bool(top.h[0] < 0), int(top.count)
        (199, True, 200)
    """
    operands.state("design", design, Design)
    if not callable(block):
        raise InputError(
            f"block must be a function from i to that block's x, not a {type(block).__name__}. "
            "Check the order of the arguments. For one array, give lambda i: x and 1 block."
        )
    blocks, k, y = as_count("blocks", blocks), as_count("k", k), _responses(design, y)
    check_delta(delta, y.shape[1])
    if (held := operands.shrinkage(shrinkage)) is not None:
        check_sample_count(len(design._known), "G")
    program, constants = stream.traced(block, design, (y, held))
    size = None if size is None else as_count("size", size)
    whole = stream.BlockStream(program, blocks, size, axis_name)
    return stream.scan(_backend(design), whole, constants, design, y, held, k, int(delta))


def forward(design: Design, x: Any, y: Any, k: int) -> Forward:
    """Forward selection: each pick is the variable that adds most to the earlier ones.

        rho = the largest |partial correlation| with a response, given the earlier picks

    It takes k passes over x. It does not stop when a pick is not significant, nor go back to drop
    one, as `screen(stepwise=True)` does. So keep the picks before the first large p-value.

    Args:
        design: from `design`.
        x: (n, p), or a pytree.
        y: (n,) or (n, q).
        k: how many variables to pick. It is static.

    Returns:
        A `Forward`, with `index` in order of entry, and `rho` and `log_pvalue` at entry.

    Example:
        >>> stages.forward(stages.design(30), x, y, k=2).index.tolist()
        [7, 8]
    """
    operands.state("design", design, Design)
    layers, y = _layers(design, x), _responses(design, y)
    check_axes_are_named(
        layers, (design, y), None, "Call forward on the sharded array, outside shard_map."
    )
    return forward_selection.forward(_backend(design), design, layers, y, as_count("k", k))


def refine(design: Design, x: Any, y: Any, *, axis_name: Hashable = None) -> Array:
    """The weights that `rank_by="refined"` ranks by, which let masked variables surface.

        gamma <- gamma |V' G⁻¹ u| / sqrt(u' G⁻¹ u),  where G is the sum of gamma u u'

    It starts from 1, and takes 40 pairs of passes over all of x. With very many variables, give it
    the best of a `scan`.

    Args:
        design: from `design`.
        x: (n, p), or a pytree.
        y: (n,) or (n, q).
        axis_name: inside your own `shard_map`, the mesh axis that splits the variables. Give `()`
            if each device has a study of its own.

    Returns:
        (p,) weights, with a mean of 1.

    Example:
        >>> jnp.argsort(-stages.refine(stages.design(30), x, y))[:2].tolist()
        [7, 8]
    """
    operands.state("design", design, Design)
    layers, y = _layers(design, x), _responses(design, y)
    check_axes_are_named(layers, (design, y), axis_name, NAME_THE_AXIS)
    return over_layers.refine(_backend(design), design, layers, y, axis_name)


def _backend(design: Design) -> Backend:
    return Backend.chosen(design._known.dtype)


def _layers(design: Design, x: Any) -> list[Layer]:
    return as_layers(x, len(design._known), design._root)


def _responses(design: Design, y: Any) -> Array:
    return operands.responses(y, len(design._known), design._root)


_no_gram, _unwhitened = jax.jit(method.no_gram), jax.jit(method.unwhitened)
