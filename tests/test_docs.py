"""The docs' Python and `pcs` examples run, a page at a time, and its links lead somewhere."""

import re
import shlex
from pathlib import Path
from string import Template

import pytest
from typer.testing import CliRunner

from pcs_jax.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = {"embedding.md": pytest.mark.slow}  # it compiles many programs


@pytest.mark.filterwarnings("ignore::pcs_jax.errors.PCSWarning")
@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=SLOW.get(page.name, ())) for page in PAGES]
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in "examples", "configs":
        Path(folder).symlink_to(ROOT / folder)
    text, names, printed = page.read_text(), {}, ""
    for language, code in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        if language == "output":
            assert code in printed
        # Blocks marked `text` show commands for files that only the reader has.
        code = code.replace("\\\n", "") if language == "sh" else ""
        files = dict(re.findall(r"\b([XY])=(\S+)", code))
        for line in re.findall(r"(?m)^pcs (.*)", Template(code).safe_substitute(files)):
            result = CliRunner().invoke(app, shlex.split(line, comments=True))
            assert result.exit_code == 0, (line, result.output)
            printed += result.output
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
