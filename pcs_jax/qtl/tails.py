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

from pcs_jax.core.checks.shapes import moments
from pcs_jax.core.pairs import Rows, map_rows
from pcs_jax.core.stats.basis import centre
from pcs_jax.qtl.saddlepoint import Lumped, in_bins, in_classes, log_upper_tail
from pcs_jax.qtl.scan import Scan

# The weight of the squared skewness, beside the kurtosis, in the tail of a rare variant's score.
_SKEW_WEIGHT = 6
# A window's variables fall into this many strata by kurtosis, smallest where that is highest.
_STRATA = 20
_RESPONSES_AT_A_TIME = 32
# Variables in linkage pass a level together, but less often the higher it is. So their largest has
# a tail that falls more slowly than their sum does: by up to this power, in simulated genotypes.
_LINKAGE = 0.92


def tail_weights(residuals: np.ndarray) -> np.ndarray:
    """How heavy the tails of each response are. A Gaussian response gets about 3."""
    _, skewness, kurtosis = moments(residuals)
    return kurtosis + _SKEW_WEIGHT * skewness**2


def are_heavy(residuals: np.ndarray) -> np.ndarray:
    """Whether each response has heavier tails than all but about one Gaussian in 10,000."""
    n = np.maximum(np.count_nonzero(residuals, axis=0), 1)
    return tail_weights(residuals) > 3 + 25 / np.sqrt(n) + 900 / (n + 30)


@dataclass(frozen=True, eq=False)
class Tails:
    """Saddlepoint tails for heavy-tailed responses. It caches the variables' lumped values."""

    classes: Lumped  # (p, 3)
    is_known: np.ndarray  # (p,), by column

    @classmethod
    def none(cls, p: int) -> Self:
        return cls(Lumped(*np.zeros((2, p, 3), np.float32)), np.zeros(p, bool))

    def log_ratios(self, scan: Scan, at: np.ndarray, h: np.ndarray, edge: np.ndarray) -> np.ndarray:
        """The log of the tail at `h` over that at `edge`, for the responses `at` sorted indices.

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
        """Stratify the variables, giving each stratum's representative and size: (2, strata)."""
        places = np.concatenate(list(map(np.arange, starts, stops)))
        kurtosis = Lumped(*(field[places] for field in self.classes)).moment(4)
        places = places[np.argsort(-kurtosis, kind="stable")[: np.count_nonzero(kurtosis)]]
        ends = np.maximum(np.geomspace(1, len(places), _STRATA).round(), np.arange(1, _STRATA + 1))
        edges = np.r_[0, ends].clip(max=len(places)).astype(int)
        return np.stack([places[(edges[:-1] + edges[1:] - 1) // 2], np.diff(edges)])


def _classes(rows: Rows) -> Lumped:
    return in_classes(rows.directions)


def _observed(residuals: np.ndarray) -> np.ndarray:
    """Centre a response without its missing values, which are its exact zeros."""
    return centre(residuals[residuals != 0, None]).columns[:, 0]
