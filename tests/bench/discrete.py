"""Time DiscreteHazard against R's survSplit and glm on simulated data: ``python -m tests.bench.discrete``.

R's side needs ``Rscript`` with the survival package. Both sides count CPU time, from the spells to the
covariance matrix.
"""

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.bench.parametric import RIGHT, time_ours, time_r
from tests.studies.harness import RESULTS, csv_table

ROWS, PERIODS, LINKS = 100_000, 12, ("cloglog", "logit")
SPLIT = f"survSplit(Surv(time, event) ~ ., d, cut = 1:{PERIODS})"


def simulate(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=RIGHT.split(" + "))
    true = np.ceil(PERIODS / 2 * np.exp(0.3 * data["x1"]) * rng.weibull(1.25, n))
    limit = np.minimum(rng.integers(1, 3 * PERIODS, n), PERIODS)
    return data.assign(time=np.minimum(true, limit), event=1.0 * (true <= limit))


def main():
    data, large, rows = simulate(ROWS), simulate(10 * ROWS), []
    calls = [f"vcov(glm(event ~ factor(time) + {RIGHT}, binomial('{link}'), {SPLIT}))" for link in LINKS]
    for link, theirs in zip(LINKS, time_r(calls, data, 1), strict=True):
        model = ip.DiscreteHazard(f"Surv(time, event) ~ {RIGHT}", link=link)
        ours, tenfold = (min(time_ours(model, each, 1) for _ in range(2)) for each in (data, large))
        rows.append([link, f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}", f"{tenfold / ours:.1f}"])
    title = f"CPU seconds for {ROWS:,} simulated spells of up to {PERIODS} periods, with five covariates"
    text = (
        csv_table(title, ["Link", "ipcsurv", "R", "R / ipcsurv", "Ten times the rows / these"], rows) + "\n"
    )
    (RESULTS / "bench_discrete.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
