import ast
import inspect
import subprocess
import sys
import sysconfig
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcs_jax as pcs
from pcs_jax.core.engine import plugins
from pcs_jax.core.native import library
from pcs_jax.core.native.host import HostPasses

PACKAGE = Path(pcs.__file__).parent
LAYERS = """__main__ cli throughput report estimators api predictor qtl screening advice analysis io
settings stages core threads notes phrases lazy errors _version""".split()  # noqa: SIM905
STRANGERS = {
    "cli": {"numpy", "scipy"},
    "report": {"pcs_jax.core.engine", "pcs_jax.core.native"},
    "predictor": {"pcs_jax.core.engine.engine", "pcs_jax.core.native"},
    "io": {"pcs_jax.core.engine", "pcs_jax.core.native.host"},
    "core": {"pandas", "pyarrow", "sklearn", "pathlib", "pcs_jax.lazy", "pcs_jax.notes"},
}
# Each library is imported in these places alone. What imports them from elsewhere does so late.
HOMES = {
    "jax": (
        "pcs_jax.stages",
        "pcs_jax.core.kernels",
        "pcs_jax.core.cuda",
        "pcs_jax.core.engine.devices",
        "pcs_jax.core.native.xla",
        "pcs_jax.throughput",
    ),
    "faiss": ("pcs_jax.core.search.index",),
}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_text())
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}
}


def imports(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def is_within(name, places):
    return any(f"{name}.".startswith(f"{place}.") for place in places)


def test_imports_run_one_way():
    for module, tree in MODULES.items():
        layer = module.split(".")[1]
        for name in imports(ast.walk(tree)):
            assert "._src" not in name, (module, name)
            assert not is_within(name, STRANGERS.get(layer, ())), (module, name)
            if name.startswith("pcs_jax."):
                assert LAYERS.index(name.split(".")[1]) >= LAYERS.index(layer), (module, name)


def test_no_modules_of_the_core_import_each_other_in_a_circle():
    """Imports inside functions, and those for types alone, count too."""
    core = {name for name in MODULES if is_within(name, ["pcs_jax.core"])}
    needs = {module: set() for module in core}
    for module in core:
        for name in imports(ast.walk(MODULES[module])):
            needs[module] |= {name, name.rpartition(".")[0]} & core
    assert len(list(TopologicalSorter(needs).static_order())) == len(core) > 50


def test_a_name_means_one_class():
    classes = (node for tree in MODULES.values() for node in tree.body)
    names = Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, uses in names.items() if uses > 1] == []


def test_the_core_takes_arrays_and_gives_a_selection_with_nothing_else_loaded():
    script = """
import sys, numpy as np
from pcs_jax.core.engine.hardware import find_hardware
from pcs_jax.core.problem import Options, Problem, ResponseModel
from pcs_jax.core.screen import screen
from pcs_jax.core.source import Source
from tests import reference

x, y = reference.study(planted=1)
selection = screen(Problem(Source(x), ResponseModel(y)), Options(), find_hardware("cpu"))
assert list(selection.selected) == [0]
assert np.allclose(selection.scores.rho, reference.rho(x, y))
ours = {name.split(".")[1] for name in sys.modules if name.startswith("pcs_jax.")}
assert ours <= {"core", "errors", "phrases", "threads"}, ours
assert not {"pandas", "pyarrow"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[1])


@pytest.mark.skipif(library.chosen() == "jax", reason="the native kernels were not built")
@pytest.mark.parametrize(("kernel", "most"), [("gram", 12), ("score", 15)])
def test_the_way_down_to_a_kernel_is_short_and_has_no_closure(monkeypatch, kernel, most):
    stacks, real = [], getattr(HostPasses, kernel)

    def recorded(*arguments):
        ours = (frame for frame in inspect.stack(0) if Path(frame.filename).is_relative_to(PACKAGE))
        stacks.append([frame.frame.f_code.co_qualname for frame in ours])
        return real(*arguments)

    monkeypatch.setattr(HostPasses, kernel, recorded)
    x = np.random.default_rng(0).standard_normal((30, 400))
    pcs.screen(x, x[:, 7] + x[:, 8])
    [stack] = stacks
    assert len(stack) <= most and not any("<" in name for name in stack), stack


@pytest.mark.parametrize(("heavy", "homes"), HOMES.items())
def test_a_heavy_library_stays_at_home(heavy, homes):
    for module, tree in MODULES.items():
        if not is_within(module, homes):
            for name in imports(tree.body):
                assert not is_within(name, [heavy, *homes]), (module, name)


@pytest.mark.skipif(library.chosen() == "jax", reason="the native kernels were not built")
def test_a_screen_on_the_native_kernels_needs_no_jax(tmp_path):
    script = """
