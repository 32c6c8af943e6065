"""Turnbull's estimate, and a dropout model with Kaplan-Meier, against their speed in release 0.1.0.

Run as ``python -m tests.bench.first_release``, in a git checkout. The table goes to a scratch folder.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.bench.speed import data

RELEASE, TOP = "9b9aead", Path(__file__).parents[2]


def turnbull():
    """100,000 people who are seen once a year."""
    rng, n = np.random.default_rng(0), 100_000
    times, end = 4 * rng.weibull(1.5, n), rng.integers(4, 9, n)
    ends = {"left": np.minimum(np.floor(times), end), "right": np.where(times > end, np.inf, np.ceil(times))}
    rows = pd.DataFrame(ends).assign(w=rng.uniform(0.5, 3, n))
    return lambda: ip.Turnbull("Interval(left, right) ~ 1").fit(rows, weights="w")


def dropout_curve():
    """A million rows, with the design, the dropout model and the standard errors at every time."""
    rows = data.spell_rows(1_000_000)
    waves, persons = data.dropout_waves(rows), rows.drop_duplicates("id")

    def work():
        design = ip.SurveyDesign(persons, id="id", weights="weight", strata="stratum", psu="psu")
        dropout = ip.DropoutModel("dropout ~ x1 + x2", id="id", wave="wave").fit(waves)
        ip.KaplanMeier("Surv(start, stop, event) ~ 1").fit(rows, design=design, dropout=dropout).survival()

    return work


WORKS = {
    "Turnbull, 100,000 rows": (turnbull, 30),
    "Dropout and Kaplan-Meier, a million rows": (dropout_curve, 3),
}


def least_seconds(work, repeats):
    found = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        found.append(time.process_time() - started)
    return min(found)


def timed(folder):
    """Time the package in a folder, on one thread and in a process of its own."""
    settings = {
        "PYTHONPATH": f"{folder}{os.pathsep}{TOP}",
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, __file__, "--worker"]
    return json.loads(
        subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, check=True).stdout
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(tempfile.gettempdir()))
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        print(json.dumps([least_seconds(make(), repeats) for make, repeats in WORKS.values()]))
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "ipcsurv"], cwd=TOP, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        table = pd.DataFrame({"CPU seconds, 0.1.0": timed(folder), "Now": timed(TOP)}, list(WORKS))
    table["Ratio"] = table["Now"] / table["CPU seconds, 0.1.0"]
    table.to_csv(options.output / "first_release.csv")
    print(table.round(4))


if __name__ == "__main__":
    main()
