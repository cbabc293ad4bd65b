"""Where the variables and the responses lie: from their own files, or from tables that say so."""

import numpy as np
import pandas as pd

from pcs_jax.errors import InputError
from pcs_jax.io import headers
from pcs_jax.io.formats.opening import open_table
from pcs_jax.io.paths import ending, file_and_member
from pcs_jax.io.study.inputs import is_path
from pcs_jax.io.table import Table, is_default_index
from pcs_jax.notes import Notes, count, examples

_POSITIONS = ("tss", "pos", "position", "bp", "start", "chromstart", "left", "s1")  # best first
_NAMES_TRIED = 100  # to find their column


def find_loci(
    names: pd.Index, own: pd.DataFrame | None, given: object, kind: str, notes: Notes
) -> pd.DataFrame:
    """A row for each of the `names`, which are of this `kind`: "variable" or "response".

    A table that is `given` overrides the study's `own` loci, which are in order.
    """
    option = f"{kind}_positions"
    if given is None:
        if own is None or not {"chromosome", "position"} <= set(own):
            raise InputError(
                f"A window needs the {kind}s' positions, and they have none. Use a "
                f"{'genotype file' if kind == 'variable' else 'phenotype BED'}, or give {option} "
                f"(--{kind}-positions): a table of name, chromosome and position."
            )
        return own
    table = open_table(given, option, notes)
    is_bed = is_path(given) and ending(file_and_member(given)[0]) == ".bed"
    loci = _loci(table, names, notes, is_bed=is_bed)
    if loci.index.dtype.kind != names.dtype.kind:
        loci.index, names = loci.index.astype(str), names.astype(str)
    if not loci.index.is_unique:
        loci = loci[loci.index.isin(names) & ~loci.reset_index().duplicated().to_numpy()]
    if not loci.index.is_unique:
        raise InputError(
            f"{table.name} gives several positions for "
            f"{examples(loci.index[loci.index.duplicated()].unique())}. Keep one for each."
        )
    loci = loci.reindex(names)
    if (lacking := (loci["position"].isna() | (loci["chromosome"] == "")).to_numpy()).any():
        raise InputError(
            f"{table.name} has no position for {count(int(lacking.sum()), kind)} "
            f"({examples(names[lacking])}). Add them, or leave them out of the study."
        )
    return loci


def _loci(table: Table, names: pd.Index, notes: Notes, *, is_bed: bool) -> pd.DataFrame:
    """By name. Without a header, the columns are BED's or else MatrixEQTL's."""
    has_labels = table.rows is not None and not is_default_index(table.rows)
    titles = [table.row_names.name] * has_labels + list(table.column_names)

    def text(field: int) -> pd.Index:
        is_label = has_labels and field == 0
        return table.row_names if is_label else table.text(field - has_labels)

    keys = list(map(headers.key, titles))
    chromosomes = [j for j, key in enumerate(keys) if key in headers.CHROMOSOME]
    positions = [keys.index(key) for key in _POSITIONS if key in keys]
    rest = [j for j, key in enumerate(keys) if key not in (*headers.CHROMOSOME, *_POSITIONS, "end")]
    if chromosomes and positions and rest:
        name, chromosome, position = rest[0], chromosomes[0], positions[0]
        if len(rest) > 1:
            tried = names[:_NAMES_TRIED].astype(str)
            name = max(rest, key=lambda field: tried.isin(text(field).astype(str)).sum())
        is_bed = keys[position] in ("start", "chromstart") and (is_bed or chromosome == 0)
    elif table.columns is None and len(keys) >= (4 if is_bed else 3):
        name, chromosome, position = (3, 0, 1) if is_bed else (0, 1, 2)
    else:
        raise InputError(
            f"{table.name} must have a name, a chromosome and a position, headed as in 'id chr "
            f"pos'. It has {examples(titles, 8)}."
        )
    column = "column " + (
        repr(titles[position]) if table.columns is not None else f"{position + 1}"
    )
    values = table.values(position - has_labels)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    notes.facts.append(
        f"Took positions, {low:,.10g} to {high:,.10g}, from {column} of {table.name}."
    )
    if (values != values.round())[np.isfinite(values)].any():
        notes.warnings.append(
            f"The positions in {table.name} have fractions. Give the window and the other "
            "positions in the same units, and save the file without thousands marks."
        )
    columns = {"chromosome": np.asarray(text(chromosome)), "position": values, "is_bed": is_bed}
    return pd.DataFrame(columns, text(name))
