"""The first pass, the precision that it needs, and the small matrices that it leads to."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pcs_jax.algebra.solver import FLOAT32_CONDITION, Solver, shrunk_gram, solve
from pcs_jax.data.notes import Notes, count
from pcs_jax.data.table import Table
from pcs_jax.engine import hosts
from pcs_jax.engine.core import BadValue, Engine, Progress
from pcs_jax.engine.hardware import Hardware
from pcs_jax.errors import InputError, bad_value
from pcs_jax.kernels.linalg import mirrored
from pcs_jax.kernels.normalize import Counts
from pcs_jax.kernels.passes import RowScores
from pcs_jax.screening.design.basis import Basis
from pcs_jax.screening.design.design import Design
from pcs_jax.screening.design.hypotheses import Hypotheses, make_hypotheses
from pcs_jax.screening.options import Options
from pcs_jax.study.load import Study
from pcs_jax.study.relatedness import is_estimate

# Below this many multiply-adds, float64 costs about a millisecond.
SMALL_WORK = 5e7
# With so few degrees of freedom, significant scores lie closer to 1 than float32 can tell.
_FEW_DIMENSIONS = 12
# The sample that G is judged from has this many columns for each row, and is this small a part.
_SAMPLE_ASPECT = 8
_SAMPLE_FRACTION = 1 / 16


@dataclass(frozen=True, eq=False)
class SecondPass:
    """The second pass in one basis."""

    engine: Engine
    solver: Solver
    keeps_lengths: bool  # as B does at shrinkage 1, so that D is 1

    @cached_property
    def factor(self) -> np.ndarray | None:
        return None if self.keeps_lengths else self.solver.factor()

    def score(
        self, v: np.ndarray, delta: int | None, columns: np.ndarray | None = None
    ) -> RowScores:
        """Scores against sets of responses, (sets, m, q), for all or for some rising `columns`."""
        engine = self.engine if columns is None else self.engine.subset(columns)
        return engine.score(self.factor, self.solver.targets(v), delta)


@dataclass(frozen=True, eq=False)
class FirstPass:
    engine: Engine
    design: Design
    hypotheses: Hypotheses
    shrinkage: float
    gram: np.ndarray | None  # the first pass's sum; shrinkage 1 needs no such pass
    plain: Solver  # in the design's plain basis

    def subset(self, columns: np.ndarray) -> Self:
        """Over these rising columns, with the G of all."""
        return replace(self, engine=self.engine.subset(columns))

    def second(self, basis: Basis) -> SecondPass:
        """Only the plain one is kept, since twenty of them could fill the memory."""
        if basis is self.design.plain:
            return SecondPass(self.engine, self.plain, keeps_lengths=self.shrinkage == 1)
        return SecondPass(
            self.engine, _solver(self.gram, basis, self.shrinkage), keeps_lengths=False
        )


def solve_study(
    study: Study,
    design: Design,
    options: Options,
    hardware: Hardware,
    notes: Notes,
    progress: Progress | None = None,
) -> FirstPass:
    """Everything up to the second pass."""
    kinship, split = study.related.kinship, options.delta == 1
    given = kinship if isinstance(kinship, np.ndarray) else None
    _check_hosts_agree(study, options)
    hypotheses = None
    if not is_estimate(kinship):  # a fault in the responses should not have to wait for a pass
        hypotheses = make_hypotheses(design, given, notes, split=split)
    engine = _make_engine(study, design, options, hardware, progress)
    gram, solver = _first_pass(engine, design.plain, options.shrinkage)
    if hypotheses is None:
        gram = engine.gram().lower if gram is None else gram
        _check_usable(bool(gram.any()))
        hypotheses = make_hypotheses(design, mirrored(gram), notes, split=split)
    return FirstPass(engine, design, hypotheses, options.shrinkage, gram, solver)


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
    q = len(design.responses)
    m = design.fewest_units - design.plain.known.shape[1]
    freedom = m - (q if options.is_joint else 1)
    small = n * p * (n + q) < SMALL_WORK or freedom < _FEW_DIMENSIONS
    engine = Engine(
        source=study.x.source,
        hardware=hardware,
        covariates=design.covariates,
        dtype=np.float64 if small else np.float32,
        fill=study.fill,
        progress=progress,
    )
    return engine.on_this_host().on_devices()


def _solver(gram: np.ndarray | None, basis: Basis, shrinkage: float) -> Solver:
    matrix = basis.matrix
    if gram is None or shrinkage == 1:
        return Solver(matrix)
    return solve(shrunk_gram(gram, matrix, shrinkage), matrix)


def _first_pass(engine: Engine, basis: Basis, shrinkage: float) -> tuple[np.ndarray | None, Solver]:
    """Sum G and invert it, in float32 unless that would cost accuracy."""
    if shrinkage == 1:
        return None, _solver(None, basis, shrinkage)
    if engine.dtype == np.float32 and _looks_ill_conditioned(engine, basis.matrix, shrinkage):
        engine.dtype = np.float64
    while True:
        gram = engine.gram().lower
        solver = _solver(gram, basis, shrinkage)
        if engine.dtype == np.float64 or solver.condition < FLOAT32_CONDITION:
            return gram, solver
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
def named_faults(x: Table) -> Iterator[None]:
    """Give a bad value that a pass finds its variable's and its sample's name."""
    try:
        yield
    except BadValue as error:
        variable, sample = x.column_names[error.variable], x.row_names[error.sample]
        raise bad_value(error.fault, "variable", variable, sample) from None


def _check_usable(any_usable: bool) -> None:
    if not any_usable:
        raise InputError(
            "Every variable is constant, or explained by the covariates. Check that X is right."
        )


def note_counts(counts: Counts, p: int, design: Design, notes: Notes) -> None:
    """Tell the user what a pass over all `p` variables filled in and set aside."""
    if counts.is_missing == p * len(design.y):
        raise InputError("X is empty: every value is missing. Check that X is right.")
    _check_usable(counts.usable > 0)
    if counts.is_missing:
        notes.warnings.append(
            f"Filled {count(counts.is_missing, 'missing value')} in {count(counts.incomplete, 'variable')} of X "
            "with the variable's mean."
        )
    if counts.usable < p:
        why = "constant" if design.covariates is None else "constant or explained by the covariates"
        notes.facts.append(f"Set aside {count(p - counts.usable, 'variable')} as {why}.")
