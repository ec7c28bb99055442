"""Imports run one way: a layer may use only those before it."""

import ast
import graphlib
import importlib.metadata
import re
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PACKAGE = Path(__file__).parents[1] / "glabcjax"
LEGACY = "glabcjax.storage.legacy"  # which rebuilds runs, and so stands with the checkpoints
LAYERS = [
    "basics",
    "storage",
    "ground",
    "internals",
    "runtime",
    "training",
    "random",
    "simulators",
    "model",
    "proposals",
    "kernels",
    "chains",
    "learning",
    "adaptation",
    "exact",
    "results",
    "checkpoints",
    "inference",
    "problems",
    "package",
]


def rank(module):
    """The layer of a dotted name. A name that only `glabcjax` itself exports is above them all."""
    name = [*module.replace(LEGACY, "glabcjax.checkpoints").split("."), ""][1]
    if name in LAYERS:
        return LAYERS.index(name)
    return 1 if name != "__init__" and (PACKAGE / f"{name}.py").exists() else len(LAYERS) - 1


def imported_names(module, source):
    """Every import of the package's own, those inside functions included."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] if node.level else []
            found += [".".join(filter(None, [*base, node.module, a.name])) for a in node.names]
    return [name for name in found if name.startswith("glabcjax")]


def upward_imports(module, source):
    return [name for name in imported_names(module, source) if rank(name) > rank(module)]


def find_cycle(sources):
    """Modules that import each other in a ring, or None. `sources` is text by dotted name."""
    graph = {}
    for module, source in sources.items():
        names = imported_names(module, source)
        parents = [name.rpartition(".")[0] for name in names if name not in sources]
        graph[module] = {name for name in names + parents if name in sources}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_no_files_import_each_other():
    sources = {}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        sources[".".join(parts).removesuffix(".__init__")] = path.read_text(encoding="utf-8")
    assert find_cycle(sources) is None


def test_a_planted_cycle_through_a_late_import_is_found():
    sources = {
        "glabcjax.results.a": "from glabcjax.results import b",
        "glabcjax.results.b": "def late():\n    from glabcjax.results.a import thing",
    }
    assert set(find_cycle(sources)) == set(sources)


def test_no_import_runs_upward():
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        assert upward_imports(module, path.read_text(encoding="utf-8")) == [], module


@pytest.mark.parametrize(
    "line",
    [
        "from glabcjax.results.result import Result",
        "import glabcjax.checkpoints.archive",
        "from glabcjax import sample",
        "from ..chains import loop",
        "def late():\n    from glabcjax import inference",
    ],
)
def test_a_planted_import_is_found(line):
    assert upward_imports("glabcjax.kernels.mala", line)


def test_only_the_checkpoints_know_of_old_formats():
    for path in PACKAGE.rglob("*.py"):
        if LEGACY in path.read_text(encoding="utf-8"):
            assert path.parent.name in ("checkpoints", "legacy"), path


def test_every_folder_is_a_layer():
    folders = [path.parent for path in PACKAGE.rglob("__init__.py")]
    assert {folder.name for folder in folders if folder.parent == PACKAGE} == set(LAYERS) - {
        "ground",
        "package",
    }


def test_every_import_is_declared():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    lists = [project["dependencies"], *project["optional-dependencies"].values()]
    declared = {re.match(r"\w+", entry)[0] for entries in lists for entry in entries}
    text = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    used = set(
        re.findall(
            r"(?m)^ *(?:import (?=[\w.]+( as \w+)?(?:$|  #))|from (?=[\w.]+ import))(\w+)", text
        )
    )
    assert {name for _, name in used} - declared - set(sys.stdlib_module_names) == set()


def test_every_extra_that_is_asked_for_exists():
    """Or pip warns, as it installs."""
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    for wanted in map(Requirement, project["dependencies"]):
        if wanted.marker is None or wanted.marker.evaluate():
            offered = importlib.metadata.metadata(wanted.name).get_all("Provides-Extra", [])
            assert wanted.extras <= set(offered), wanted
