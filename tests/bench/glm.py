"""Time GLM against R's svyglm on a simulated survey: ``python -m tests.bench.glm``.

R's side needs ``Rscript`` with the survey package. Both sides count CPU time, from a design that is already
made to the covariance matrix.
"""

import time

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.bench.parametric import time_r
from tests.studies.harness import RESULTS, csv_table

ROWS, COLUMNS = 1_000_000, [f"x{j}" for j in range(1, 11)]
RIGHT = " + ".join(COLUMNS)
OUTCOMES = {"binomial": "yes", "poisson": "count", "multinomial": "grade", "ordinal": "grade"}
DESIGN = (
    "design <- survey::svydesign(~psu, strata = ~stratum, weights = ~weight, data = d, check.strata = FALSE)"
)


def simulate(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, len(COLUMNS))), columns=COLUMNS)
    eta, psu = data @ np.linspace(-0.4, 0.5, len(COLUMNS)), np.arange(n) * 1000 // n
    latent = eta + rng.logistic(size=n)
    outcomes = {
        "yes": latent > 1,
        "count": rng.poisson(np.exp(eta / 2)),
        "grade": np.digitize(latent, [-1, 0, 1]),
    }
    return data.assign(**outcomes, psu=psu, stratum=psu // 10, weight=rng.uniform(1, 9, n)).astype(float)


def time_ours(family, design):
    model, times = ip.GLM(f"{OUTCOMES[family]} ~ {RIGHT}", family=family), []
    for _ in range(3):
        begin = time.process_time()
        model.fit(design=design)
        times.append(time.process_time() - begin)
    return min(times)


def main():
    data, rows = simulate(ROWS), []
    designs = [
        ip.SurveyDesign(each, weights="weight", strata="stratum", psu="psu")
        for each in (data, simulate(ROWS // 10))
    ]
    _, theirs = time_r([DESIGN, f"survey::svyglm(yes ~ {RIGHT}, design, family = quasibinomial())"], data, 1)
    for family in OUTCOMES:
        ours, tenth = (time_ours(family, design) for design in designs)
        rival = [f"{theirs:.1f}", f"{theirs / ours:.0f}"] if family == "binomial" else ["", ""]
        rows.append([family, f"{ours:.2f}", *rival, f"{ours / tenth:.1f}"])
    title = f"CPU seconds for {ROWS:,} simulated people in 1,000 PSUs, with ten covariates"
    text = csv_table(
        title, ["Family", "ipcsurv", "svyglm", "svyglm / ipcsurv", "These / a tenth of the rows"], rows
    )
    (RESULTS / "bench_glm.rst").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
