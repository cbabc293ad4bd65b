"""The far tail of a lead's p-value, for a response that is skewed, tied or has outliers.

Beyond what permutations count, such a response's largest scores come from the rarest variants,
when their few carriers meet its few extreme samples. A beta law that fits the bulk knows nothing
of that. So the p-value at the edge of the bulk is carried outwards by the sum of the window's own
tails, which the variables' and the response's values give.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pcs_jax.inference.diagnostics.shapes import moments
from pcs_jax.inference.pairs import Rows, map_rows
from pcs_jax.selection.scan import Scan
from pcs_jax.stats.basis import centre
from pcs_jax.stats.saddlepoint import Lumped, in_bins, in_classes, log_upper_tail

_SKEW_WEIGHT = 6  # of its square, beside the kurtosis, in the tail of a rare variant's score
_STRATA = 20  # of a window's variables by their kurtosis, and smallest where that is highest
_RESPONSES_AT_A_TIME = 32
# Variables in linkage pass a level together, but less often the higher it is. So their largest has
# a tail that falls more slowly than their sum does: by up to this power, in simulated genotypes.
_LINKAGE = 0.92


def tail_weights(residuals: np.ndarray) -> np.ndarray:
    """For each response. A Gaussian one has about 3."""
    _, skewness, kurtosis = moments(residuals)
    return kurtosis + _SKEW_WEIGHT * skewness**2


def are_heavy(residuals: np.ndarray) -> np.ndarray:
    """Whether each has a tail weight that only about one Gaussian response in 10,000 reaches."""
    n = np.maximum(np.count_nonzero(residuals, axis=0), 1)
    return tail_weights(residuals) > 3 + 25 / np.sqrt(n) + 900 / (n + 30)


@dataclass(frozen=True, eq=False)
class Tails:
    """It keeps the classes of the variables that it has looked at, in the order of the genome."""

    classes: Lumped  # (p, 3)
    is_known: np.ndarray  # (p,), by column

    @classmethod
    def none(cls, p: int) -> Self:
        return cls(Lumped(*np.zeros((2, p, 3), np.float32)), np.zeros(p, bool))

    def log_ratios(self, scan: Scan, at: np.ndarray, h: np.ndarray, edge: np.ndarray) -> np.ndarray:
        """For the responses `at` some rising places: log of the tail at `h` over that at `edge`.

        Both are on the scale of a plain correlation between the samples that a response has.
        """
        windows, responses = scan.windows.take(at), scan.test.responses
        self._look_at(scan, np.flatnonzero(windows.covered() & (scan.norm > 0) & ~self.is_known))
        ratios, levels = [], np.column_stack([h, edge])[:, :, None, None]
        for some in np.array_split(np.arange(len(at)), math.ceil(len(at) / _RESPONSES_AT_A_TIME)):
            places, sizes = np.stack(
                [self._strata(windows.starts[j], windows.stops[j]) for j in some], 1
            )
            a = Lumped(*(field[places][:, None, None].astype(float) for field in self.classes))
            v = (in_bins(_observed(responses.residuals[:, j])) for j in at[some])
            values, counts = (
                np.array(field)[:, None, None, None] for field in zip(*v, strict=True)
            )
            share = counts.sum(-1, keepdims=True) / responses.basis.units
            a = Lumped(a.values / np.sqrt(share), a.counts * share)
            both_ways = Lumped(values * np.array([1, -1])[:, None, None], counts)
            tails = log_upper_tail(a, both_ways, levels[some])  # (responses, levels, signs, strata)
            ratios.append(np.subtract(*special.logsumexp(tails, (2, 3), sizes[:, None, None]).T))
        return _LINKAGE * np.concatenate(ratios).clip(max=0)

    def _look_at(self, scan: Scan, columns: np.ndarray) -> None:
        if len(columns):
            empty, places = np.empty((0, 3)), scan.windows.places[columns]
            found = map_rows(scan.fit, scan.test, columns, _classes, (empty, empty))
            self.classes.values[places], self.classes.counts[places] = found
            self.is_known[columns] = True

    def _strata(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """(2, strata): the place of the variable that stands for each, and its size."""
        places = np.concatenate(list(map(np.arange, starts, stops)))
        kurtosis = Lumped(*(field[places] for field in self.classes)).moment(4)
        places = places[np.argsort(-kurtosis, kind="stable")[: np.count_nonzero(kurtosis)]]
        ends = np.maximum(np.geomspace(1, len(places), _STRATA).round(), np.arange(1, _STRATA + 1))
        edges = np.r_[0, ends].clip(max=len(places)).astype(int)
        return np.stack([places[(edges[:-1] + edges[1:] - 1) // 2], np.diff(edges)])


def _classes(rows: Rows) -> Lumped:
    return in_classes(rows.directions)


def _observed(residuals: np.ndarray) -> np.ndarray:
    """An exact zero is a missing value."""
    return centre(residuals[residuals != 0, None]).columns[:, 0]
