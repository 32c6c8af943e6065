"""The jackknife with thousands of units: how it grows, and what refitting costs.

Run as ``python -m tests.bench.jackknife``.
"""

import argparse
import time
from itertools import pairwise

import numpy as np
import pandas as pd

import ipcsurv as ip
from ipcsurv.variance import Replicate
from tests.studies.harness import RESULTS, csv_table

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


def both_ways(work, rows):
    design = ip.SurveyDesign(sample(rows), weights="weight", strata="stratum", psu="psu")
    (slow, a), (quick, b) = (
        timed(work, design, Replicate("jackknife", method=method, progress=False))
        for method in ("refit", "linearized")
    )
    return [f"{slow:.2g}", f"{quick:.2g}", f"{slow / quick:.0f}", f"{np.abs(np.divide(a, b) - 1).max():.0e}"]


def growth(work):
    engine = Replicate("jackknife", method="linearized")
    designs = [ip.SurveyDesign(sample(n), weights="weight") for n in SIZES]
    best = 1000 * np.min([[timed(work, design, engine)[0] for design in designs] for _ in range(3)], axis=0)
    return [f"{best[0]:.0f}", *(f"{now:.0f} ({now / before:.1f})" for before, now in pairwise(best))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000, help="the rows of the refitted jackknife")
    options = parser.parse_args()
    linearised = csv_table(
        "Milliseconds for a fit and its linearised jackknife with no PSUs (ratio to a tenth of the rows)",
        ["Work", *(f"{n:,} rows" for n in SIZES)],
        [[name, *growth(work)] for name, work in WORKS.items()],
    )
    rows = [[name, *both_ways(work, options.rows)] for name, work in WORKS.items()]
    title = f"Seconds for the jackknife of {options.rows:,} rows in {N_PSUS:,} PSUs"
    header = ["Work", "Refitted", "Linearised", "Ratio", "Largest relative difference"]
    text = f"{linearised}\n\n{csv_table(title, header, rows)}\n"
    (RESULTS / "bench_jackknife.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
