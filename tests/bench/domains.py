"""Time means in many domains against R's svyby: ``python -m tests.bench.domains``."""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.studies.harness import RESULTS, csv_table

N_DOMAINS, N_PSUS, N_STRATA, N_REPLICATES = 200, 1000, 50, 50


def people(n):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.arange(n), "psu": rng.integers(N_PSUS, size=n), "wave": 2})
    rows = rows.assign(stratum=rows["psu"] % N_STRATA, domain=rng.integers(N_DOMAINS, size=n))
    rows = rows.assign(weight=rng.uniform(50, 150, n).round(2), y=rng.normal(size=n).round(3))
    return rows.assign(dropout=1 * (rng.random(n) < 0.1 + 0.1 * (rows["y"] > 0)))


def cases(rows):
    """Return the arguments of each way to weight the rows and to get standard errors."""
    design = ip.SurveyDesign(rows, id="id", weights="weight", strata="stratum", psu="psu")
    dropout = ip.DropoutModel("dropout ~ y", id="id", wave="wave").fit(rows)
    replicates = design.replicate("bootstrap", n=N_REPLICATES, random_state=0)
    return {
        "Strata and PSUs": {"design": design},
        "With dropout weights": {"design": design, "dropout": dropout},
        f"{N_REPLICATES} bootstrap replicates": {"design": replicates},
    }


def measured(given):
    """Return the least seconds of two runs, the most megabytes in use, and the table."""
    seconds = []
    for _ in range(2):
        begin = time.perf_counter()
        table = ip.means("~ y", by="domain", **given).table
        seconds.append(time.perf_counter() - begin)
    tracemalloc.start()
    ip.means("~ y", by="domain", **given)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return min(seconds), peak, table


def in_r(rows):
    with tempfile.TemporaryDirectory() as folder:
        rows[["psu", "stratum", "domain", "weight", "y"]].to_csv(
            path := Path(folder) / "rows.csv", index=False
        )
        printed = subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R"), path])
    seconds, *values = map(float, printed.split())
    return seconds, np.reshape(values, (2, -1)).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--output", type=Path, default=RESULTS, help="the folder for the table")
    options = parser.parse_args()
    rows = people(options.rows)
    found = {name: measured(given) for name, given in cases(rows).items()}
    (ours, _, table), (theirs, values) = found["Strata and PSUs"], in_r(rows)
    gap = np.abs(table[["estimate", "std_error"]].to_numpy() / values - 1).max()
    lines = [[name, f"{seconds:.2f}", f"{peak:,.0f}"] for name, (seconds, peak, _) in found.items()]
    title = f"Means in {N_DOMAINS} domains of {options.rows:,} rows, with standard errors"
    text = (
        f"{csv_table(title, ['Case', 'Seconds', 'Peak MB'], lines)}\n\n"
        f"In the first case ``svyby`` takes {theirs:.0f} s, or {theirs / ours:,.0f} times as long, and the\n"
        f"largest relative difference is {gap:.0e}. A table of rows by domains would take "
        f"{8 * options.rows * N_DOMAINS / 2**20:,.0f} MB.\n"
    )
    print(text)
    (options.output / "bench_domains.rst").write_text(text)


if __name__ == "__main__":
    main()
