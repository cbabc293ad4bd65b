"""A simulated PLINK study, and PLINK 2 run on it."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed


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


def plink2(folder: Path, *flags: str) -> None:
    threads = str(len(os.sched_getaffinity(0)))
    command = ["plink2", "--bfile", "study", "--threads", threads, "--out", "plink", *flags]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
