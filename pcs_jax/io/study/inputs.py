"""What the user gave, and said about it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from pcs_jax.errors import InputError, check_choice
from pcs_jax.io.formats.opening import NO_LIMITS, ReadLimits
from pcs_jax.io.paths import as_pattern

Names = str | Sequence[str] | None
Codes = float | str | Sequence[float | str] | None

BY_POSITION = "none"  # as `sample_id`
SAMPLES_IN = ("rows", "columns")
MISSING_RULES = ("impute", "error")
_DATA = ("X", "Y", "covariates", "groups", "kinship", "time", "event")
_LISTS = ("response", "covariate", "categorical", "missing_code")


@dataclass(frozen=True, eq=False)
class Inputs:
    """`screen` describes these."""

    X: Any
    Y: Any = None
    covariates: Any = None
    groups: Any = None
    kinship: Any = None
    response: Names = None
    time: Any = None
    event: Any = None
    covariate: Names = None
    categorical: Names = None
    samples_in: str | None = None
    sample_id: Names = None
    missing_code: Codes = None
    missing: str = "impute"
    limits: ReadLimits = NO_LIMITS

    def __post_init__(self) -> None:
        check_choice("samples_in", self.samples_in, (None, *SAMPLES_IN))
        check_choice("missing", self.missing, MISSING_RULES)
        if self.groups is not None and self.kinship is not None:
            raise InputError(
                "groups and kinship cannot be combined: there is one random effect. Give one, or "
                "add the groups into the kinship matrix, as 1 for two samples of the same group."
            )

    def record(self) -> dict[str, Any]:
        """Enough to repeat a run, with no reference to the data."""
        record: dict[str, Any] = {}
        for key, value in vars(self).items():
            if value is None or key == "limits":
                continue
            if key == "X" and isinstance(value, list | tuple) and is_path(value[0]):
                record[key] = as_pattern(value)
            elif key in _DATA:
                record[key] = recorded(value)
            else:
                record[key] = as_names(value) if key in _LISTS else value
        return record


def recorded(data: object) -> str:
    """Its path, or else its type."""
    return str(data) if is_path(data) else type(data).__name__


def as_names(names: Names | Codes) -> list[str]:
    if names is None:
        return []
    return list(dict.fromkeys(str(name) for name in np.atleast_1d(np.array(names, object))))


def is_path(value: object) -> TypeGuard[str | os.PathLike]:
    return isinstance(value, str | os.PathLike)


def is_same(a: object, b: object) -> bool:
    if is_path(a) and is_path(b):
        return os.path.realpath(a) == os.path.realpath(b)
    return a is b
