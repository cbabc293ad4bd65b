"""The sample side of a study: its responses, each in the basis that its test needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.errors import InputError, check_sample_count
from pcs_jax.screening import random_effect
from pcs_jax.screening.basis import Basis, centre, span, unit
from pcs_jax.screening.random_effect import RandomEffect
from pcs_jax.screening.responses import FEWEST_DIMENSIONS, Responses
from pcs_jax.study.load import Study
from pcs_jax.study.traits import Traits


@dataclass(frozen=True, eq=False)
class Design:
    """As far as it is known before X is read."""

    plain: Basis  # B, for independent samples
    covariates: np.ndarray | None  # (n, c): orthonormal columns, orthogonal to the intercept
    y: np.ndarray  # (n, q): centred, of length 1, with NaN for gaps
    sizes: np.ndarray  # (q,): the lengths that those had
    responses: pd.Index
    groups: np.ndarray | None  # numbered from 0

    @cached_property
    def between(self) -> np.ndarray:
        """(q,): whether a response is constant within groups, and so is tested between them."""
        if self.groups is None:
            return np.zeros(len(self.responses), bool)
        return random_effect.group_values(self.y, self.groups).constant

    @property
    def fewest_units(self) -> int:
        """The samples, or groups, of the response that has fewest."""
        counts = (~np.isnan(self.y)).sum(0)
        if self.groups is not None and self.between.any():
            values = random_effect.group_values(self.y, self.groups).values
            counts = np.where(self.between, (~np.isnan(values)).sum(0), counts)
        return int(counts.min())


@dataclass(frozen=True, eq=False)
class Tests:
    sets: list[Responses]
    shares: np.ndarray | None  # of each response's variance that is the random effect's
    common: Basis  # one for all the responses, where only a ranking is wanted

    @property
    def m(self) -> int:
        """Scores are stated for this many dimensions, whatever their own."""
        return max(responses.basis.m for responses in self.sets)


def make_design(study: Study) -> Design:
    n = study.n
    check_sample_count(n)
    covariates = _encode(study.covariates)[0]
    if covariates.size:
        covariates = span(centre(covariates)[0])
    known = np.column_stack([np.ones(n), covariates])
    if n - known.shape[1] < FEWEST_DIMENSIONS:
        raise InputError(
            f"Too few samples are left: the covariates and the mean use up {known.shape[1]} of "
            f"{n}, and 2 must remain. Drop a covariate, or merge its rare levels."
        )
    for j, labels in study.y.labels.items():
        present, sizes = study.y.classes(j)
        if len(present) > 2 and sizes.max() == 1:
            raise InputError(
                f"Response {str(study.y.names[j])!r} has a different label for every sample, like "
                f"an id ({examples(labels[present])}). Pick the response columns by name."
            )
    values, responses = _encode(study.y)
    y, sizes = centre(values)
    if (constant := ~y.any(0)).any():
        raise InputError(
            f"Response {examples(responses[constant])} is constant (one value, or one class), so "
            "nothing can predict it. Leave it out."
        )
    y[np.isnan(values)] = np.nan
    adjusted = covariates if covariates.shape[1] else None
    return Design(Basis.beside(known), adjusted, y, sizes, responses, study.groups)


def make_tests(design: Design, kinship: np.ndarray | None, split: bool, notes: Notes) -> Tests:
    """With `split`, responses with gaps are kept apart, so that they do not slow the rest."""
    sets: list[Responses] = []

    def add(basis: Basis, values: np.ndarray, chosen: np.ndarray) -> None:
        gappy = np.isnan(values).any(0)
        for own in (chosen & ~gappy, chosen & gappy) if split else (chosen,):
            if len(at := np.flatnonzero(own)):
                sets.append(Responses.of(basis, at, values[:, at], design.sizes[at]))

    groups, within = design.groups, ~design.between
    shares, common = np.ones(len(within)), design.plain
    if groups is not None and not within.all():
        common = random_effect.between_groups(groups, design.plain)
        add(common, random_effect.group_values(design.y, groups).values, design.between)
    if groups is None and kinship is None:
        add(design.plain, design.y, within)
    elif within.any():
        effect = _random_effect(design, kinship)
        shares[within] = effect.shares(design.y[:, within])
        for share in np.unique(shares[within]):
            add(effect.whitened(share), design.y, within & (shares == share))
        common = effect.whitened(min(np.median(shares), random_effect.LARGEST_SHARE))
    _check(sets, design, notes)
    return Tests(sets, None if groups is None and kinship is None else shares, common)


def filled_scores(design: Design, basis: Basis) -> np.ndarray:
    """(m, q): the responses' U-scores with gaps at the mean, which serves for a ranking."""
    return unit(basis.matrix @ np.nan_to_num(design.y))


def _random_effect(design: Design, kinship: np.ndarray | None) -> RandomEffect:
    grid = random_effect.share_grid(int((~design.between).sum()), groups=kinship is None)
    if kinship is None:
        kinship = np.equal.outer(design.groups, design.groups).astype(float)  # type: ignore[arg-type]
    return RandomEffect.of(kinship, design.plain, grid)


def _check(sets: list[Responses], design: Design, notes: Notes) -> None:
    scarce, explained = np.zeros((2, len(design.responses)), bool)
    for responses in sets:
        scarce[responses.columns] = responses.dimensions < FEWEST_DIMENSIONS
        explained[responses.columns] = ~responses.residuals.any(0)
    if (explained & ~scarce).any():
        raise InputError(
            f"The covariates explain response {examples(design.responses[explained & ~scarce])} "
            "fully, so nothing is left to predict. Drop that response, or the covariate that "
            "repeats it."
        )
    if (gaps := np.isnan(design.y)).any():
        notes.doubts.append(
            f"Y has {count(int(gaps.sum()), 'missing value')}. Each response is tested on the "
            f"samples that it has, of which the fewest is {(~gaps).sum(0).min():,}."
        )
    if scarce.any():
        notes.doubts.append(
            f"Response {examples(design.responses[scarce])} has too few values to test, and "
            "scores 0."
        )


def _encode(traits: Traits) -> tuple[np.ndarray, pd.Index]:
    """Numbers, with an indicator for each class. Of two classes, the second stands for both."""
    if not traits.labels:
        return traits.values, traits.names
    columns, names = [], []
    for j, (name, column) in enumerate(zip(traits.names, traits.values.T, strict=True)):
        present = traits.classes(j)[0] if j in traits.labels else np.empty(0, int)
        if not len(present):
            columns.append(column)
            names.append(name)
        for code in present[-1:] if len(present) <= 2 else present:
            columns.append(np.where(np.isnan(column), np.nan, column == code))
            label = traits.labels[j][code]
            names.append(f"{name}={label}" if isinstance(name, str) else label)
    return np.column_stack(columns), pd.Index(names)
