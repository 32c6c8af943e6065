"""How the time to fit Turnbull and TriggeringModel grows with ten times the rows.

Run as ``python -m tests.bench.interval_scaling``.
"""

import argparse
import time
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.censored_times import FORMULA, SCHEMES, one_event, two_events
from tests.studies.harness import RESULTS, csv_table


def turnbull(scheme, n):
    rng = np.random.default_rng(n)
    left, right = one_event(rng, n, scheme)
    data = pd.DataFrame({"left": left, "right": right, "w": rng.uniform(0.5, 3, n)})
    return partial(ip.Turnbull("Interval(left, right) ~ 1").fit, data, weights="w")


def triggering(window, n):
    data = two_events(n if window is None else 2 * n, seed=n)
    data = data if window is None else data.query(f"r1 <= {window} and r2 <= {window}").head(n)
    return partial(ip.TriggeringModel(f"{FORMULA} ~ x + g", kappa=1, window=window).fit, data, weights="w")


def milliseconds(work):
    started = time.process_time()
    result = work()
    elapsed = time.process_time() - started
    assert getattr(result, "converged_", True)
    return 1000 * elapsed


def scaling_table(cases, n_sizes, repeats):
    """Time each case's fit at each size. The sizes take turns, so that a change of load touches them all."""
    sizes, rows = [1000 * 10**k for k in range(n_sizes)], []
    for name, case in cases.items():
        fits = [case(n) for n in sizes]
        best = np.min([[milliseconds(fit) for fit in fits] for _ in range(repeats)], axis=0)
        steps = (f"{now:.0f} ({now / before:.1f})" for before, now in pairwise(best))
        rows.append([name, f"{best[0]:.0f}", *steps])
    runs = "one run" if repeats == 1 else f"best of {repeats}"
    title = f"CPU milliseconds for one weighted fit to simulated data, {runs}"
    title += ", with the ratio to a tenth of the rows"
    return csv_table(title, ["Case", *(f"{n:,} rows" for n in sizes)], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, default=4, help="how many powers of ten, from 1,000 rows")
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    cases = {f"Turnbull: {scheme}": partial(turnbull, scheme) for scheme in SCHEMES}
    cases["TriggeringModel: two covariates"] = partial(triggering, None)
    cases["TriggeringModel: and a window"] = partial(triggering, 5)
    text = scaling_table(cases, options.sizes, options.repeats) + "\n"
    (RESULTS / "bench_interval_scaling.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
