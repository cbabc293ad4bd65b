"""A simulated PLINK study, and PLINK 2 run on it."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed, to_bed

from pcs_jax.threads import usable_cores

_COLUMNS = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT"
_FORMATS = {
    "GT": "Number=1,Type=String",
    "DS": "Number=A,Type=Float",
    "AD": "Number=R,Type=Integer",
    "DP": "Number=1,Type=Integer",
}
_KINDS_OF_CELL = 1000


def write_study(folder: Path, n: int, p: int, missing: float, seed: int = 0) -> None:
    """study.bed with its companions, and trait.txt, which follows the variant rs7."""
    rng = np.random.default_rng(seed)
    frequency = rng.uniform(0.05, 0.5, p).astype(np.float32)
    calls = np.empty((n, p), np.int8)
    for row in calls:
        row[:] = (rng.random((2, p), np.float32) < frequency).sum(0)
        row[rng.random(p, np.float32) < missing] = -127
    samples = [f"s{i}" for i in range(n)]
    properties = {
        "fid": samples,
        "iid": samples,
        "sid": [f"rs{j}" for j in range(p)],
        "chromosome": (1 + np.arange(p) * 22 // p).astype(str),
        "bp_position": 1 + 100 * np.arange(p),
        "allele_1": ["A"] * p,
        "allele_2": ["G"] * p,
    }
    to_bed(folder / "study.bed", calls, properties)
    trait = calls[:, 7].clip(0) + 0.5 * rng.standard_normal(n)
    pd.DataFrame({"FID": samples, "IID": samples, "trait": trait}).to_csv(
        folder / "trait.txt", sep="\t", index=False
    )


def write_covariates(folder: Path, width: int) -> None:
    """pcs.txt, for the samples of trait.txt."""
    ids = pd.read_csv(folder / "trait.txt", sep="\t")[["FID", "IID"]]
    values = np.random.default_rng(1).standard_normal((len(ids), width))
    table = ids.join(pd.DataFrame(values).add_prefix("pc"))
    table.to_csv(folder / "pcs.txt", sep="\t", index=False, float_format="%.5f")


def write_vcf(folder: Path, keys: str, seed: int = 0) -> Path:
    """study.bed as a bgzipped VCF. `keys` is its FORMAT, from GT, DS, AD and DP."""
    rng, path = np.random.default_rng(seed), folder / f"{keys.replace(':', '_')}.vcf.gz"
    cells = np.array([[_cell(keys, call, rng) for _ in range(_KINDS_OF_CELL)] for call in range(3)])
    with open_bed(folder / "study.bed") as bed, open(path, "wb") as file:
        header = ["##fileformat=VCFv4.2", *(f"##contig=<ID={j}>" for j in range(1, 23))]
        header += [f'##FORMAT=<ID={key},{_FORMATS[key]},Description="">' for key in keys.split(":")]
        header.append("\t".join([_COLUMNS, *bed.iid]))
        calls, cells = bed.read(dtype="int8").clip(0), cells.astype(object)
        loci = zip(bed.chromosome, bed.bp_position.astype(str), bed.sid, strict=True)
        with subprocess.Popen(["bgzip"], stdin=subprocess.PIPE, stdout=file, text=True) as packer:
            print(*header, sep="\n", file=packer.stdin)
            for locus, own in zip(loci, calls.T, strict=True):
                row = cells[own, rng.integers(_KINDS_OF_CELL, size=len(own))]
                print("\t".join([*locus, "G", "A", ".", ".", ".", keys, *row]), file=packer.stdin)
    return path


def _cell(keys: str, call: int, rng: np.random.Generator) -> str:
    """As after imputation, most dosages are whole."""
    dosage = np.clip(call + (rng.random() < 0.2) * rng.normal(0, 0.1), 0, 2)
    depth = rng.poisson(30)
    reads = rng.binomial(depth, call / 2)
    fields = {
        "GT": ["0/0", "0/1", "1/1"][call],
        "DS": f"{dosage:.3f}".rstrip("0").rstrip("."),
        "AD": f"{depth - reads},{reads}",
        "DP": str(depth),
    }
    return ":".join(fields[key] for key in keys.split(":"))


def plink2(folder: Path, *flags: str) -> None:
    command = ["plink2", "--threads", str(usable_cores()), "--out", "plink", *flags]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
