"""Finding a panel's variables in a file, which may name and code them differently."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcs_jax.data.notes import Notes, examples
from pcs_jax.data.table import Table, distinct_names
from pcs_jax.predictor.alleles import aligned, alleles_of
from pcs_jax.predictor.panel import Panel, found
from pcs_jax.study.checks import lone_codes
from pcs_jax.study.variables import numeric_only


def find_panel(labels: list[str], tables: list[Table], notes: Notes) -> Panel:
    """As the first stage has it, with the alleles of the first stage that gives any."""
    first = tables[0]
    names = _names(first, labels, notes)
    known = first.column_names if names is None else names
    at = found(known.astype(str).get_indexer(labels), labels)
    panel = Panel.of(at, first.shape[1], first.columns)
    for table in tables:
        if alleles := alleles_of(table, _locate(table, panel, Notes())):
            return replace(panel, alleles=alleles)
    return panel


def panel_values(table: Table, panel: Panel, notes: Notes) -> np.ndarray:
    """Only the panel's columns are read, however large the file is."""
    at = _locate(table, panel, notes)
    chosen = numeric_only(table.take(columns=np.sort(at)), notes, drop_text=False)
    in_panel_order = np.argsort(np.argsort(at))
    values = chosen.source.read_floats()[:, in_panel_order]
    notes.warnings += lone_codes(values, pd.Index(panel.labels))
    alleles = alleles_of(table, at)
    if alleles and panel.alleles:
        wanted = dict(zip(panel.labels, panel.alleles, strict=True))
        return aligned(values, alleles, wanted, table.name, notes)
    if panel.alleles:
        notes.warnings.append(
            f"{table.name} does not say which alleles it counts. They were taken to be the "
            f"model's: {examples([pair.counted for pair in panel.alleles])}."
        )
    return values


def _locate(table: Table, panel: Panel, notes: Notes) -> np.ndarray:
    if panel.names is None and table.shape[1] == panel.p:
        return np.array(panel.columns)
    names = _names(table, panel.labels, notes)
    if names is not None and panel.alleles and table.has_alleles:
        names = _as_panel_names(names, table, panel)
    return panel.locate(names, table.shape[1], "the model")


def _names(table: Table, labels: list[str], notes: Notes) -> pd.Index | None:
    """The variables' names; or their row numbers, if it is by those that the panel knows them."""
    if table.columns is None:
        return None
    names = distinct_names(table.columns)
    if table.numbers is None or not all(map(str.isdigit, labels)):
        return names
    wanted, numbers = pd.Index(labels), table.numbers.astype(str)
    if wanted.isin(names).all() or not wanted.isin(numbers).all():
        return names
    notes.warnings.append(
        f"The panel names its variables by row number, so they were taken from those rows of "
        f"{table.name}: {examples(names[numbers.get_indexer(wanted)])}."
    )
    return numbers


def _as_panel_names(names: pd.Index, table: Table, panel: Panel) -> pd.Index:
    """A .raw file adds the counted allele to a name, so that rs7_A, rs7_G and rs7 are one."""
    wanted = {
        label.removesuffix(f"_{pair.counted}"): label
        for label, pair in zip(panel.labels, panel.alleles or (), strict=True)
        if label not in names
    }
    if not wanted or table.loci is None:
        return names
    bare = [
        name.removesuffix(f"_{own}") for name, own in zip(names, table.loci["allele"], strict=True)
    ]
    # Where two variables share a bare name, they are different ALT alleles of one record.
    is_shared = pd.Index(bare).duplicated(keep=False)
    renamed = [wanted.get(stem, name) for stem, name in zip(bare, names, strict=True)]
    return pd.Index(np.where(is_shared, names, renamed))
