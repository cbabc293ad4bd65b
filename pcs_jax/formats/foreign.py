"""Formats that are known but not read, and how to convert each."""

import re
from pathlib import Path
from typing import NamedTuple

from pcs_jax.errors import InputError
from pcs_jax.formats.paths import ending
from pcs_jax.formats.text.compression import open_bytes

_HEAD_BYTES = 4096


class Format(NamedTuple):
    name: str
    endings: tuple[str, ...]  # that nothing else has
    start: bytes | None  # a pattern that its bytes match, whatever it is called
    remedy: str


_FORMATS = (
    Format(
        "BGEN",
        (".bgen",),
        rb"(?s).{3}\0.{3}\0.{8}bgen",
        "Convert it: plink2 --bgen {path} ref-first --sample FILE.sample --make-pgen",
    ),
    Format(
        "HapMap",
        (".hmp",),
        rb'(?i)"?rs[#.]?"?[\s,;]+"?alleles"?[\s,;]+"?chrom',
        "Convert it to VCF with TASSEL: run_pipeline.pl -h {path} -export geno -exportType VCF",
    ),
    Format(
        "SomaScan ADAT",
        (".adat",),
        rb"(!Checksum.*\s+)?\^HEADER",
        "Convert it in R: write.csv(SomaDataIO::read_adat('{path}'), 'soma.csv')",
    ),
    Format(
        "GenePattern CLS",
        (),
        rb"\d+[ \t]+\d+[ \t]+1\s+#|#numeric\s+#",
        "Save its labels, which are on its last line, as a column beside the samples' ids.",
    ),
    Format(
        "R data (RDS or RData)",
        (".rds", ".rda", ".rdata"),
        rb"(RDX\d\n)?X\n\0\0\0[\2\3]",
        "Convert it in R: write.csv(readRDS('{path}'), 'table.csv'), or with load() for RData.",
    ),
    Format(
        "MATLAB", (), rb"MATLAB \d\.\d MAT-file", "Save its matrix with writematrix, as a .csv."
    ),
    Format(
        "SPSS, Stata or SAS",
        (".sav", ".dta", ".sas7bdat"),
        None,
        "Read it with pandas (read_spss, read_stata or read_sas), and save it with to_csv.",
    ),
    Format("GDS", (".gds",), None, "Convert it to VCF in R, with SeqArray::seqGDS2VCF."),
    Format("Loom", (".loom",), None, "Convert it to .h5ad, with anndata.io.read_loom."),
    Format("BIOM", (".biom",), None, "Convert it: biom convert -i {path} -o table.tsv --to-tsv"),
)


def refuse_foreign(path: Path) -> None:
    with open_bytes(path) as file:
        head = file.read(_HEAD_BYTES).removeprefix(b"\xef\xbb\xbf")
    for name, endings, start, remedy in _FORMATS:
        if ending(path) in endings or (start and re.match(start, head)):
            advice = remedy.format(path=path)
            raise InputError(f"{path.name} is in the {name} format, which is not read. {advice}")
