"""From a study, which has names and classes, to the core's problem, which has only arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcs_jax.analysis.alleles import AlleleCounts
from pcs_jax.core.problem import Labeller, Problem, ResponseModel
from pcs_jax.core.rarity import Rarity
from pcs_jax.errors import FEWEST_DIMENSIONS, InputError, check_sample_count
from pcs_jax.io.study.load import Study
from pcs_jax.io.study.relatedness import is_estimate
from pcs_jax.io.study.values import Traits, encoded
from pcs_jax.io.table import Table, or_numbers
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.settings import Settings


class ResponseColumns(NamedTuple):
    """Where the responses that are screened come from. A column of classes may give several."""

    names: "pd.Index | None"
    traits: np.ndarray  # (q,): the column of the study's Y that each comes from
    is_numeric: np.ndarray  # (q,): whether it is that column, and not an indicator or a residual


@dataclass(frozen=True, eq=False)
class StudyLabeller(Labeller):
    """The names that a study's inputs gave."""

    x: Table
    response_names: "pd.Index | None"

    def sample(self, row: int) -> object:
        return self.x.row_names[row]

    def variable(self, column: int) -> object:
        return self.x.column_names[column]

    def responses(self, is_named: np.ndarray) -> list[object]:
        return list(or_numbers(self.response_names, len(is_named))[is_named])


def as_problem(study: Study, settings: Settings) -> tuple[Problem, ResponseColumns]:
    """Encode a study for the core, or refuse it if it does not suit the options."""
    check_study(study, settings)
    model: ResponseModel
    if study.events:
        from pcs_jax.analysis.survival import CoxModel

        model = CoxModel(study.y.values)
        columns = ResponseColumns(study.y.names[1:], np.ones(1, int), np.zeros(1, bool))
    else:
        model, columns = _linear_model(study.y, settings.transform)
    x, kinship = study.x, study.related.kinship
    problem = Problem(
        x=x.source,
        model=model,
        covariates=encoded(study.covariates).values,
        groups=study.related.groups,
        kinship=kinship if isinstance(kinship, np.ndarray) else None,
        estimates_kinship=is_estimate(kinship),
        rarity=AlleleCounts(x) if x.is_genotypes else Rarity(),
        labels=StudyLabeller(x, columns.names),
    )
    return problem, columns


def check_study(study: Study, settings: Settings) -> None:
    """Refuse a study whose size or kind of outcome the options cannot take."""
    check_sample_count(study.n, settings.needs_square)
    check_outcome(study, settings)


def check_outcome(study: Study, settings: Settings) -> None:
    """Refuse a survival outcome that has no events, or options that it cannot be combined with."""
    if not study.events:
        return
    from pcs_jax.analysis.survival import check_events

    check_events(study.y.values)
    if settings.transform or study.related.is_given:
        raise InputError(
            "A survival outcome cannot be combined with transform, groups or kinship. Leave "
            "those out; a centre or a batch can be a covariate."
        )


def usable_samples(study: Study, settings: Settings, notes: Notes) -> Study:
    """Drop the samples that lack a response, if the joint statistic needs them all."""
    if not settings.is_joint:
        return study
    is_missing = np.isnan(study.y.values)
    complete = ~is_missing.any(1)
    # The responses, the covariates and the mean each take a dimension, and some must be left.
    needed = is_missing.shape[1] + study.covariates.width + 1 + FEWEST_DIMENSIONS
    if complete.all() or complete.sum() >= needed:
        return study.with_every_response("the joint statistic", notes)
    imputed = count(int(is_missing.sum()), "missing value")
    notes.warnings.append(
        f"Too few samples have every response, so {imputed} in Y took the response's mean. The "
        "p-values are too small if X has missing values in the same samples; statistic='degree' "
        "allows for that."
    )
    return study


def _linear_model(y: Traits, transform: str | None) -> tuple[ResponseModel, ResponseColumns]:
    """Encode the responses: each number as it is, and each class as an indicator."""
    for j, labels in y.labels.items():
        present = y.classes(j)
        if len(present) > 2 and y.class_sizes(j).max() == 1:
            raise InputError(
                f"Response {str(y.names[j])!r} has a different label for every sample, "
                f"like an id ({examples(labels[present])}). Pick the response columns by name."
            )
    values, names, traits = encoded(y)
    is_numeric = ~np.isin(traits, list(y.labels))
    if transform == "rank":
        values = np.where(is_numeric, _normal_quantiles(values), values)
    return ResponseModel(values), ResponseColumns(names, traits, is_numeric)


def _normal_quantiles(values: np.ndarray) -> np.ndarray:
    """The normal quantiles of (rank - 1/2) / n in each column, with ties at their mean rank."""
    from scipy import special

    ranks = pd.DataFrame(values).rank().to_numpy()
    return special.ndtri((ranks - 0.5) / np.maximum((~np.isnan(values)).sum(0), 1))
