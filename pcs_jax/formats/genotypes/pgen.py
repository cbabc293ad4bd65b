"""PLINK 2 genotypes: a .pgen file, streamed through pgenlib, with its .pvar and .psam."""

from __future__ import annotations

import threading
from pathlib import Path
from typing import Any

import numpy as np

from pcs_jax.data.notes import Notes, count
from pcs_jax.data.source import Source
from pcs_jax.data.table import Table
from pcs_jax.errors import InputError, import_extra
from pcs_jax.formats.genotypes import plink
from pcs_jax.formats.genotypes.table import Samples, Variants, genotype_table
from pcs_jax.lazy import pd

_NO_CALL = -9
_NOT_PHENOTYPES = ("FID", "IID", "SID", "PAT", "MAT", "SEX")


class PgenFile:
    """Slices of ALT alleles by samples, as dosages."""

    dtype = np.dtype(np.float32)

    def __init__(self, reader: Any, variants: Any) -> None:
        self._reader, self._lock = reader, threading.Lock()
        self._variants = variants  # the reader points into it
        sizes = np.array([variants.get_allele_ct(j) - 1 for j in range(variants.get_variant_ct())])
        self.records = np.repeat(np.arange(len(sizes)), sizes)  # of each row
        self.alleles = 1 + np.arange(len(self.records)) - (np.cumsum(sizes) - sizes)[self.records]
        self.is_split = sizes[self.records] > 1
        self.shape = len(self.records), reader.get_raw_sample_ct()

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        records, alleles = self.records[index[0]], self.alleles[index[0]]
        out = np.empty((len(records), self.shape[1]), self.dtype)
        with self._lock:
            if (alleles > 1).any():
                for record, allele, row in zip(records, alleles, out, strict=True):
                    self._reader.read_dosages(record, row, allele)
            elif len(records):
                self._reader.read_dosages_range(records[0], records[-1] + 1, out)
        out[out == _NO_CALL] = np.nan
        return out[:, index[1]]


def read(path: Path, notes: Notes) -> Table:
    pgenlib = import_extra("pgenlib", "PLINK 2 files")
    samples = _read_psam(plink.companion(path, ".psam", ".fam"))
    pvar_path = plink.companion(path, ".pvar", ".pvar.zst", ".bim")
    try:
        pvar = pgenlib.PvarReader(bytes(pvar_path))
        reader = pgenlib.PgenReader(bytes(path), len(samples.members), pvar=pvar)
    except RuntimeError as error:
        raise InputError(
            f"{path} cannot be read ({str(error).strip()}). It is truncated, or its .pvar or .psam "
            "is the wrong one."
        ) from error
    store = PgenFile(reader, pvar)
    every = store.records.tolist()
    variants = Variants(
        names=[pvar.get_variant_id(j) for j in every],
        chromosome=[pvar.get_variant_chrom(j) for j in every],
        position=[str(pvar.get_variant_pos(j)) for j in every],
        allele=list(map(pvar.get_allele_code, every, store.alleles.tolist())),
        other=[pvar.get_allele_code(j, 0) for j in every],
        is_split=store.is_split,
    )
    if split := int((store.alleles == 2).sum()):
        notes.facts.append(f"Split {count(split, 'record')} into a variable for each ALT.")
    return genotype_table(path.name, Source(store).T, samples, variants)


def _read_psam(file: Path) -> Samples:
    lines = [line.split() for line in file.read_text("utf-8-sig", "replace").splitlines()]
    top = next((i for i, line in enumerate(lines) if line[:1] in (["#FID"], ["#IID"])), None)
    if top is None:
        return plink.read_fam(file)
    header = [name.removeprefix("#") for name in lines[top]]
    rows = [line for line in lines[top + 1 :] if line]
    if "IID" not in header or not rows or any(len(row) != len(header) for row in rows):
        raise InputError(f"{file} must have an IID, and {len(header)} fields on every line.")
    fields = pd.DataFrame(rows, columns=header, dtype=object).to_dict("list")
    phenotypes = {name: fields[name] for name in header if name not in _NOT_PHENOTYPES}
    return Samples(file.name, fields["IID"], fields.get("FID"), fields.get("SEX"), phenotypes)
