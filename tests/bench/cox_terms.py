"""How a frailty's cost grows with its groups, and the cost of ``tt()`` with distinct times.

Run as ``python -m tests.bench.cox_terms``. Given the folder of another checkout, it also prints the time of
``tt()`` here over its time there.
"""

import os
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.bench.speed.data import whole_spells
from tests.bench.speed.ours import time_varying
from tests.studies.harness import RESULTS, csv_table

GROUPS, PEOPLE = (300, 3_000, 10_000, 100_000), 20_000
_ELSEWHERE = f"""
import time
from tests.bench.speed import data, ours
work, start = ours.time_varying(data.whole_spells({PEOPLE})), time.process_time()
work()
print(time.process_time() - start)
"""


def seconds(work, runs):
    times = []
    for _ in range(runs):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def frailty_cost(groups):
    """Return the seconds and the megabytes of a fit with robust errors, to two spells a person."""
    rng, person = np.random.default_rng(0), np.arange(2 * groups) // 2
    x, z = rng.normal(size=(2, len(person)))
    weeks = np.ceil(rng.exponential(30 / (rng.gamma(2, 0.5, groups)[person] * np.exp(0.5 * x))))
    rows = pd.DataFrame({"id": person, "x": x, "z": z, "time": np.minimum(weeks, 156), "event": weeks <= 156})
    model = ip.CoxPH("Surv(time, event) ~ x + z + frailty(id) + cluster(id)")
    taken = seconds(lambda: model.fit(rows), 2)
    tracemalloc.start()
    model.fit(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return taken, peak / 1e6


def main():
    costs = np.array([frailty_cost(groups) for groups in GROUPS])
    growth = [
        [
            f"{groups:,}",
            f"{taken:.2f}",
            f"{peak:.1f}",
            f"{1e6 * taken / groups:.0f}",
            f"{1e3 * peak / groups:.2f}",
        ]
        for groups, (taken, peak) in zip(GROUPS, costs, strict=True)
    ]
    header = ["Groups", "CPU seconds", "MB", "Microseconds a group", "kB a group"]
    rows = whole_spells(PEOPLE)
    taken, ends = seconds(time_varying(rows), 2), np.sort(rows.loc[rows["event"] > 0, "stop"])
    pairs = np.searchsorted(ends, rows["stop"], side="right").sum()
    text = (
        csv_table("A frailty for each person, with its variance estimated", header, growth)
        + f"\n\nWith ``tt()``, {PEOPLE:,} people make {pairs / 1e6:.0f} million pairs of a "
        f"row and a distinct event time,\nand the fit takes {taken:.1f} CPU seconds.\n"
    )
    (RESULTS / "bench_cox_terms.rst").write_text(text)
    print(text)
    for folder in sys.argv[1:]:
        environment = os.environ | {"PYTHONPATH": folder}
        other = float(
            subprocess.check_output([sys.executable, "-c", _ELSEWHERE], cwd=folder, env=environment)
        )
        print(f"tt() takes {taken / other:.2f} of its {other:.1f} seconds in {folder}.")


if __name__ == "__main__":
    main()
