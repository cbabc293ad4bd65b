"""The first pass, the precision that it needs, and the small matrices that it leads to."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcs_jax.algebra import FLOAT32_CONDITION, mirrored, shrunk_gram
from pcs_jax.engine import hosts
from pcs_jax.engine.core import BadValue, Engine
from pcs_jax.engine.hardware import Hardware, place
from pcs_jax.errors import InputError, bad_value
from pcs_jax.inference.design import Design, check_pooling, complete_cases, joint_rank, make_design
from pcs_jax.inference.emptied import find_emptied
from pcs_jax.inference.hypotheses import Hypotheses, make_hypotheses
from pcs_jax.inference.inverse import Inverse
from pcs_jax.inference.options import Options
from pcs_jax.inference.subsample import Subsample
from pcs_jax.io.formats.opening import ReadLimits
from pcs_jax.io.study.inputs import Inputs
from pcs_jax.io.study.load import Study, load_study
from pcs_jax.io.study.relatedness import is_estimate
from pcs_jax.io.table import Table
from pcs_jax.notes import Notes, Progress
from pcs_jax.stats.basis import Basis, centre, unit
from pcs_jax.stats.law import NullLaw
from pcs_jax.threads import quiet_blas

# Below this many multiply-adds, float64 costs about a millisecond.
SMALL_WORK = 5e7
# With so few degrees of freedom, significant scores lie closer to 1 than float32 can tell.
_FEW_DIMENSIONS = 12
# The sample that G is judged from has this many columns for each row, and is this small a part.
_SAMPLE_ASPECT = 8
_SAMPLE_FRACTION = 1 / 16
_MOST_SAMPLES_TO_PROBE = 500  # for emptied directions, where there is no first pass to show them


@dataclass(frozen=True, eq=False)
class FirstPass:
    """A study whose G has been summed and inverted, ready for any number of second passes."""

    study: Study  # less any samples that the statistic cannot use
    options: Options
    design: Design
    hypotheses: Hypotheses
    engine: Engine
    subsample: Subsample
    gram: np.ndarray | None  # the pass's sum. Shrinkage 1 needs none, and nor do few variables.
    plain: Inverse  # in the design's plain basis
    rank: int  # the dimensions that the responses span, for the joint statistic

    def subset(self, columns: np.ndarray) -> Self:
        """Over these rising columns, with the G of all."""
        return replace(self, engine=self.engine.subset(columns))

    def inverse(self, basis: Basis) -> Inverse:
        """Only the plain one is kept, since twenty of them could fill the memory."""
        if basis is self.design.plain:
            return self.plain
        return Inverse.of_gram(basis, self.gram, self.options.shrinkage)

    def law(self, p: int) -> NullLaw:
        q = 1 if self.options.is_joint else self.design.q
        return NullLaw(self.hypotheses.m, p, q, self.options.delta, self.rank)


def load_in_place(
    inputs: Inputs,
    device: str | None,
    memory: int | str | None,
    notes: Notes,
    progress: Progress | None = None,
) -> tuple[Study, Hardware]:
    """The study with X left where it lies, and the hardware that will screen it."""
    x, hardware = place(inputs.X, 0 if inputs.samples_in == "columns" else 1, device, memory)
    y = x if inputs.Y is inputs.X else inputs.Y
    limits = ReadLimits(hardware.memory, progress)
    return load_study(replace(inputs, X=x, Y=y, limits=limits), notes), hardware


@contextmanager
def first_pass(
    study: Study, options: Options, hardware: Hardware, notes: Notes, progress: Progress | None
) -> Iterator[FirstPass]:
    """Later passes belong inside the block, which gives them the cores and names bad values."""
    if options.is_joint:
        study = complete_cases(study, notes)
    # The side of the square matrices that the study needs.
    side = 1 if options.shrinkage == 1 else min(study.x.shape)
    with quiet_blas(study.n if study.related.is_given else side), _naming_bad_values(study.x):
        design = make_design(study, options.transform)
        if options.is_joint and np.isnan(design.y).any():
            design = replace(design, y=np.nan_to_num(design.y))
        check_pooling(study, design, options)
        _check_hosts_agree(study, options)

        engine = _make_engine(study, design, options, hardware, progress)
        subsample, kinship = (
            Subsample(engine, study.x.shape[1], design.plain),
            study.related.kinship,
        )
        shrinkage, gram, inverse = options.shrinkage, None, None
        if shrinkage < 1 and has_few_variables(study, design, options):
            engine.dtype = np.float64
            inverse = Inverse.of_columns(
                design.plain, unit_columns(engine, subsample.p, design), shrinkage
            )
        elif shrinkage < 1 or is_estimate(kinship) or _looks_emptied(subsample, design):
            gram, inverse = _sum_and_invert(engine, design.plain, shrinkage)
            if (emptied := _emptied(gram, design, shrinkage)).size:
                design = design.without(emptied)
                engine.covariates = design.adjustments
                inverse = Inverse.of_gram(design.plain, gram, shrinkage)
            if is_estimate(kinship):
                check_usable(bool(gram.any()))
                kinship = mirrored(gram)
        assert not isinstance(kinship, str)
        if inverse is None or shrinkage == 1:
            inverse = Inverse(design.plain)

        hypotheses = make_hypotheses(design, kinship, options, subsample, notes)
        rank = joint_rank(hypotheses.sets[0]) if options.is_joint else 1
        yield FirstPass(study, options, design, hypotheses, engine, subsample, gram, inverse, rank)


def has_few_variables(study: Study, design: Design, options: Options) -> bool:
    """Whether matrices of the variables' size can stand in for those of the samples'."""
    is_plain = options.equal_var and not study.related.is_given and options.search == "exact"
    return is_plain and study.x.shape[1] < design.plain.m


def unit_columns(engine: Engine, p: int, design: Design) -> np.ndarray:
    """(n, p): all of X as the passes have it, once one of them has checked it."""
    usable = engine.score(None, np.zeros((1, 1, design.plain.units)), delta=1).norm > 0
    check_usable(bool(usable.any()))
    z = centre(engine.values(np.arange(p))).columns
    return unit(design.plain.project(z * usable), negligible=0)


def _emptied(lower: np.ndarray, design: Design, shrinkage: float) -> np.ndarray:
    """(n, k) directions, from the lower triangle of G."""
    axes = design.plain.axes
    gram = axes @ mirrored(lower) @ axes.T
    return axes.T @ find_emptied(gram, gram.trace(), shrinkage, design.groups)


def _looks_emptied(subsample: Subsample, design: Design) -> bool:
    """Shrinkage 1 needs no G, unless a subsample gives this reason to sum it."""
    if design.plain.units > min(_MOST_SAMPLES_TO_PROBE, subsample.p):
        return False
    return bool(_emptied(subsample.gram, design, shrinkage=1).size)


def _check_hosts_agree(study: Study, options: Options) -> None:
    groups, kinship = study.related.groups, study.related.kinship
    if isinstance(kinship, np.ndarray):
        kinship = kinship.sum(0)  # the whole of it would be slow to compare
    traits = study.y.values, study.covariates.values
    hosts.check_same(study.x.shape, study.fill, options, *traits, groups, kinship)


def _make_engine(
    study: Study, design: Design, options: Options, hardware: Hardware, progress: Progress | None
) -> Engine:
    n, p = study.x.shape
    q = design.q
    m = design.fewest_units - design.plain.known.shape[1]
    freedom = m - (q if options.is_joint else 1)
    small = n * p * (n + q) < SMALL_WORK or freedom < _FEW_DIMENSIONS
    engine = Engine(
        source=study.x.source,
        hardware=hardware,
        covariates=design.covariates,
        dtype=np.float64 if small else np.float32,
        fill=study.fill,
        min_count=options.min_count,
        alleles=study.x.is_genotypes,
        progress=progress,
    )
    return engine.on_this_host().on_devices()


def _sum_and_invert(engine: Engine, basis: Basis, shrinkage: float) -> tuple[np.ndarray, Inverse]:
    """In float32 unless that would cost accuracy."""
    if (
        engine.dtype == np.float32
        and shrinkage < 1
        and _looks_ill_conditioned(engine, basis.matrix, shrinkage)
    ):
        engine.dtype = np.float64
    while True:
        gram = engine.gram().lower
        inverse = Inverse.of_gram(basis, gram, shrinkage)
        assert inverse.solver is not None
        if engine.dtype == np.float64 or inverse.solver.condition < FLOAT32_CONDITION:
            return gram, inverse
        engine.dtype = np.float64


def _looks_ill_conditioned(engine: Engine, basis: np.ndarray, shrinkage: float) -> bool:
    """Judge from a sample of the columns, so that a float32 pass is seldom wasted."""
    size = _SAMPLE_ASPECT * len(basis)
    columns = hosts.concatenate(engine.offset + engine.source.spread(size, _SAMPLE_FRACTION))
    if len(columns) < size:
        return False
    sample = engine.subset(columns)
    try:
        lower = sample.gram().lower
    except InputError:
        return False  # the whole pass will name the first bad value, and not just one of them
    values = np.linalg.eigvalsh(shrunk_gram(lower, basis, shrinkage=0))
    # Sampling alone lowers the smallest eigenvalue by up to this factor (Marchenko and Pastur).
    spread = (1 - math.sqrt(len(basis) / len(columns))) ** 2
    low, high = (1 - shrinkage) * np.array([values[0] / spread, values[-1]]) + shrinkage
    return sample.dtype == np.float64 or bool(high > FLOAT32_CONDITION * low)


@contextmanager
def _naming_bad_values(x: Table) -> Iterator[None]:
    """Give a bad value that a pass finds its variable's and its sample's name."""
    try:
        yield
    except BadValue as error:
        variable, sample = x.column_names[error.variable], x.row_names[error.sample]
        raise bad_value(error.fault, "variable", variable, sample) from None


def check_usable(any_usable: bool) -> None:
    if not any_usable:
        raise InputError(
            "Every variable is constant, explained by the covariates, or rarer than min_count. "
            "Check that X is right."
        )
