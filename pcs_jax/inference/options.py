"""The choices that decide a screen's answer."""

from dataclasses import dataclass

from pcs_jax.errors import InputError, check_choice, check_fraction, check_integer
from pcs_jax.inference.recipe import Recipe

MAX_EDGES = 10_000_000
LEAD_PERMUTATIONS = 1000
ERROR_RATES = ("fwer", "fdr")
RANKINGS = ("rho", "weighted", "refined", "predictive")
STATISTICS = ("degree", "joint")
TRANSFORMS = ("rank",)
SEARCHES = ("exact", "faiss")


@dataclass(frozen=True)
class Options:
    """Every signature and flag takes its default from here. `screen` describes them."""

    delta: int = 1
    shrinkage: float = 0.0
    alpha: float = 0.05
    error_rate: str = "fwer"
    top_k: int | None = None
    rank_by: str = "rho"
    use_scales: bool = True
    statistic: str = "degree"
    transform: str | None = None
    min_count: int = 0
    equal_var: bool = True
    permutations: int = 0
    seed: int = 0
    search: str = "exact"
    faiss_index: str | None = None

    def __post_init__(self) -> None:
        check_integer("delta", self.delta, 1)
        check_integer("permutations", self.permutations, 0)
        check_integer("seed", self.seed, 0)
        check_integer("min_count", self.min_count, 0)
        check_choice("transform", self.transform, (None, *TRANSFORMS))
        if self.top_k is not None:
            check_integer("top_k", self.top_k, 1)
        check_fraction("shrinkage", self.shrinkage)
        check_fraction("alpha", self.alpha, closed=False)
        check_choice("error_rate", self.error_rate, ERROR_RATES)
        check_choice("rank_by", self.rank_by, RANKINGS)
        check_choice("statistic", self.statistic, STATISTICS)
        check_choice("search", self.search, SEARCHES)
        self._check_combination()

    @property
    def is_joint(self) -> bool:
        return self.statistic == "joint"

    def idle_in_ranking(self) -> list[str]:
        """A warning about any that were set, and that a panel's choice does not use."""
        idle: tuple[str, ...] = () if self.rank_by == "predictive" else ("use_scales",)
        if self.rank_by in ("refined", "predictive"):
            idle += ("shrinkage", "delta", "statistic")
        if not (named := [name for name in idle if vars(self)[name] != getattr(Options, name)]):
            return []
        return [
            f"{' and '.join(named)} {'has' if len(named) == 1 else 'have'} no effect on the panel "
            f"that rank_by={self.rank_by!r} chooses. Leave that out, or use another ranking."
        ]

    def _check_combination(self) -> None:
        joint, faiss = self.is_joint, self.search == "faiss"
        if self.faiss_index is not None and not faiss:
            raise InputError("faiss_index has no effect without search='faiss'. Set that too.")
        if self.faiss_index is not None:
            Recipe.parse(self.faiss_index)
        if joint and self.delta > 1:
            raise InputError(
                "statistic='joint' uses all the responses at once, so delta has no meaning for "
                "it. Leave delta at 1."
            )
        if self.permutations and self.error_rate == "fdr":
            raise InputError(
                "Permutations give family-wise p-values, which cannot be combined with "
                "error_rate='fdr'. Drop one of the two."
            )
        if faiss and self.permutations:
            raise InputError(
                "search='faiss' cannot be combined with permutations: a missed neighbour would "
                "lower the bar for a discovery. Use search='exact'."
            )
        if faiss and joint:
            raise InputError(
                "search='faiss' finds single responses, and statistic='joint' needs them all. "
                "Use search='exact'."
            )