import sys, numpy as np, pcs_jax as pcs
x = np.random.default_rng(0).standard_normal((30, 400))
np.save(sys.argv[1], x)
for options in {}, {"rank_by": "predictive"}, {"rank_by": "refined", "permutations": 19}:
    assert pcs.screen(sys.argv[1], x[:, 7], device="cpu", **options).selected[0] == 7
assert len(pcs.edges(x, x[:, 7], threshold=0.8, device="cpu")) == 1
assert not {"jax", "faiss", "sklearn", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "x.npy"], check=True)


@pytest.mark.skipif(library.chosen() == "jax", reason="the native kernels were not built")
@pytest.mark.parametrize(("suffix", "needed"), [(".npy", set()), (".csv", {"pandas", "pyarrow"})])
def test_a_command_imports_only_what_its_files_need(tmp_path, suffix, needed):
    x = np.random.default_rng(0).standard_normal((30, 400))
    files = [tmp_path / f"{name}{suffix}" for name in "xy"]
    for file, values in zip(files, (x, x[:, 7] + x[:, 8] / 9), strict=True):
        if suffix == ".npy":
            np.save(file, values)
        else:
            pd.DataFrame(values).add_prefix(file.stem).add_prefix("s", axis=0).to_csv(file)
    command = [sys.executable, "-X", "importtime", "-m", "pcs_jax", "screen", "--device", "cpu"]
    done = subprocess.run([*command, *files], check=True, capture_output=True, text=True)
    modules = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert not {"pcs_jax.core.ranking.space", "pcs_jax.core.search.sweep"} & modules
    assert "pcs_jax.analysis.cox" not in modules
    imported = {name.split(".")[0] for name in modules}
    assert imported & {"jax", "pandas", "pyarrow", "scipy", "sklearn"} == needed


@pytest.mark.parametrize(("group", "found"), [("jax_plugins", True), ("other_jax_plugins", False)])
def test_a_jax_plugin_is_found_by_its_entry_point(tmp_path, monkeypatch, group, found):
    record = tmp_path / "accelerator-1.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: accelerator\nVersion: 1\n")
    (record / "entry_points.txt").write_text(f"[{group}]\naccelerator = accelerator.plugin\n")
    monkeypatch.setattr(sys, "path", [str(tmp_path), sysconfig.get_path("stdlib")])
    monkeypatch.delenv("JAX_PLATFORMS")
    monkeypatch.setattr(plugins, "_has_jax_plugin", plugins._has_jax_plugin.__wrapped__)  # uncached
    assert plugins.may_have_accelerator() == found
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert not plugins.may_have_accelerator()


def test_importing_and_embedding_stay_light():
    script = """
import sys, jax
before = dict(jax.config.values)
import pcs_jax
pcs_jax.scores, pcs_jax.log_pvalue, pcs_jax.stages
assert not {"faiss", "sklearn", "pandas", "matplotlib"} & set(sys.modules)
assert before == dict(jax.config.values)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=PACKAGE.parent)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def test_the_public_names():
    assert all(getattr(pcs, name) for name in pcs.__all__)
    with pytest.raises(AttributeError):
        pcs.Engine  # noqa: B018


def test_only_the_engine_knows_of_hosts():
    """The commands join them, and the throughput test names their devices."""
    for module, tree in MODULES.items():
        if not is_within(module, ["pcs_jax.core.engine", "pcs_jax.cli", "pcs_jax.throughput"]):
            assert not any(
                is_within(name, ["pcs_jax.core.engine.hosts"]) for name in imports(ast.walk(tree))
            )
