"""A file as people save it reads like a clean one."""

import gzip
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import pcs_jax as pcs
from pcs_jax.io.formats.opening import open_table
from pcs_jax.io.text import body, file
from pcs_jax.notes import Notes

CLEAN = "sample,gène,b,c\n007,1.5,-2,3e-2\n7,NA,0.25,4\ns3,2.5,1,5\ns4,0.5,8,6\n"
VALUES = [[1.5, -2, 0.03], [np.nan, 0.25, 4], [2.5, 1, 5], [0.5, 8, 6]]


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_table(path, "X", Notes())

    return read


SAVED = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "title": "Plate 4, second run\n\n# exported\n" + CLEAN,
    "padded title": "Plate 4,,,\n,,,\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "r header": CLEAN.removeprefix("sample,"),
    "titled r header": "My data\n" + CLEAN.removeprefix("sample,"),
    "empty corner": CLEAN.removeprefix("sample"),
    "empty rows": CLEAN.replace("s3", "\n,,,\ns3") + "\n\n",
    "trailing": CLEAN.replace("\n", ",\n"),
    "trailing below": CLEAN.replace("\n", ",,\n").replace(",,", "", 1),
    "total row": CLEAN + "Total,4.5,7.25,15.03\n",
    "line break in quotes": CLEAN.replace("sample", '"sample\nid"'),
    "units": CLEAN.replace("\n007", "\n,mg/dL,kg,(a.u.)\n007"),
    "no units": CLEAN.replace("\n007", "\n,-,-,-\n007"),
    "named units": CLEAN.replace("\n007", "\nUnits,furlongs,,stones\n007"),
    "qiime": "#" + CLEAN.replace("\n007", "\n#q2:types,numeric,numeric,numeric\n007"),
    "no last newline": CLEAN.strip(),
    **{
        f"missing value {absent}": CLEAN.replace("NA", absent)
        for absent in ("", "nan", "#N/A", "NULL", ".", " n/a")
    },
}


@pytest.mark.parametrize("form", SAVED)
def test_forms(read, form):
    table = read(SAVED[form])
    assert list(table.rows) == ["007", "7", "s3", "s4"]
    assert list(table.columns) == ["gène", "b", "c"]
    assert_array_equal(table.source.read(), VALUES)
    assert table.words is None


@pytest.mark.parametrize(
    ("content", "shape", "columns", "has_ids"),
    [
        ("1.5\n2\n3\n", (3, 1), None, False),
        ("y\n1,5\n1,25\n3\n", (3, 1), ["y"], False),
        ("0\n0.5\n1.5\n", (2, 1), ["0"], False),
        ("a\nb\na\nb\n", (4, 1), None, False),
        ("group\nwild type\nknock out\nwild type\n", (3, 1), ["group"], False),
        ("s1,0.5\ns2,0.7\ns3,0.1\n", (3, 1), None, True),
        ("y\ns1,0.5\ns2,0.7\ns3,0.1\n", (3, 1), ["y"], True),
        ("My study\nmouse,y\ns1,0.5\ns2,0.7\ns3,0.1\n", (3, 1), ["y"], True),
        ("mouse,428.0,430.5\nm1,0.5,1\nm2,0.7,2\n", (2, 2), ["428.0", "430.5"], True),
        ("# a,b\n0.5,1\n0.7,2\n0.1,3\n", (3, 2), ["a", "b"], False),
        ("1,2,3\nNA,NA,NA\n,,\n4,5,6\n", (3, 3), None, False),
        ("0.5,1,,\n0.7,2,3,4\n0.1,3,4,5\n", (3, 4), None, False),
    ],
)
def test_headers_and_ids(read, content, shape, columns, has_ids):
    table = read(content)
    assert table.shape == shape
    assert (None if table.columns is None else list(table.columns)) == columns
    assert (table.rows is not None) == has_ids


def test_wide_and_tall_agree(read):
    values = np.random.default_rng(0).standard_normal((5, 6000))
    frame = pd.DataFrame(values, list("abcde")).add_prefix("g")
    assert_array_equal(read(frame.to_csv()).source.read(), values)
    assert_array_equal(read("title\n\n" + frame.T.to_csv()).source.read(), values.T)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("id,a,b\n", "no rows"),
        (CLEAN[:-4], "Line 5 .* 3 fields"),
        (CLEAN + "s5,1,2,3,4\n", "Line 6 .* 5 fields"),
        ("id\ta\tb\ns1\t1,234\t5\ns2\t12,500\t6\n", "decimal or a thousands"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR and so on, for a while", "not text"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(pcs.InputError, match=message):
        read(content)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(file, "MAX_CELLS", 10)
    with pytest.raises(pcs.InputError, match="more than 10 cells"):
        read(CLEAN)
    monkeypatch.setattr(file, "MAX_LINE", 10)
    with pytest.raises(pcs.InputError, match="line of over 10"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("separator", "cells"),
    [
        ("\t", ["1,234.5", "12,000", "7"]),
        (",", ['"1,234.5"', '"12,000"', "7"]),
        (";", ["1.234,5", "12.000", "7"]),
        (";", ["1 234,5", "12\u00a0000", "7"]),
        ("\t", ["1'234.5", "12'000", "7"]),
    ],
)
def test_thousands_marks(read, separator, cells):
    rows = [["id", "a", "b"], *([f"s{i}", cell, "3"] for i, cell in enumerate(cells))]
    table = read("\n".join(map(separator.join, rows)))
    assert_array_equal(table.source.read()[:, 0], [1234.5, 12000, 7])


def test_a_thousands_mark_is_known_by_the_decimals_of_another_column(read):
    table = read("id\ta\tb\ns1\t1,234\t0.5\ns2\t980\t1.25\n")
    assert_array_equal(table.source.read(), [[1234, 0.5], [980, 1.25]])


def test_a_mark_that_could_be_either_is_named_as_the_cause(tmp_path):
    for content in "id;a;b\ns1;1.234;5\ns2;980;6\n", "id\ta\ns1\t0.5\ns2\t0.25\ns3\t1,234\n":
        (tmp_path / "x.csv").write_text(content)
        with pytest.raises(pcs.InputError, match="thousands mark"):
            pcs.screen(tmp_path / "x.csv", pd.Series([1, 2, 3], ["s1", "s2", "s3"]))


def test_a_vast_gzip_is_refused_before_it_is_held(read, monkeypatch):
    monkeypatch.setattr(file, "MAX_CELLS", 3_000_000)
    for separator in ", ":
        with pytest.raises(pcs.InputError, match="more than 3,000,000 cells"):
            read(gzip.compress(f"{separator.join('01234567')}\n".encode() * 5_000_000, 1))


def test_a_lack_of_memory_is_not_called_damage(read, monkeypatch):
    def exhausted(*_):
        raise pa.ArrowMemoryError("malloc failed")

    monkeypatch.setattr(body, "_convert", exhausted)
    with pytest.raises(MemoryError, match="not enough memory to read"):
        read(CLEAN)
