import pandas as pd
import pytest

from pcs_jax.io.headers import are_distinct


@pytest.mark.parametrize("pattern", ["{}", "rs{}", "chr10:{}:A:G", "one_long_start{}one_long_end"])
@pytest.mark.parametrize("copied", [None, 0, 7, 29_999])
def test_many_names(pattern, copied):
    names = ["", "é", *map(pattern.format, range(30_000))]
    names += [] if copied is None else [names[copied]]
    assert are_distinct(pd.Index(["cut", *names], "string[pyarrow]")[1:]) == (copied is None)
