"""The choices that decide a cross-validation."""

from dataclasses import dataclass

from pcs_jax.errors import check_choice, check_integer

RIDGE = "ridge"  # as `estimator`
PANEL_RANKING = "predictive"  # the default `rank_by` of `evaluate`
TARGETS = ("auto", "numbers", "classes")


@dataclass(frozen=True)
class Protocol:
    """Every signature and flag takes its default from here. `evaluate` describes them."""

    max_k: int = 30
    n_screen: int | None = None
    folds: int = 5
    repeats: int = 2
    estimator: object = None
    target: str = "auto"

    def __post_init__(self) -> None:
        check_integer("max_k", self.max_k, 1)
        check_integer("folds", self.folds, 2)
        check_integer("repeats", self.repeats, 1)
        check_choice("target", self.target, TARGETS)

    def record(self) -> dict[str, object]:
        return vars(self) | {"estimator": None if self.estimator is None else str(self.estimator)}
