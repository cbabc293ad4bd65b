"""The second step, gram: whether G must be summed, and in which precision the passes start.

`Engine.gram` does the summing.
"""

import math
from dataclasses import replace

import numpy as np

from pcs_jax.core.algebra import FLOAT32_CONDITION, FLOAT32_RESIDUAL, without_known
from pcs_jax.core.design import SampleDesign
from pcs_jax.core.emptied import find_emptied
from pcs_jax.core.engine import precision
from pcs_jax.core.engine.engine import Engine
from pcs_jax.core.engine.hardware import Hardware
from pcs_jax.core.problem import Options, Problem
from pcs_jax.core.records import Conversion, Progress
from pcs_jax.core.subsample import Subsample
from pcs_jax.errors import InputError, bad_value

_MOST_SAMPLES_TO_PROBE = 500  # for emptied directions, when there is no G to show them
# G's condition is judged from this many columns for each sample, reading at most this part of X.
_COLUMNS_PER_SAMPLE, _FRACTION_READ = 8, 1 / 16


def needs_gram(
    problem: Problem, design: SampleDesign, options: Options, subsample: Subsample
) -> bool:
    """Whether G must be summed. At shrinkage 1 the scores themselves do not depend on it."""
    if options.shrinkage < 1:
        return not has_few_variables(problem, design, options)
    return problem.estimates_kinship or _looks_emptied(subsample, design)


def has_few_variables(problem: Problem, design: SampleDesign, options: Options) -> bool:
    """Whether p is so far below n that a p x p matrix can stand in for the n x n G."""
    is_plain = options.equal_var and not problem.has_related_samples and options.search == "exact"
    return is_plain and problem.x.shape[1] < design.plain.m


def start_engine(
    problem: Problem,
    design: SampleDesign,
    options: Options,
    hardware: Hardware,
    progress: Progress | None,
) -> tuple[Engine, Subsample]:
    """An engine for the passes over X, in float32 if that looks safe; and a subsample of X."""
    x, labels = problem.x, problem.labels
    is_small_p = options.shrinkage < 1 and has_few_variables(problem, design, options)
    m = design.fewest_units - design.plain.known.shape[1]
    freedom = m - (design.q if options.is_joint else 1)
    conversion = Conversion(
        # Columns that stand in for G must be as precise as its inverse.
        dtype=np.float64 if is_small_p else precision.for_size(*x.shape, design.q, freedom),
        fill=options.missing == "impute",
        missing_code=x.missing_code,
        min_count=options.min_count,
        trials=problem.rarity.trials,
    )

    def refusal(fault: str, row: int, column: int) -> InputError:
        return bad_value(fault, "variable", labels.variable(column), labels.sample(row))

    kinship_sums = None if problem.kinship is None else problem.kinship.sum(0)  # quick to compare
    agreed = options, problem.model.y, problem.covariates, problem.groups, kinship_sums
    engine = Engine.of(x, hardware, conversion, design.covariates, refusal, progress, agreed)
    engine = replace(engine, set_aside=problem.rarity.overcounted(engine, options.min_count))
    subsample = Subsample(engine, design.plain)
    if engine.is_float32 and (
        _covariates_explain_a_variable(design, subsample)
        or (options.shrinkage < 1 and _looks_ill_conditioned(engine, design, options.shrinkage))
    ):
        engine = engine.widened()
    return engine, subsample


def _covariates_explain_a_variable(design: SampleDesign, subsample: Subsample) -> bool:
    """Whether the covariates leave little of a sampled variable. Most blocks will then have one."""
    if design.covariates is None:
        return False
    explained = np.square(design.covariates.T @ subsample.z).sum(0)
    return bool((explained > 1 - FLOAT32_RESIDUAL).any())


def _looks_ill_conditioned(engine: Engine, design: SampleDesign, shrinkage: float) -> bool:
    """Judge G from a sample of the columns, so that a pass in float32 is seldom wasted."""
    if engine.can_queue:  # the whole pass costs an accelerator less than the sample would
        return False
    m = design.plain.m
    columns = engine.cheap_sample(_COLUMNS_PER_SAMPLE * m, _FRACTION_READ)
    if len(columns) < _COLUMNS_PER_SAMPLE * m:
        return False
    try:
        gram = engine.subset(columns).gram()
    except InputError:
        return False  # the whole pass will name the first bad value, and not just one of them
    values = np.linalg.eigvalsh(without_known(gram, design.plain.known))[-m:]
    values /= values.mean() or 1
    # Sampling alone lowers the smallest eigenvalue by up to this factor (Marchenko and Pastur).
    spread = (1 - math.sqrt(m / len(columns))) ** 2
    low, high = (1 - shrinkage) * np.array([values[0] / spread, values[-1]]) + shrinkage
    return bool(high > FLOAT32_CONDITION * low)


def _looks_emptied(subsample: Subsample, design: SampleDesign) -> bool:
    """Whether the subsample lacks some direction, which G over all the variables must confirm."""
    if design.plain.units > min(_MOST_SAMPLES_TO_PROBE, subsample.engine.p):
        return False
    return bool(find_emptied(subsample.gram, design, shrinkage=1).size)
