"""`leads` against FastQTL and tensorQTL, and under the null. It needs fastQTL and tabix."""

import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats

import pcs_jax as pcs
from benchmarks import qtl_study
from benchmarks.commands import command
from benchmarks.common import main, race, speed_ups, timed
from benchmarks.peer_process import tensorqtl_process
from benchmarks.qtl_study import Genotypes

_FILES = "geno.vcf.gz", "genes.bed.gz"
_STRONG = 1e-4


def _studies(s: SimpleNamespace) -> Iterator[tuple[str, Genotypes, int]]:
    """Each with its window."""
    yield "simulated", qtl_study.in_linkage(s.n, s.p, np.random.default_rng(s.seed)), s.window
    yield "mice", qtl_study.mice(s.n), s.mouse_window


def against_fastqtl(s: SimpleNamespace) -> pd.DataFrame:
    rows = {}
    for name, genotypes, window in _studies(s):
        values, loci, _ = qtl_study.genes(genotypes, s.q, 0.5, np.random.default_rng(s.seed))
        flags = "--shrinkage", 1, "--transform", "rank"
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            qtl_study.write_files(folder, genotypes, values, loci)
            ours = command(folder, "leads", *_FILES, *flags, "--window", window, "-o", "out.tsv")
            times = race({"leads": ours, "screen": command(folder, "screen", *_FILES, *flags)}, 3)
            table = pd.read_csv(folder / "out.tsv", sep="\t", index_col="response")
            some = loci.index[:: s.every[name]]
            theirs, seconds = _fastqtl(folder, loci.loc[some], window, s.q)
        rows[name] = _agreement(table.loc[theirs.index], theirs) | {
            "whole command, seconds": f"{times['leads']:.2f}",
            "FastQTL's, on one core": f"{seconds:,.0f}",
            "times as fast": f"{seconds / times['leads']:,.0f}",
            "cost in screens": f"{times['leads'] / times['screen']:.2f}",
        }
    return pd.DataFrame(rows).reset_index(names="")


def _fastqtl(folder: Path, loci: pd.DataFrame, window: int, q: int) -> tuple[pd.DataFrame, float]:
    """On these genes. The time is scaled to `q` of them, with the reading counted once."""
    (folder / "some.txt").write_text("\n".join(loci.index) + "\n")
    flags = f"-V {_FILES[0]} -B {_FILES[1]} --normal --window {window} --seed 1 -L log -O fast.txt"
    tables, few, whole = [], 0.0, 0.0
    for chromosome in loci["chr"].unique():
        line = f"fastQTL {flags} --include-phenotypes some.txt --region {chromosome} --permute"
        run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        few += timed(partial(run, [*line.split(), "50"]))[0]
        whole += timed(partial(run, [*line.split(), "1000"]))[0]
        tables.append(pd.read_csv(folder / "fast.txt", sep=r"\s+", header=None, index_col=0))
    table = pd.concat(tables)
    fields = {"tested": 0, "variable": 5, "distance": 6, "pvalue": -1}
    table = pd.DataFrame({name: table.iloc[:, field] for name, field in fields.items()})
    permuting = (whole - few) * 1000 / 950
    return table.dropna(), whole + permuting * (q / len(loci) - 1)


def _agreement(ours: pd.DataFrame, theirs: pd.DataFrame) -> dict[str, str]:
    same = (ours["variable"] == theirs["variable"]) & (ours["distance"] == theirs["distance"])
    logs = np.log10(theirs["pvalue"])
    apart, is_strong = (np.log10(ours["pvalue"]) - logs).abs(), theirs["pvalue"] < _STRONG
    weak, strong = apart[~is_strong], (apart / -logs)[is_strong]
    return {
        "the same lead and distance": f"{same.sum()} of {len(same)}",
        "p above 1e-4: log10 p within 0.15": f"{(weak <= 0.15).sum()} of {len(weak)}",
        "median and largest difference": f"{weak.median():.2f}, {weak.max():.2f}",
        "stronger: within 10%": f"{(strong <= 0.1).sum()} of {len(strong)}",
        "median and largest": f"{strong.median():.1%}, {strong.max():.1%}",
    }


def against_tensorqtl(s: SimpleNamespace) -> pd.DataFrame:
    """Warm, from the same arrays."""
    rows = []
    for name, genotypes, window in _studies(s):
        values, loci, _ = qtl_study.genes(genotypes, s.q, 0.5, np.random.default_rng(s.seed))
        ours = partial(leads_in_cis, genotypes, values, loci, window, transform="rank")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "study.npz")
            places = {"x": genotypes.loci.to_numpy(int), "y": loci.to_numpy(int)}
            np.savez(path, calls=genotypes.calls, values=values, window=window, **places)
            with tensorqtl_process("cis", path) as peer:
                times = race({name: ours, "`map_cis`": partial(peer, s.permutations)}, s.repeats)
        rows += speed_ups(times, [(name, "`map_cis`")])
    return pd.DataFrame(rows)


