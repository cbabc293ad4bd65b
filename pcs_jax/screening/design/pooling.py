"""What pooling the responses, by `delta` or the joint statistic, asks of a study."""

import numpy as np

from pcs_jax.data.notes import Notes, count
from pcs_jax.errors import FEWEST_DIMENSIONS, InputError, check_delta
from pcs_jax.screening.design.basis import span
from pcs_jax.screening.design.design import Design
from pcs_jax.screening.design.responses import Responses
from pcs_jax.screening.options import Options
from pcs_jax.study.load import Study


def complete_cases(study: Study, notes: Notes) -> Study:
    """The joint statistic needs every response of a sample."""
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


def check_pooling(study: Study, design: Design, options: Options) -> None:
    check_delta(options.delta, design.q)
    pooled = options.delta > 1 or (options.is_joint and design.q > 1)
    if pooled and study.related.is_given and not design.between.all():
        raise InputError(
            "With groups or kinship each response has its own variance component, so they cannot "
            "be pooled by delta > 1 or statistic='joint', unless all are constant within groups. "
            "Leave those two at their defaults."
        )


def joint_rank(responses: Responses) -> int:
    """The dimensions that they span."""
    v, m = responses.residuals, responses.basis.m
    if (rank := span(v).shape[1]) == m:
        raise InputError(
            f"The {v.shape[1]} responses span all {m} dimensions that the samples leave, so "
            "every joint score would be 1. Use fewer responses, or statistic='degree'."
        )
    return rank
