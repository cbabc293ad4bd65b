"""What the stages hand to one another. Each is a pytree that `jax.export` can serialise."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
from jax import Array

T = TypeVar("T", bound=type)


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
@dataclass(frozen=True)
class Design:
    """The samples' weights and covariates. `dof` counts the dimensions that they leave."""

    _known: Array  # (n, 1 + c): orthonormal, the intercept first. A redundant covariate is zeros.
    _root: Array | None  # (n,): the intercept again, if the samples have weights
    dof: Array


@_state
@dataclass(frozen=True)
class Gram:
    """The sum of gamma u u' over some variables, and the `count` of those that are not constant."""

    _total: Array  # (n, n)
    count: Array

    def __add__(self, other: "Gram") -> "Gram":
        if not isinstance(other, Gram):
            return NotImplemented
        return Gram(self._total + other._total, self.count + other.count)

    def __radd__(self, start: int) -> "Gram":
        """Accept 0 on the left, so that Python's `sum` works."""
        return self if isinstance(start, int) and start == 0 else NotImplemented


@_state
@dataclass(frozen=True)
class Whitener:
    """The inverse of the shrunk G, and its `condition` number: infinite if it is singular."""

    _design: Design
    _matrix: Array | None  # (n - 1, n), as `Solver` has it; None at shrinkage 1
    _factor: Array | None  # the matrix's triangular factor
    condition: Array


@_state
@dataclass(frozen=True)
class Top:
    """The best variables, best first. An empty place has an `index` of -1 and a `rho` of -inf.

    `log_pvalue` is family-wise, over the `count` variables that are not constant.
    """

    index: Array
    rho: Array
    log_pvalue: Array
    count: Array
    condition: Array


class Scores(NamedTuple):
    """Each variable's score, and its weight D / mean(D). Both are 0 for a constant variable."""

    rho: Array
    weight: Array


jax.export.register_namedtuple_serialization(Scores, serialized_name="pcs_jax.Scores")
