"""Simulated studies with planted variables, and their answers in float64.

The answers come from plain NumPy, which shares no code with the kernels.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from pcs_jax.core.stats.law import threshold
from pcs_jax.threads import in_order, quiet_blas, usable_cores

T = TypeVar("T")

TOLERANCE = 1e-4  # the largest error in rho that passes
MOST_HELD = 4 << 30  # bytes of X that are made at once
_ALPHA = 0.05  # the default of `screen`
_CHECKED_AT_RANDOM, _BEST_CHECKED = 2000, 100  # variables, besides the planted ones
_VALUES_AT_A_TIME = 1 << 22
_MOST_PLANTED = 5
_NOISE = 0.2  # in a planted response


class Case(NamedTuple):
    """One combination of sizes and type."""

    n: int
    p: int
    q: int
    delta: int
    dtype: str

    @property
    def bytes(self) -> int:
        """The size of X."""
        return self.n * self.p * np.dtype(self.dtype).itemsize

    @property
    def rounds(self) -> int:
        """How many times the largest X that is held must be read, to make up p variables."""
        return math.ceil(self.bytes / MOST_HELD)

    @property
    def plain_operations(self) -> int:
        """The arithmetic of both passes in the plain algorithm."""
        return (4 * self.n + 2 * self.q) * self.n * self.p

    def __str__(self) -> str:
        return f"n = {self.n:,}, p = {self.p:,}, q = {self.q:,}, {self.dtype}"


def needed_operations(n: int, p: int, q: int) -> int:
    """The arithmetic of both passes, given that G is symmetric and its factor triangular."""
    return 2 * n * (n + q) * p


@dataclass(frozen=True, eq=False)
class PlantedStudy:
    """X and Y, against which any screen's scores can be checked."""

    x: np.ndarray
    y: np.ndarray
    planted: np.ndarray  # the variables that drive some of the responses
    delta: int = 1
    covariates: np.ndarray | None = None

    @classmethod
    def of(cls, case: Case, seed: int) -> "PlantedStudy":
        """The study for one of the case's rounds."""
        n, p, q, delta, dtype = case
        return cls(*planted_study(n, math.ceil(p / case.rounds), q, delta, dtype, seed), delta)

    @cached_property
    def gram(self) -> np.ndarray:
        def of_part(part: np.ndarray) -> np.ndarray:
            z = standardised(part, self.covariates)
            return z @ z.T

        parts = np.array_split(self.x, math.ceil(self.x.size / _VALUES_AT_A_TIME), axis=1)
        with quiet_blas(len(self.x)):
            return reduce(np.add, _on_all_cores(partial(of_part, part) for part in parts))

    def rho(self, columns: np.ndarray) -> np.ndarray:
        """The true scores of these columns."""
        with quiet_blas(len(self.x)):  # or BLAS's threads would spin on into the next timed run
            z, v = (standardised(each, self.covariates) for each in (self.x[:, columns], self.y))
            return expected_rho(self.gram, z, v, self.delta)

    def error(self, rho: np.ndarray) -> float:
        """The largest error in `rho`, among the planted variables, the best and a random sample."""
        p = self.x.shape[1]
        sample = np.random.default_rng(0).integers(p, size=_CHECKED_AT_RANDOM)
        best = np.argpartition(rho, -min(_BEST_CHECKED, p))[-_BEST_CHECKED:]  # NaN sorts last
        columns = np.unique([*self.planted, *best, *sample, p - 1])
        return distance(rho[columns], self.rho(columns))


def distance(found: np.ndarray, expected: np.ndarray) -> float:
    """The largest difference between two sets of scores. A NaN counts as 1, the worst possible."""
    return float(np.fmin(np.abs(found - expected).max(initial=0), 1))


def significant_score(case: Case) -> float:
    """The score from which a screen of this case selects a variable."""
    return threshold(_ALPHA, n=case.n, p=case.p, q=case.q, delta=case.delta)


def planted_study(
    n: int, p: int, q: int, delta: int = 1, dtype: str = "float32", seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Random X and Y, and the few variables that each drive `delta` of the responses."""

    def fill(part: np.ndarray, rng: np.random.Generator) -> None:
        if dtype == "int8":
            part[:] = rng.integers(3, size=len(part), dtype=np.int8)
        else:
            rng.standard_normal(dtype=dtype, out=part)  # type: ignore[call-overload]

    rng, x = np.random.default_rng(seed), np.empty((n, p), dtype)
    parts = np.array_split(x.reshape(-1), math.ceil(x.size / _VALUES_AT_A_TIME))
    list(_on_all_cores(partial(fill, part, rng.spawn(1)[0]) for part in parts))
    y = rng.standard_normal((n, q), np.float32)
    planted = rng.choice(p, min(q // delta, _MOST_PLANTED, p), replace=False)
    driven = len(planted) * delta
    y[:, :driven] = x[:, np.repeat(planted, delta)] + _NOISE * y[:, :driven]
    return x, y, planted


def expected_rho(gram: np.ndarray, z: np.ndarray, v: np.ndarray, delta: int) -> np.ndarray:
    """The scores of the unit columns `z` against the unit responses `v`."""
    directions = _unit(pseudo_inverse(gram) @ z).T
    parts = np.array_split(directions, math.ceil(len(directions) * v.shape[1] / _VALUES_AT_A_TIME))
    return np.concatenate([np.sort(np.abs(part @ v), axis=1)[:, -delta] for part in parts])


def pseudo_inverse(gram: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(gram, rtol=1e-11, hermitian=True)


def standardised(columns: np.ndarray, covariates: np.ndarray | None = None) -> np.ndarray:
    """Centred columns of length 1, less the covariates. A missing value takes its column's mean."""
    centred = np.nan_to_num(columns - np.nanmean(columns, 0, dtype=np.float64), copy=False)
    if covariates is not None:
        known = np.linalg.qr(covariates - covariates.mean(0)).Q
        centred -= known @ (known.T @ centred)
    return _unit(centred)


def _unit(columns: np.ndarray) -> np.ndarray:
    return columns / np.linalg.norm(columns, axis=0).clip(np.finfo(float).tiny)


def _on_all_cores(tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
    cores = usable_cores()
    return in_order(tasks, cores, ahead=cores)
