import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pcs_jax as pcs

PACKAGE = Path(pcs.__file__).parent
LAYERS = [
    "__main__",
    "cli",
    "throughput",
    "report",
    "predictor",
    "screening",
    "study",
    "engine",
    "formats",
    "data",
    "stats",
    "kernels",
    "native",
    "algebra",
    "forks",
    "arguments",
    "errors",
    "_version",
]
STRANGERS = {
    "cli": {"numpy", "scipy", "jax"},
    "report": {"jax", "pcs_jax.engine", "pcs_jax.kernels"},
    "predictor": {"jax", "pcs_jax.engine", "pcs_jax.kernels"},
    "screening": {"pcs_jax.formats.opening"},
    "study": {"jax", "pcs_jax.engine", "pcs_jax.kernels", "pcs_jax.formats.text.file"},
    "engine": {"pandas", "pcs_jax.stats", "pcs_jax.formats"},
    "formats": {"jax", "pcs_jax.kernels"},
    "data": {"jax", "pathlib", "pcs_jax.kernels"},
    "stats": {"jax", "pcs_jax.data"},
    "kernels": {"pandas", "pathlib"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            assert "._src" not in name, (path, name)
            assert not any(f"{name}.".startswith(f"{s}.") for s in STRANGERS.get(layer, ())), path
            if name.startswith("pcs_jax"):
                assert LAYERS.index(name.split(".")[1]) >= LAYERS.index(layer), (path, name)


def test_importing_and_embedding_stay_light():
    script = """
import sys, jax
before = dict(jax.config.values)
import pcs_jax
pcs_jax.scores, pcs_jax.log_pvalue
assert not {"faiss", "sklearn", "pandas", "matplotlib"} & set(sys.modules)
assert before == dict(jax.config.values)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=PACKAGE.parent)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def test_the_public_names():
    assert all(getattr(pcs, name) for name in pcs.__all__)
    with pytest.raises(AttributeError):
        pcs.Engine  # noqa: B018
