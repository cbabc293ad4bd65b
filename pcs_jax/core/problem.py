"""What the core is given: a study as arrays, and the statistical options."""

from dataclasses import dataclass, field

import numpy as np

from pcs_jax.core.rarity import Rarity
from pcs_jax.core.source import Source
from pcs_jax.core.stats.responses import Responses
from pcs_jax.core.stats.slopes import Slopes, slopes


@dataclass(frozen=True, eq=False)
class ResponseModel:
    """How Y becomes the responses that are screened, and how an effect on one is estimated.

    This class is the linear model. A subclass can put another regression in its place.
    """

    y: np.ndarray  # (n, q), with NaN for missing values

    @property
    def is_linear(self) -> bool:
        """Whether the effects are least-squares slopes, which the scores test at shrinkage 1."""
        return True

    def responses(self, covariates: np.ndarray) -> np.ndarray:
        """The (n, q) values to screen against, given (n, c) orthonormal covariates."""
        return self.y

    def effects(
        self,
        covariates: np.ndarray | None,
        responses: Responses,
        x: np.ndarray,
        columns: np.ndarray,
        chosen: np.ndarray,
    ) -> Slopes:
        """The effect of each of some `columns` of `x` on its `chosen` one of the `responses`."""
        return slopes(responses, x, columns, chosen)


class Labeller:
    """How an error names a sample, a variable or a response. This class gives their positions."""

    def sample(self, row: int) -> object:
        return row

    def variable(self, column: int) -> object:
        return column

    def responses(self, is_named: np.ndarray) -> list[object]:
        """The labels of the responses that a mask picks out."""
        return list(np.flatnonzero(is_named))


@dataclass(frozen=True, eq=False)
class Problem:
    """A study whose arrays all have the same samples, in the same order."""

    x: Source  # (n, p)
    model: ResponseModel
    covariates: np.ndarray | None = None  # (n, c), with no missing values
    groups: np.ndarray | None = None  # (n,): each sample's group, numbered from 0
    kinship: np.ndarray | None = None  # (n, n): the covariance of a random effect
    estimates_kinship: bool = False  # whether G serves as that covariance
    rarity: Rarity = field(default_factory=Rarity)
    labels: Labeller = field(default_factory=Labeller)

    @property
    def has_related_samples(self) -> bool:
        return self.groups is not None or self.kinship is not None or self.estimates_kinship


@dataclass(frozen=True)
class Options:
    """The options that decide the answer, already checked. docs/api.md describes each."""

    delta: int = 1
    shrinkage: float = 0.0
    statistic: str = "degree"
    min_count: int = 0
    equal_var: bool = True
    missing: str = "impute"
    permutations: int = 0
    seed: int = 0
    alpha: float = 0.05
    error_rate: str = "fwer"
    stepwise: bool = False  # which needs a shrinkage of 1
    top_k: int | None = None
    rank_by: str = "rho"
    use_scales: bool = True
    search: str = "exact"
    faiss_index: str | None = None

    @property
    def is_joint(self) -> bool:
        return self.statistic == "joint"
