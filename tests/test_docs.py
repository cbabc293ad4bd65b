"""The docs' examples run and print what the pages show, and their links lead somewhere."""

import ast
import re
import shlex
import shutil
from pathlib import Path
from string import Template

import pytest
from typer.testing import CliRunner

import pcs_jax
from pcs_jax.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = {"embedding.md": pytest.mark.slow}  # it compiles many programs


def shell(code, files, monkeypatch):
    """What its `pcs` commands print. `files` keeps its variables from block to block."""
    files |= dict(re.findall(r"\b([XY])=(\S+)", code))
    printed = ""
    for line in re.split(r" && |\n", Template(code.replace("\\\n", "")).safe_substitute(files)):
        match shlex.split(line.removeprefix(".venv/bin/"), comments=True):
            case ["cp", "-r", source, target]:
                shutil.copytree(source, target)
            case ["cd", folder]:
                monkeypatch.chdir(folder)
            case ["pcs", *arguments]:
                result = CliRunner().invoke(app, arguments)
                assert result.exit_code == 0, (line, result.output)
                printed += result.output
    return printed


@pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=SLOW.get(page.name, ())) for page in PAGES]
)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder in "examples", "configs":
        Path(folder).symlink_to(ROOT / folder)
    names, files, printed = {}, {}, ""
    # Blocks marked `text` show commands for files that only the reader has.
    for language, code in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = shell(code, files, monkeypatch)
        elif language == "output":
            assert code in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        if target.startswith("../pcs_jax/"):  # which may be installed, and not beside the docs
            path = Path(pcs_jax.__file__).parent / target
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_each_warning_that_the_manual_quotes_is_in_the_code():
    trees = [ast.parse(path.read_text()) for path in Path(pcs_jax.__file__).parent.rglob("*.py")]
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    said = "".join(str(node.value) for node in nodes).lower()
    page = " ".join((ROOT / "docs" / "warnings.md").read_text().lower().split())
    assert not [words for words in re.findall(r"\*\*(.+?)[.,]?\*\*", page) if words not in said]
