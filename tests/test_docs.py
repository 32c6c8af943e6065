"""The manual builds without warnings, and its API page has every public name."""

import inspect
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

import ipcsurv as ip

DOCS = Path(__file__).parents[1] / "docs"


def public_names(module):
    """Yield the dotted name of everything that a module exports, and of its classes' methods."""
    for name in module.__all__:
        value = getattr(module, name)
        yield f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from public_names(value)
        elif inspect.isclass(value):
            methods = inspect.getmembers(value, inspect.isfunction)
            yield from (f"{module.__name__}.{name}.{method}" for method, _ in methods if method[0] != "_")


def test_the_manual_builds_and_covers_the_api(tmp_path):
    pytest.importorskip("sphinx")
    # A process of its own keeps Sphinx's plot settings and deprecations out of the other tests.
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", DOCS, tmp_path / "html"]
    command += ["-D", "nb_execution_mode=off"]  # test_notebooks.py runs the labs.
    build = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert build.returncode == 0, build.stderr

    # The inventory is four lines of header, then a compressed line for each object that has a place.
    inventory = zlib.decompress((tmp_path / "html" / "objects.inv").read_bytes().split(b"\n", 4)[4]).decode()
    documented = {line.split()[0] for line in inventory.splitlines() if " api" in line}
    assert set(public_names(ip)) - documented == set()
