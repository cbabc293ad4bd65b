"""What the user gave, and said about it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pcs_jax.errors import InputError, check_choice

Names = str | Sequence[str] | None
Codes = float | str | Sequence[float | str] | None

BY_POSITION = "none"  # as `sample_id`


@dataclass(frozen=True, eq=False)
class Inputs:
    """`screen` describes these."""

    X: Any
    Y: Any = None
    covariates: Any = None
    groups: Any = None
    kinship: Any = None
    response: Names = None
    covariate: Names = None
    categorical: Names = None
    samples_in: str | None = None
    sample_id: Names = None
    missing_code: Codes = None
    missing: str = "impute"

    def __post_init__(self) -> None:
        check_choice("samples_in", self.samples_in, (None, "rows", "columns"))
        check_choice("missing", self.missing, ("impute", "error"))
        if self.groups is not None and self.kinship is not None:
            raise InputError(
                "groups and kinship cannot be combined: there is one random effect. Give one, or "
                "add the groups into the kinship matrix, as 1 for two samples of the same group."
            )

    def record(self) -> dict[str, Any]:
        """Enough to repeat a run, with no reference to the data."""
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        record = {key: value for key, value in record.items() if value is not None}
        for key in record.keys() & {"X", "Y", "covariates", "groups", "kinship"}:
            record[key] = str(record[key]) if is_path(record[key]) else type(record[key]).__name__
        for key in record.keys() & {"response", "covariate", "categorical", "missing_code"}:
            record[key] = as_names(record[key])
        return record


def as_names(names: Names | Codes) -> list[str]:
    if names is None:
        return []
    return list(dict.fromkeys(str(name) for name in np.atleast_1d(np.array(names, object))))


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def is_same(a: Any, b: Any) -> bool:
    return os.path.realpath(a) == os.path.realpath(b) if is_path(a) and is_path(b) else a is b
