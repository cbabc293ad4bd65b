"""Whole processes, from start to exit, with their files in the page cache."""

import compileall
import gzip
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import cyvcf2
import numpy as np
import pandas as pd
import pyarrow.csv

import pcs_jax as pcs
from benchmarks import genotypes
from benchmarks.common import ROOT, main, race, speed_ups
from pcs_jax.io.formats.opening import open_table
from pcs_jax.notes import Notes
from pcs_jax.throughput.studies import planted_study

Call = Callable[[], object]
Pair = tuple[str, Call, str, Call]  # ours and the peer, each after its name


def python(folder: Path, *arguments: object) -> Call:
    command = [sys.executable, *map(str, arguments)]
    return partial(subprocess.run, command, cwd=folder, check=True, capture_output=True)


def command(folder: Path, *arguments: object) -> Call:
    return python(folder, "-m", "pcs_jax", *arguments)


def whole_commands(s: SimpleNamespace) -> pd.DataFrame:
    compileall.compile_dir(Path(pcs.__file__).parent, quiet=1)  # as an install does
    return _raced(s, _array, _plink, _biobank, _vcf, _example)


def summary_statistics(s: SimpleNamespace) -> pd.DataFrame:
    """A line for every variant, with covariates and missing calls."""
    compileall.compile_dir(Path(pcs.__file__).parent, quiet=1)
    return _raced(s, _every_variant)


def reading(s: SimpleNamespace) -> pd.DataFrame:
    """Warm, from a file to its values."""
    return _raced(s, _other_vcf, _wide_text)


def _raced(
    s: SimpleNamespace, *cases: Callable[[SimpleNamespace, Path], Iterator[Pair]]
) -> pd.DataFrame:
    rows = []
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            for name, ours, peer, theirs in case(s, Path(folder)):
                rows += speed_ups(race({name: ours, peer: theirs}, s.repeats), [(name, peer)])
    return pd.DataFrame(rows)


def _array(s: SimpleNamespace, folder: Path) -> Iterator[Pair]:
    (n, p), files = s.array, ("x.npy", "y.npy")
    for name, values in zip(files, planted_study(n, p, 1), strict=False):
        np.save(folder / name, values)
    script = python(folder, ROOT / "benchmarks" / "baseline.py", *files)
    yield f"{n} × {p:,} `.npy`", command(folder, "screen", *files), "a NumPy script", script


def _plink(s: SimpleNamespace, folder: Path) -> Iterator[Pair]:
    """PLINK 2 writes only the significant variants, which is quickest."""
    n, p = s.plink
    genotypes.write_study(folder, n, p, s.missing)
    screen = partial(command, folder, "screen", "study.bed", "trait.txt", "--response", "trait")
    assert b"rs7 " in screen("--shrinkage", 1)().stdout
    flags = f"--bfile study --pheno trait.txt --glm allow-no-covars --pfilter {0.05 / p}".split()
    glm = partial(genotypes.plink2, folder, *flags)
    yield f"{n} × {p:,} `.bed`, shrinkage 1", screen("--shrinkage", 1), "`plink2 --glm`", glm


def _biobank(s: SimpleNamespace, folder: Path) -> Iterator[Pair]:
    n, p, width = s.biobank
    genotypes.write_study(folder, n, p, 0)
    genotypes.write_covariates(folder, width)
    screen = partial(command, folder, "screen", "study.bed", "trait.txt", "--shrinkage", 1)
    flags = f"--bfile study --pheno trait.txt --pfilter {0.05 / p} --glm hide-covar".split()
    glm, peer = partial(genotypes.plink2, folder, *flags), "`plink2 --glm`"
    name = f"{n:,} × {p:,} `.bed`, shrinkage 1"
    assert b"rs7 " in screen()().stdout
    yield name, screen(), peer, partial(glm, "allow-no-covars")
    adjusted = screen("--covariates", "pcs.txt")
    yield f"the same with {width} covariates", adjusted, peer, partial(glm, "--covar", "pcs.txt")


