"""What the stages hand to one another. Each is a pytree that `jax.export` can serialise."""

from dataclasses import dataclass, fields
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T", bound=type)


_LOW_BITS = 20  # of a count, which leaves an int32 room for a sum over 2,048 devices


class State:
    """A pytree of arrays that prints as their types and shapes, such as f32[3]."""

    def __repr__(self) -> str:
        shown = (
            f"{field.name.lstrip('_')}={_shown(getattr(self, field.name))}"
            for field in fields(self)  # type: ignore[arg-type]
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def _shown(value: object) -> str:
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        return repr(value)
    return f"{value.dtype.kind}{8 * value.dtype.itemsize}[{','.join(map(str, value.shape))}]"


def _state(kind: T) -> T:
    jax.tree_util.register_dataclass(kind)
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"pcs_jax.stages.{kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
        from_children=lambda _, children: kind(*children),
    )
    return kind


@_state
@dataclass(frozen=True, repr=False)
class Design(State):
    """The samples' weights and covariates. `dof` counts the dimensions that they leave."""

    _known: Array  # (n, 1 + c): orthonormal, the intercept first. A redundant covariate is zeros.
    _root: Array | None  # (n,): the intercept again, if the samples have weights
    dof: Array


@_state
@dataclass(frozen=True, repr=False)
class Gram(State):
    """The sum of gamma u u' over some variables."""

    _total: Array  # (n, n)
    # The count is in two parts, since an int32 cannot hold that of a long stream.
    _count_low: Array
    _count_high: Array | int = 0

    @staticmethod
    @jax.jit
    def _carried(total: Array, low: Array, high: Array | int = 0) -> "Gram":
        """Make a Gram, carrying whatever the low part of the count can spare to the high part."""
        return Gram(total, low & (1 << _LOW_BITS) - 1, high + (low >> _LOW_BITS))

    @property
    def count(self) -> Array | np.ndarray:
        """How many of the variables are not constant.

        Past 2^31 it is a NumPy int64, if JAX has none. A trace cannot know whether it is past that,
        so there it is a float32 unless `jax_enable_x64` is on.
        """
        low, high = self._count_low, self._count_high
        if low.dtype == np.int64:
            return low + (high << _LOW_BITS)
        if isinstance(low, jax.core.Tracer):
            return low.astype("float32") + jnp.astype(high, "float32") * (1 << _LOW_BITS)
        low, high = jax.device_get((low, high))
        exact = np.asarray(low + (np.asarray(high, np.int64) << _LOW_BITS))
        return exact if (exact >> 31).any() else jax.device_put(exact.astype(np.int32))

    def __add__(self, other: "Gram") -> "Gram":
        if not isinstance(other, Gram):
            return NotImplemented
        low, high = self._count_low + other._count_low, self._count_high + other._count_high
        return Gram._carried(self._total + other._total, low, high)

    def __radd__(self, start: int) -> "Gram":
        """Accept 0 on the left, so that Python's `sum` works."""
        return self if isinstance(start, int) and start == 0 else NotImplemented


@_state
@dataclass(frozen=True, repr=False)
class Whitener(State):
    """The inverse of the shrunk G, and its `condition` number: infinite if it is singular."""

    _design: Design
    _matrix: Array | None  # (n - 1, n), as `Solver` has it; None at shrinkage 1
    _factor: Array | None  # the matrix's triangular factor
    condition: Array


@_state
@dataclass(frozen=True, repr=False)
class Top(State):
    """The best variables of a `scan`, best first.

    An empty place has an `index` and a `response` of -1, a `rho` of -inf and an `h` of 0.

    Attributes:
        index: (k,), each variable's number.
        rho: (k,), its score.
        log_pvalue: (k,), the natural log of its family-wise p-value.
        count: how many variables are not constant. The p-values allow for all of those.
        condition: the condition number of the shrunk G.
        h: (k,), the variable's signed h with its strongest response.
        response: (k,), that response's column of y.
        whitener: the inverse of G over all the variables, for `h` and `score`.
    """

    index: Array
    rho: Array
    log_pvalue: Array
    count: Array
    condition: Array
    # A program that an earlier release exported lacks these.
    h: Array | None = None
    response: Array | None = None
    whitener: Whitener | None = None


@_state
@dataclass(frozen=True, repr=False)
class Forward(State):
    """The picks of `forward`, in order of entry.

    Once nothing is left to pick, a place has an `index` of -1 and a `rho` of -inf.

    Attributes:
        index: (k,), each pick's number.
        rho: (k,), its score at entry, given the earlier picks.
        log_pvalue: (k,), the natural log of that score's family-wise p-value.
    """

    index: Array
    rho: Array
    log_pvalue: Array


class Scores(NamedTuple):
    """Each variable's score, and its weight D / mean(D). Both are 0 for a constant variable."""

    rho: Array
    weight: Array


jax.export.register_namedtuple_serialization(Scores, serialized_name="pcs_jax.Scores")
