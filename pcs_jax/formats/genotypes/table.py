"""What the genotype formats share: their samples and their variants."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.data.cells import Cells, Words, as_arrow, parse_cells, word_list
from pcs_jax.data.codes import with_plink_missing
from pcs_jax.data.source import Source
from pcs_jax.data.table import Table
from pcs_jax.lazy import pd

_SEXES = {"1": "1", "2": "2", "m": "1", "f": "2", "male": "1", "female": "2"}


@dataclass(frozen=True)
class Samples:
    file: str
    members: Cells  # PLINK's IID
    families: Cells | None = None
    sexes: Cells | None = None
    phenotypes: dict[str, Cells] = field(default_factory=dict)


@dataclass(frozen=True)
class Variants:
    names: Cells | None
    chromosome: Cells | None = None
    position: Cells | None = None
    allele: Cells | None = None  # the counted one
    other: Cells | None = None
    ploidy: np.ndarray | int = 2  # the most copies that a sample can have
    is_split: np.ndarray | None = None  # its record has other ALT alleles, which share the id


def genotype_table(name: str, source: Source, samples: Samples, variants: Variants) -> Table:
    ids = pd.Index(samples.members, object, name="IID")
    sheet, loci = _sheet(samples, ids), _loci(variants)
    return Table(name, source, ids, _names(variants), "fixed", sheet=sheet, loci=loci)


def _names(variants: Variants) -> pd.Index | None:
    """The id, with the allele if its record is split; or else chromosome:position:REF:ALT."""
    if variants.names is None:
        return None
    names = as_arrow(variants.names)
    is_unnamed = pc.is_in(names, pa.array([".", ""]))
    if variants.allele is not None and variants.is_split is not None and variants.is_split.any():
        marked = _joined([names, variants.allele], "_")
        names = pc.if_else(variants.is_split, marked, names)
    parts = [variants.chromosome, variants.position, variants.other, variants.allele]
    known = [part for part in parts if part is not None]
    if len(known) == len(parts) and pc.any(is_unnamed).as_py():
        names = pc.if_else(is_unnamed, _joined(known, ":"), names)
    return pd.Index(names.to_pandas(deduplicate_objects=False)).rename(None)


def _joined(parts: list[Cells], separator: str) -> pa.Array:
    texts = (as_arrow(part).cast(pa.string()) for part in parts)  # some may be dictionaries
    return pc.binary_join_element_wise(*texts, separator)


def _loci(variants: Variants) -> pd.DataFrame | None:
    loci = {}
    for name in "chromosome", "position", "allele", "other":
        if (text := getattr(variants, name)) is None:
            continue
        if name == "position":
            loci[name] = parse_cells(text).values
        else:
            loci[name] = as_arrow(text).dictionary_encode().to_pandas()
    return (
        pd.DataFrame(loci | {"ploidy": np.int8(1) * variants.ploidy}, copy=False) if loci else None
    )


def _sheet(samples: Samples, ids: pd.Index) -> Table | None:
    """Family, sex and phenotypes, with PLINK's codes read as missing."""
    classes: dict[str, Cells] = {}
    if samples.families is not None:
        classes = {"FID": samples.families, "family": samples.families}
    if samples.sexes is not None:
        classes["sex"] = [_SEXES.get(str(sex).lower()) for sex in samples.sexes]
    names = [*classes, *samples.phenotypes]
    if not names:
        return None
    values, words = np.full((len(ids), len(names)), np.nan), []
    for j, cells in enumerate(classes.values()):
        cells = np.array(cells, object)
        at = np.flatnonzero(pd.notna(cells))
        words.append(Words(at, j, cells[at]))
    for j, cells in enumerate(samples.phenotypes.values(), len(classes)):
        values[:, j], at, text = parse_cells(list(cells))
        words.append(Words(at, j, text))
    sheet = Table(samples.file, Source(values), ids, pd.Index(names), words=word_list(words))
    sheet, _ = with_plink_missing(sheet, phenotypes=True)
    return _statuses_as_classes(sheet)


def _statuses_as_classes(sheet: Table) -> Table:
    """A phenotype of two whole numbers is a status. More are scores."""
    values = sheet.source.read_floats()
    words = []
    if sheet.words is not None:
        words.append(Words(*(sheet.words[name].to_numpy() for name in Words._fields)))
    for j, column in enumerate(values.T):
        at = np.flatnonzero(~np.isnan(column))
        if len(np.unique(column[at])) == 2 and (column[at] % 1 == 0).all():
            words.append(Words(at, j, sheet.text(j).to_numpy(object)[at]))
            column[:] = np.nan
    return replace(sheet, source=Source(values), words=word_list(words))
