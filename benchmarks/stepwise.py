"""Independent signals: their errors on real X, their cost, and QTLtools' conditional pass."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats

import pcs_jax as pcs
from benchmarks import qtl_study
from benchmarks.common import main, race, real_set
from benchmarks.peers import standardised
from benchmarks.processes import on_each_core
from benchmarks.qtl import leads_in_cis
from benchmarks.speed import ours
from pcs_jax.throughput.studies import planted_study


def stepwise_errors(s: SimpleNamespace) -> pd.DataFrame:
    """The studies with more picks than planted variables. With none, that is the type I error."""
    trials = pd.concat(on_each_core(partial(_trials, s), s.sets))
    shares = trials.pivot_table("too many", "response", "planted", sort=False)
    return shares.map("{:.1%}".format).add_suffix(" planted").reset_index()


def _trials(s: SimpleNamespace, name: str) -> pd.DataFrame:
    x, rows = real_set(name)["X"].astype(float), []
    rng, z = np.random.default_rng([s.seed, *name.encode()]), standardised(x) / np.sqrt(len(x))
    for planted in np.repeat(s.planted, s.studies):
        effects = rng.choice(s.noncentralities) * rng.choice([-1, 1], planted)
        signal = z[:, rng.choice(np.flatnonzero(z.any(0)), planted, replace=False)] @ effects
        noise = rng.standard_normal(len(x))
        y = signal + noise
        responses = {
            "Gaussian": y,
            "with log-normal noise": signal + standardised(np.exp(noise)),
            "log-normal": np.exp(y / y.std()),
            "two classes": np.where(y > np.median(y), "high", "low"),
        }
        for kind, y in responses.items():
            rows.append((kind, planted, len(pcs.screen(x, y, stepwise=True).selected) > planted))
    return pd.DataFrame(rows, columns=["response", "planted", "too many"])


def stepwise_cost(s: SimpleNamespace) -> pd.DataFrame:
    rng, rows = np.random.default_rng(s.seed), []
    for n, p, k in s.sizes:
        x = planted_study(n, p, 1)[0]
        y = x[:, rng.choice(p, k)] @ 0.6 ** np.arange(k) + 0.6**k * rng.standard_normal(n)
        found = len(pcs.screen(x, y, stepwise=True).selected)
        calls = {
            "stepwise": partial(ours, x, y, stepwise=True),
            "plain": partial(ours, x, y, shrinkage=1),
        }
        stepwise, plain = race(calls, s.repeats)
        rows.append((f"`screen`, {n} × {p:,}", found, stepwise, stepwise / plain))
    genotypes, values, loci = _cis_study(s, rng)
    leads = partial(leads_in_cis, genotypes, values, loci, s.window, transform="rank")
    found = int((leads(stepwise=True)["qvalue"] <= 0.05).sum())
    stepwise, plain = race({"stepwise": partial(leads, stepwise=True), "plain": leads}, s.repeats)
    rows.append((f"`leads`, {s.n} × {s.p:,}, {s.q} genes", found, stepwise, stepwise / plain))
    return pd.DataFrame(rows, columns=["case", "signals", "seconds", "times that of shrinkage 1"])


def _cis_study(
    s: SimpleNamespace, rng: np.random.Generator
) -> tuple[qtl_study.Genotypes, np.ndarray, pd.DataFrame]:
    """Three genes in four have one, two or three causal variants near them."""
    genotypes = qtl_study.in_linkage(s.n, s.p, rng)
    values, loci, _ = qtl_study.genes(genotypes, s.q, 0, rng)
    positions = genotypes.loci["pos"].to_numpy()
    for j, position in enumerate(loci["pos"]):
        near = np.flatnonzero(np.abs(positions - position) < s.causal_within)
        z = standardised(genotypes.calls[:, rng.choice(near, j % 4)].astype(float)) / np.sqrt(s.n)
        values[:, j] += z @ (rng.uniform(*s.strength, j % 4) * rng.choice([-1, 1], j % 4))
    return genotypes, values, loci


def against_qtltools(s: SimpleNamespace) -> pd.DataFrame:
    genotypes, values, loci = _cis_study(s, np.random.default_rng(s.seed))
    table = leads_in_cis(genotypes, values, loci, s.window, transform="rank", stepwise=True)
    found = (table["qvalue"] <= 0.05).groupby(table["response"]).sum().set_axis(loci.index)
    with tempfile.TemporaryDirectory() as folder:
        qtl_study.write_files(Path(folder), genotypes, values, loci, with_strand=True)
        theirs = _qtltools(Path(folder), s.window).reindex(loci.index, fill_value=0)
    causal = pd.Series(np.arange(s.q) % 4, loci.index, name="causal variants")
    agreement = {
        "the same number of signals": found == theirs,
        "ours is the true number": found == causal,
        "QTLtools' is": theirs == causal,
    }
    table = pd.DataFrame(agreement).groupby(causal).mean()
    table.loc["all"] = table.mean()
    return table.map("{:.0%}".format).reset_index()


def _qtltools(folder: Path, window: int) -> pd.Series:
    """Each gene's signals. Its thresholds come from its own permutations, at our error rate."""
    line = f"QTLtools cis --vcf geno.vcf.gz --bed genes.bed.gz --normal --window {window} --seed 1"

    def run(*flags: str) -> pd.DataFrame:
        command = [*line.split(), *flags, "--out", "out.txt"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return pd.read_csv(folder / "out.txt", sep=" ", header=None, index_col=0)

    first = run("--permute", "1000").dropna()
    freedom, fitted_freedom, a, b, pvalue = (first[field] for field in (11, 12, 13, 14, 19))
    level = 0.05 * np.mean(stats.false_discovery_control(pvalue) <= 0.05)
    t = stats.t.isf(stats.beta.ppf(level, a, b) / 2, fitted_freedom)
    nominal = pd.Series(2 * stats.t.sf(t * np.sqrt(freedom / fitted_freedom), freedom), first.index)
    nominal.to_csv(folder / "thresholds.txt", sep=" ", header=False)
    rows = run("--mapping", "thresholds.txt")
    is_best, is_significant = rows.iloc[:, -2] == 1, rows.iloc[:, -1] == 1  # going backwards
    return (is_best & is_significant).groupby(level=0).sum()


if __name__ == "__main__":
    main("stepwise.toml", stepwise_errors, stepwise_cost, against_qtltools)
