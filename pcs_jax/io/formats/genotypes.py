"""What the genotype formats share: their samples, their variants and compact rows of counts."""

from __future__ import annotations

import bisect
import math
import tempfile
import threading
import weakref
from dataclasses import dataclass, field, replace
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcs_jax.core.source import Source
from pcs_jax.errors import InputError
from pcs_jax.io.cells import Cells, Words, as_arrow, parse_cells, word_list
from pcs_jax.io.loci import Haploid
from pcs_jax.io.table import Table
from pcs_jax.io.views import with_plink_missing
from pcs_jax.lazy import pd

_SEXES = {"1": "1", "2": "2", "m": "1", "f": "2", "male": "1", "female": "2"}


@dataclass(frozen=True)
class Samples:
    file: str
    members: Cells  # PLINK's IID
    families: Cells | None = None
    sexes: Cells | None = None
    phenotypes: dict[str, Cells] = field(default_factory=dict)
    is_male: np.ndarray | None = None  # where the calls say so, and not the `sexes`

    @property
    def is_female(self) -> np.ndarray:
        return (
            np.zeros(len(self.members), bool) if self.sexes is None else _sexes(self.sexes) == "2"
        )


@dataclass(frozen=True)
class Variants:
    names: Cells | None
    chromosome: Cells | None = None
    position: Cells | None = None
    allele: Cells | None = None  # the counted one
    other: Cells | None = None
    ploidy: np.ndarray | int = 2  # the most copies that a sample can have
    # Whether the record has other ALT alleles, which share the id.
    is_split: np.ndarray | None = None
    haploid: np.ndarray | None = None  # `Haploid`, where the calls say so, and not the chromosome


def genotype_table(name: str, source: Source, samples: Samples, variants: Variants) -> Table:
    ids = pd.Index(samples.members, object, name="IID")
    table = Table(name, source, ids, variant_names(variants), "fixed", loci=variant_loci(variants))
    is_male = samples.is_male if samples.sexes is None else _sexes(samples.sexes) == "1"
    return replace(table, sheet=_sheet(samples, ids), is_male=is_male)


def _sexes(cells: Cells) -> np.ndarray:
    codes, spellings = pd.factorize(np.asarray(cells, object))
    return np.array([_SEXES.get(str(sex).lower()) for sex in spellings], object)[codes]


def variant_names(variants: Variants) -> pd.Index | None:
    """Name each variant by its id, or by chromosome:position:REF:ALT if it has none.

    The id gains the allele if its record is split.
    """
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


def variant_loci(variants: Variants) -> pd.DataFrame | None:
    loci: dict[str, Any] = {}
    for name in "chromosome", "position", "allele", "other":
        if (text := getattr(variants, name)) is None:
            continue
        if name == "position":
            loci[name] = parse_cells(text).values
        else:
            loci[name] = as_arrow(text).dictionary_encode().to_pandas()
    if not loci:
        return None
    haploid = np.int8(Haploid.NOBODY) if variants.haploid is None else variants.haploid
    if variants.haploid is None and "chromosome" in loci:
        chromosomes = loci["chromosome"].cat
        haploid = np.array([*map(Haploid.on, chromosomes.categories)], np.int8)[chromosomes.codes]
    copies = {"ploidy": np.int8(1) * variants.ploidy, "haploid": haploid}
    return pd.DataFrame(loci | copies, copy=False)


def _sheet(samples: Samples, ids: pd.Index) -> Table | None:
    """Make a sample sheet of family, sex and phenotypes, with PLINK's missing codes applied."""
    classes: dict[str, Cells] = {}
    if samples.families is not None:
        classes = {"FID": samples.families, "family": samples.families}
    if samples.sexes is not None:
        classes["sex"] = _sexes(samples.sexes)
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
    """Turn each phenotype that takes two whole numbers into classes. Others stay numbers."""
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


NO_CALL = -127  # among int8 counts


def narrowed(block: np.ndarray) -> np.ndarray:
    """Store counts, with NaN where missing, as int8 if all are whole, or else as float32."""
    filled = np.where(np.isnan(block), NO_CALL, block)
    calls = filled.clip(NO_CALL, -NO_CALL).astype(np.int8)
    return calls if np.array_equal(calls, filled) else block.astype(np.float32)


def widened(block: np.ndarray) -> np.ndarray:
    """Convert `narrowed` counts back to float32, with NaN where missing."""
    return (
        block if block.dtype == np.float32 else np.where(block == NO_CALL, np.float32("nan"), block)
    )


class CountRows:
    """A store of allele counts, which grows by `narrowed` blocks."""

    def __init__(self, budget: float = math.inf) -> None:
        self.dtype, self.shape = np.dtype(np.int8), (0, 0)
        self._budget = budget
        self._blocks: list[np.ndarray] = []  # the blocks that are in memory
        self._scratch: IO[bytes] | None = None
        self._starts = [0]  # each written block's first row, and the next one's
        self._written: list[tuple[int, np.dtype]] = []  # each block's offset and type
        self._lock = threading.Lock()

    def append(self, block: np.ndarray) -> None:
        self.dtype = np.promote_types(self.dtype, block.dtype)
        self.shape = self.shape[0] + len(block), block.shape[1]
        self._blocks.append(block)
        if math.prod(self.shape) * self.dtype.itemsize > self._budget:
            self._spill()

    def source(self) -> Source:
        missing_code = NO_CALL if self.dtype == np.int8 else None
        if self._scratch is not None:
            return Source(self, missing_code=missing_code)
        whole, stop = np.empty(self.shape, self.dtype), self.shape[0]
        while self._blocks:  # they go as they are copied, so that the values are not held twice
            block = self._as_stored(self._blocks.pop())
            whole[stop - len(block) : stop] = block
            stop -= len(block)
        return Source(whole, missing_code=missing_code)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        assert self._scratch is not None
        rows, width = range(self.shape[0])[index[0]], self.shape[1]
        out, row = np.empty((len(rows), width), self.dtype), rows.start
        while row < rows.stop:
            i = bisect.bisect_right(self._starts, row) - 1
            (offset, dtype), stop = self._written[i], min(self._starts[i + 1], rows.stop)
            part = np.empty((stop - row, width), dtype)
            with self._lock:
                self._scratch.seek(offset + (row - self._starts[i]) * part[0].nbytes)
                self._scratch.readinto(part.data)  # type: ignore[attr-defined]
            out[row - rows.start : stop - rows.start], row = self._as_stored(part), stop
        return out[:, index[1]]

    def _as_stored(self, block: np.ndarray) -> np.ndarray:
        return block if block.dtype == self.dtype else widened(block)

    def _spill(self) -> None:
        try:
            if self._scratch is None:  # the file has no name, so it goes however the process ends
                self._scratch = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._scratch.close)
            for block in self._blocks:
                self._written.append((self._scratch.tell(), block.dtype))
                self._starts.append(self._starts[-1] + len(block))
                self._scratch.write(np.ascontiguousarray(block).data)
            self._scratch.flush()
        except OSError as error:
            raise InputError(
                f"A scratch file in {tempfile.gettempdir()} cannot be written ({error.strerror}). "
                "Point TMPDIR at a folder with more room, or raise memory."
            ) from error
        self._blocks.clear()
