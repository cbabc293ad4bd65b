"""The coordinates in which a null response is white noise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

NEGLIGIBLE = 1e-6  # of a unit vector; above the rounding of float32 data


@dataclass(frozen=True, eq=False)
class Basis:
    """Its units are the samples or, for a response that is constant within groups, the groups."""

    axes: np.ndarray  # (m, units): orthonormal rows, orthogonal to `known`
    known: np.ndarray  # (units, r): orthonormal columns that span the intercept and covariates
    scale: np.ndarray | None = None  # (m,): whitens a random effect along the axes
    averaging: np.ndarray | None = None  # (units, n): takes the groups' means

    @classmethod
    def beside(cls, known: np.ndarray, averaging: np.ndarray | None = None) -> "Basis":
        """What the independent columns `known` leave."""
        square = np.linalg.qr(known, mode="complete").Q
        rank = known.shape[1]
        return cls(square[:, rank:].T, square[:, :rank], averaging=averaging)

    @property
    def m(self) -> int:
        return len(self.axes)

    @property
    def of_units(self) -> np.ndarray:
        """(m, units): from a value for each unit to coordinates."""
        return self.axes if self.scale is None else self.scale[:, None] * self.axes

    @property
    def matrix(self) -> np.ndarray:
        """(m, n): the same from a value for each sample. It is B, or W under a random effect."""
        return self.of_units if self.averaging is None else self.of_units @ self.averaging

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """The coordinates of (units, k) values, laid out over the units again."""
        return self.axes.T @ (self.of_units @ values)


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis for the span of columns whose lengths are at most about 1."""
    u, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return u[:, sizes > NEGLIGIBLE * max(sizes.max(initial=0), 1)]


def unit(columns: np.ndarray, negligible: float = NEGLIGIBLE) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > negligible, lengths, np.inf)


class Centred(NamedTuple):
    columns: np.ndarray  # with mean 0 and length 1, and missing values at the mean
    lengths: np.ndarray  # that they had


def centre(values: np.ndarray) -> Centred:
    """A constant column becomes exactly zero, and no scale overflows."""
    seen = ~np.isnan(values)
    shifted = np.where(seen, values - np.fmax.reduce(values), 0)
    ranges = np.where(shifted.any(0), -shifted.min(0), 1)
    shifted /= ranges
    centred = (shifted - shifted.sum(0) / np.maximum(seen.sum(0), 1)) * seen
    lengths = np.linalg.norm(centred, axis=0)
    with np.errstate(over="ignore"):
        return Centred(centred / np.where(lengths > 0, lengths, 1), lengths * ranges)


def compressed(v: np.ndarray) -> np.ndarray:
    """(m, q) responses rotated into at most m, for where only lengths across them matter."""
    return np.asarray(np.linalg.qr(v.T, mode="r")).T
