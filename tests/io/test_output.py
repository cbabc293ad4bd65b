import csv
import errno

import numpy as np
import pandas as pd
import pytest

from pcs_jax.io.formats.panel import read_panel
from pcs_jax.io.output import write_table
from pcs_jax.notes import Notes

NAMES = ["=1+1", "@x", "-a", "+b", "'=c", "'d", "-1.5", "007", "NA", 'a,"b"', "a\nb", "\tt", "é"]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "parquet"])
def test_a_panel_reads_back_unchanged(tmp_path, suffix):
    frame = pd.DataFrame({"variable": NAMES, "rho": 0.5})
    write_table([frame[:4], frame[4:]], tmp_path / f"panel.{suffix}")
    assert list(read_panel(tmp_path / f"panel.{suffix}", Notes())["variable"]) == NAMES


def test_no_name_becomes_a_formula(tmp_path):
    write_table([pd.DataFrame({"=head": NAMES})], tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="") as file:
        assert [cell for (cell,) in csv.reader(file) if cell[0] in "=+-@\t"] == ["-1.5"]


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failed_write_keeps_the_earlier_file(tmp_path, failure):
    def pieces():
        yield pd.DataFrame({"variable": NAMES})
        raise failure

    (path := tmp_path / "t.csv").write_text("earlier")
    with pytest.raises(type(failure)):
        write_table(pieces(), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


def test_text_reads_back_exactly(tmp_path):
    frame = pd.DataFrame(
        {
            "single": np.float32([0.1, 1e-30, 3, np.nan]),
            "double": [1 / 3, 5e-324, -2.0, np.inf],
            "whole": [1.0, 1, 0, 1],
            "count": pd.array([1, None, 2**60, -4], "Int64"),
            "flag": [True, False] * 2,
            "mixed": ["a b", None, 7, "c\td"],
        }
    )
    write_table([frame], tmp_path / "t.tsv")
    types = {"single": "f4", "count": "Int64"}
    back = pd.read_csv(tmp_path / "t.tsv", sep="\t", dtype=types, float_precision="round_trip")
    pd.testing.assert_frame_equal(back.iloc[:, :5], frame.iloc[:, :5], check_exact=True)
    assert list(back["mixed"].fillna("")) == ["a b", "", "7", "c\td"]
