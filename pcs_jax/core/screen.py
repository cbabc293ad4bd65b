"""Predictive Correlation Screening, on one page. docs/method.md gives the mathematics.

    design   Take the mean and the covariates out, which makes each variable a unit vector u.
    gram     Read X once, to sum G = Σ u u'.
    whiten   Shrink G and invert it.
    score    Read X again. A variable's h is the cosine between G⁺ u and a response.
    select   Keep the variables whose largest |h| is more than chance would give.

`stages.py` offers the same steps as pure JAX functions.
"""

from dataclasses import replace

from pcs_jax.core.algebra import FLOAT32_CONDITION
from pcs_jax.core.design import check_design, joint_rank, make_design
from pcs_jax.core.emptied import find_emptied
from pcs_jax.core.engine.hardware import Hardware
from pcs_jax.core.fitted import Fitted
from pcs_jax.core.gram import needs_gram, start_engine
from pcs_jax.core.hypotheses import check_testable, make_hypotheses
from pcs_jax.core.problem import Options, Problem
from pcs_jax.core.records import Progress
from pcs_jax.core.score import score
from pcs_jax.core.select import Selection, select, select_by_index
from pcs_jax.core.stepwise import select_stepwise
from pcs_jax.core.whiten import whiten


def screen(
    problem: Problem, options: Options, hardware: Hardware, progress: Progress | None = None
) -> Selection:
    """Find the variables that predict the responses."""
    fit = first_pass(problem, options, hardware, progress)
    if options.stepwise:
        return select_stepwise(fit)  # scores again after each pick, with the picks as covariates
    if options.search == "faiss" and (selection := select_by_index(fit)):
        return selection
    return select(fit, score(fit))


def first_pass(
    problem: Problem, options: Options, hardware: Hardware, progress: Progress | None = None
) -> Fitted:
    """Sum G and invert it. The result serves any number of second passes."""
    design = make_design(problem, options)
    check_design(problem, design, options)
    engine, subsample = start_engine(problem, design, options, hardware, progress)

    gram = engine.gram() if needs_gram(problem, design, options, subsample) else None
    whitener = whiten(design, gram, options.shrinkage, engine)

    # Float32 is quicker, but loses too many digits if G turns out to be ill conditioned.
    if engine.is_float32 and not whitener.condition < FLOAT32_CONDITION:
        engine = engine.widened()
        gram = engine.gram()
        whitener = whiten(design, gram, options.shrinkage, engine)

    # G⁺ would magnify any direction that an earlier correction has emptied, so leave those out.
    if (emptied := find_emptied(gram, design, options.shrinkage, whitener.solver)).size:
        design = design.without(emptied)
        engine = replace(engine, covariates=design.adjustments)
        whitener = whiten(design, gram, options.shrinkage, engine)

    # Related samples, or missing values, give some responses a basis of their own.
    hypotheses = make_hypotheses(problem, design, options, gram, subsample)
    check_testable(problem, design, hypotheses)
    rank = joint_rank(hypotheses.sets[0]) if options.is_joint else 1
    return Fitted(problem, options, design, hypotheses, engine, subsample, gram, whitener, rank)
