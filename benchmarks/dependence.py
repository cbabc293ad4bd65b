"""The calibration with repeated measures, relatives and shared missing values."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from bed_reader import open_bed

import pcs_jax as pcs
from benchmarks.common import data_folder, real_set
from benchmarks.peers import standardised


def related_nulls(s: SimpleNamespace) -> pd.DataFrame:
    rng, flu = np.random.default_rng(s.seed), real_set("flu_h3n2")
    subjects = pd.factorize(flu["groups"])[0]
    each = rng.standard_normal((subjects.max() + 1, s.studies))
    classes = rng.permuted(np.indices(each.shape)[0] % 2, axis=0).astype(float)
    mice, pedigree = _mice(s.mice)

    def noise(n: int) -> np.ndarray:
        return rng.standard_normal((n, s.studies))

    heritable = np.linalg.cholesky(pedigree) @ noise(s.mice) + noise(s.mice)
    grouped = {"groups": subjects}
    designs = [
        (
            "flu_h3n2, half the variance between subjects",
            flu["X"],
            each[subjects] + noise(len(subjects)),
            grouped,
        ),
        ("flu_h3n2, one value for each subject", flu["X"], each[subjects], grouped),
        ("flu_h3n2, one of two classes for each subject", flu["X"], classes[subjects], grouped),
        (
            f"{s.mice} mice, heritability 0.5, the pedigree's kinship",
            mice,
            heritable,
            {"kinship": pedigree},
        ),
        ('the same, `kinship="estimate"`', mice, heritable, {"kinship": "estimate"}),
    ]
    rows = []
    for name, x, y, options in designs:
        rows.append({"design": name, "studies": s.studies})
        for shrinkage in s.shrinkage:
            ignored, adjusted = (
                _links(x, y, shrinkage, **own)["response"].nunique() / s.studies
                for own in ({}, options)
            )
            rows[-1][f"shrinkage {shrinkage}"] = f"{adjusted:.1%} ({ignored:.1%})"
    return pd.DataFrame([*rows, _shared_missing(s, rng)])


def related_power(s: SimpleNamespace) -> pd.DataFrame:
    """Each response follows one gene of flu_h3n2, plus equal parts of subject and noise."""
    rng, flu = np.random.default_rng(s.seed), real_set("flu_h3n2")
    x, subjects = standardised(flu["X"].astype(float)), pd.factorize(flu["groups"])[0]

    def means(values: np.ndarray) -> np.ndarray:
        return pd.DataFrame(values).groupby(subjects).mean().to_numpy()

    genes = rng.integers(x.shape[1], size=s.studies)
    causes = {
        "each sample's": x[:, genes],
        "its subject's mean": standardised(means(x)[:, genes])[subjects],
    }
    rows = []
    for cause, effect in s.cases:
        y = effect * causes[cause] + rng.standard_normal(causes[cause].shape)
        y += rng.standard_normal((subjects.max() + 1, s.studies))[subjects]
        found = _links(x, y, s.shrinkage, groups=subjects), _links(means(x), means(y), s.shrinkage)
        power = [(own["variable"] == genes[own["response"]]).sum() / s.studies for own in found]
        rows.append((cause, effect, *(f"{share:.0%}" for share in power)))
    return pd.DataFrame(rows, columns=["the response follows", "slope", "`groups`", "averaging"])


def _links(x: np.ndarray, y: np.ndarray, shrinkage: float, **options: Any) -> pd.DataFrame:
    """The discoveries of each response as a study of its own."""
    threshold = pcs.screen(x, y[:, 0], shrinkage=shrinkage, **options).threshold
    return pcs.edges(x, y, threshold=threshold, shrinkage=shrinkage, **options)


def _mice(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The genotypes of the first mice, and their relationship as full and half siblings."""
    with open_bed(data_folder() / "files/plink/mouse_hs1940.bed") as bed:
        calls = bed.read(np.s_[:n, :])
    fam = pd.read_csv(data_folder() / "files/plink/mouse_hs1940.fam", sep=r"\s+", header=None)[:n]
    parents = (fam[column].to_numpy(str) for column in (2, 3))
    pedigree = sum(np.equal.outer(parent, parent) / 4 for parent in parents)
    np.fill_diagonal(pedigree, 1)
    return calls, pedigree


def _shared_missing(s: SimpleNamespace, rng: np.random.Generator) -> dict[str, Any]:
    n, p = s.missing_n, s.missing_p
    row = {
        "design": "half the samples lack one response of two, and half of X",
        "studies": s.missing_studies,
    }
    for shrinkage in s.shrinkage:
        errors = np.zeros(2)
        for _ in range(s.missing_studies):
            x, y = rng.standard_normal((n, p)), rng.standard_normal((n, 2))
            x[: n // 2, : p // 2], y[: n // 2, 0] = np.nan, np.nan
            filled = np.where(np.isnan(y), np.nanmean(y, 0), y)
            errors += [
                len(pcs.screen(x, own, shrinkage=shrinkage).selected) > 0 for own in (y, filled)
            ]
        row[f"shrinkage {shrinkage}"] = "{:.1%} ({:.1%})".format(*errors / s.missing_studies)
    return row
