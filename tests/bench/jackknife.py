"""The jackknife with thousands of units: how it grows, and its speed against release 0.1.0.

Run as ``python -m tests.bench.jackknife``, in a git checkout.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import pairwise

import numpy as np
import pandas as pd

import ipcsurv as ip
from ipcsurv.variance import Replicate

RELEASE = "9b9aead"
N_PSUS, N_STRATA, TIMES = 5000, 50, [10, 26, 52]
SIZES = (10_000, 100_000, 1_000_000)


def sample(n):
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=[f"x{j}" for j in range(5)])
    weeks, psu = np.ceil(rng.exponential(40 * np.exp(-0.3 * data["x0"]))), np.arange(n) % N_PSUS
    columns = {"time": np.minimum(weeks, 100), "event": weeks < 100, "weight": rng.uniform(1, 3, n)}
    return data.assign(psu=psu, stratum=psu % N_STRATA, **columns)


def cox(design, engine):
    return ip.CoxPH("Surv(time, event) ~ x0 + x1 + x2 + x3 + x4", variance=engine).fit(design=design).se_


def curve(design, engine):
    fit = ip.KaplanMeier("Surv(time, event) ~ 1", variance=engine).fit(design=design)
    return fit.survival(TIMES)["std_error"]


WORKS = {"Cox, 5 covariates": cox, "Kaplan-Meier, 3 times": curve}


def timed(work, design, engine):
    started = time.perf_counter()
    errors = work(design, engine)
    return time.perf_counter() - started, list(errors)


def refitted(rows):
    """Time whichever version of the package is on the path."""
    design = ip.SurveyDesign(sample(rows), weights="weight", strata="stratum", psu="psu")
    return [timed(work, design, Replicate("jackknife", progress=False)) for work in WORKS.values()]


def refitted_in_release(rows):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE, "ipcsurv"], capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        command = [sys.executable, __file__, "--rows", str(rows), "--worker"]
        done = subprocess.run(
            command, env=os.environ | {"PYTHONPATH": folder}, capture_output=True, check=True
        )
    return json.loads(done.stdout)


def growth(work):
    engine = Replicate("jackknife", method="linearized")
    designs = [ip.SurveyDesign(sample(n), weights="weight") for n in SIZES]
    best = 1000 * np.min([[timed(work, design, engine)[0] for design in designs] for _ in range(3)], axis=0)
    return [f"{best[0]:.0f}", *(f"{now:.0f} ({now / before:.1f})" for before, now in pairwise(best))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000, help="the rows of the refitted jackknife")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return print(json.dumps(refitted(options.rows)))
    # The release cannot import the studies.
    from tests.studies.harness import RESULTS, csv_table

    linearised = csv_table(
        "Milliseconds for a fit and its linearised jackknife with no PSUs (ratio to a tenth of the rows)",
        ["Work", *(f"{n:,} rows" for n in SIZES)],
        [[name, *growth(work)] for name, work in WORKS.items()],
    )
    rows = [
        [name, f"{old:.1f}", f"{new:.1f}", f"{old / new:.1f}", f"{np.abs(np.divide(a, b) - 1).max():.0e}"]
        for name, (old, a), (new, b) in zip(
            WORKS, refitted_in_release(options.rows), refitted(options.rows), strict=True
        )
    ]
    title = f"Seconds for the refitted jackknife of {options.rows:,} rows in {N_PSUS:,} PSUs"
    header = ["Work", "Release 0.1.0", "Now", "Ratio", "Largest relative difference"]
    text = f"{linearised}\n\n{csv_table(title, header, rows)}\n"
    (RESULTS / "bench_jackknife.rst").write_text(text)
    return print(text)


if __name__ == "__main__":
    main()
