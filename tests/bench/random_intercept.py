"""Time DiscreteHazard's random intercept against lme4's glmer: ``python -m tests.bench.random_intercept``.

Both sides get the same simulated rows, one for each period at risk, and the same quadrature. They count CPU
time up to the covariance matrix. The variable ``RSCRIPT`` names an ``Rscript`` that has lme4.
"""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import ipcsurv as ip
from tests.bench.parametric import time_ours
from tests.studies.harness import RESULTS, csv_table

ROWS, PERIODS, SPELLS, NODES = 100_000, 8, 4, 7
GLMER = f"""
d <- read.csv("data.csv")
control <- lme4::glmerControl(optimizer = "bobyqa")
took <- system.time(vcov(fit <- lme4::glmer(
  event ~ log(stop) + x1 + x2 + (1 | id), d, binomial, control, nAGQ = {NODES}
)))
cat(sum(took[1:2]), sprintf("%.10g", c(lme4::fixef(fit), lme4::getME(fit, "theta"))))
"""


def simulate(n):
    rng, periods = np.random.default_rng(0), np.arange(1, PERIODS + 1)
    person, (x1, x2) = np.arange(n // 2) // SPELLS, rng.normal(size=(2, n // 2))
    risk = -1.2 + 0.4 * x1 - 0.2 * x2 + 0.8 * rng.normal(size=n)[person]
    ends = rng.random((len(risk), PERIODS)) < special.expit(risk[:, None] - 0.2 * np.log(periods))
    spell, start = np.nonzero(ends.cumsum(axis=1) - ends == 0)
    columns = {"id": person[spell], "x1": x1[spell], "x2": x2[spell], "event": 1 * ends[spell, start]}
    return pd.DataFrame(columns).assign(start=start, stop=start + 1).head(n)


def main():
    data = simulate(ROWS)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        (Path(folder) / "run.R").write_text(GLMER)
        command = [os.environ.get("RSCRIPT", "Rscript"), "run.R"]
        output = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    theirs, *estimates = map(float, output.split())
    formula = "Surv(start, stop, event) ~ x1 + x2 + (1 | id)"
    model = ip.DiscreteHazard(formula, link="logit", baseline="log(t)", nodes=NODES)
    tenfold, ours = time_ours(model, simulate(10 * ROWS), 1), time_ours(model, data, 2)
    gap = np.abs(np.append(model.coef_, model.random_intercept()["estimate"][0]) - estimates).max()
    row = [f"{ours:.2f}", f"{theirs:.0f}", f"{theirs / ours:.0f}", f"{tenfold / ours:.1f}", f"{gap:.6f}"]
    header = ["ipcsurv", "glmer", "glmer / ipcsurv", "Ten times the rows / these", "Largest gap in estimates"]
    title = f"CPU seconds for a random intercept: {ROWS:,} simulated person-periods, {NODES} nodes"
    text = csv_table(title, header, [row]) + "\n"
    (RESULTS / "bench_random_intercept.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
