"""Names: what the usual headers mean, finding a column, and whether names all differ."""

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
    """Where `names_ids` holds. Arrow rules out most of a million names quickly."""
    text = pa.array(pd.Index(names).astype(str), pa.string())
    pattern = r"(?i)(id|sample|name|subject|patient|individual|participant|barcode)\W*$"
    suspects = pc.indices_nonzero(pc.match_substring_regex(text, pattern)).to_pylist()
    return [j for j in suspects if names_ids(names[j])]


def find(names: pd.Index, wanted: str) -> np.ndarray:
    """Positions of a name: exact matches, or else those that differ in case, spaces or form."""
    text = names.astype(str)
    exact = np.flatnonzero(text == wanted)
    if len(exact):
        return exact
    plain = wanted.strip().lower()
    forms = [unicodedata.normalize(form, plain) for form in ("NFC", "NFD")]
    return np.flatnonzero(text.str.strip().str.lower().isin(forms))


def is_named(index: pd.Index, wanted: str) -> bool:
    """Whether `find` would take the index's own name for `wanted`."""
    return index.name is not None and len(find(pd.Index([index.name]), wanted)) > 0


_MANY = 20_000
_AT_ONCE = 8192  # names, so that the temporaries stay in the cache
_WORD = 8  # bytes
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def are_distinct(names: pd.Index) -> bool:
    if len(names) < _MANY or names.inferred_type != "string":
        return names.is_unique
    text = pa.array(names, pa.large_string())
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    prints = np.empty(len(text), np.uint64)
    for start in range(0, len(text), _AT_ONCE):
        prints[start : start + _AT_ONCE] = _fingerprints(text.slice(start, _AT_ONCE))
    ordered = np.sort(prints)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    return names[np.isin(prints, repeated)].is_unique if len(repeated) else True


def _fingerprints(text: pa.Array) -> np.ndarray:
    """From the first and last word of each. Equal names have equal ones."""
    _, offsets, data = text.buffers()
    bounds = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    padded = bytes(memoryview(data or b"")[bounds[0] : bounds[-1]]) + bytes(_WORD)
    bounds = bounds - bounds[0]
    word_at = np.ndarray(len(padded) - _WORD + 1, "<u8", padded, strides=(1,))
    lengths = np.minimum(np.diff(bounds), _WORD)
    beyond = (8 * (_WORD - lengths)).astype(np.uint64)  # bits of the next name
    return (word_at[bounds[:-1]] << beyond) * _MIXER + (word_at[bounds[1:] - lengths] << beyond)
