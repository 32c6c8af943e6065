"""Time IntervalMultiState against R's msm on a simulated panel: ``python -m tests.bench.interview_states``.

R's side needs ``Rscript`` with msm, and takes minutes, so ``--msm`` can give the seconds of an earlier run.
Both sides count CPU time, from the rows to the covariance matrix.
"""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.models.markov.cases import design_of, model, moves_of, panel_of
from tests.studies.harness import RESULTS, csv_table

PEOPLE, MANY, REPLICATES = 20_000, 225_000, 10
RIGHT = "t + sex + education"


def simulate(n):
    file = ip.datasets.ageing_survey(n=n, complete=True)
    rows = moves_of(panel_of(file), traced_until=None)
    return file, rows[rows["to"] != "alive"].reset_index(drop=True)


def time_msm(rows):
    """msm holds age at its value at each row's start, which is less work than following it within the row."""
    ends = rows.assign(age=rows["stop"], state=rows["to"])
    starts = rows.drop_duplicates("id").assign(age=lambda own: own["start"], state=lambda own: own["from"])
    seen = pd.concat([starts, ends]).sort_values(["id", "age"])
    seen["state"] = seen["state"].astype(str).map({"well": 1, "ill": 2, "dead": 3})
    with tempfile.TemporaryDirectory() as folder:
        seen[["id", "age", "state", "sex", "education"]].to_csv(
            path := Path(folder) / "seen.csv", index=False
        )
        command = ["Rscript", Path(__file__).with_suffix(".R"), path]
        return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def seconds(work, *arguments, **options):
    begun = time.process_time()
    work(*arguments, **options)
    return time.process_time() - begun


def peak_megabytes(work, *arguments):
    tracemalloc.start()
    work(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--msm", type=float, help="msm's seconds in an earlier run")
    (file, rows), large = simulate(PEOPLE), simulate(MANY)[1]
    theirs, fit = parser.parse_args().msm or time_msm(rows), model(RIGHT, step=1)
    times = {
        "Fit, with age held at each row's start, as in msm": seconds(
            model("age + sex + education").fit, rows
        ),
        "Fit, with age moving on each year": seconds(fit.fit, rows, design=design_of(file)),
    }
    lines = [[name, f"{ours:.2f}", f"{theirs:.0f}", f"{theirs / ours:.0f}"] for name, ours in times.items()]
    groups, engine = {"at": 65, "by": ["sex", "education"]}, ip.variance.Replicate("bootstrap", n=REPLICATES)
    others = {
        "Expectancies of four groups, with linearised errors": seconds(fit.life_expectancy, **groups),
        "The same, for each bootstrap replicate": seconds(fit.life_expectancy, variance=engine, **groups)
        / REPLICATES,
    }
    lines += [[name, f"{ours:.2f}", "", ""] for name, ours in others.items()]
    title = f"CPU seconds for {PEOPLE:,} simulated people, six waves and 16 coefficients"
    tables, lines = [csv_table(title, ["Work", "ipcsurv", "msm", "msm / ipcsurv"], lines)], []

    for each in (rows, large):
        whole = each.assign(start=np.floor(each["start"]), stop=np.floor(each["stop"]))
        cases = {
            "Exact ages, a continuous covariate": (
                each.assign(x=np.sin(np.arange(len(each)))),
                "t + sex + x",
            ),
            "Whole ages, two factors": (whole[whole["stop"] > whole["start"]], RIGHT),
        }
        for name, (table, right) in cases.items():
            # Tracing the memory slows the work on small arrays, so the time is a little overstated.
            begun = time.process_time()
            memory = peak_megabytes(model(right, step=1).fit, table)
            lines.append([name, f"{len(table):,}", f"{time.process_time() - begun:.1f}", f"{memory:.0f}"])
    header = ["Rows", "Number", "CPU seconds", "Peak MB"]
    text = (
        "\n\n".join(
            [
                *tables,
                csv_table(
                    "A fit with age moving on, at two sizes", header, sorted(lines, key=lambda line: line[0])
                ),
            ]
        )
        + "\n"
    )
    (RESULTS / "bench_interview_states.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
