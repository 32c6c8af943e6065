"""Running one side of the benchmark in a process of its own, with limits on its time and memory."""

import json
import os
import resource
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[3]
RIVALS = ("survival", "statspai", "lifelines")
MEMORY_GB = 12
_START = 4  # the seconds allowed for imports and for reading the data
_ENVIRONMENT = ROOT / ".bench" / "rivals"


@dataclass(frozen=True)
class Run:
    """A side's best time, its process's peak megabytes before and after, and its estimates and errors."""

    seconds: float
    before: float
    peak: float
    values: list


@dataclass(frozen=True)
class Stopped:
    """Why a side gave no answer, and the seconds that it had if it ran out of time."""

    reason: str
    seconds: float = 0.0


def rivals_python():
    """Return the rivals' interpreter, after installing them if need be."""
    python, ready = _ENVIRONMENT / "bin" / "python", _ENVIRONMENT / "ready"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", _ENVIRONMENT], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *RIVALS], check=True)
        ready.touch()
    return python


def versions():
    code = f"import importlib.metadata as m; print(*(p + ' ' + m.version(p) for p in {RIVALS}), sep=', ')"
    r_code = "cat(sprintf('R %s with survival %s and survey %s', getRversion(), packageVersion('survival'), "
    commands = [["Rscript", "-e", r_code + "packageVersion('survey')))"], [rivals_python(), "-c", code]]
    return "; ".join(subprocess.check_output(command, text=True).strip() for command in commands)


def run(side, work, folder, limit, fewest=1):
    """Return a ``Run`` or a ``Stopped``. A Python side runs at least ``fewest`` times; 0 means once."""
    if side == "R":
        command = ["Rscript", Path(__file__).with_name("rival.R"), work]
    elif side == "ipcsurv":
        command = [sys.executable, "-m", "tests.bench.speed.ours", work]
    else:
        command = [rivals_python(), "-m", "tests.bench.speed.rivals", f"{side} {work}"]
    # Every side may use all the cores, whatever the caller's own setting.
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    command += [folder, str(fewest)]
    try:
        done = subprocess.run(
            command, cwd=ROOT, env=environment, capture_output=True, timeout=limit + _START, preexec_fn=_cap
        )
        output, errors = done.stdout, done.stderr.decode()
    except subprocess.TimeoutExpired as expired:
        output, errors = expired.stdout or b"", None
    if results := [line for line in output.splitlines() if line.startswith(b"{") and line.endswith(b"}")]:
        return Run(**json.loads(results[-1]))
    if errors is None:
        return Stopped(f"over {limit:g} s", limit)
    if side != "ipcsurv" and any(word in errors for word in ("allocat", "MemoryError")):
        return Stopped(f"over {MEMORY_GB} GB")
    raise RuntimeError(f"{side} failed at {work}:\n{errors[-2000:]}")


def _cap():
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_GB << 30, MEMORY_GB << 30))