def leads_in_cis(
    genotypes: Genotypes, values: np.ndarray, loci: pd.DataFrame, window: int, **options: object
) -> pd.DataFrame:
    return pcs.leads(
        genotypes.calls,
        values,
        window,
        variable_positions=genotypes.loci.reset_index(drop=True).rename_axis("id"),
        response_positions=loci.reset_index(drop=True).rename_axis("id"),
        shrinkage=1,
        **options,
    )


def leads_growth(s: SimpleNamespace) -> pd.DataFrame:
    """Warm, with more genes, missing values and contigs."""
    rng = np.random.default_rng(s.seed)
    genotypes, calls = qtl_study.in_linkage(s.n, s.p, rng), {}
    for q in s.q:
        values, loci, _ = qtl_study.genes(genotypes, q, 0.5, rng)
        calls[f"{q:,} genes"] = partial(
            leads_in_cis, genotypes, values, loci, s.window, transform="rank"
        )
        if q == s.incomplete:
            gaps = np.where(rng.random(values.shape) < 0.05, np.nan, values)
            name = f"{q:,} genes, each with 5% missing"
            calls[name] = partial(leads_in_cis, genotypes, gaps, loci, s.window, transform="rank")
    for contigs in s.contigs:
        names = pd.Series(np.arange(s.p) * contigs // s.p, genotypes.loci.index).map("c{}".format)
        split = genotypes._replace(loci=genotypes.loci.assign(chr=names))
        values, loci, _ = qtl_study.genes(split, s.on_contigs, 0.5, rng)
        name = f"{s.on_contigs:,} genes on {contigs:,} contigs"
        calls[name] = partial(leads_in_cis, split, values, loci, s.window, transform="rank")
    times = race(calls, s.repeats)
    table = {"seconds": times, "times the first": times / times.iloc[0]}
    return pd.DataFrame(table).reset_index(names="case")


def leads_under_the_null(s: SimpleNamespace) -> pd.DataFrame:
    """Of genes with no cis variant; and the false discoveries where a third have one."""
    kinds = {
        "ranks": lambda y, rng: y,
        "untransformed, log-normal": lambda y, rng: np.exp(y),
        "half tied at 0": lambda y, rng: y.clip(0),
        "5% missing": lambda y, rng: np.where(rng.random(y.shape) < 0.05, np.nan, y),
        "30% missing": lambda y, rng: np.where(rng.random((len(y), 1)) < 0.3, np.nan, y),
    }
    rows = []
    for name, genotypes, window in _studies(s):
        for kind, change in kinds.items():
            rng = np.random.default_rng(s.seed)
            values, loci, is_linked = qtl_study.genes(genotypes, s.q, 1 / 3, rng)
            values[:, 1:] = change(values[:, 1:], rng)  # the first keeps every sample in the study
            transform = "rank" if kind == "ranks" else None
            table = leads_in_cis(genotypes, values, loci, window, transform=transform)
            null, found = table["pvalue"][~is_linked].dropna(), table["qvalue"] <= 0.05
            uniform = stats.kstest(null, "uniform").statistic
            levels = (f"{(null <= level).mean():.1%}" for level in (0.05, 0.01))
            rows.append(
                (name, kind, *levels, uniform, f"{(found & ~is_linked).sum() / found.sum():.1%}")
            )
    columns = ["genotypes", "responses", "p ≤ 5%", "p ≤ 1%", "KS distance", "false discoveries"]
    return pd.DataFrame(rows, columns=columns)


def leads_in_the_tail(s: SimpleNamespace) -> pd.DataFrame:
    """Of small null studies with rare variants."""
    kinds = {
        "Gaussian": lambda y, rng: (y, None),
        "log-normal": lambda y, rng: (np.exp(y), None),
        "90% zeros, ranked": lambda y, rng: (np.exp(y) * (rng.random(y.shape) < 0.1), "rank"),
    }
    rows = []
    for kind, change in kinds.items():
        tables = []
        for seed in range(s.studies):
            rng = np.random.default_rng(seed)
            x = rng.binomial(2, rng.uniform(*s.frequencies, s.p), (s.n, s.p))
            y, transform = change(rng.standard_normal((s.n, s.q)), rng)
            tables.append(pcs.leads(x, y, shrinkage=1, transform=transform, seed=seed))
        pvalues = np.array([table["pvalue"] for table in tables])
        with_a_lead = sum(table["qvalue"].min() <= 0.05 for table in tables)
        levels = (f"{(pvalues <= level).mean():.3%}" for level in (1e-3, 1e-4))
        rows.append((kind, *levels, f"{with_a_lead} of {s.studies}"))
    return pd.DataFrame(rows, columns=["responses", "p ≤ 0.1%", "p ≤ 0.01%", "studies with a lead"])


if __name__ == "__main__":
    main(
        "qtl.toml",
        against_fastqtl,
        against_tensorqtl,
        leads_growth,
        leads_under_the_null,
        leads_in_the_tail,
    )
