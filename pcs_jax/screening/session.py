"""A study that is loaded and has had its first pass, ready for `screen` or `edges` or both."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcs_jax.arguments import gather
from pcs_jax.data.notes import Notes, count
from pcs_jax.engine.core import Engine, Progress
from pcs_jax.engine.devices.resident import is_resident
from pcs_jax.engine.hardware import Hardware
from pcs_jax.engine.threads import quiet_blas
from pcs_jax.errors import InputError, check_delta
from pcs_jax.screening.design.basis import span
from pcs_jax.screening.design.design import Design, make_design
from pcs_jax.screening.design.responses import FEWEST_DIMENSIONS
from pcs_jax.screening.first_pass import FirstPass, named_faults, solve_study
from pcs_jax.screening.options import Options
from pcs_jax.screening.placement import place
from pcs_jax.stats.law import NullLaw
from pcs_jax.study.checks import variable_warnings
from pcs_jax.study.inputs import Inputs
from pcs_jax.study.load import Study, load_study


@dataclass(frozen=True, eq=False)
class Job:
    """A study that is loaded, and what to do with it."""

    study: Study
    options: Options
    hardware: Hardware
    progress: Progress | None
    record: dict[str, Any]  # enough to repeat the run


@dataclass(frozen=True, eq=False)
class Session:
    study: Study  # the job's, less any samples that its statistic cannot use
    first: FirstPass
    options: Options
    rank: int  # the dimensions that the responses span, for the joint statistic
    notes: Notes
    record: dict[str, Any]  # the job's

    def law(self, p: int) -> NullLaw:
        q = 1 if self.options.is_joint else len(self.first.design.responses)
        return NullLaw(self.first.hypotheses.m, p, q, self.options.delta, self.rank)


def prepare(arguments: Mapping[str, Any], notes: Notes) -> Job:
    """`arguments` are those of `screen`, by name. Others are ignored."""
    inputs, options = gather(Inputs, arguments), gather(Options, arguments)
    record = inputs.record() | vars(options)
    inputs, hardware = place(inputs, arguments["device"], arguments["memory"])
    return Job(load_study(inputs, notes), options, hardware, arguments.get("progress"), record)


@contextmanager
def open_session(job: Job, notes: Notes) -> Iterator[Session]:
    study, options = job.study, job.options
    if options.is_joint:
        study = _complete_cases(study, notes)
    with quiet_blas(study.n), named_faults(study.x):
        design = make_design(study)
        if options.is_joint and np.isnan(design.y).any():
            design = replace(design, y=np.nan_to_num(design.y))
        _check_pooling(study, design, options)
        first = solve_study(study, design, options, job.hardware, notes, job.progress)
        notes.warnings += _own_variable_warnings(study, first.engine)
        yield Session(study, first, options, _rank(first, options), notes, job.record)


def _own_variable_warnings(study: Study, engine: Engine) -> list[str]:
    """A host reads only its own columns, and none that lie on a device."""
    x, width = study.x, engine.source.shape[1]
    if is_resident(x.source):
        return []
    if width < x.shape[1]:
        x = x.take(columns=engine.offset + np.arange(width))
    return variable_warnings(x, study.covariates)


def _complete_cases(study: Study, notes: Notes) -> Study:
    """The joint statistic needs every response of a sample."""
    is_missing = np.isnan(study.y.values)
    complete = ~is_missing.any(1)
    # The responses, the covariates and the mean each take a dimension, and some must be left.
    needed = is_missing.shape[1] + len(study.covariates.names) + 1 + FEWEST_DIMENSIONS
    if complete.all() or complete.sum() >= needed:
        return study.with_every_response("the joint statistic", notes)
    notes.warnings.append(
        f"Too few samples have every response, so {count(int(is_missing.sum()), 'missing value')} in Y "
        "took the response's mean. The p-values are too small if X has missing values in the same samples; "
        "statistic='degree' allows for that."
    )
    return study


def _check_pooling(study: Study, design: Design, options: Options) -> None:
    check_delta(options.delta, len(design.responses))
    pooled = options.delta > 1 or (options.is_joint and len(design.responses) > 1)
    if pooled and study.related.is_given and not design.between.all():
        raise InputError(
            "With groups or kinship each response has its own variance component, so they cannot be "
            "pooled by delta > 1 or statistic='joint', unless all are constant within groups. "
            "Leave those two at their defaults."
        )


def _rank(first: FirstPass, options: Options) -> int:
    if not options.is_joint:
        return 1
    v = first.hypotheses.sets[0].v
    if (rank := span(v).shape[1]) == len(v):
        raise InputError(
            f"The {v.shape[1]} responses span all {len(v)} dimensions that the samples leave, so "
            "every joint score would be 1. Use fewer responses, or statistic='degree'."
        )
    return rank
