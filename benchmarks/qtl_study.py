"""Simulated eQTL studies, in the files that FastQTL reads."""

import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from bed_reader import open_bed

from benchmarks.common import data_folder

_FOUNDERS = 24
_SWITCH = 0.004  # the chance that a haplotype copies another founder from the next variant on
_MUTATION = 0.002
_SPACING = 240  # bases, so that 150,000 variants span a small chromosome
_NEAR = 50_000  # the standard deviation of a causal variant's distance from its gene
_HEADER = '##fileformat=VCFv4.2\n##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">'
_COLUMNS = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT"


class Genotypes(NamedTuple):
    calls: np.ndarray  # (n, p)
    loci: pd.DataFrame  # chr and pos, by name


def in_linkage(n: int, p: int, rng: np.random.Generator) -> Genotypes:
    """Each haplotype is a mosaic of a few founders'. Minor alleles go down to 1%."""
    founders = rng.random((_FOUNDERS, p)) < rng.beta(0.6, 1.8, p)
    founders[rng.integers(_FOUNDERS, size=p), np.arange(p)] = True
    calls = np.zeros((n, p), np.int8)
    for row in np.repeat(np.arange(n), 2):
        stretch = np.cumsum(rng.random(p, np.float32) < _SWITCH)
        copied = founders[rng.integers(_FOUNDERS, size=stretch[-1] + 1)[stretch], np.arange(p)]
        calls[row] += copied ^ (rng.random(p, np.float32) < _MUTATION)
    positions = np.cumsum(1 + rng.poisson(_SPACING, p))
    return Genotypes(calls, pd.DataFrame({"chr": "22", "pos": positions}).add_prefix("rs", axis=0))


def mice(n: int) -> Genotypes:
    """The first of mouse_hs1940, without the variants that have no position or do not vary."""
    with open_bed(data_folder() / "files/plink/mouse_hs1940.bed") as bed:
        calls = bed.read(np.s_[:n, :], dtype="int8")
        loci = pd.DataFrame({"chr": bed.chromosome, "pos": bed.bp_position}, bed.sid)
    kept = np.flatnonzero((loci["pos"] > 0) & (np.ptp(calls, axis=0) > 0))
    kept = kept[np.lexsort([loci["pos"].iloc[kept], loci["chr"].iloc[kept].astype(int)])]
    return Genotypes(calls[:, kept], loci.iloc[kept])


def genes(
    genotypes: Genotypes, q: int, linked: float, rng: np.random.Generator
) -> tuple[np.ndarray, pd.DataFrame, np.ndarray]:
    """Gaussian (n, q) values, their loci, and which follow a variant nearby."""
    (n, p), loci = genotypes.calls.shape, genotypes.loci
    causal, is_linked = np.sort(rng.choice(p, q, replace=False)), rng.random(q) < linked
    x = genotypes.calls[:, causal] - genotypes.calls[:, causal].mean(0)
    strength = is_linked * rng.uniform(2, 12, q)  # about the causal variant's t
    values = rng.standard_normal((n, q)) + strength * x / np.linalg.norm(x, axis=0).clip(1e-9)
    own = loci.iloc[causal].set_axis([f"gene{j}" for j in range(q)])
    own["pos"] = (own["pos"] + rng.normal(0, _NEAR, q)).clip(1).astype(int)
    return values, own, is_linked


def write_files(
    folder: Path,
    genotypes: Genotypes,
    values: np.ndarray,
    loci: pd.DataFrame,
    *,
    with_strand: bool = False,
) -> None:
    """geno.vcf.gz and genes.bed.gz, with their indexes. QTLtools needs the strand."""
    samples, cells = [f"s{i}" for i in range(len(values))], np.array([b"\t0/0", b"\t0/1", b"\t1/1"])
    with open(folder / "geno.vcf", "wb") as file:
        file.write("\t".join([f"{_HEADER}\n{_COLUMNS}".replace(" ", "\t"), *samples]).encode())
        rows = zip(genotypes.loci.itertuples(), genotypes.calls.T, strict=True)
        for (name, chromosome, position), calls in rows:
            locus = f"\n{chromosome}\t{position}\t{name}\tA\tG\t.\t.\t.\tGT"
            file.write(locus.encode() + cells[calls].tobytes())
        file.write(b"\n")
    bed = pd.DataFrame({"#chr": loci["chr"], "start": loci["pos"] - 1, "end": loci["pos"]})
    bed = bed.assign(id=loci.index, **{"gid": loci.index, "strand": "+"} if with_strand else {})
    bed = bed.join(pd.DataFrame(values.T, loci.index, samples))
    bed = bed.sort_values(["#chr", "start"])
    bed.to_csv(folder / "genes.bed", sep="\t", index=False, float_format="%.7g")
    for name, kind in ("geno.vcf", "vcf"), ("genes.bed", "bed"):
        subprocess.run(["bgzip", "-f", name], cwd=folder, check=True)
        subprocess.run(["tabix", "-f", "-p", kind, f"{name}.gz"], cwd=folder, check=True)
