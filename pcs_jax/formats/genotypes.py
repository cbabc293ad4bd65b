"""What the genotype formats share: their samples, their variants, and compact counts."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pcs_jax.data.cells import parse_cells, word_list
from pcs_jax.data.codes import with_plink_gaps
from pcs_jax.data.source import Source
from pcs_jax.data.table import Table

NO_CALL = -127  # among int8 counts
_SEXES = {"1": "1", "2": "2", "m": "1", "f": "2", "male": "1", "female": "2"}

Text = Any  # a sequence of strings or an Arrow array of them; None where the file has none


@dataclass(frozen=True)
class Samples:
    file: str
    members: Text  # PLINK's IID
    families: Text = None
    sexes: Text = None
    phenotypes: dict[str, Text] = field(default_factory=dict)


@dataclass(frozen=True)
class Variants:
    names: Text
    chromosome: Text = None
    position: Text = None
    allele: Text = None  # the counted one
    other: Text = None


def genotype_table(name: str, source: Source, samples: Samples, variants: Variants) -> Table:
    names = None
    if variants.names is not None:
        names = pd.Index(_arrow(variants.names).to_pandas(deduplicate_objects=False)).rename(None)
    ids = pd.Index(samples.members, object, name="IID")
    sheet, loci = _sheet(samples, ids), _loci(variants)
    return Table(name, source, ids, names, "fixed", sheet=sheet, loci=loci)


def compact(blocks: Iterable[np.ndarray]) -> Source:
    """Blocks of rows of counts, with NaN for gaps: as int8 if all are whole, or else float32."""
    kept = [_narrowed(block) for block in blocks]
    if all(block.dtype == np.int8 for block in kept):
        return Source(_stacked(kept, np.int8), gap_code=NO_CALL)
    return Source(_stacked(kept, np.float32))


def _narrowed(block: np.ndarray) -> np.ndarray:
    filled = np.where(np.isnan(block), NO_CALL, block)
    calls = filled.clip(NO_CALL, -NO_CALL).astype(np.int8)
    return calls if np.array_equal(calls, filled) else block.astype(np.float32)


def _stacked(blocks: list[np.ndarray], dtype: type) -> np.ndarray:
    """Empties `blocks` as it goes, so that the values are not held twice."""
    whole: np.ndarray = np.empty((sum(map(len, blocks)), blocks[0].shape[1]), dtype)
    stop = len(whole)
    while blocks:
        block = blocks.pop()
        if block.dtype != dtype:
            block = np.where(block == NO_CALL, np.nan, block)
        whole[stop - len(block) : stop] = block
        stop -= len(block)
    return whole


def _arrow(text: Text) -> Any:
    return text if isinstance(text, pa.Array | pa.ChunkedArray) else pa.array(text, pa.string())


def _loci(variants: Variants) -> pd.DataFrame | None:
    loci = {}
    for name in "chromosome", "position", "allele", "other":
        if (text := getattr(variants, name)) is None:
            continue
        if name == "position":
            loci[name] = parse_cells(_arrow(text))[0]
        else:
            loci[name] = _arrow(text).dictionary_encode().to_pandas()
    return pd.DataFrame(loci) if loci else None


def _sheet(samples: Samples, ids: pd.Index) -> Table | None:
    """Family, sex and phenotypes, with PLINK's codes for unknown turned into gaps."""
    classes: dict[str, Any] = {}
    if samples.families is not None:
        classes = {"FID": samples.families, "family": samples.families}
    if samples.sexes is not None:
        classes["sex"] = [_SEXES.get(sex.lower()) for sex in samples.sexes]
    names = [*classes, *samples.phenotypes]
    if not names:
        return None
    values, words = np.full((len(ids), len(names)), np.nan), []
    for j, cells in enumerate(classes.values()):
        cells = np.array(cells, object)
        at = np.flatnonzero(pd.notna(cells))
        words.append((at, j, cells[at]))
    for j, cells in enumerate(samples.phenotypes.values(), len(classes)):
        values[:, j], at, text = parse_cells(list(cells))
        words.append((at, j, text))
    sheet = Table(samples.file, Source(values), ids, pd.Index(names), words=word_list(words))
    return _statuses_as_classes(with_plink_gaps(sheet, phenotypes=True)[0])


def _statuses_as_classes(sheet: Table) -> Table:
    """A phenotype of two whole numbers is a status. More are scores."""
    values = sheet.source.read_floats()
    words = [] if sheet.words is None else [tuple(sheet.words.to_numpy(object).T)]
    for j, column in enumerate(values.T):
        at = np.flatnonzero(~np.isnan(column))
        if len(np.unique(column[at])) == 2 and (column[at] % 1 == 0).all():
            words.append((at, j, sheet.text(j).to_numpy(object)[at]))
            column[:] = np.nan
    listed = word_list(words)
    listed = None if listed is None else listed.astype({"row": int, "column": int})
    return replace(sheet, source=Source(values), words=listed)
