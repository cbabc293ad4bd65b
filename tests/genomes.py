"""Small genotype files and phenotype BEDs."""

from pathlib import Path

import numpy as np
import pandas as pd


def ids(n):
    return pd.Index([f"s{i}" for i in range(n)], name="id")


def diploid(calls):
    """VCF cells, from counts with NaN where missing."""
    cells = np.array(["0/0", "0/1", "1/1", "./."], object)
    return cells[np.nan_to_num(calls, nan=3).astype(int)]


def write_vcf(path, cells, chromosomes="1", positions=None, samples=None, names=None, **fields):
    """From (samples, records) cells. The `fields` are `keys`, `alt` and a `header` line."""
    n, p = cells.shape
    records = pd.DataFrame(
        {
            "#CHROM": chromosomes,
            "POS": 1000 * np.arange(1, p + 1) if positions is None else positions,
            "ID": [f"rs{j}" for j in range(p)] if names is None else names,
            "REF": "A",
            "ALT": fields.get("alt", "G"),
            **dict.fromkeys(["QUAL", "FILTER", "INFO"], "."),
            "FORMAT": fields.get("keys", "GT"),
        }
    ).join(pd.DataFrame(cells.T, columns=ids(n) if samples is None else samples))
    header = fields.get("header", "##fileformat=VCFv4.2")
    Path(path).write_text(f"{header}\n" + records.to_csv(sep="\t", index=False))
    return path


def phenotype_bed(y, chromosomes, starts, ends=None, **more):
    """From (samples, genes) values. The genes are g0, g1 and so on."""
    starts = np.asarray(starts)
    genes = {"#chr": chromosomes, "start": starts, "end": starts + 1 if ends is None else ends}
    genes["gene_id"] = [f"g{j}" for j in range(y.shape[1])]
    return pd.DataFrame(genes | more).join(pd.DataFrame(y.T, columns=ids(len(y))))
