"""What each Python side does in its own process: read the tables, time the work, and print the result."""

import json
import re
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

COVARIATES = [f"x{k}" for k in range(1, 11)]
RIGHT = " + ".join(COVARIATES)
RESPONSE = "Surv(start, stop, event)"
CHECK_TIMES = [10, 40, 100]
# Every side runs once, and again until it has had these seconds or these runs. Its best time counts.
SECONDS, RUNS = 3, 500


def write_table(table, path):
    """Store columns of raw numbers, which R and Python both read exactly, with no copy left behind."""
    path.mkdir(parents=True)
    for name, values in table.items():
        kind = "int32" if values.dtype.kind == "i" else "float64"
        values.to_numpy(kind).tofile(path / f"{name}.{kind}")


def read_table(path):
    columns = {file.stem: np.fromfile(file, file.suffix[1:]) for file in sorted(path.iterdir())}
    return pd.DataFrame(columns, copy=False)


def peak_megabytes():
    status = Path("/proc/self/status")
    return (
        int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1024 if status.exists() else float("nan")
    )


def at_check_times(times, estimate, std_error):
    at = np.searchsorted(times, CHECK_TIMES, side="right") - 1
    return np.asarray(estimate)[at], np.asarray(std_error)[at]


def main(works):
    """Run ``works[name](**tables)``, for a function to time that returns estimates and errors."""
    name, folder, fewest = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
    tables = {path.name: read_table(path) for path in folder.iterdir()}
    work = works[name](**tables)
    before, seconds = peak_megabytes(), []
    # The first run pays for imports and compilation, so a second follows unless it took very long.
    while len(seconds) < fewest or (
        len(seconds) < RUNS and sum(seconds) < (SECONDS if len(seconds) != 1 else 3 * SECONDS)
    ):
        begin = time.perf_counter()
        estimate, std_error = work()
        seconds.append(time.perf_counter() - begin)
        values = [np.asarray(part, dtype=float).tolist() for part in (estimate, std_error)]
        result = {"seconds": min(seconds), "before": before, "peak": peak_megabytes(), "values": values}
        print(json.dumps(result), flush=True)
        if not fewest:
            break
