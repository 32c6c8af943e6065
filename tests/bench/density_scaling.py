"""How the densities' cost grows with the rows, and what a first and a second precursor test cost.

Run as ``python -m tests.bench.density_scaling``.
"""

import argparse
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import ipcsurv as ip
from ipcsurv.variance import Replicate
from tests.bench.interval_scaling import milliseconds, scaling_table
from tests.studies.harness import RESULTS, csv_table
from tests.studies.precursor import FORMULA, KAPPA, WINDOW, observe

ONE, TWO = partial(ip.IntervalDensity, "Interval(left1, right1) ~ 1"), partial(ip.BivariateDensity, FORMULA)
MODELS = {
    "IntervalDensity": ONE,
    "IntervalDensity degree=1": partial(ONE, degree=1),
    "BivariateDensity": TWO,
    "BivariateDensity degree=1": partial(TWO, degree=1),
    "BivariateDensity diagonal": partial(TWO, discontinuity="diagonal"),
}
DATES = ("30 days", "yearly")


def people(n, dates):
    rng = np.random.default_rng(n)
    left, right = observe(rng, WINDOW * rng.beta(1, 1.5, (2, n)), dates)
    ends = {"left1": left[0], "right1": right[0], "left2": left[1], "right2": right[1]}
    return pd.DataFrame(ends | {"w": rng.uniform(0.5, 3, n)})


def fit(model, data):
    engine = Replicate(n=500, random_state=0, progress=False)
    fitted = model(support=(0, WINDOW), variance=engine).fit(data, weights="w")
    assert fitted.converged_
    return fitted


def case(model, dates, n):
    return partial(fit, model, people(n, dates))


def precursor(repeats):
    rows = []
    for n, dates, name in product((57, 500), DATES, list(MODELS)[2:]):
        data = people(n, dates)
        one = min(milliseconds(partial(fit, MODELS[name], data)) for _ in range(repeats))
        test = fit(MODELS[name], data).precursor_test
        first, second = (milliseconds(partial(test, kappa)) for kappa in (KAPPA, 2 * KAPPA))
        rows.append([name, dates, f"{n:,}", f"{one:.1f}", f"{first:.0f}", f"{second / first:.2f}"])
    header = ["Estimator", "Dates", "Rows", "Fit", "First test", "Second test / first"]
    return csv_table("CPU milliseconds for a precursor test with 500 replicates", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, default=4, help="how many powers of ten, from 1,000 rows")
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    cases = {f"{name}: {dates}": partial(case, MODELS[name], dates) for dates in DATES for name in MODELS}
    text = f"{scaling_table(cases, options.sizes, options.repeats)}\n\n{precursor(options.repeats)}\n"
    (RESULTS / "bench_density_scaling.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