def _every_variant(s: SimpleNamespace, folder: Path) -> Iterator[Pair]:
    ours = (
        "screen study.bed trait.txt --covariates pcs.txt --shrinkage 1 --all-variables -o all.tsv"
    )
    theirs = (
        "--bfile study --pheno trait.txt --covar pcs.txt --glm hide-covar omit-ref cols=+a1freq"
    )
    screen, glm = command(folder, *ours.split()), partial(genotypes.plink2, folder, *theirs.split())
    for n, p, width, missing in s.studies:
        genotypes.write_study(folder, n, p, missing)
        genotypes.write_covariates(folder, width)
        yield (
            f"{n:,} × {p:,}, {width} covariates, {missing:.0%} missing",
            screen,
            "`plink2 --glm`",
            glm,
        )
        got, want = (
            pd.read_csv(folder / name, sep="\t") for name in ("all.tsv", "plink.trait.glm.linear")
        )
        assert np.allclose(got[["effect", "se", "n"]], want[["BETA", "SE", "OBS_CT"]], 1e-4, 1e-6)


def _vcf(s: SimpleNamespace, folder: Path) -> Iterator[Pair]:
    n, p, q = s.vcf
    genotypes.write_study(folder, n, p, 0)
    responses = np.random.default_rng(0).standard_normal((n, q))
    ids = pd.Index([f"s{i}" for i in range(n)], name="id")
    pd.DataFrame(responses, ids).add_prefix("gene").to_csv(folder / "y.csv", float_format="%.5f")
    for keys, modifiers in ("GT", []), ("DS", ["dosage=DS"]):
        path = genotypes.write_vcf(folder, keys)
        yield (
            f"{n} × {p:,} `.vcf.gz` of {keys}, {q} responses",
            command(folder, "screen", path, "y.csv"),
            "`plink2 --vcf`, only importing",
            partial(genotypes.plink2, folder, "--vcf", str(path), *modifiers),
        )


def _example(s: SimpleNamespace, folder: Path) -> Iterator[Pair]:
    x, y = (ROOT / name for name in s.example)
    command(folder, "screen", x, y, "--top-k", 10, "-o", "panel.csv")()
    command(folder, "fit", "panel.csv", x, y, "-o", "model.json")()
    peer = "importing JAX", python(folder, "-c", "import jax")
    yield "the glucose example", command(folder, "screen", x, y), *peer
    yield "`pcs predict` on it", command(folder, "predict", "model.json", x), *peer


def _other_vcf(s: SimpleNamespace, folder: Path) -> Iterator[Pair]:
    def iterate(path: Path) -> None:
        for _ in cyvcf2.VCF(str(path)):
            pass

    genotypes.write_study(folder, *s.vcf, 0)
    for keys in "GT:DS", "GT:AD:DP":
        path = genotypes.write_vcf(folder, keys)
        ours = partial(open_table, path, "X", Notes())
        yield f"`.vcf.gz` of {keys}", ours, "iterating in cyvcf2", partial(iterate, path)
    text, reads = gzip.decompress(genotypes.write_vcf(folder, "GT").read_bytes()), []
    for name, ending in ("crlf.vcf", b"\r\n"), ("lf.vcf", b"\n"):
        (folder / name).write_bytes(text.replace(b"\n", ending))
        reads.append(partial(open_table, folder / name, "X", Notes()))
    yield "`.vcf` of GT, with CRLF", reads[0], "the same with LF", reads[1]


def _wide_text(s: SimpleNamespace, folder: Path) -> Iterator[Pair]:
    n, p = s.text
    frame = pd.DataFrame(planted_study(n, p, 1)[0]).add_prefix("g").add_prefix("s", axis=0)
    frame.to_csv(folder / "wide.csv", float_format="%.5f")
    frame.T.to_csv(folder / "tall.csv", float_format="%.5f")
    ours = partial(open_table, folder / "wide.csv", "X", Notes())
    theirs = partial(pyarrow.csv.read_csv, folder / "tall.csv")
    yield f"{n} × {p:,} CSV, variables in columns", ours, "Arrow on the transposed file", theirs


if __name__ == "__main__":
    main("commands.toml", whole_commands, summary_statistics, reading)
