"""From settings to a study, and through the first pass to a state that never changes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pcs_jax.algebra import mirrored, solve_in_samples
from pcs_jax.engine import precision
from pcs_jax.engine.core import Engine
from pcs_jax.engine.hardware import Hardware, place
from pcs_jax.errors import InputError, bad_value, check_sample_count
from pcs_jax.inference.design import (
    Design,
    check_not_explained,
    check_pooling,
    complete_cases,
    joint_rank,
    make_design,
)
from pcs_jax.inference.emptied import find_emptied
from pcs_jax.inference.hypotheses import Hypotheses, check_testable, make_hypotheses
from pcs_jax.inference.inverse import Inverse
from pcs_jax.inference.rarity import is_rare, rare_by_ploidy
from pcs_jax.inference.subsample import Subsample
from pcs_jax.io.study.load import Study, check_size_from_headers, load_study
from pcs_jax.io.study.relatedness import Relatedness, is_estimate
from pcs_jax.notes import Notes
from pcs_jax.outcomes import outcome_of
from pcs_jax.records import Conversion, Counts, RowScores
from pcs_jax.settings import ESTIMATE, Settings
from pcs_jax.stats.basis import centre, span, unit
from pcs_jax.stats.law import NullLaw
from pcs_jax.stats.responses import Responses
from pcs_jax.threads import quiet_blas

_MOST_SAMPLES_TO_PROBE = 500  # for emptied directions, where there is no first pass to show them


class Test(NamedTuple):
    """One set of responses, with G+ in their basis."""

    responses: Responses
    inverse: Inverse

    def score(self, engine: Engine, residuals: np.ndarray, delta: int | None) -> RowScores:
        """A second pass, against sets of responses, (sets, units, q), in this basis."""
        return engine.score(self.inverse.factor, self.inverse.targets(residuals), delta)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A study whose G has been summed and inverted, ready for any number of second passes."""

    study: Study  # less any samples that the statistic cannot use
    settings: Settings
    design: Design
    hypotheses: Hypotheses
    engine: Engine
    subsample: Subsample
    gram: np.ndarray | None  # the pass's sum. Shrinkage 1 needs none, and nor do few variables.
    plain: Inverse  # in the design's plain basis
    rank: int  # the dimensions that the responses span, for the joint statistic

    def each_test(self) -> Iterator[Test]:
        """Only the plain inverse is kept, since twenty of them could fill the memory."""
        for responses in self.hypotheses.sets:
            if (basis := responses.basis) is self.design.plain:
                yield Test(responses, self.plain)
            else:
                yield Test(responses, Inverse.of_gram(basis, self.gram, self.settings.shrinkage))

    def given(self, picks: np.ndarray) -> "Fitted":
        """At shrinkage 1: the state that these (n, k) further covariates would have given.

        It needs no pass. A response that they explain fully scores 0.
        """
        study, settings = self.study, self.settings
        design = _design(study, settings, picks)
        if self.design.emptied is not None:
            design = design.without(span(design.plain.project(self.design.emptied)))
        hypotheses = make_hypotheses(design, _kinship(study, self.gram), settings, self.subsample)
        return replace(
            self,
            design=design,
            hypotheses=hypotheses,
            engine=replace(self.engine, covariates=design.adjustments),
            plain=Inverse(design.plain),
            rank=joint_rank(hypotheses.sets[0]) if settings.is_joint else 1,
        )

    def narrowed(self, columns: np.ndarray) -> "Fitted":
        """For passes over some rising columns alone, which are numbered anew. G stays whole."""
        windows = self.study.windows and self.study.windows.among(columns)
        study = replace(self.study, x=self.study.x.take(columns=columns), windows=windows)
        return replace(self, study=study, engine=self.engine.subset(columns))

    def allows(self, **changes: Any) -> bool:
        """Whether the caller could run this job again with these options, so that a warning may
        advise them."""
        if not changes.keys() <= self.settings.offered.keys() - self.settings.withheld:
            return False
        try:
            settings, study = replace(self.settings, **changes), self.study
            if settings.groups is not None or settings.kinship is not None:
                study = replace(study, related=Relatedness(study.related.groups, ESTIMATE))
            check_sample_count(study.n, settings.needs_square)
            outcome_of(study).check(study, settings)
            check_pooling(study, self.design, settings)
        except InputError:
            return False
        return True

    def counts_again(self, responses: Responses) -> bool:
        """Whether `min_count` may set a variable aside for some of these, and not for all."""
        return (
            bool(self.settings.min_count)
            and not self.design.is_observed[:, responses.columns].all()
        )

    def is_rare(self, columns: np.ndarray, values: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """(variables, responses): by `min_count`, among the samples that each response has."""
        observed = self.design.is_observed[:, responses]
        return is_rare(self.study.x, columns, values, observed, self.settings.min_count)

    def law(self, p: int) -> NullLaw:
        q = 1 if self.settings.is_joint else self.design.q
        return NullLaw(self.hypotheses.m, p, q, self.settings.delta, self.rank)


@contextmanager
def fitted(settings: Settings, notes: Notes) -> Iterator[Fitted]:
    study, hardware = load(settings, notes)
    with first_pass(study, hardware, settings, notes) as fit:
        yield fit


def load(settings: Settings, notes: Notes) -> tuple[Study, Hardware]:
    """The study with X left where it lies, and the hardware that will screen it."""
    check_size_from_headers(settings)
    axis = 0 if settings.samples_in == "columns" else 1
    x, hardware = place(settings.X, axis, settings.device, settings.budget)
    if x is not settings.X:
        settings = replace(settings, X=x, Y=x if settings.Y is settings.X else settings.Y)
    return load_study(settings, notes), hardware


@contextmanager
def first_pass(
    study: Study, hardware: Hardware, settings: Settings, notes: Notes
) -> Iterator[Fitted]:
    """Later passes belong inside the block, which gives them the cores."""
    if settings.is_joint:
        study = complete_cases(study, notes)
    # The side of the square matrices that the study needs.
    side = 1 if settings.shrinkage == 1 else min(study.x.shape)
    with quiet_blas(study.n if study.related.is_given else side):
        yield _fit(study, hardware, settings, notes)


def _fit(study: Study, hardware: Hardware, settings: Settings, notes: Notes) -> Fitted:
    shrinkage, kinship = settings.shrinkage, study.related.kinship
    check_sample_count(study.n, settings.needs_square)
    outcome_of(study).check(study, settings)
    design = _design(study, settings)
    check_not_explained(design)
    check_pooling(study, design, settings)

    holds_columns = shrinkage < 1 and has_few_variables(study, design, settings)
    engine = _make_engine(study, design, hardware, settings, holds_columns=holds_columns)
    subsample = Subsample(engine, design.plain)
    engine = precision.for_covariates(engine, lambda: subsample.z)
    gram, solver = None, None
    if shrinkage < 1 and not holds_columns:
        engine, gram, solver = precision.for_gram(engine, design.plain.known, shrinkage)
    elif shrinkage == 1 and (is_estimate(kinship) or _looks_emptied(subsample, design)):
        gram = engine.gram()

    if gram is not None and (emptied := _emptied(gram, design, shrinkage)).size:
        design = design.without(emptied)
        engine = replace(engine, covariates=design.adjustments)
        solver = solver and solve_in_samples(gram, design.plain.known, shrinkage)
    inverse = Inverse(design.plain, None, solver, is_coarse=engine.dtype == np.float32)
    if holds_columns:
        inverse = Inverse.of_columns(design.plain, unit_columns(engine, design), shrinkage)
    hypotheses = make_hypotheses(design, _kinship(study, gram), settings, subsample)
    check_testable(hypotheses.sets, design, notes)
    rank = joint_rank(hypotheses.sets[0]) if settings.is_joint else 1
    return Fitted(study, settings, design, hypotheses, engine, subsample, gram, inverse, rank)


def _design(study: Study, settings: Settings, picks: np.ndarray | None = None) -> Design:
    design = make_design(study, outcome_of(study), settings.transform, picks)
    return replace(design, y=np.nan_to_num(design.y)) if settings.is_joint else design


def _kinship(study: Study, gram: np.ndarray | None) -> np.ndarray | None:
    if not isinstance(kinship := study.related.kinship, str):
        return kinship
    assert gram is not None
    if not gram.any():
        raise _nothing_usable()
    return mirrored(gram)


def has_few_variables(study: Study, design: Design, settings: Settings) -> bool:
    """Whether matrices of the variables' size can stand in for those of the samples'."""
    is_plain = settings.equal_var and not study.related.is_given and settings.search == "exact"
    return is_plain and study.x.shape[1] < design.plain.m


def unit_columns(engine: Engine, design: Design) -> np.ndarray:
    """(n, p): all of X as the passes have it."""
    usable = engine.score(None, np.zeros((1, 1, design.plain.units)), delta=1).norm > 0
    if not usable.any():
        raise _nothing_usable()
    return unit(design.plain.project(centre(engine.values()).columns * usable), negligible=0)


def check_usable(counts: Counts, cells: int) -> None:
    """By what a pass saw in so many values."""
    if counts.missing == cells:
        raise InputError("X is empty: every value is missing. Check that X is right.")
    if not counts.usable:
        raise _nothing_usable()


def _nothing_usable() -> InputError:
    return InputError(
        "Every variable is constant, explained by the covariates, or rarer than min_count. "
        "Check that X is right."
    )


def _make_engine(
    study: Study, design: Design, hardware: Hardware, settings: Settings, *, holds_columns: bool
) -> Engine:
    x, q, kinship = study.x, design.q, study.related.kinship
    m = design.fewest_units - design.plain.known.shape[1]
    freedom = m - (q if settings.is_joint else 1)
    conversion = Conversion(
        dtype=precision.for_size(*x.shape, q, freedom, holds_columns=holds_columns),
        fill=settings.missing == "impute",
        missing_code=x.source.missing_code,
        min_count=settings.min_count,
        ploidy=int(x.ploidy.max()) if x.is_genotypes else 0,
    )

    def refusal(fault: str, row: int, column: int) -> InputError:
        return bad_value(fault, "variable", x.column_names[column], x.row_names[row])

    if isinstance(kinship, np.ndarray):
        kinship = kinship.sum(0)  # the whole of it would be slow to compare
    traits = study.y.values, study.covariates.values, study.related.groups, kinship
    agreed = settings.record(inputs=False), conversion.fill, *traits
    engine = Engine.of(
        x.source, hardware, conversion, design.covariates, refusal, settings.progress, agreed
    )
    return replace(engine, aside=rare_by_ploidy(x, engine, settings.min_count))


def _emptied(lower: np.ndarray, design: Design, shrinkage: float) -> np.ndarray:
    """(n, k) directions, from the lower triangle of G."""
    return find_emptied(lower, design.plain.known, shrinkage, design.groups)


def _looks_emptied(subsample: Subsample, design: Design) -> bool:
    """Shrinkage 1 needs no G, unless a subsample gives this reason to sum it."""
    if design.plain.units > min(_MOST_SAMPLES_TO_PROBE, subsample.engine.p):
        return False
    return bool(_emptied(subsample.gram, design, shrinkage=1).size)
