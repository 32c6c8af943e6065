"""Size limits that follow the memory."""

import subprocess
import sys

import pytest

from ipcsurv import _memory


@pytest.mark.parametrize(
    ("memory", "limit"), [(1e9, 20), (2**32, 20), (17e9, 80), (64e9, 100), (float("inf"), 100)]
)
def test_a_limit_grows_with_the_memory_up_to_its_ceiling(monkeypatch, memory, limit):
    monkeypatch.setattr(_memory, "memory_limit", lambda: memory)
    assert _memory.grown(20, 100) == limit


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces this cap.")
def test_a_cap_on_the_process_counts():
    script = "import resource, runpy, sys; resource.setrlimit(resource.RLIMIT_AS, (2**28, 2**28)); "
    script += "print(runpy.run_path(sys.argv[1])['memory_limit']())"
    done = subprocess.run([sys.executable, "-c", script, _memory.__file__], capture_output=True, check=True)
    assert int(done.stdout) == 2**28
