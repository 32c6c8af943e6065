"""How often a band covers a whole curve, in clustered, weighted panels with dropout.

Run as ``python -m tests.studies.simultaneous_bands``.
"""

from functools import partial

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.studies.harness import Harness, clustered_design, csv_table, fit_dropout, percent, split

DESIGNS, TARGET = [(50, 30), (200, 8)], (0.93, 0.97)
RESPONSE, TIMES = "Surv(start, stop, event)", np.arange(4.0, 101, 4)
BANDS = ("pointwise", "simultaneous")


def analyse(panel):
    rows, dropout = split(panel), fit_dropout(panel, "dropout ~ x2 + jstat")
    inputs = {"design": clustered_design(panel.persons), "dropout": dropout}
    km = ip.KaplanMeier(f"{RESPONSE} ~ 1").fit(rows, subset="order == 1", **inputs)
    cox = ip.CoxPH(f"{RESPONSE} ~ x1 + sex").fit(rows, **inputs)
    survival = lambda times: np.asarray(panel.true_survival(times))  # noqa: E731
    reports = {
        "Kaplan-Meier, every 4 weeks to 100": (partial(km.survival, TIMES), survival),
        "Kaplan-Meier, every event time": (km.survival, survival),
        "Cumulative hazard, every 4 weeks": (
            partial(km.cumulative_hazard, TIMES),
            lambda t: -np.log(survival(t)),
        ),
        # The spells are Weibull, with shape 1.2 and scale 45 at these covariates.
        "Cox prediction, every 4 weeks": (
            partial(cox.predict_survival, {"x1": [0.0], "sex": ["F"]}, TIMES),
            lambda times: np.exp(-((times / 45) ** 1.2)),
        ),
    }
    results = {}
    for name, (report, truth) in reports.items():
        for band in BANDS:
            table = report(band=band).query("estimate > 0")
            true = truth(table["time"].to_numpy())
            results[name, band] = 1.0 * ((table["conf_low"] <= true) & (true <= table["conf_high"])).all()
    return pd.Series(results).rename_axis(["curve", "band"])


def main():
    harness = Harness("simultaneous_bands", __doc__, samples=1000)
    studies = [
        harness.run(partial(ip.simulate.clustered_panel, n, psu_size=size), analyse, seed=seed)
        for seed, (n, size) in enumerate(DESIGNS)
    ]
    means = [study.results.groupby(["curve", "band"], sort=False)["estimate"].mean() for study in studies]
    rows = [
        [
            name,
            *(
                percent(m[name, band], None if band == "pointwise" else TARGET)
                for m in means
                for band in BANDS
            ),
        ]
        for name in means[0].index.unique("curve")
    ]
    header = [f"{n} PSUs: {band}" for n, _ in DESIGNS for band in BANDS]
    title = f"% of {harness.samples:,} samples in which the 95% band covers the whole curve"
    harness.write(csv_table(title, ["Curve", *header], rows))


if __name__ == "__main__":
    main()
