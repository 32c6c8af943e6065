"""Time the multi-state and Fine-Gray fits against R's route to them: ``python -m tests.bench.multistate``."""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.studies.harness import RESULTS, csv_table

COVARIATES = [f"x{k}" for k in range(1, 6)]
RIGHT, KNOWN = " + ".join(COVARIATES), {"id": "id", "state": "state"}
MONTHS = 72


def people(rng, n):
    table = pd.DataFrame(rng.normal(size=(n, len(COVARIATES))).round(3), columns=COVARIATES)
    table = table.assign(id=np.arange(n), weight=rng.uniform(1, 4, n).round(3))
    return table, np.exp(table[COVARIATES].to_numpy() @ np.linspace(-0.3, 0.3, len(COVARIATES)))


def histories(n):
    """Return ``n`` stays in three states with returns, in whole months. Everyone starts in the first."""
    rng, most = np.random.default_rng(0), 12
    table, risk = people(rng, n // 2)
    stop = np.ceil(rng.exponential(18 / risk[:, None], (len(table), most))).cumsum(axis=1)
    start, seen = np.c_[np.zeros(len(table)), stop[:, :-1]], rng.integers(24, MONTHS + 1, (len(table), 1))
    states = np.c_[np.zeros(len(table), dtype=int), rng.integers(1, 3, stop.shape)].cumsum(axis=1) % 3 + 1
    columns = {"start": start, "stop": np.minimum(stop, seen), "state": states[:, :-1]}
    columns["event"] = states[:, 1:] * (stop <= seen)
    who, stay = (index[:n] for index in np.nonzero(start < seen))
    return table.take(who).assign(**{name: values[who, stay] for name, values in columns.items()})


def exits(n):
    """Return ``n`` spells with two causes, in whole months."""
    rng = np.random.default_rng(0)
    table, risk = people(rng, n)
    times = np.c_[rng.uniform(0, MONTHS, n), rng.exponential(40 / risk), rng.exponential(80, n)]
    return table.assign(stop=np.ceil(times.min(axis=1)), event=times.argmin(axis=1), state=0)


def shares(rows):
    table = ip.MultiState("Surv(start, stop, event) ~ 1", **KNOWN).fit(rows, weights="weight").occupancy()
    return table.loc[table["time"].isin([10, 40]), ["estimate", "std_error"]].to_numpy().T


def cox(rows):
    fit = ip.MultiStateCox(f"Surv(start, stop, event) ~ {RIGHT}", **KNOWN).fit(rows, weights="weight")
    return fit.by_move().sort_values(["to_state", "from_state"])[["estimate", "std_error"]].to_numpy().T


def fine_gray(rows):
    fit = ip.FineGray(f"Surv(stop, event) ~ {RIGHT}", cause=1).fit(rows)
    return np.array([fit.coef_, fit.se_])


def timed(work, runs):
    seconds = []
    for _ in range(runs):
        begin = time.perf_counter()
        values = work()
        seconds.append(time.perf_counter() - begin)
    return min(seconds), values


def in_r(work, rows, limit):
    """Return R's seconds and answer, or nothing if it needs more than ``limit`` seconds."""
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder) / "rows.csv", index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), work.__name__, path]
        try:
            seconds, *values = map(float, subprocess.check_output(command, timeout=limit + 2).split())
        except subprocess.TimeoutExpired:
            return None
    return seconds, np.reshape(values, (2, -1))


def race(work, generate, n, limit):
    rows, more = generate(n), generate(10 * n)
    (seconds, ours), large = timed(partial(work, rows), 5), timed(partial(work, more), 2)[0]
    if (answer := in_r(work, rows, limit)) is None:
        rival = [f"over {limit:g}", f"over {limit / seconds:,.0f}", ""]
    else:
        gap = (np.abs(ours - answer[1]) / ours[1]).max()
        rival = [f"{answer[0]:.3g}", f"{answer[0] / seconds:,.1f}", f"{gap:.0e}"]
    return [f"{seconds:.3g}", *rival, f"{large / seconds:.1f}"]


def many_groups(n):
    """Time the log-rank test of 1,000 groups under the robust variance, and trace its memory."""
    rows = exits(n).assign(group=np.arange(n) % 1000)
    tracemalloc.start()
    fit = ip.KaplanMeier("Surv(stop, event > 0) ~ group").fit(rows, weights="weight")
    seconds = timed(fit.logrank, 1)[0]
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return f"A weighted log-rank test of 1,000 groups in {n:,} rows takes {seconds:.1f} s and {peak:,.0f} MB."


RACES = [
    ("``MultiState``", "``survfit``", shares, histories),
    ("``MultiStateCox``", "``coxph``", cox, histories),
    ("``FineGray``", "``finegray``, ``coxph``", fine_gray, exits),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--limit", type=float, default=25, help="the seconds after which R is stopped")
    parser.add_argument("--output", type=Path, default=RESULTS, help="the folder for the table")
    options = parser.parse_args()
    lines = [[ours, theirs, *race(*rest, options.rows, options.limit)] for ours, theirs, *rest in RACES]
    header = ["Fit", "R's route", "Seconds", "R's seconds", "Ratio", "Largest difference"]
    title = f"Multi-state fits of {options.rows:,} rows, with standard errors"
    table = csv_table(title, [*header, "Growth in time for ten times the rows"], lines)
    print(text := f"{table}\n\n{many_groups(options.rows)}\n")
    (options.output / "bench_multistate.rst").write_text(text)


if __name__ == "__main__":
    main()
