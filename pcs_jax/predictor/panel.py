"""The chosen variables, and how to find them again in new data."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError, bad_value
from pcs_jax.io.cells import parse_cells
from pcs_jax.io.study.checks import lone_codes
from pcs_jax.io.study.values import numeric_only
from pcs_jax.io.table import Table, distinct_names, repeated_names
from pcs_jax.notes import Notes
from pcs_jax.phrases import count, examples
from pcs_jax.predictor.variants import Alleles, Site, Variant, aligned, find_variants, variants_of

FILLED_WHOLE = "They were filled from the training samples, and so say nothing of their own."
_MOST_NAMED = 10  # samples


@dataclass(frozen=True)
class Panel:
    columns: tuple[int, ...]  # sorted positions among all the variables
    p: int
    names: tuple[str, ...] | None  # if the variables had names
    variants: tuple[Variant, ...] | None = None  # if they count alleles
    # This column counts among the p, but later samples may lack it.
    groups_column: int | None = None
    # How many samples helped to choose it, and are not in the model. None if that is not known.
    outsiders: int | None = None

    @classmethod
    def of(cls, columns: np.ndarray, p: int, names: pd.Index | None) -> "Panel":
        """Make a panel from chosen `columns` in any order, and any `names` of all `p` variables."""
        columns, names = np.sort(columns), _text(names)
        if names is None:
            return cls(tuple(columns.tolist()), p, None)
        named_columns(names, list(names[columns]))  # later cohorts will be searched the same way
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

    def check(self, x: np.ndarray, samples: pd.Index, missing: str, if_empty: str) -> list[str]:
        """Refuse infinite values in the panel, and refuse or warn of missing values.

        `if_empty` says what becomes of a sample that has none of the values.
        """
        is_missing, bad = np.isnan(x), np.isinf(x)
        if missing == "error":
            bad |= is_missing
        if bad.any():
            row, column = np.argwhere(bad)[0]
            fault = "missing" if is_missing[row, column] else "infinite"
            raise bad_value(fault, "variable", self.labels[column], samples[row])
        is_empty, warnings = is_missing.all(1), []
        if len(partial := np.flatnonzero(is_missing.any(1) & ~is_empty)):
            warnings.append(
                f"Filled {count(int(is_missing[partial].sum()), 'missing value')} in the panel "
                f"from the training samples, for {count(len(partial), 'sample')}: "
                f"{examples(samples[partial], _MOST_NAMED)}."
            )
        if is_empty.any():
            warnings.append(
                f"Every value of the panel is missing for {count(int(is_empty.sum()), 'sample')}: "
                f"{examples(samples[is_empty], _MOST_NAMED)}. {if_empty}"
            )
        return warnings


def named_columns(
    names: pd.Index, labels: list[str], repeated: frozenset[str] = frozenset()
) -> np.ndarray:
    """The positions of `labels` among `names`. Names that were `repeated` may have suffixes."""
    names = names.astype(str)
    repeated |= repeated_names(names)
    stems = [label if label in repeated else re.sub(r"#\d+$", "", label) for label in labels]
    if doubtful := [stem for stem in dict.fromkeys(stems) if stem in repeated]:
        raise InputError(
            f"The panel's {examples(doubtful, 10)} is a repeated name in these data, and order "
            "cannot say which variable is meant. Give each its own name in every cohort, and "
            "choose the panel again."
        )
    return found(distinct_names(names).get_indexer(labels), labels)


def found(at: np.ndarray, labels: list[str]) -> np.ndarray:
    if absent := [label for label, position in zip(labels, at, strict=True) if position < 0]:
        raise InputError(
            f"The data lack the panel variable {examples(absent, 10)}. Add it. To go on without "
            "it, take it out of the panel and fit again; or add it as an empty column, which is "
            "then filled from the training samples."
        )
    return at


def _text(names: pd.Index | None) -> pd.Index | None:
    if names is None or (isinstance(names, pd.RangeIndex) and not names.start):
        return None
    return pd.Index(names).astype(str)


def find_panel(saved: pd.DataFrame, tables: list[Table], notes: Notes) -> Panel:
    """Find the `saved` panel in the first stage, with that stage's variants if it has any."""
    first, labels = tables[0], list(saved["variable"])
    if (numbers := _row_numbers(first, labels, notes)) is not None:
        at = named_columns(numbers, labels)
    elif first.has_alleles:
        at = found(find_variants(first, _as_variants(saved), notes), labels)
    else:
        at = named_columns(first.column_names, labels, first.repeated)
    panel = Panel.of(np.unique(at), first.shape[1], first.columns)
    if first.has_alleles:
        return replace(panel, variants=tuple(variants_of(first, np.array(panel.columns))))
    for table in (table for table in tables if table.has_alleles):
        return replace(panel, variants=tuple(variants_of(table, _locate(table, panel, Notes()))))
    return panel


def panel_values(table: Table, panel: Panel, notes: Notes) -> np.ndarray:
    """Read the panel's columns of a table, and no others, however large the file is."""
    at = _locate(table, panel, notes)
    columns, in_panel_order = np.unique(at, return_inverse=True)
    chosen = numeric_only(table.take(columns=columns), notes, drop_text=False)
    values = chosen.source.read_floats()[:, in_panel_order]
    notes.warnings += lone_codes(values, pd.Index(panel.labels))
    if panel.variants and table.has_alleles:
        return aligned(values, variants_of(table, at), panel.variants, table.name, notes)
    if panel.variants:
        notes.warnings.append(
            f"{table.name} does not say which alleles it counts. They were taken to be the "
            f"model's: {examples([variant.alleles.counted for variant in panel.variants])}."
        )
    return values


def _as_variants(saved: pd.DataFrame) -> list[Variant]:
    positions = parse_cells(list(saved["position"])).values
    return [
        Variant(row.variable, Alleles.of(row.allele, None), Site.of(row.chromosome, position))
        for row, position in zip(saved.itertuples(), positions, strict=True)
    ]


def _locate(table: Table, panel: Panel, notes: Notes) -> np.ndarray:
    if panel.variants and table.has_alleles:
        return found(find_variants(table, panel.variants, notes), panel.labels)
    if panel.names is None and table.shape[1] == panel.p:
        return np.array(panel.columns)
    numbers = _row_numbers(table, panel.labels, notes)
    names = table.columns if numbers is None else numbers
    return panel.locate(names, table.shape[1], "the model", table.repeated)


def _row_numbers(table: Table, labels: list[str], notes: Notes) -> pd.Index | None:
    """The variables' row numbers, if the panel names its variables by them."""
    if table.columns is None or table.numbers is None or not all(map(str.isdigit, labels)):
        return None
    wanted, numbers = pd.Index(labels), table.numbers.astype(str)
    if wanted.isin(table.columns).all() or not wanted.isin(numbers).all():
        return None
    notes.warnings.append(
        f"The panel names its variables by row number, so they were taken from those rows of "
        f"{table.name}: {examples(table.columns[numbers.get_indexer(wanted)])}."
    )
    return numbers
