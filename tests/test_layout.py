"""The rules of the architecture page: which way imports point, and what a package offers."""

import ast
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import ipcsurv as ip

PACKAGE = Path(ip.__file__).parent
# From the bottom up. A package may import only from lower lines. The small modules at the top of the
# package, such as _checks, lie beneath them all.
LAYERS = [
    {"numerics"},
    {"tables"},
    {"files", "formula", "report"},
    {"survey"},
    {"variance"},
    {"dropout"},
    {"inference"},
    {"regression"},
    {"models.duration"},
    {"models.curves", "models.descriptive", "models.glm"},
    {"models.intervals"},
    {"models.cox", "models.population"},
    {"models.parametric", "models.discrete", "models.multistate", "models.markov"},
    {"analysis", "panel"},
    {"r", "simulate"},
    {"datasets"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
FOLDERS = {".".join(path.parent.relative_to(PACKAGE).parts) for path in PACKAGE.rglob("*.py")} - {
    "",
    "models",
}
each_package = pytest.mark.parametrize("package", sorted(FOLDERS))


@cache
def nodes(package):
    """List every node of a package's modules, with the file that it is in."""
    paths = sorted(PACKAGE.joinpath(*package.split(".")).glob("*.py"))
    return [(p.name, node) for p in paths for node in ast.walk(ast.parse(p.read_text(encoding="utf-8")))]


def imports(package):
    for file, node in nodes(package):
        if isinstance(node, ast.Import):
            yield from ((file, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from ((file, f"{node.module}.{alias.name}") for alias in node.names)


def home(name):
    """Return the package that a dotted name lies in."""
    return next((package for package in FOLDERS if f"{name}.".startswith(f"ipcsurv.{package}.")), None)


@each_package
def test_imports_point_down_the_layers(package):
    upward = [
        (file, name)
        for file, name in imports(package)
        if name == "ipcsurv" or (home(name) not in (None, package) and HEIGHT[home(name)] >= HEIGHT[package])
    ]
    assert not upward


def is_offered(name):
    """Say whether a package names this for the other layers, in its __init__ or a public one's _interface."""
    module, _, item = name.rpartition(".")
    package = f"ipcsurv.{home(name)}"
    doors = (
        [package, f"{package}._interface"] if package.removeprefix("ipcsurv.") in ip.__all__ else [package]
    )
    return module in doors and item in import_module(module).__all__


@pytest.mark.parametrize("package", ["", *sorted(FOLDERS)])
def test_a_package_uses_only_what_another_offers(package):
    taken = [(file, name) for file, name in imports(package) if home(name) not in (None, package)]
    assert not [
        (file, name) for file, name in taken if name != f"ipcsurv.{home(name)}" and not is_offered(name)
    ]


def test_the_small_modules_at_the_top_import_no_package():
    assert not [(file, name) for file, name in imports("") if home(name) and not file.startswith("__")]


def test_numerics_knows_nothing_of_tables():
    assert not [file for file, name in imports("numerics") if name.split(".")[0] == "pandas"]


def modules():
    """Map each module to those that it imports, also inside functions and for type checking only."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in paths else node.module for name in names}
            elif isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
    return {module: (found & paths.keys()) - {module} for module, found in graph.items()}


def test_no_modules_import_each_other_in_a_circle():
    try:
        TopologicalSorter(modules()).prepare()
    except CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def test_the_core_knows_no_kind_of_outcome():
    words = {"n_events_", "status", "Response", "_count_events", "_one_response"}
    for package in ("inference", "regression"):
        named = {
            (file, getattr(node, "attr", None) or getattr(node, "id", None)) for file, node in nodes(package)
        }
        assert not [(file, name) for file, name in named if name in words]
