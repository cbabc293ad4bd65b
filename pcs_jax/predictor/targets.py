"""Whether a response is numbers, classes or a survival outcome."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.io.study.load import Study
from pcs_jax.io.study.values import Traits
from pcs_jax.predictor.second_stage import CLASSIFIER, COX, REGRESSOR

_MOST_INTEGER_CLASSES = 10


def are_class_numbers(y: object) -> bool:
    """Whether y is one column of a few different integers, each of which recurs on average."""
    if not isinstance(y, np.ndarray | pd.Series | list) or np.ndim(y) != 1:
        return False
    values = np.asarray(y)
    if values.dtype.kind not in "biu":
        return False
    return len(np.unique(values)) <= min(_MOST_INTEGER_CLASSES, len(values) / 2)


def zero_one_note(y: Traits, remedy: str) -> list[str]:
    """For numbers that could well be meant as two classes."""
    if y.labels or y.width != 1:
        return []
    values = np.unique(y.values[~np.isnan(y.values)])
    if len(values) != 2 or (values % 1).any():
        return []
    return [
        f"Took {str(y.names[0])!r}, which is only {values[0]:g} or {values[1]:g}, for an amount. "
        f"If those are classes, give {remedy}."
    ]


def as_classes(y: Traits) -> Traits:
    if y.labels:
        return y
    numbers, codes = np.unique(y.values[:, 0], return_inverse=True)
    values = np.column_stack([codes, y.values[:, 1:]]).astype(float)
    are_whole = (numbers % 1 == 0).all()
    return replace(y, values=values, labels={0: numbers.astype(int) if are_whole else numbers})


def model_kind(study: Study) -> str:
    if study.is_survival:
        return COX
    return CLASSIFIER if has_classes(study.y) else REGRESSOR


def has_classes(y: Traits) -> bool:
    if y.labels and y.width > 1:
        raise InputError(
            "A model predicts numbers, or one column of class labels. Pick the response with "
            "response (--response)."
        )
    return bool(y.labels)


def class_labels(y: Traits) -> pd.Index | None:
    """Those that some sample has; or None for numbers."""
    return pd.Index(y.labels[0][y.classes(0)]) if has_classes(y) else None
