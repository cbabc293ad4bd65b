"""Both passes over variables that a function makes one block at a time."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax.core.kernels import method, over_layers
from pcs_jax.core.kernels.backend import Backend, computed
from pcs_jax.core.kernels.layers import Layer, as_layers
from pcs_jax.core.kernels.linalg import loop, standard_promotion
from pcs_jax.core.kernels.normalize import arithmetical
from pcs_jax.core.kernels.over_layers import Best
from pcs_jax.core.kernels.pvalue import log_pvalue
from pcs_jax.core.kernels.sharding import NAME_THE_AXIS, check_axes_are_named, replicated, total
from pcs_jax.core.kernels.states import Design, Gram, Top, Whitener
from pcs_jax.errors import InputError


@dataclass(frozen=True)
class BlockProgram:
    """A trace of the user's function, without the arrays that it closes over.

    It is traced at every call, since those may have changed. Two traces that lower to the same
    text are equal, so that a repeated call compiles nothing.
    """

    text: Hashable
    jaxpr: Any = field(compare=False)
    layers: Any = field(compare=False)  # as shapes and types

    def __call__(self, constants: list[Array], i: Array | int) -> list[Layer]:
        leaves = jax.core.eval_jaxpr(self.jaxpr, constants, jnp.asarray(i, "int32"))
        return jax.tree.unflatten(jax.tree.structure(self.layers), leaves)


def traced(block: Callable[[Array], Any], design: Design, others: Any) -> tuple[BlockProgram, list]:
    """Trace a block function, for a stream with `others` as its further arguments."""
    number, n = jax.ShapeDtypeStruct((), "int32"), len(design._known)
    trace = jax.make_jaxpr(lambda i: as_layers(block(i), n, design._root), return_shape=True)
    closed, layers = trace(number)
    program, constants = BlockProgram(object(), closed.jaxpr, layers), list(closed.consts)
    operands = jax.tree.leaves((constants, design, others))
    if any(isinstance(operand, jax.core.Tracer) for operand in operands):
        return program, constants  # the caller's own trace is what gets compiled
    text = jax.jit(partial(program)).lower(constants, number).as_text()
    if "callback" not in text:  # which the text does not identify
        program = replace(program, text=(text, jax.tree.structure(layers)))
    return program, constants


@dataclass(frozen=True)
class BlockStream:
    program: BlockProgram
    blocks: int
    size: int | None  # of all of this device's blocks, if the last is short
    axis_name: Hashable

    @property
    def width(self) -> int:
        return sum(layer.width for layer in self.program.layers)

    @property
    def surplus(self) -> int:
        """The columns of the last block that are no further variables."""
        return 0 if self.size is None else self.blocks * self.width - self.size

    def check(self, whole: np.dtype) -> None:
        """Refuse a `size` that does not fit, or more variables than the type `whole` can number."""
        most = self.blocks * self.width
        if not 0 <= self.surplus < self.width:
            raise InputError(
                f"size is {self.size:,}, but {self.blocks:,} blocks of {self.width:,} hold from "
                f"{most - self.width + 1:,} to {most:,} variables. With axis_name, give those of "
                "one device."
            )
        if self.surplus and len(self.program.layers) > 1:
            raise InputError(
                "size is for blocks of one array. Fill each array's last block with constants."
            )
        most *= jax.lax.axis_size(self.axis_name) if self.is_split else 1
        if most > jnp.iinfo(whole).max:
            raise InputError(
                f"{most:,} variables cannot be numbered in {whole}. Set jax_enable_x64."
            )

    @property
    def is_split(self) -> bool:
        return self.axis_name not in (None, ())

    def slide(self, constants: list[Array]) -> Array | int:
        """How far the last block has slid back, as `lax.dynamic_slice` does at the end of an array.

        Such a block starts with the end of the one before, and a further block would equal it.
        """
        if not self.surplus or self.blocks == 1:
            return 0

        def checksums(i: int) -> Array:
            [layer] = self.program(constants, i)
            values = arithmetical(jax.lax.stop_gradient(layer.matrix)).astype("float32")
            odd = 2 * jnp.arange(len(values), dtype="uint32")[:, None] + 1
            sums = (jax.lax.bitcast_convert_type(values, "uint32") * odd).sum(0, dtype="uint32")
            return layer.by_variable(replicated(sums))

        before, last = checksums(self.blocks - 2), checksums(self.blocks - 1)
        repeats = (last[: self.surplus] == before[-self.surplus :]).all()
        has_slid = jax.lax.cond(
            repeats, lambda: (checksums(self.blocks) == last).all(), lambda: repeats
        )
        return jnp.where(has_slid, self.surplus, 0)

    def block(
        self, constants: list[Array], i: Array, slide: Array | int, whole: np.dtype
    ) -> tuple[list[Layer], Array]:
        """Block i, with zeros for any surplus columns; and the number of its first column."""
        layers, start = self.program(constants, i), i.astype(whole) * self.width
        if not self.surplus:
            return layers, start
        [layer], first = layers, start - jnp.where(i == self.blocks - 1, slide, 0).astype(whole)
        numbers = first + layer.variables(jnp.arange(self.width, dtype=whole))
        is_new = (start <= numbers) & (numbers < self.blocks * self.width - self.surplus)
        return [
            replace(layer, matrix=jnp.where(is_new, layer.matrix, jnp.zeros_like(layer.matrix)))
        ], first


@jax.jit(static_argnames=("backend", "stream", "k", "delta"))
@standard_promotion()
def scan(
    backend: Backend,
    stream: BlockStream,
    constants: list[Array],
    design: Design,
    y: Array,
    shrinkage: Array | None,
    k: int,
    delta: int,
) -> Top:
    """Sum G over the blocks, invert it, and keep the best `k` as the blocks are scored."""
    whole, axis_name = design.dof.dtype, stream.axis_name
    check_axes_are_named(stream.program(constants, 0), (design, y), axis_name, NAME_THE_AXIS)
    stream.check(whole)
    block = partial(stream.block, constants, slide=stream.slide(constants), whole=whole)

    def add_to_g(summed: Gram, i: Array) -> tuple[Gram, None]:
        return summed + over_layers.gram(backend, design, block(i)[0], None), None

    whitener = method.unwhitened(design)
    if shrinkage is not None:
        summed = total(loop(add_to_g, method.no_gram(design), stream.blocks)[0], axis_name)
        whitener = computed(method.whiten, backend, (design, summed, shrinkage))

    def keep_best(so_far: tuple[Best, Array], i: Array) -> tuple[tuple[Best, Array], None]:
        layers, first = block(i)
        found, usable = over_layers.best(backend, whitener, layers, y, k, delta, _strongest)
        return (
            over_layers.merged([so_far[0], found.renumbered(first)], k),
            so_far[1] + usable,
        ), None

    nowhere, zeros = jnp.full(k, -1, whole), jnp.zeros(k, backend.dtype)
    empty = Best(nowhere, zeros - jnp.inf, (zeros, nowhere)), jnp.zeros((), whole)
    (best, count), _ = loop(keep_best, empty, stream.blocks)
    if stream.is_split:
        each = stream.blocks * stream.width - stream.surplus
        best, count = over_layers.across_devices(best, each, k, axis_name), total(count, axis_name)

    index = jnp.where(best.rho == -jnp.inf, -1, best.variables)
    log_p = log_pvalue(best.rho, n=design.dof + 1, p=count, q=jnp.asarray(y.shape[1]), delta=delta)
    h, response = best.details
    return Top(index, best.rho, log_p, count, whitener.condition, h, response, whitener)


def _strongest(
    backend: Backend, whitener: Whitener, columns: Array, y: Array
) -> tuple[Array, Array]:
    """Each column's signed h with its strongest response, and that response."""
    h = method.h_matrix(backend, whitener, columns, y).values
    response = jnp.abs(h).argmax(1)
    return jnp.take_along_axis(h, response[:, None], 1)[:, 0], response
