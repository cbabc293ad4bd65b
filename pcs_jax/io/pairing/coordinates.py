"""Tables whose rows lie on the genome: a phenotype BED, featureCounts' output, or dosages."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pcs_jax.io import headers
from pcs_jax.io.loci import strands
from pcs_jax.io.table import Table, is_default_index
from pcs_jax.lazy import pd

# In a wider table only the end columns are scanned, unless it is named a BED.
_WIDEST_SCANNED, _ENDS = 5000, 32
_INTERVALS = headers.CHROMOSOME, headers.START, headers.END
_VARIANTS = headers.CHROMOSOME, headers.POSITION, {"ref"}, {"alt"}
_LARGEST_DOSAGE = 2.01


def coordinate_headers(table: Table) -> dict[int, str] | None:
    """The keys of a table's headers, in any order, if they give each row a genomic position."""
    if table.columns is None:
        return None
    p = table.shape[1]
    is_scanned = p <= _WIDEST_SCANNED or ".bed" in table.name.lower()
    scanned = np.arange(p) if is_scanned else np.r_[:_ENDS, p - _ENDS : p]
    keys = dict(zip(scanned.tolist(), map(headers.key, table.columns[scanned]), strict=True))
    for wanted in _INTERVALS, _VARIANTS:
        if p > len(wanted) and all(_first(keys, titles) is not None for titles in wanted):
            return keys
    return None


def starts_like_bed(keys: dict[int, str]) -> bool:
    return all(keys.get(j) in titles for j, titles in enumerate(_INTERVALS))


def with_loci(transposed: Table, table: Table, keys: dict[int, str]) -> Table:
    """Attach to the `transposed` values the loci that the `table`'s other columns give."""
    chromosome, position = _first(keys, headers.CHROMOSOME), _first(keys, headers.POSITION)
    if chromosome is None or position is None or np.isnan(table.values(position)).any():
        return transposed
    reference, alternative = _first(keys, {"ref"}), _first(keys, {"alt"})
    if reference is not None and alternative is not None and _are_dosages(transposed):
        from pcs_jax.io.formats.genotypes import Variants, variant_loci, variant_names

        ids = [""] * table.shape[0] if transposed.columns is None else transposed.columns.map(str)
        fields = (table.text(j) for j in (chromosome, position, alternative, reference))
        variants = Variants(ids, *fields)
        return replace(transposed, columns=variant_names(variants), loci=variant_loci(variants))

    has_labels = table.rows is not None and not is_default_index(table.rows)
    is_bed = keys[position] in headers.START and (
        (not has_labels and (chromosome, position) == (0, 1))
        or ".bed" in table.name.lower()
        or str(table.column_names[chromosome]).startswith("#")
    )
    names = pd.Categorical(table.text(chromosome))
    loci = {"chromosome": names, "position": table.values(position), "is_bed": is_bed}
    if (start := _first(keys, headers.START)) is not None:
        loci["start"] = table.values(start)
    if (end := _first(keys, headers.END)) is not None:
        loci["end"] = table.values(end)
    if (strand := _first(keys, {"strand"})) is not None:
        loci["strand"] = strands(table.text(strand))
    return replace(transposed, loci=pd.DataFrame(loci))


def _first(keys: dict[int, str], titles: Collection[str]) -> int | None:
    return next((j for j, key in keys.items() if key in titles), None)


def _are_dosages(table: Table) -> bool:
    values = table.source.read()
    return not ((values < 0) | (values > _LARGEST_DOSAGE)).any()
