import numpy as np
import pandas as pd
import pytest

import pcs_jax as pcs

X = np.random.default_rng(0).standard_normal((8, 30_003))


@pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
@pytest.mark.parametrize("pattern", ["{}", "rs{}", "chr10:{}:A:G", "one_long_start{}one_long_end"])
@pytest.mark.parametrize("copied", [None, 0, 7, 29_999])
def test_one_repeat_among_many_names(pattern, copied):
    names = ["", "é", *map(pattern.format, range(30_000))]
    names.append("last" if copied is None else names[copied])
    columns = pd.Index(["cut", *names], "string[pyarrow]")[1:]
    variables = pcs.screen(pd.DataFrame(X, columns=columns), X[:, 0], shrinkage=1).variables
    assert list(variables) == [*names[:-1], names[-1] + "#2" * (copied is not None)]
