"""Lines of very many cells are read another way, and must mean the same."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pcs_jax as pcs
from pcs_jax.io.formats.opening import open_table
from pcs_jax.io.text import body
from pcs_jax.notes import Notes

P = 6000
FRAME = pd.DataFrame(
    np.random.default_rng(0).standard_normal((7, P)).round(4),
    pd.Index([f"s{i}" for i in range(7)], name="id"),
    [f"g{j}" for j in range(P)],
)
FRAME.iloc[[1, 2, 3], [0, 3000, P - 1]] = np.nan


@pytest.mark.parametrize(
    ("name", "style"),
    [
        ("x.csv", {}),
        ("x.csv.gz", {"na_rep": "NA"}),
        ("x.tsv", {"sep": "\t", "lineterminator": "\r\n"}),
        ("x.csv", {"sep": ";", "decimal": ","}),
        ("x.csv", {"quoting": 2}),
    ],
)
def test_wide_lines(tmp_path, monkeypatch, name, style):
    tables, read = [], body._read_wide
    monkeypatch.setattr(body, "_read_wide", lambda *a: tables.append(read(*a)) or tables[-1])
    FRAME.to_csv(tmp_path / name, **style)
    table = open_table(tmp_path / name, "X", Notes())
    assert len(tables) == 1
    assert_array_equal(table.source.store, FRAME)
    assert list(table.rows) == list(FRAME.index) and list(table.columns) == list(FRAME.columns)


def test_a_word_in_the_middle_is_left_to_the_careful_reader(tmp_path):
    frame = FRAME.astype(object)
    frame.iloc[4, 2500] = "<LOD"
    frame.to_csv(tmp_path / "x.csv")
    with pytest.raises(pcs.InputError, match="<LOD"):
        pcs.screen(tmp_path / "x.csv", np.arange(7.0))
