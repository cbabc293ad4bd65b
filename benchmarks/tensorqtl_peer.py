"""tensorQTL, run once for each setting read from standard input.

`trans N P Q` takes batch sizes for map_trans, and `cis STUDY.npz` numbers of permutations for
map_cis. It is a process of its own so that it can live in another environment.
"""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
from tensorqtl import cis, trans


def in_trans(*sizes: str) -> Callable[[int], object]:
    (n, p, q), rng = map(int, sizes), np.random.default_rng(0)
    genotypes = pd.DataFrame(rng.random((p, n), np.float32) * 2, copy=False)
    phenotypes = pd.DataFrame(rng.standard_normal((q, n), np.float32))
    options = {"pval_threshold": 0.05 / p / q, "maf_threshold": 0, "verbose": False}
    return lambda size: trans.map_trans(genotypes, phenotypes, batch_size=size, **options)


def in_cis(path: str) -> Callable[[int], object]:
    study = np.load(path)
    genotypes, phenotypes = pd.DataFrame(study["calls"].T), pd.DataFrame(study["values"].T)
    variants = pd.DataFrame(study["x"], columns=["chrom", "pos"])
    genes = pd.DataFrame(study["y"], columns=["chr", "pos"])
    options = {"window": int(study["window"]), "verbose": False, "warn_monomorphic": False}
    return lambda size: cis.map_cis(genotypes, variants, phenotypes, genes, nperm=size, **options)


run = {"trans": in_trans, "cis": in_cis}[sys.argv[1]](*sys.argv[2:])
for line in sys.stdin:
    run(int(line))
    print("finished", flush=True)
