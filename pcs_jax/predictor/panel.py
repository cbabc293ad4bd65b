"""The chosen variables, and how to find them again in new data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.data.table import distinct_names
from pcs_jax.errors import InputError, bad_value
from pcs_jax.predictor.alleles import Alleles


@dataclass(frozen=True)
class Panel:
    columns: tuple[int, ...]  # positions among all the variables, in rising order
    p: int
    names: tuple[str, ...] | None  # if the variables had names
    alleles: tuple[Alleles, ...] | None = None  # if they count alleles

    @classmethod
    def of(cls, columns: np.ndarray, p: int, names: pd.Index | None) -> "Panel":
        """From chosen `columns` in any order, and the `names`, if any, of all `p` variables."""
        columns, names = np.sort(columns), _text(names)
        own_names = None if names is None else tuple(names[columns])
        return cls(tuple(columns.tolist()), p, own_names)

    @property
    def labels(self) -> list[str]:
        return list(self.names or map(str, self.columns))

    def locate(self, names: pd.Index | None, width: int, owner: str) -> np.ndarray:
        """The panel's positions in a table: by name if possible, and otherwise by its width."""
        if (names := _text(names)) is not None:
            at = names.get_indexer(self.labels)
            is_headed_by_numbers = (at >= 0).all() and width != self.p  # as its labels are
            if self.names is not None or is_headed_by_numbers:
                return found(at, self.labels)
        if width not in (self.p, len(self.columns)):
            raise InputError(
                f"X has {width} features, but {owner} is expecting {self.p} features as input, or "
                f"the {len(self.columns)} of the panel: {examples(self.labels, 10)}."
            )
        return np.array(self.columns) if width == self.p else np.arange(width)

    def check(self, x: np.ndarray, samples: pd.Index, missing: str) -> None:
        """Refuse an infinity among its values, and refuse or warn of missing values."""
        is_missing, bad = np.isnan(x), np.isinf(x)
        if missing == "error":
            bad |= is_missing
        if bad.any():
            row, column = np.argwhere(bad)[0]
            fault = "missing" if is_missing[row, column] else "infinite"
            raise bad_value(fault, "variable", self.labels[column], samples[row])
        if is_missing.any():
            filled = count(int(is_missing.sum()), "missing value")
            Notes(warnings=[f"Filled {filled} in the panel with the training mean."]).emit()


def found(at: np.ndarray, labels: list[str]) -> np.ndarray:
    if absent := [label for label, position in zip(labels, at, strict=True) if position < 0]:
        raise InputError(f"The data lack the panel variable {examples(absent, 10)}. Add it.")
    return at


def _text(names: pd.Index | None) -> pd.Index | None:
    if names is None or (isinstance(names, pd.RangeIndex) and not names.start):
        return None
    return distinct_names(pd.Index(names).astype(str))
