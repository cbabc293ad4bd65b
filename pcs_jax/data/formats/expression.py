"""Text formats of expression data, which all keep variables in rows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pcs_jax.data.columns import header_key, without_annotation
from pcs_jax.data.formats import grid, layout, text
from pcs_jax.data.formats.layout import Layout, filled_length
from pcs_jax.data.formats.text import TextFile
from pcs_jax.data.notes import Notes
from pcs_jax.data.table import Table, distinct_names
from pcs_jax.data.traits import as_traits
from pcs_jax.errors import InputError

_FEATURE = ("phenotype_id", "pid", "gene_id", "geneid", "id", "name", "gene", "targetid")


def read_text(file: TextFile, notes: Notes) -> Table:
    lines = [line.strip().lstrip('"') for line in file.preview]
    if any(line.startswith(("!Series_", "!series_matrix_table_begin")) for line in lines):
        return _read_geo(file)
    for i, line in enumerate(lines[:5]):
        if re.fullmatch(r'#1[.,][23]["\s,;]*', line):
            return _read_gct(file, i)
    return settle_coordinates(text.read_delimited(file, notes))


def settle_coordinates(table: Table) -> Table:
    """Turn a table with genomic coordinates, such as phenotype BED or featureCounts output."""
    if table.columns is None:
        return table
    heads = [header_key(name) for name in table.columns[:8]]
    if not ({"start", "end"} <= set(heads[:-1]) and set(heads) & set(layout.CHROMOSOME_HEADERS)):
        return table
    if table.rows is None:  # BED gives the name after the coordinates
        at = np.array([heads.index("end") + 1])
        if heads[at[0]] in _FEATURE or np.isnan(table.source.take(columns=at).read()).all():
            ids = as_traits(table.take(columns=at), table.columns[at]).to_frame().iloc[:, 0]
            table = table.indexed_by(at[0], pd.Index(ids.astype(str)))
    return replace(without_annotation(table, text_too=True).T, orientation="fixed")


def _sheet(rows: list[list[str]], samples: list[str], name: str) -> Table | None:
    """A sample sheet from lines that each hold a property's name and then its values."""
    if not rows:
        return None
    shape = Layout(0, len(samples) + 1, ["", *samples], has_ids=True)
    sheet = grid.from_rows(enumerate(rows, 1), shape, f"the sample notes of {name}").T
    return replace(sheet, columns=distinct_names(sheet.column_names))


def _read_geo(file: TextFile) -> Table:
    name, delimiter = file.path.name, text.find_delimiter(file.preview)
    delimiter = "\t" if any("\t" in line for line in file.preview) else delimiter
    properties: dict[str, dict[int, str]] = {}
    lines = enumerate(text.split(file.lines(), delimiter), 1)
    rows = ((line, row) for line, row in lines if filled_length(row))
    for _, row in rows:
        tag = row[0].strip()
        if tag == "!series_matrix_table_begin":
            break
        for i, cell in enumerate(row[1:] if tag.startswith("!Sample_") else []):
            key, value = tag.removeprefix("!Sample_"), cell
            if key.startswith("characteristics") and ": " in cell:
                key, value = cell.split(": ", 1)
            properties.setdefault(key.strip(), {})[i] = value
    header = next(rows, (0, []))[1]
    header = [cell.strip() for cell in header[: filled_length(header)]]
    body = list(rows)
    if not body or body[-1][1][0].strip() != "!series_matrix_table_end":
        raise InputError(f"{name} ends before its table does: it is truncated. Download it again.")
    if len(body) == 1:
        raise InputError(
            f"The table in {name} is empty. GEO keeps the values of sequencing series in their "
            "supplementary files: use one of those as X."
        )
    decimal = text.find_decimal([row for _, row in body[:100]], delimiter, name)
    table = grid.from_rows(body, Layout(0, len(header), header, True, decimal), name)
    samples = range(len(header) - 1)
    notes = [[key, *(values.get(i, "") for i in samples)] for key, values in properties.items()]
    return replace(table.T, orientation="fixed", sheet=_sheet(notes, header[1:], name))


def _read_gct(file: TextFile, top: int) -> Table:
    name, delimiter = file.path.name, text.find_delimiter(file.preview[top + 2 :])
    rows = list(text.split(file.preview, delimiter))
    lines = [i for i in range(top + 1, len(rows)) if filled_length(rows[i])]
    sizes = re.findall(r"\d+", file.preview[lines[0]]) if len(lines) > 2 else []
    if len(sizes) not in (2, 4):
        raise InputError(f"The second line of {name} must give the size of its GCT table.")
    p, n, row_notes, column_notes = [*map(int, sizes), 1, 0][:4]
    header = [cell.strip() for cell in rows[lines[1]][: filled_length(rows[lines[1]])]]
    described = [rows[i] for i in lines[2 : 2 + column_notes]]
    first = lines[1 + len(described)] + 1
    decimal = text.find_decimal(rows[first - 1 :], delimiter, name)
    labels = frozenset(range(1, 1 + row_notes))
    shape = Layout(first, len(header), header, True, decimal, text_fields=labels)
    table = text.read_body(file, delimiter, shape)
    table = table.without(np.arange(min(row_notes, table.shape[1])))
    if table.shape != (p, n):
        raise InputError(
            f"{name} declares {p:,} variables and {n:,} samples but holds {table.shape[0]:,} and "
            f"{table.shape[1]:,}. It is truncated, or its second line needs correcting."
        )
    notes = [[row[0], *row[1 + row_notes :]] for row in described]
    return replace(table.T, orientation="fixed", sheet=_sheet(notes, header[1 + row_notes :], name))
