"""The choices that decide a screen's answer."""

from dataclasses import dataclass

from pcs_jax.errors import InputError, check_choice, check_fraction, check_integer


@dataclass(frozen=True)
class Options:
    delta: int
    shrinkage: float
    alpha: float
    error_rate: str
    top_k: int | None
    rank_by: str
    statistic: str
    permutations: int
    seed: int
    missing: str
    search: str
    faiss_index: str | None

    def __post_init__(self) -> None:
        check_integer("delta", self.delta, 1)
        check_integer("permutations", self.permutations, 0)
        check_integer("seed", self.seed, 0)
        if self.top_k is not None:
            check_integer("top_k", self.top_k, 1)
        check_fraction("shrinkage", self.shrinkage)
        check_fraction("alpha", self.alpha, closed=False)
        check_choice("error_rate", self.error_rate, ("fwer", "fdr"))
        check_choice("rank_by", self.rank_by, ("rho", "weighted", "refined"))
        check_choice("statistic", self.statistic, ("degree", "joint"))
        check_search(self.search, self.faiss_index)
        joint, faiss = self.statistic == "joint", self.search == "faiss"
        refusals = {
            "statistic='joint' uses all the responses at once, so delta has no meaning for it. "
            "Leave delta at 1.": joint and self.delta > 1,
            "Permutations give family-wise p-values, which cannot be combined with "
            "error_rate='fdr'. Drop one of the two.": self.permutations
            and self.error_rate == "fdr",
            "search='faiss' cannot be combined with permutations: a missed neighbour would lower "
            "the bar for a discovery. Use search='exact'.": faiss and self.permutations,
            "search='faiss' finds single responses, and statistic='joint' needs them all. "
            "Use search='exact'.": faiss and joint,
        }
        for reason, applies in refusals.items():
            if applies:
                raise InputError(reason)


def check_search(search: str, faiss_index: str | None) -> None:
    check_choice("search", search, ("exact", "faiss"))
    if faiss_index is not None and search != "faiss":
        raise InputError("faiss_index has no effect without search='faiss'. Set that too.")
