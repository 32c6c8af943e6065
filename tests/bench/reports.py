"""What reports cost beside their own fits, and what Fine-Gray's replicates cost.

Run as ``python -m tests.bench.reports``. Given the folder of another checkout, it also prints the time of
those replicates here over their time there.
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.bench.cox_terms import seconds
from tests.studies.harness import RESULTS, csv_table

RIGHT, STATES = "a + b + c + d + e", 17
_REPLICATES = f"""
import sys, time, joblib, pandas as pd, ipcsurv as ip
rows, engine = pd.read_pickle(sys.argv[1]), ip.variance.Replicate(n=1000, random_state=1)
begun = time.process_time()
fit = ip.FineGray("Surv(time, cause) ~ {RIGHT}", cause=1, variance=engine).fit(rows)
fitted = time.process_time()
fit.predict_incidence(rows[:2], [10, 20])
print(fitted - begun, time.process_time() - fitted)
"""


def spells(n, whole=True):
    """Return spells with two causes, in whole weeks or not, from 200 PSUs in 50 strata."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcde"))
    rows = rows.assign(sex=pd.Categorical(rng.choice(["F", "M"], n)), psu=rng.integers(200, size=n))
    risk = np.exp(0.3 * rows["a"] - 0.2 * rows["b"] + 0.3 * (rows["sex"] == "M"))
    times = np.c_[rng.uniform(0, 100, n), rng.exponential(40 / risk), rng.exponential(80, n)]
    time = np.ceil(times.min(axis=1)) if whole else times.min(axis=1)
    return rows.assign(time=time, cause=times.argmin(axis=1), region=rows["psu"] // 4, w=rng.uniform(1, 3, n))


def stays(n, whole):
    """Return five stays for each of ``n`` people, among states between any two of which there is a move."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    lengths = rng.exponential(10 / np.exp(0.2 * x)[:, None], (n, 5))
    stop = (np.ceil(lengths) if whole else lengths).cumsum(axis=1)
    states = rng.integers(1, STATES, (n, 6)).cumsum(axis=1) % STATES + 1
    columns = {
        "start": np.c_[np.zeros(n), stop[:, :-1]],
        "stop": stop,
        "now": states[:, :-1],
        "to": states[:, 1:],
    }
    rows = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return rows.assign(id=np.arange(n).repeat(5), x=x.repeat(5))


def megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def beside(label, fit, report):
    """Return a line with the report's time and memory, and each over the fit's."""
    work = partial(report, fit())
    taken, peak = seconds(work, 2), megabytes(work)
    return [
        label,
        f"{taken:.2f}",
        f"{taken / seconds(fit, 2):.1f}",
        f"{peak:.0f}",
        f"{peak / megabytes(fit):.1f}",
    ]


def lines():
    cox, label = ip.CoxPH(f"Surv(time, cause > 0) ~ {RIGHT} + sex"), "``standardize``, 300,000 rows"
    for whole, times in ((True, "weeks"), (False, "distinct times")):
        rows = spells(300_000, whole)
        design = ip.SurveyDesign(rows, strata="region", psu="psu", weights="w")
        for name, given in (("no design", None), ("strata and PSUs", design)):
            yield beside(
                f"{label}, {times}, {name}",
                partial(cox.fit, rows, design=given),
                lambda fit: fit.standardize("sex"),
            )
    rows, cox = spells(5000), ip.CoxPH("Surv(time, cause > 0) ~ a + h")
    for levels in (12, 48, 100):
        fit = partial(cox.fit, rows.assign(h=[f"k{i % levels}" for i in range(len(rows))]))
        yield beside(
            f"``standardize``, 5,000 rows, {levels} levels, one time",
            fit,
            lambda fit: fit.standardize("h", 5),
        )
    model = ip.MultiStateCox("Surv(start, stop, to) ~ x", id="id", state="now", censored=0)
    cases = [
        (True, [10, 20, 40], "three weeks"),
        (True, None, "every week"),
        (False, [10, 20, 40], "three of distinct times"),
    ]
    for whole, times, name in cases:
        report = partial(ip.MultiStateCox.predict_occupancy, data={"x": [0.0]}, times=times)
        yield beside(
            f"``predict_occupancy``, {STATES} states, 20,000 rows, {name}",
            partial(model.fit, stays(4000, whole)),
            report,
        )


def replicates(folder):
    """Return the seconds of a Fine-Gray fit with its replicates, and of a later report, in a checkout."""
    with tempfile.TemporaryDirectory() as scratch:
        spells(20_000, whole=False).to_pickle(path := Path(scratch) / "rows.pickle")
        environment = os.environ | {"PYTHONPATH": str(folder)}
        printed = subprocess.check_output(
            [sys.executable, "-c", _REPLICATES, path], cwd=folder, env=environment
        )
    return np.array(printed.split(), dtype=float)


def main():
    header, ours = ["Report", "CPU seconds", "Over the fit's", "MB", "Over the fit's"], replicates(Path.cwd())
    text = csv_table("Reports with standard errors, beside their own fits", header, list(lines())) + (
        f"\n\nA ``FineGray`` fit of 20,000 people with 1,000 replicates takes {ours[0]:.1f} CPU seconds.\n"
        f"Predictions reuse its refits and take {ours[1]:.1f}, for the replicates' baselines.\n"
    )
    (RESULTS / "bench_reports.rst").write_text(text)
    print(text)
    for folder in sys.argv[1:]:
        other = replicates(Path(folder).resolve())
        print(f"Those take {(ours / other).round(2)} of the {other.round(1)} seconds in {folder}.")


if __name__ == "__main__":
    main()
