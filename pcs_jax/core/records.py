"""What goes into a pass, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from pcs_jax.core.algebra import DType, EitherArray

# Called with the name of a step, and the fraction of it that is done.
Progress = Callable[[str, float], None]


class Block(NamedTuple):
    x: EitherArray  # (n, p)
    covariates: EitherArray = None  # (n, c): orthonormal, and orthogonal to the intercept
    gamma: EitherArray = None  # (p,): each variable's weight in G
    # (n,): the roots of the samples' weights, which sum to 1. Columns are multiplied by it, and it
    # is then the intercept. A row without weight may hold anything.
    root: EitherArray = None


@dataclass(frozen=True)
class Conversion:
    """How stored values become unit columns z."""

    dtype: DType  # the type of the arithmetic
    fill: bool = False  # a missing value takes its column's mean; otherwise it breaks the column
    missing_code: int | None = None  # marks a missing value in integer data
    min_count: int = 0  # a column with fewer values off its commonest one is unusable
    # If the values count successes in so many trials, `min_count` is of the rarer outcome.
    trials: int = 0

    def widened(self) -> "Conversion":
        return replace(self, dtype=np.float64)


class Tiling(NamedTuple):
    tile: int  # variables at a time
    chunk: int  # responses at a time
    fuses: bool = False  # the fewest bytes are moved, at the cost of more arithmetic
    tensor_cores: bool = False  # each float32 product is three in TF32

    @classmethod
    def default(cls, platform: str) -> "Tiling":
        """The default tile sizes for a platform.

        A CPU's tile must stay in cache. A GPU's must outlast the launch of its kernels.
        """
        return cls(512, 1024) if platform == "cpu" else cls(1 << 18, 4096, platform == "gpu")

    def column_bytes(self, n: int, responses: int, dtype: DType) -> int:
        """The bytes of a tile's temporaries for one column: four copies of z, and two of h."""
        return (4 * n + 2 * min(responses, self.chunk)) * np.dtype(dtype).itemsize

    def within(self, columns: int) -> "Tiling":
        """Limit the tile's width. A tile that must be cut is cut to a power of 2."""
        fits = self.tile <= columns
        return self if fits else self._replace(tile=1 << (max(columns, 1).bit_length() - 1))


class Tuning(NamedTuple):
    """What the user has chosen for the JAX kernels, and for a GPU's."""

    tile: int | None = None
    tensor_cores: bool = False
    cuda: bool = False  # whether a GPU runs the fused kernels
    width: int | None = None  # of their tiles

    def tiling(self, platform: str) -> Tiling:
        usual = Tiling.default(platform)
        return usual._replace(tile=self.tile or usual.tile, tensor_cores=self.tensor_cores)


class Counts(NamedTuple):
    """Counts of what a pass met, such as missing values: for each column, or in total."""

    usable: EitherArray
    fragile: EitherArray  # the covariates leave little of it
    broken: EitherArray  # columns with an infinity or an unfilled missing value, or that overflow
    missing: EitherArray  # values
    incomplete: EitherArray  # columns with a missing value


class BlockGram(NamedTuple):
    lower: EitherArray  # (n, n): the sum of gamma z z'. Only its lower triangle may be read.
    counts: Counts


class RowScores(NamedTuple):
    """The second pass over one block."""

    rho: EitherArray  # (p,), against the first set of targets
    norm: EitherArray  # (p,), the length of `factor @ z`; 0 for an unusable variable
    peaks: EitherArray  # (sets,), the largest score against each set of targets
    counts: Counts


class Products(NamedTuple):
    values: EitherArray  # (rows, p)
    counts: Counts


class SegmentPeaks(NamedTuple):
    peaks: EitherArray  # (segments, rows): the largest |h| in each segment
    leads: EitherArray  # (segments, rows): the least place among the columns that tie for it
    counts: Counts


class Strongest(NamedTuple):
    h: EitherArray  # (parts, top_count, p): the largest |h| among each part's responses
    least: EitherArray  # (p,): the least that any pattern leaves of the direction's square
    counts: Counts


class Incomplete(NamedTuple):
    """Responses with missing values, grouped by their pattern of missing units.

    For a direction a and a response in pattern g, h = target @ a / sqrt(left), where left is
    seen[g] @ a^2 less the squares of the products with the rows that g removes.
    """

    matrix: EitherArray  # (units, n): from z to a, up to scale; or None if that is z itself
    seen: EitherArray  # (patterns, units)
    removed: EitherArray  # (rows, units)
    removed_from: EitherArray  # (rows,), sorted: the pattern of each removed row
    targets: EitherArray  # (q, units)
    pattern_of: EitherArray  # (q,)
    parts: EitherArray  # (parts, longest): the responses that are compared, padded with q

    def take(self, chosen: np.ndarray) -> "Incomplete":
        """Select the responses at these indices, keeping only the patterns that they have."""
        patterns, pattern_of = np.unique(self.pattern_of[chosen], return_inverse=True)
        starts, stops = np.searchsorted(self.removed_from, [patterns, patterns + 1])
        removed_from = np.repeat(np.arange(len(patterns)), stops - starts)
        rows = np.arange(len(removed_from)) + (stops - np.cumsum(stops - starts))[removed_from]
        return Incomplete(
            matrix=self.matrix,
            seen=self.seen[patterns],
            removed=self.removed[rows],
            removed_from=removed_from,
            targets=self.targets[chosen],
            pattern_of=pattern_of,
            parts=np.arange(len(chosen))[None],
        )


# With less of its squared length left, a variable is constant on a response's units.
NOTHING_LEFT = 1e-12
# Scores so close are those of copies, of which the one in the first place leads.
LEAD_TIE = 1e-6


@cache
def rounding(dtype: np.dtype) -> float:
    """The relative precision of stored values. Integers are exact."""
    if "float" not in dtype.name:
        return 0.0
    if issubclass(dtype.type, np.floating):
        return float(max(np.finfo(dtype.type).eps, np.finfo(np.float64).eps))
    import ml_dtypes  # bfloat16 and its kin come from there

    return float(ml_dtypes.finfo(dtype).eps)
