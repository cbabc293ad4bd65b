"""What the usual column headers mean, and finding a column by its name."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

from pcs_jax.lazy import pa, pc, pd


def _keys(text: str) -> frozenset[str]:
    return frozenset(text.split())


SAMPLE = _keys(
    "id iid fid eid sample sample_id sampleid sample_name samplename subject subject_id subjectid "
    "patient patient_id patientid individual participant barcode"
)
VARIABLE = _keys(
    "id ids name gene genes geneid gene_id gene_name symbol gene_symbol probe probe_id id_ref snp "
    "snpid snp_id rsid marker variant variant_id variable feature feature_id phenotype_id pid "
    "targetid otu_id"
)
# These name the variables of a long table, and may be data in any other.
ANALYTE = _keys(
    "assay olinkid uniprot protein protein_id peptide analyte metabolite compound target seqid "
    "transcript cpg taxon otu lipid biomarker parameter"
)
# What pandas, R and readr call the row numbers that they saved.
ROW_NUMBER = _keys("index level_0 rownames row_names unnamed:_0 unnamed:_0_1") | {""}
# A first column under one of these labels its rows, whatever it holds.
LABEL = (SAMPLE | VARIABLE | ROW_NUMBER | {"samples"}) - _keys("pid marker symbol")
AXIS = _keys("wavelength wavelengths wavenumber wavenumbers nm mz m/z ppm frequency lambda")
CHROMOSOME = _keys("chr chrom chromosome seqname seqnames")
START, END = _keys("start chromstart"), _keys("end chromend stop")
POSITION = START | _keys("pos position bp phenotype_pos")
COORDINATE = CHROMOSOME | POSITION | END | {"strand"}
# These describe a variable. Where variables are in rows, they are not samples.
ANNOTATION = COORDINATE | _keys(
    "length gene_length width description symbol gene_symbol gene_name gene_id gid group_id entrez "
    "entrez_id ref alt unit units"
)

_ID_ENDING = r"[\s_.\-][iI][dD]$|[a-z]I[dD]$"  # mouse_id and MouseID, but not BID or lipid


def key(name: object) -> str:
    """A header without its case and punctuation: `#Sample-ID` gives `sample_id`."""
    text = "" if name is None else str(name).strip("#\ufeff ").casefold()
    return "_".join(text.replace(".", " ").replace("-", " ").split())


def names_ids(name: object) -> bool:
    return key(name) in SAMPLE or re.search(_ID_ENDING, str(name).strip()) is not None


def names_variables(name: object) -> bool:
    return key(name) in VARIABLE or key(name).partition("_")[0] in AXIS


def id_columns(names: pd.Index | list[str]) -> list[int]:
    """The positions of the headers that name ids. Arrow rules out most of a million quickly."""
    text = pa.array(pd.Index(names).astype(str), pa.string())
    pattern = r"(?i)(id|sample|name|subject|patient|individual|participant|barcode)\W*$"
    suspects = pc.indices_nonzero(pc.match_substring_regex(text, pattern)).to_pylist()
    return [j for j in suspects if names_ids(names[j])]


def find(names: pd.Index, wanted: str) -> np.ndarray:
    """The positions of a name: exact matches, or else matches up to case, spaces and form."""
    text = names.astype(str)
    exact = np.flatnonzero(text == wanted)
    if len(exact):
        return exact
    plain = wanted.strip().lower()
    forms = [unicodedata.normalize(form, plain) for form in ("NFC", "NFD")]
    return np.flatnonzero(text.str.strip().str.lower().isin(forms))


def is_named(index: pd.Index, wanted: str) -> bool:
    """Whether an index's own name matches `wanted`, by the rules of `find`."""
    return index.name is not None and len(find(pd.Index([index.name]), wanted)) > 0
