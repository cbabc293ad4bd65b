"""The reader of plain command lines, against Typer."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from pcs_jax.cli import COMMANDS, app, application
from pcs_jax.cli.plain import read_plain

ROOT = Path(__file__).parents[2]
GROUP = typer.main.get_command(app)
VALUES = ["3", "-2", "0.5", "1e3", "1_0", " 7", "nan", "a b", "", "-", "--", "--alpha", "d/e.csv"]
STRAYS = ["--", "-", "--help", "--nothing", "--alph", "-ohits.csv", "-o=h.csv", "--ridge=1"]


@pytest.fixture
def typer_reads(monkeypatch):
    passed = []
    monkeypatch.setattr(application, "run_reported", lambda _, arguments: passed.append(arguments))
    monkeypatch.setattr(typer.testing, "_get_command", lambda _: GROUP)

    def read(name, words):
        passed.clear()
        CliRunner().invoke(app, [name, *words], catch_exceptions=False)
        return passed[0] if passed else None

    return read


def same(ours, theirs):
    """In type as well, and with NaN equal to itself."""
    return theirs is not None and repr(sorted(ours.items())) == repr(sorted(theirs.items()))


def random_line(name, rng):
    flags = [own for own in GROUP.commands[name].params if own.param_type_name == "option"]
    flags = [own for own in flags if own.name != "config"]
    pieces = [[f"file{j}.csv"] for j in range(rng.integers(5) * (name not in ("plan", "bench")))]
    chosen = [flags[j] for j in rng.integers(len(flags), size=rng.integers(6))]
    for flag in [own for own in flags if own.required and rng.random() < 0.95] + chosen:
        spelling = str(rng.choice(flag.opts + flag.secondary_opts))
        value = str(rng.choice(VALUES)) if rng.random() < 0.3 else str(rng.integers(9))
        joined = [f"{spelling}={value}"] if rng.random() < 0.2 else [spelling, value]
        pieces.append([spelling] if flag.is_flag else joined)
    if rng.random() < 0.1:
        pieces.append([str(rng.choice(STRAYS))])
    return [word for j in rng.permutation(len(pieces)) for word in pieces[j]]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_line_is_declined_or_read_as_typer_reads_it(name, typer_reads):
    rng, read = np.random.default_rng(0), 0
    for _ in range(300):
        words = random_line(name, rng)
        if (ours := read_plain(COMMANDS[name], words)) is not None:
            assert same(ours, typer_reads(name, words)), words
            read += 1
    assert 30 < read < 280


@pytest.mark.parametrize(
    ("name", "line", "config"),
    [
        (
            "screen",
            "",
            "x = ['a.npy', 'b.npy']\ny = 'y.csv'\nequal_var = false\nall-variables = true",
        ),
        ("screen", "x.csv --response b --top-k 2", "x = 'z.csv'\nresponse = ['a']\ntop_k = 3"),
        ("screen", "x.csv", "missing_code = [-9, 'NA']\ncovariate = 'age'\nresponse = []"),
        ("fit", "panel.csv", "files = ['x.csv', 'y.csv']\noutput = 'model.json'"),
        ("predict", "model.json x.csv", "at = [1, 2.5]"),
    ],
)
def test_a_config_is_read_as_typer_reads_it(name, line, config, tmp_path, typer_reads):
    (tmp_path / "run.toml").write_text(config)
    words = [*shlex.split(line), "--config", str(tmp_path / "run.toml")]
    assert same(read_plain(COMMANDS[name], words), typer_reads(name, words))


def pcs(*words, **streams):
    command = [sys.executable, "-m", "pcs_jax", *map(str, words)]
    return subprocess.run(command, stderr=subprocess.PIPE, text=True, cwd=ROOT, **streams)


def test_typer_explains_a_declined_line():
    done = pcs("screen", "x.csv", "--top-k", "2.5")
    assert done.returncode == 2
    assert "--top-k" in done.stderr


def test_a_config_is_not_overwritten(tmp_path):
    (config := tmp_path / "run.toml").write_text("seed = 1")
    words = ["bench", "--config", str(config), "--json", str(config)]
    assert "already an input" in pcs(*words).stderr
    assert "already an input" in CliRunner().invoke(app, words).output


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_output_that_cannot_be_written_is_a_plain_failure():
    plan = shlex.split("plan -p 10000 -k 10 -t 500 --budget 2e6")
    with open("/dev/full", "w") as full:
        done = pcs(*plan, stdout=full)
    assert (done.returncode, done.stderr) == (1, "Error: No space left on device\n")
    with subprocess.Popen(["true"], stdin=subprocess.PIPE) as reader:
        reader.wait()
        done = pcs(*plan, stdout=reader.stdin)
    assert (done.returncode, done.stderr) == (1, "")
