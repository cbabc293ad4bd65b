"""The VCF reader: its two inner loops, its pieces and its scratch file."""

import gzip
import tempfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from pcs_jax.io.formats import vcf
from pcs_jax.io.formats.opening import ReadLimits
from pcs_jax.notes import Notes
from tests.io.formats.test_genotypes import VCF_TOP
from tests.optional import cyvcf2

N = 23
SAMPLES = [f"s{i}" for i in range(N)]
Y = pd.Series(np.random.default_rng(0).standard_normal(N), SAMPLES, name="y")
CELLS = {  # with the counts that they mean
    "GT": {"0/0": 0, "0|1": 1, "1/0": 1, "1|1": 2, "./.": None, "./1": None, "1": 2, ".": None},
    "DS": {"0": 0, "1.25": 1.25, "2.000": 2, ".5": 0.5, "1e-3": 0.001, ".": None},
    "GT:DS": {"0/1:0.9": 0.9, "1/1": 2, "0/0:.": 0, "./.:1.5": 1.5, "1:0.75": 1.5, "./.": None},
    "GT:AD:DP": {"0/1:3,4:7": 1, "1/1:0,9:9": 2, "0/0": 0, "./.:.:.": None},
    "GT:GP": {"./.:0.1,0.2,0.7": 1.6, "0/0:0.9,0.1,0": 0, "./.:.": None},
}


def study(p, formats, seed=0):
    """The text, and its values with the mean where they are missing."""
    rng, lines, values = np.random.default_rng(seed), [VCF_TOP + "\t".join(SAMPLES)], []
    for j in range(p):
        cells = rng.choice(list(CELLS[keys := rng.choice(formats)]), N)
        lines.append("\t".join(["3", str(j + 1), f"rs{j}", "G", "A", ".", ".", ".", keys, *cells]))
        values.append([CELLS[keys][cell] for cell in cells])
    return "\n".join(lines) + "\n", np.array(values, float).T


def bgzipped(plain):
    source = cyvcf2.VCF(str(plain))
    packed = cyvcf2.Writer(f"{plain}.gz", source, "wz")
    for record in source:
        packed.write_record(record)
    packed.close()
    return plain.with_suffix(".vcf.gz")


def values_of(path, **limits):
    source = vcf.read(path, Notes(), ReadLimits(**limits)).source
    values = np.asarray(source.store[:, :]).T.astype(float)
    return np.where(values == -127, np.nan, values)


@pytest.mark.usefixtures("kernels")
@pytest.mark.parametrize("formats", [*([keys] for keys in CELLS), list(CELLS)], ids=str)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_every_kind_of_cell(tmp_path, formats, ending):
    text, want = study(40, formats)
    (tmp_path / "g.vcf").write_bytes(text.replace("\n", ending).encode().rstrip())
    assert_allclose(values_of(tmp_path / "g.vcf"), want, rtol=1e-6)


@pytest.mark.parametrize("packing", ["none", "gzip", "bgzip"])
def test_a_large_file_goes_through_a_scratch_file(tmp_path, monkeypatch, packing):
    text, want = study(3000, ["GT", "GT", "GT:DS"])
    (path := tmp_path / "g.vcf").write_text(text)
    if packing == "gzip":
        (path := tmp_path / "g.vcf.gz").write_bytes(gzip.compress(text.encode()))
    path = bgzipped(path) if packing == "bgzip" else path
    opened, steps, temporary = [], [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: opened.append(temporary()) or opened[-1])
    got = values_of(path, budget=100_000, progress=lambda *step: steps.append(step))
    assert_allclose(got, want, rtol=1e-6)
    assert len(opened) == 1 and opened[0].closed
    assert len(steps) > 1 and steps[-1] == (f"Reading {path.name}", 1)


@pytest.mark.filterwarnings("ignore:Filled")
@pytest.mark.slow
def test_a_screen_within_memory_gives_the_same_scores(tmp_path):
    text, values = study(20_000, ["DS"])
    (tmp_path / "g.vcf").write_text(text)
    got = pcs.screen(tmp_path / "g.vcf", Y, memory="2MB")
    assert_allclose(got.rho, pcs.screen(values, Y.to_numpy()).rho, atol=1e-5)


def test_a_damaged_block_is_refused(tmp_path):
    (tmp_path / "g.vcf").write_text(study(3000, ["GT"])[0])
    path = bgzipped(tmp_path / "g.vcf")
    whole = path.read_bytes()
    end_of_block = int.from_bytes(whole[16:18], "little") + 1
    for at in len(whole) // 2, end_of_block + 20, len(whole) - 28 - 8:  # the last is a checksum
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        with pytest.raises(pcs.InputError, match=r"g\.vcf\.gz"):
            pcs.screen(path, Y)


@pytest.mark.usefixtures("kernels")
@pytest.mark.parametrize(
    ("keys", "cells", "fault"),
    [
        ("GT", ["0/2"] * N, "beyond the ALT list"),
        ("GT", ["0/1"] * (N - 1), "22 samples"),
        ("GT", ["0/1"] * (N + 1), "24 samples"),
        ("GT", ["A/G"] * N, "not a call"),
        ("DS", ["3.5"] * N, "not from 0 to 2"),
    ],
)
def test_a_bad_line_is_named(tmp_path, keys, cells, fault):
    line = "\t".join(["3", "99", "bad", "G", "A", ".", ".", ".", keys, *cells])
    (tmp_path / "g.vcf").write_text(study(4, ["GT"])[0] + line + "\n")
    with pytest.raises(pcs.InputError, match=f"Line 10 of g.vcf .*{fault}"):
        pcs.screen(tmp_path / "g.vcf", Y)
