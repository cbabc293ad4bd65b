"""The mixed model against GEMMA's score test, on mouse_hs1940. It needs gemma on the path."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats

import pcs_jax as pcs
from benchmarks.common import data_folder, timed


def against_gemma(s: SimpleNamespace) -> pd.DataFrame:
    """Both read GEMMA's kinship from its file. GEMMA's time is scaled from a few responses."""
    stem = data_folder() / "files/plink/mouse_hs1940"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def gemma(*flags: object) -> None:
            command = ["gemma", "-bfile", stem, "-outdir", folder, "-o", "out", *flags]
            subprocess.run(list(map(str, command)), check=True, capture_output=True)

        gemma("-gk", 1)
        kinship = folder / "out.cXX.txt"
        ours = partial(pcs.screen, f"{stem}.bed", shrinkage=1, kinship=kinship)
        rows = []
        for column in s.phenotypes:
            gemma("-k", kinship, "-lmm", 3, "-n", column)
            theirs = pd.read_csv(folder / "out.assoc.txt", sep="\t", index_col="rs")["p_score"]
            result = ours(response=f"phenotype{column}" if column > 1 else "phenotype")
            rows += _agreement(result, np.log10(theirs), f"phenotype {column}, n = {result.n:,}")

        y = _traits(np.loadtxt(kinship), s.responses, np.random.default_rng(s.seed))
        np.savetxt(folder / "traits.txt", y)
        flags = "-p", folder / "traits.txt", "-k", kinship, "-lmm", 3, "-n"
        each = [timed(partial(gemma, *flags, j + 1))[0] for j in range(s.gemma_runs)]
        total = s.responses * np.median(each)
        seconds, _ = timed(partial(ours, folder / "traits.txt"))
    case = f"{s.responses} responses, n = {len(y):,}: {seconds:.0f} s against {total:,.0f} s"
    rows.append((case, f"{total / seconds:.0f} times as fast"))
    return pd.DataFrame(rows, columns=["case", "result"])


def _agreement(result: pcs.ScreenResult, theirs: pd.Series, case: str) -> list[tuple[str, str]]:
    rho = pd.Series(result.rho, result.variables, float)[theirs.index]
    t = rho * np.sqrt((result.n - 2) / (1 - rho**2))
    apart = (np.log10(2 * stats.t.sf(t, result.n - 2)) - theirs).abs()
    strong = theirs < -5
    weak_case = f"{case}: {(~strong).sum():,} variants with p above 1e-5"
    rows = [(weak_case, f"log10 p within {apart[~strong].max():.2f}")]
    if strong.any():
        share = (apart / -theirs)[strong].max()
        rows.append((f"the {strong.sum()} stronger ones", f"within {share:.1%}"))
    return rows


def _traits(kinship: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """With heritabilities from 0 to 0.9, so that they need nearly every pass that there can be."""
    values, vectors = np.linalg.eigh(kinship)
    shares = rng.uniform(0, 0.9, count)
    variances = np.outer(values.clip(0) / values.mean(), shares) + 1 - shares
    return vectors @ (np.sqrt(variances) * rng.standard_normal(variances.shape))
