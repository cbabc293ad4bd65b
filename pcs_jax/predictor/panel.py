"""The chosen variables, and how to find them again in new data."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.data.table import distinct_names, repeated_names
from pcs_jax.errors import InputError, bad_value
from pcs_jax.predictor.variants import Variant


@dataclass(frozen=True)
class Panel:
    columns: tuple[int, ...]  # positions among all the variables, in rising order
    p: int
    names: tuple[str, ...] | None  # if the variables had names
    variants: tuple[Variant, ...] | None = None  # if they count alleles
    groups_column: int | None = None  # it counts among the p, but later samples may lack it

    @classmethod
    def of(cls, columns: np.ndarray, p: int, names: pd.Index | None) -> "Panel":
        """From chosen `columns` in any order, and the `names`, if any, of all `p` variables."""
        columns, names = np.sort(columns), _text(names)
        if names is None:
            return cls(tuple(columns.tolist()), p, None)
        named_columns(names, list(names[columns]))  # as any later cohort will be searched
        return cls(tuple(columns.tolist()), p, tuple(names[columns]))

    @property
    def labels(self) -> list[str]:
        return list(self.names or map(str, self.columns))

    def locate(
        self, names: pd.Index | None, width: int, owner: str, repeated: frozenset[str] = frozenset()
    ) -> np.ndarray:
        """The panel's positions in a table: by name if possible, and otherwise by its width."""
        names = _text(names)
        # Its labels may be numbers, and so may a table's headers.
        if names is not None and (self.names or (width != self.p and set(self.labels) <= {*names})):
            return named_columns(names, self.labels, repeated)
        if self.groups_column is not None and width == self.p - 1:
            return np.array([j - 1 if j > self.groups_column else j for j in self.columns])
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


def named_columns(
    names: pd.Index, labels: list[str], repeated: frozenset[str] = frozenset()
) -> np.ndarray:
    """Where `labels` are among `names`. Those that were `repeated` may have suffixes by now."""
    names = names.astype(str)
    repeated |= repeated_names(names)
    stems = [own if own in repeated else re.sub(r"#\d+$", "", own) for own in labels]
    if doubtful := [stem for stem in dict.fromkeys(stems) if stem in repeated]:
        raise InputError(
            f"The panel's {examples(doubtful, 10)} is a repeated name in these data, and order "
            "cannot say which variable is meant. Give each its own name in every cohort, and "
            "choose the panel again."
        )
    return found(distinct_names(names).get_indexer(labels), labels)


def found(at: np.ndarray, labels: list[str]) -> np.ndarray:
    if absent := [label for label, position in zip(labels, at, strict=True) if position < 0]:
        raise InputError(f"The data lack the panel variable {examples(absent, 10)}. Add it.")
    return at


def _text(names: pd.Index | None) -> pd.Index | None:
    if names is None or (isinstance(names, pd.RangeIndex) and not names.start):
        return None
    return pd.Index(names).astype(str)
