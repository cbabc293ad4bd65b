"""A study together with the core's state for it. The core has numbers, and this has their names."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pcs_jax.analysis.problem import ResponseColumns, as_problem, check_study, usable_samples
from pcs_jax.core.design import check_pooling
from pcs_jax.core.engine.hardware import Hardware
from pcs_jax.core.engine.placement import place, quickest
from pcs_jax.core.fitted import Fitted
from pcs_jax.core.screen import first_pass
from pcs_jax.errors import InputError
from pcs_jax.io.study.load import Study, load_study
from pcs_jax.io.study.relatedness import Relatedness
from pcs_jax.io.study.windows import Windows
from pcs_jax.io.table import or_numbers
from pcs_jax.lazy import pd
from pcs_jax.notes import Notes
from pcs_jax.settings import ESTIMATE, Settings
from pcs_jax.threads import quiet_blas


@dataclass(frozen=True, eq=False)
class Analysis:
    """A study that has been through the first pass."""

    study: Study  # less any samples that the statistic cannot use
    settings: Settings
    columns: ResponseColumns
    fit: Fitted

    @property
    def responses(self) -> "pd.Index":
        """The names of the responses that are screened."""
        return or_numbers(self.columns.names, self.fit.design.q)

    @property
    def windows(self) -> Windows:
        """The variables that each response is tested against."""
        if self.study.windows is None:
            return Windows.everything(self.fit.engine.p, self.fit.design.q)
        return self.study.windows.take(self.columns.traits)

    def narrowed(self, columns: np.ndarray) -> Self:
        """The analysis of some sorted columns, which are numbered anew. G stays whole."""
        windows = self.study.windows and self.study.windows.among(columns)
        study = replace(self.study, x=self.study.x.take(columns=columns), windows=windows)
        return replace(self, study=study, fit=self.fit.narrowed(columns))

    def with_options(self, **changes: Any) -> Self:
        """The analysis under other options for the second pass."""
        settings = replace(self.settings, **changes)
        return replace(self, settings=settings, fit=replace(self.fit, options=settings.options))

    def allows(self, **changes: Any) -> bool:
        """Whether this job could be run again with these options, so that a warning may say so."""
        if not changes.keys() <= self.settings.offered.keys() - self.settings.withheld:
            return False
        try:
            settings, study = replace(self.settings, **changes), self.study
            if settings.groups is not None or settings.kinship is not None:
                study = replace(study, related=Relatedness(study.related.groups, ESTIMATE))
            check_study(study, settings)
            is_related = study.related.is_given
            check_pooling(self.fit.design, settings.options, has_related_samples=is_related)
        except InputError:
            return False
        return True


def load(
    settings: Settings, notes: Notes, *, shares_permutations: bool = False
) -> tuple[Study, Hardware]:
    """Open the inputs, leaving X where it lies, and choose the hardware that will screen it.

    A job `shares_permutations` if one set of them serves all the responses, as in `leads`.
    """
    axis = 0 if settings.samples_in == "columns" else 1
    x, hardware = place(settings.X, axis, settings.device, settings.budget)
    if x is not settings.X:
        settings = replace(settings, X=x, Y=x if settings.Y is settings.X else settings.Y)
    study = load_study(settings, notes)
    return study, hardware or hardware_for(study, settings, shares_permutations)


def hardware_for(study: Study, settings: Settings, shares_permutations: bool = False) -> Hardware:
    """The hardware that would screen a study soonest."""
    responses = _responses_met(study, settings.permutations, shares_permutations)
    return quickest(study.x.source, responses, settings.shrinkage < 1, settings.budget)


def _responses_met(study: Study, permutations: int, are_shared: bool) -> int:
    """About how many responses each variable is multiplied by, permuted ones included."""
    q = study.y.width if study.windows is None else 1  # few windows hold any one variable
    return q + permutations if are_shared else q * (1 + permutations)


@contextmanager
def passes_over(study: Study, settings: Settings) -> Iterator[None]:
    """A context that keeps BLAS's threads out of the passes' way, and fails if X has changed."""
    # The side of the largest square matrix.
    side = 1 if settings.shrinkage == 1 else min(study.x.shape)
    with quiet_blas(study.n if study.related.is_given else side):
        yield
    study.stamps.check_unchanged()


@contextmanager
def analysed(
    study: Study, hardware: Hardware, settings: Settings, notes: Notes
) -> Iterator[Analysis]:
    """Run the first pass. Later passes belong inside the block, which gives them the cores."""
    study = usable_samples(study, settings, notes)
    with passes_over(study, settings):
        problem, columns = as_problem(study, settings)
        fit = first_pass(problem, settings.options, hardware, settings.progress)
        yield Analysis(study, settings, columns, fit)
