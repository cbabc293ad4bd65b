"""A model's covariates: as columns of numbers, and as new samples must give them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.io.cells import parse_cells
from pcs_jax.io.study.values import Traits, spelled_alike
from pcs_jax.phrases import examples


def no_covariates(n: int) -> Traits:
    return Traits.join([], n)


def indicator_columns(covariates: Traits) -> np.ndarray:
    """Encode covariates: numbers as they are, and an indicator for each level but the first."""
    columns = [
        values[:, None] == np.arange(1, len(covariates.labels[j]))
        if j in covariates.labels
        else values[:, None]
        for j, values in enumerate(covariates.values.T)
    ]
    return np.hstack([np.empty((len(covariates.values), 0)), *columns])


def indicator_names(covariates: Traits) -> list[str]:
    names = []
    for j, name in enumerate(map(str, covariates.names)):
        levels = covariates.labels.get(j)
        names += [name] if levels is None else [f"{name}={level}" for level in levels[1:]]
    return names


def categorical_names(covariates: Traits) -> list[str]:
    return [str(covariates.names[j]) for j in covariates.labels]


def with_seen_levels(covariates: Traits) -> Traits:
    """Drop the levels of categorical covariates that none of these samples has."""
    values, labels = covariates.values.copy(), {}
    for j, levels in covariates.labels.items():
        seen, values[:, j] = np.unique(values[:, j], return_inverse=True)
        labels[j] = levels[seen.astype(int)]
    return replace(covariates, values=values, labels=labels)


def as_trained(new: Traits, trained: Traits, samples: pd.Index, *, add_levels: bool) -> Traits:
    """The covariates of new `samples`, in the order and with the levels of those in training."""
    new = new.select(_positions(new, trained))
    if len(bad := np.argwhere(~np.isfinite(new.values))):
        row, j = bad[0]
        raise InputError(
            f"The covariate {str(trained.names[j])!r} is missing or infinite in sample "
            f"{str(samples[row])!r}, and the model needs it. Fill it in, or leave the sample out."
        )
    values, labels = new.values.copy(), {}
    for j, name in enumerate(map(str, trained.names)):
        if j in trained.labels:
            values[:, j], labels[j] = _coded(new, j, trained.labels[j])
            if len(unseen := labels[j][len(trained.labels[j]) :]) and not add_levels:
                raise InputError(
                    f"The covariate {name!r} has the level {examples(unseen)}, which the model has "
                    f"not seen. Use one of {examples(trained.labels[j], 10)}, or fit with it."
                )
        elif j in new.labels:
            numbers, _, words = parse_cells(list(new.labels[j]))
            if len(words):
                raise InputError(
                    f"The covariate {name!r} was a number in training, and is {words[0]!r} here. "
                    "Code it the same way."
                )
            values[:, j] = numbers[values[:, j].astype(int)]
    return Traits(values, trained.names, labels)


def appended(trained: Traits, new: Traits) -> Traits:
    """Append `new` covariates, which have been through `as_trained`."""
    return replace(new, values=np.vstack([trained.values, new.values]))


def _positions(new: Traits, trained: Traits) -> np.ndarray:
    """Match new covariates to the trained ones by name, or in order if either has no names."""
    wanted, given = trained.names.astype(str), new.names.astype(str)
    if not len(wanted) and len(given):
        raise InputError("The model was fitted without covariates. Leave them out, or fit again.")
    at = given.get_indexer(wanted)
    if (at >= 0).all():
        return at
    is_unnamed = wanted.str.isdigit().all() or given.str.isdigit().all()
    if is_unnamed and len(given) == len(wanted):
        return np.arange(len(wanted))
    raise InputError(
        f"The model needs the covariate {examples(wanted[at < 0], 10)}. Give every one that it was "
        "fitted with in covariates (--covariates)."
    )


def _coded(new: Traits, j: int, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's index in `levels`, and the levels with any new ones appended."""
    column = new.values[:, j]
    if j in new.labels:
        text = spelled_alike(new.labels[j][column.astype(int)].astype(object), levels)
    else:
        text = np.array([f"{value:.15g}" for value in column], object)
    # A level that is a number may be written as 2 or as 2.0.
    numbers = zip(parse_cells(list(levels)).values, levels, strict=True)
    by_number = {number: level for number, level in numbers if not np.isnan(number)}
    spelled = [
        word if word in levels else by_number.get(number, word)
        for word, number in zip(text, parse_cells(list(text)).values, strict=True)
    ]
    codes, every = pd.factorize(np.array([*levels, *spelled], object))
    return codes[len(levels) :], every
