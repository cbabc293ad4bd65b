"""The arrays of a pytree x, each as a matrix of samples by variables."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax.core.algebra import EitherArray
from pcs_jax.core.kernels import operands
from pcs_jax.core.kernels.sharding import explicit_axes, replicated, resharded
from pcs_jax.errors import InputError


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layer:
    """One array, with its axes after the first flattened.

    If one of them is sharded it is moved to the front first, so that no value changes device. The
    matrix's columns are then not in the order of the variables.
    """

    matrix: EitherArray  # or, in the result of a trace, its shape and type
    shape: tuple[int, ...] = field(metadata={"static": True})  # of those axes, as they were
    moved: int = field(metadata={"static": True})  # which of them is now in front

    @classmethod
    def of(cls, name: str, x: Any, n: int, weights: Any) -> "Layer":
        axes = explicit_axes(x)[1:] if isinstance(x, Array) else ()
        moved = next((i for i, axis in enumerate(axes) if axis), 0)
        if len(axes) > 1 and any(axes):
            matrix = resharded(jnp.moveaxis(x, 1 + moved, 1), None, axes[moved])
            return cls(operands.columns(name, matrix, n, weights), x.shape[1:], moved)
        matrix = operands.columns(name, x, n, weights)
        return cls(matrix, matrix.shape[1:], 0)

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    def variables(self, columns: Array) -> Array:
        """The numbers of the variables that some of the matrix's columns hold."""
        if not self.moved:
            return columns
        length, inner = self.shape[self.moved], math.prod(self.shape[self.moved + 1 :])
        along, others = jnp.divmod(columns, self.width // length)
        return (others // inner * length + along) * inner + others % inner

    def by_variable(self, values: Array) -> Array:
        """Reorder an array that has a row for each column, to have one for each variable."""
        if not self.moved:
            return values
        others = np.delete(self.shape, self.moved).tolist()
        unfolded = replicated(values).reshape(-1, *others, *values.shape[1:])
        return jnp.moveaxis(unfolded, 0, self.moved).reshape(values.shape)

    def by_column(self, values: Array) -> Array:
        """Reorder a vector with a value for each variable, to have one for each column."""
        if not self.moved:
            return values
        return jnp.moveaxis(replicated(values).reshape(self.shape), self.moved, 0).ravel()


def as_layers(x: Any, n: int, weights: Any) -> list[Layer]:
    operands.check_is_data("x", x)
    found = jax.tree_util.tree_leaves_with_path(x)
    if not found:
        raise InputError(
            "x holds no array. Give one with a row for each sample, or a pytree of them."
        )
    return [Layer.of(f"x{jax.tree_util.keystr(path)}", leaf, n, weights) for path, leaf in found]


def joined(layers: list[Layer], results: list[Array]) -> Array:
    """Join a result for each layer's columns into one for all the variables, in their order."""
    parts = [layer.by_variable(part) for layer, part in zip(layers, results, strict=True)]
    are_alike = len(set(map(explicit_axes, parts))) == 1
    return jnp.concatenate(parts if are_alike else list(map(replicated, parts)))


def divided(layers: list[Layer], values: Array) -> list[Array]:
    """Divide a value for each variable into a vector for each layer's columns."""
    ends = np.cumsum([layer.width for layer in layers])[:-1].tolist()
    parts = jnp.split(replicated(values), ends) if ends else [values]
    return [layer.by_column(part) for layer, part in zip(layers, parts, strict=True)]
