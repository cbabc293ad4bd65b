"""A table means the same however wide its lines are, and whatever else is in its file."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pcs_jax as pcs
from pcs_jax.io.formats.opening import open_table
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
def test_wide_lines(tmp_path, name, style):
    FRAME.to_csv(tmp_path / name, **style)
    table = open_table(tmp_path / name, "X", Notes())
    assert_array_equal(table.source.store, FRAME)
    assert list(table.rows) == list(FRAME.index) and list(table.columns) == list(FRAME.columns)


def test_a_word_in_the_middle_is_named(tmp_path):
    frame = FRAME.astype(object)
    frame.iloc[4, 2500] = "<LOD"
    frame.to_csv(tmp_path / "x.csv")
    with pytest.raises(pcs.InputError, match="<LOD"):
        pcs.screen(tmp_path / "x.csv", np.arange(7.0))


@pytest.mark.parametrize("name", ["tidy.csv", "gap.csv", "remark.csv", "book.xlsx"])
def test_a_row_whose_name_looks_like_a_comment_is_kept(tmp_path, name):
    frame = FRAME.iloc[:, 1:41].rename(columns={"g7": "#7"}).T.rename_axis("feature")
    frame.loc["#7", "s6"] = np.nan
    extra = {"gap.csv": ",,,,,,,\n", "remark.csv": "# a remark, padded,,,,,,\n"}.get(name, "")
    if name.endswith(".xlsx"):
        frame.to_excel(tmp_path / name)
    else:
        (tmp_path / name).write_text(frame.to_csv().replace("g30,", f"{extra}g30,"))
    table = open_table(tmp_path / name, "X", Notes())
    assert list(table.rows) == list(frame.index)
    assert_array_equal(table.source.store, frame)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", ["Zoë", "µg", "a\u2013b", "Ærø Ångström", "5°"])
@pytest.mark.parametrize("rows", [3, 60_000])
def test_one_accent_is_read_rightly_however_late_it_comes(tmp_path, encoding, name, rows):
    text = "id,first,second\n" + "sample,0.123456,-7.5\n" * rows + f"{name},1,2\n"
    (tmp_path / "x.csv").write_text(text, encoding)
    table = open_table(tmp_path / "x.csv", "X", notes := Notes())
    assert table.rows[-1] == name and table.rows.name == "id"
    assert len(notes.warnings) == (encoding == "cp1252")
