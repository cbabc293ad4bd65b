"""Choosing samples by their values in some columns."""

from __future__ import annotations

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.cells import parse_cells
from pcs_jax.io.table import Table
from pcs_jax.lazy import pd
from pcs_jax.phrases import examples

_TRUTHS = {"true": "1", "false": "0"}  # a frame's booleans are read as numbers


def has_value(column: Table, values: list[str]) -> np.ndarray:
    """Whether each sample has one of `values` in a table of one column.

    A value that no sample has may be several, with commas between them.
    """
    codes, labels = pd.factorize(column.text(0))
    places = []
    for value in values:
        for choice in [value] if len(_places(labels, value)) else value.split(","):
            if not len(found := _places(labels, choice)):
                raise InputError(
                    f"where asks for {choice!r}, but {str(column.column_names[0])!r} is never "
                    f"that. Its values are {examples(labels[labels != ''], 8)}."
                )
            places += list(found)
    return np.isin(codes, places)


def _places(labels: pd.Index, value: str) -> np.ndarray:
    if len(found := headers.find(labels, value)):
        return found
    [number] = parse_cells([_TRUTHS.get(value.lower(), value)]).values
    return np.flatnonzero(parse_cells(labels).values == number)
