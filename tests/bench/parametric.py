"""Time AFT and PiecewiseExponential against R on simulated data: ``python -m tests.bench.parametric``.

R's side needs ``Rscript`` with the survival package. Both sides count CPU time, from the formula to the
covariance matrix.
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ipcsurv as ip

RESULTS = Path(__file__).parents[2] / "docs" / "results" / "bench_parametric.rst"
RIGHT = "x1 + x2 + x3 + x4 + x5"
CUTS = [4, 8, 16, 32]
SPLIT = f"survSplit(Surv(time, event) ~ ., d, cut = c{tuple(CUTS)}, episode = 'piece')"
CASES = {
    "Weibull": (ip.AFT(f"Surv(time, event) ~ {RIGHT}"), f"survreg(Surv(time, event) ~ {RIGHT}, d)"),
    "Lognormal": (
        ip.AFT(f"Surv(time, event) ~ {RIGHT}", dist="lognormal"),
        f"survreg(Surv(time, event) ~ {RIGHT}, d, dist = 'lognormal')",
    ),
    "Weibull, in intervals": (
        ip.AFT(f"Interval(left, right) ~ {RIGHT}"),
        f"survreg(Surv(left, right, type = 'interval2') ~ {RIGHT}, d)",
    ),
    "Five pieces": (
        ip.PiecewiseExponential(f"Surv(time, event) ~ {RIGHT}", cuts=CUTS),
        f"vcov(glm(event ~ factor(piece) + {RIGHT} + offset(log(time - tstart)), poisson, {SPLIT}))",
    ),
}


def simulate(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=RIGHT.split(" + "))
    true, limit = np.exp(3 + 0.3 * data["x1"]) * rng.weibull(1.25, n), 1 + rng.exponential(60, n)
    seen, event = np.minimum(true, limit), true < limit
    left, right = np.floor(seen).where(seen >= 1), np.ceil(seen).where(event)
    return data.assign(time=seen, event=event.astype(float), left=left, right=right)


def time_ours(model, data, repeats):
    model.fit(data.head(500))
    begin = time.process_time()
    for _ in range(repeats):
        model.fit(data)
    return (time.process_time() - begin) / repeats


def time_r(calls, data, repeats, setup="library(survival)"):
    with tempfile.TemporaryDirectory() as folder:
        data.to_numpy().T.tofile(Path(folder) / "data")
        lines = [
            setup,
            f"d <- as.data.frame(matrix(readBin('data', 'double', {data.size}), {len(data)}))",
            f"names(d) <- c{tuple(data.columns)}",
            *(f"cat(sum(system.time(for (i in 1:{repeats}) {call})[1:2]), '')" for call in calls),
        ]
        (Path(folder) / "run.R").write_text("\n".join(lines))
        command = [os.environ.get("RSCRIPT", "Rscript"), "run.R"]
        output = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    return [float(seconds) / repeats for seconds in output.stdout.split()]


def main():
    rows = [("Model", "Rows", "ipcsurv (s)", "R (s)", "R / ipcsurv")]
    for n, repeats in ((500, 200), (100_000, 1)):
        data = simulate(n)
        theirs = time_r([call for _, call in CASES.values()], data, repeats)
        for (name, (model, _)), peer in zip(CASES.items(), theirs, strict=True):
            ours = time_ours(model, data, repeats)
            rows.append((f'"{name}"', f'"{n:,}"', f"{ours:.2g}", f"{peer:.2g}", f"{peer / ours:.1f}"))
    text = ".. csv-table::\n   :header-rows: 1\n\n" + "".join(f"   {', '.join(row)}\n" for row in rows)
    RESULTS.write_text(text)
    print(text)


if __name__ == "__main__":
    main()
