"""tensorQTL's map_trans, run once for each batch size read from standard input.

It is a process of its own so that it can live in another environment.
"""

import sys

import numpy as np
import pandas as pd
from tensorqtl import trans

n, p, q = map(int, sys.argv[1:])
rng = np.random.default_rng(0)
genotypes = pd.DataFrame(rng.random((p, n), np.float32) * 2, copy=False)
phenotypes = pd.DataFrame(rng.standard_normal((q, n), np.float32))
for line in sys.stdin:
    trans.map_trans(
        genotypes,
        phenotypes,
        pval_threshold=0.05 / p / q,
        maf_threshold=0,
        batch_size=int(line),
        verbose=False,
    )
    print("finished", flush=True)
