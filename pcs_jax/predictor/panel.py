"""The chosen variables, and how to find them again in new data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array

from pcs_jax.data.notes import examples
from pcs_jax.data.source import is_sparse
from pcs_jax.data.table import distinct_names
from pcs_jax.errors import InputError
from pcs_jax.predictor.alleles import Alleles
from pcs_jax.predictor.frames import as_pandas


@dataclass(frozen=True)
class Panel:
    columns: tuple[int, ...]  # positions among all the variables, in rising order
    p: int
    names: tuple[str, ...] | None  # if the variables had names
    alleles: tuple[Alleles, ...] | None = None  # if they count alleles

    @classmethod
    def of(cls, columns: Any, p: int, names: Any) -> "Panel":
        """From chosen `columns` in any order, and the `names`, if any, of all `p` variables."""
        columns, names = np.sort(columns), _text(names)
        return cls(tuple(columns.tolist()), p, None if names is None else tuple(names[columns]))

    @property
    def labels(self) -> list[str]:
        return list(self.names or map(str, self.columns))

    def locate(self, names: Any, width: int, owner: str) -> np.ndarray:
        """The panel's positions in a table: by name if possible, and otherwise by its width."""
        if (names := _text(names)) is not None:
            at = names.get_indexer(self.labels)
            if self.names is not None or ((at >= 0).all() and width != self.p):
                return found(at, self.labels)
        if width not in (self.p, len(self.columns)):
            raise InputError(
                f"X has {width} features, but {owner} is expecting {self.p} features as input, or "
                f"the {len(self.columns)} of the panel: {examples(self.labels, 10)}."
            )
        return np.array(self.columns) if width == self.p else np.arange(width)

    def values(self, X: Any, owner: str) -> np.ndarray:
        """The panel's columns of X, as float64."""
        X = as_pandas(X)
        if isinstance(X, pd.DataFrame):
            X = X.iloc[:, self.locate(X.columns, X.shape[1], owner)]
        else:
            X = check_array(X, accept_sparse=["csc", "csr"], ensure_all_finite=False)
            X = X[:, self.locate(None, X.shape[1], owner)]
        X = X.toarray() if is_sparse(X) else X
        return check_array(X, dtype=np.float64, ensure_all_finite=False)


def found(at: np.ndarray, labels: list[str]) -> np.ndarray:
    if absent := [label for label, position in zip(labels, at, strict=True) if position < 0]:
        raise InputError(f"The data lack the panel variable {examples(absent, 10)}. Add it.")
    return at


def _text(names: Any) -> pd.Index | None:
    if names is None or (isinstance(names, pd.RangeIndex) and not names.start):
        return None
    return distinct_names(pd.Index(names).astype(str))
