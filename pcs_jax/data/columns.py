"""What a table's columns mean: numbers, class labels, annotation or a typing mistake."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pcs_jax.data.cells import MISSING_AMONG_NUMBERS
from pcs_jax.data.notes import Notes, count, examples
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError

# Headers that describe a variable. Where variables are in rows, these columns are not samples.
ANNOTATION = frozenset({
    "chr", "chrom", "chromosome", "seqname", "seqnames", "start", "end", "stop", "strand", "length",
    "gene_length", "width", "pos", "position", "description", "symbol", "gene_symbol", "gene_name",
    "gene_id", "gid", "group_id", "entrez", "entrez_id", "ref", "alt",
})  # fmt: skip


def header_key(name: object) -> str:
    return "_".join(str(name).strip("#\ufeff ").casefold().replace(".", " ").split())


def find(names: pd.Index, wanted: str) -> np.ndarray:
    """Positions of a name: exact matches, or else those that differ in case or spaces."""
    text = names.astype(str)
    exact = np.flatnonzero(text == wanted)
    if len(exact):
        return exact
    return np.flatnonzero(text.str.strip().str.lower() == wanted.strip().lower())


def _real_words(table: Table) -> pd.DataFrame | None:
    """The words, less those of columns whose only words are spellings of a gap."""
    if table.words is None:
        return None
    real = ~table.words["text"].str.lower().isin(MISSING_AMONG_NUMBERS)
    words = table.words[real.groupby(table.words["column"]).transform("any")]
    return words if len(words) else None


def stray_word(table: Table, row: int, column: int, text: str, remedy: str) -> InputError:
    return InputError(f"{text!r} at {table.cell(row, column)} {remedy}")


def numeric_only(table: Table, notes: Notes, *, drop_text: bool) -> Table:
    """The table as X: columns of text are set aside if `drop_text`, and stray words refused."""
    words = _real_words(table)
    if words is None:
        return table
    per_column = words["column"].value_counts().sort_index()
    columns = per_column.index.to_numpy()
    numbers = (~np.isnan(table.source.take(columns=columns).read())).sum(0)
    text = columns[per_column.to_numpy() > numbers]
    stray = words[~words["column"].isin(text)]
    if len(stray):
        real = stray[~stray["text"].str.lower().isin(MISSING_AMONG_NUMBERS)]
        row, column, word = real[["row", "column", "text"]].iloc[0]
        raise stray_word(table, row, column, word, "is not a number. Correct it, or write NA.")
    found = f"{table.name} has {count(len(text), 'variable')} of text"
    found += f" ({examples(table.column_names[text])})"
    if not drop_text or len(text) == table.shape[1]:
        raise InputError(
            f"{found}, and only numbers can be screened. Remove the text, or pick it by name as "
            "a response or covariate."
        )
    notes.doubts.append(f"{found}, left out. To use one, pick it as a response or covariate.")
    return table.without(text)


def without_annotation(table: Table, *, text_too: bool) -> Table:
    """For a table with variables in rows: drop the columns that cannot be samples."""
    drop = np.zeros(table.shape[1], bool)
    if table.columns is not None:  # annotation comes first, and wide headers are slow to scan
        drop[:32] = [header_key(name) in ANNOTATION for name in table.columns[:32]]
    if text_too and table.words is not None:
        real = table.words[~table.words["text"].str.lower().isin(MISSING_AMONG_NUMBERS)]
        drop |= np.bincount(real["column"], minlength=len(drop)) > table.shape[0] / 2
    return table.without(np.flatnonzero(drop))


def split_off(table: Table, names: Sequence[str]) -> tuple[dict[str, Table], Table]:
    """Those of `names` that the table or its sheet has, and the table without them."""
    picked, gone = {}, []
    for name in names:
        for holder in table, table.sheet:
            at = np.empty(0, int) if holder is None else find(holder.column_names, name)
            if len(at) > 1:
                raise InputError(f"{table.name} has {len(at)} columns named {name!r}. Rename them.")
            if holder is not None and len(at):
                column = holder.take(columns=at)
                picked[name] = replace(column, columns=holder.column_names[at])
                gone += list(at) if holder is table else []
                break
    return picked, table.without(gone)
