"""Finding a panel's variables in a file, which may name and code them differently."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcs_jax.data.cells import parse_cells
from pcs_jax.data.notes import Notes, examples
from pcs_jax.data.table import Table
from pcs_jax.predictor.panel import Panel, found, named_columns
from pcs_jax.predictor.variants import Alleles, Site, Variant, aligned, find_variants, variants_of
from pcs_jax.study.checks import lone_codes
from pcs_jax.study.variables import numeric_only


def find_panel(saved: pd.DataFrame, tables: list[Table], notes: Notes) -> Panel:
    """As the first stage has the `saved` one, with the variants of the first stage that has any."""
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
    """Only the panel's columns are read, however large the file is."""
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
            f"model's: {examples([own.alleles.counted for own in panel.variants])}."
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
    """Those of the variables, if it is by them that the panel knows its own."""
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
