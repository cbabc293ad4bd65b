import os
import pty
import re
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from typer.testing import CliRunner

import pcs_jax as pcs
from pcs_jax.cli import app
from tests import reference
from tests.reference import study

ROOT = Path(__file__).parents[2]


def run(line, code=0):
    result = CliRunner().invoke(app, line, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y = study(n=60, planted=1)
    x = pd.DataFrame(x, [f"s{i}" for i in range(60)], ["=g0", *(f"g{j}" for j in range(1, 400))])
    y = pd.DataFrame({"y": y[:, 0], "kind": np.where(y[:, 0] > 0, "up", "down")}, x.index)
    x[:30].T.to_csv("x.tsv", sep="\t")
    y[:30][::-1].to_csv("y.csv")
    return x, y


def test_screen(files):
    x, y = files
    shown = run("screen x.tsv y.csv --response y -o all.parquet --all --report page.html")
    assert "1 variable is significant" in shown
    table = pd.read_parquet("all.parquet")
    assert_allclose(table["rho"], reference.rho(x[:30], y[["y"]][:30]))
    assert list(table["variable"][table["selected"]]) == ["=g0"]
    assert Path("page.html").exists()


def test_edges(files):
    x, y = files
    h = reference.h_matrix(x[:30], y[["y"]][:30])[:, 0]
    run("screen x.tsv y.csv --response y --edges e.csv --edge-threshold 0.3")
    assert_allclose(pd.read_csv("e.csv")["h"], h[np.abs(h) > 0.3])
    assert "1 edge above" in run("screen x.tsv y.csv --response y --edges e.parquet")
    line = "screen x.tsv y.csv --response y --edges e.csv --edge-threshold 0 --max-edges 9"
    assert "more than 9 edges" in run(line, 2)


def test_edges_reuse_the_screens_inputs_and_passes(monkeypatch):
    """The file is deleted after the first pass, so it cannot be read a second time."""
    passes = []

    def watch(step, done):
        if done == 1:
            passes.append(step)
            Path("x.tsv").unlink(missing_ok=True)

    monkeypatch.setattr("pcs_jax.cli.run.progress_bar", lambda: nullcontext(watch))
    assert "1 edge above" in run("screen x.tsv y.csv --response y --edges e.csv -o t.csv")
    assert passes == ["Summing G", "Scoring"]
    assert_allclose(pd.read_csv("e.csv")["h"], pd.read_csv("t.csv")["h"])


def test_a_config_gives_defaults_that_flags_override():
    Path("runs").mkdir()
    config = 'x = "../x.tsv"\ny = "../y.csv"\nresponse = "y"\ntop-k = 3\noutput = "t.csv"'
    Path("runs/a.toml").write_text(config)
    run("screen --config runs/a.toml")
    assert len(pd.read_csv("runs/t.csv")) == 3
    run("screen --config runs/a.toml --top-k 5")
    assert len(pd.read_csv("runs/t.csv")) == 5


@pytest.mark.parametrize("config", sorted(ROOT.glob("configs/screen*.toml")), ids=lambda p: p.name)
def test_shipped_configs(config):
    assert "Screened 1,047 variables" in run(["screen", "--config", str(config)])


@pytest.mark.parametrize(
    ("line", "config", "message"),
    [
        ("screen x.tsv y.csv --config c.toml", "topk = 3", "Did you mean 'top_k'"),
        ("screen x.tsv y.csv --config c.toml", "top_k = 2.5", "top-k"),
        ("screen x.tsv y.csv --config c.toml", "version = 2", "Upgrade"),
        ("screen x.tsv y.csv --config c.toml", "= 3", "not valid TOML"),
        pytest.param(
            "screen x.tsv y.csv --config c.toml", "a = " + "[" * 9999, "too deeply", id="nested"
        ),
        ("screen nothing.csv y.csv", "", "no file nothing.csv"),
        ("screen x.tsv y.csv -o y.csv", "", "already an input"),
        ("screen x.tsv y.csv -o no/t.csv", "", "does not exist"),
        ("screen x.tsv y.csv -o t.doc", "", ".parquet"),
        ("predict y.csv x.tsv", "", "not a pcs_jax model"),
        ("plan -p 100 -k 5 -t 50 --budget 10", "", "Raise the budget"),
    ],
)
def test_bad_input_exits_2(line, config, message):
    Path("c.toml").write_text(config)
    assert message in run(line, 2)


def test_both_stages(files):
    x, y = files
    run("screen x.tsv y.csv --response y --top-k 4 -o panel.csv")
    panel = [name.lstrip("'") for name in pd.read_csv("panel.csv")["variable"]]
    x[panel[::-1]][30:].join(y).to_csv("later.csv")
    assert "60 samples" in run("fit panel.csv x.tsv y.csv later.csv --response y -o m.json")
    run("predict m.json x.tsv -o out.csv")
    want = LinearRegression().fit(x[panel], y["y"]).predict(x[panel])
    assert_allclose(pd.read_csv("out.csv")["y"], want[:30])
    assert_allclose(pcs.load_model("m.json").predict(x), want)

    run("fit panel.csv x.tsv y.csv later.csv later.csv --response kind -o m.json")
    printed = CliRunner().invoke(app, "predict m.json later.csv")
    assert printed.stdout.startswith("sample,kind,P(down),P(up),missing\ns30,")
    assert "Read later.csv: 30 samples x 6 variables, samples in rows" in printed.stderr
    x[panel[1:]].to_csv("short.csv")
    assert "panel variable '=g0'" in run("predict m.json short.csv", 2)


def test_the_stages_responses_are_matched_by_name_and_kind(files):
    x, y = files
    Path("panel.txt").write_text("g1\ng2")
    y = y[["y"]].assign(z=x["g2"] - y["y"])
    y[:30].to_csv("y1.csv")
    x[30:].to_csv("x2.csv")
    y[["z", "y"]][30:].drop("s40").reindex(x.index[30:]).fillna({"y": 0}).to_csv("y2.csv")
    line = "fit panel.txt x.tsv y1.csv x2.csv y2.csv -o m.json"
    assert (
        "Dropped 1 sample with a missing value in Y, since the fit needs every response: 's40'"
        in run(line)
    )
    want = LinearRegression().fit(x[["g1", "g2"]].drop("s40"), y.drop("s40"))
    assert_allclose(pcs.load_model("m.json").coef_, want.coef_)

    y[30:].rename(columns={"z": "w"}).to_csv("y2.csv")
    assert "Name them alike" in run(line, 2)
    y[30:].assign(y=["a", "b"] * 15).to_csv("y2.csv")
    assert "coded alike in every stage" in run(f"{line} --response y", 2)


def test_both_stages_without_names(files):
    x, y = files[0].to_numpy(), files[1]["y"].to_numpy()
    panel = np.sort(np.argsort(-reference.rho(x[:30], y[:30]))[:3])
    for name, array in {"x1": x[:30], "y1": y[:30], "x2": x[30:, panel], "y2": y[30:]}.items():
        np.save(name, array)
    run("screen x1.npy y1.npy --top-k 3 -o panel.tsv")
    run("fit panel.tsv x1.npy y1.npy x2.npy y2.npy -o m.json")
    run("predict m.json x2.npy -o out.csv")
    want = LinearRegression().fit(x[:, panel], y).predict(x[30:, panel])
    assert_allclose(pd.read_csv("out.csv")["prediction"], want)


def test_the_help_is_in_groups_with_choices_and_an_example():
    shown = run("screen --help")
    headings = re.findall(r"(?m)^(\w+):$", shown)
    assert headings == ["Arguments", "Input", "Test", "Selection", "Output", "Hardware", "Options"]
    assert "--rank-by [rho|weighted|refined|predictive]" in shown.partition("Selection:")[2]
    assert "pcs screen counts.tsv samples.csv" in shown


def test_plan():
    assert "in 173 samples" in run("plan --p 10000 --k 100 --t 1000 --budget 2e6")


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar():
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "pcs_jax", "screen", "x.tsv", "y.csv", "--response", "y"]
    env = {**os.environ, "PYTHONPATH": str(ROOT), "TERM": "xterm"}
    with subprocess.Popen(command, stderr=terminal, stdout=subprocess.DEVNULL, env=env) as process:
        os.close(terminal)
        shown = b""
        while b"Scoring" not in shown:
            shown += os.read(screen, 4096)  # raises if the command ends without it
    assert process.returncode == 0


def test_a_terminal_without_unicode():
    files = [ROOT / "examples/glucose_ftir" / name for name in ("spectra.csv", "glucose.csv")]
    command, env = (
        [sys.executable, "-m", "pcs_jax", "screen", *files],
        {"PYTHONIOENCODING": "ascii"},
    )
    assert b"inflation of the test statistics" in subprocess.check_output(
        command, env=os.environ | env
    )
