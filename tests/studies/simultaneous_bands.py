"""How often a band covers a whole curve, in clustered, weighted panels with dropout.

Run as ``python -m tests.studies.simultaneous_bands``.
"""

from functools import partial

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.studies.harness import Harness, clustered_design, csv_table, fit_dropout, percent, split

N_PSUS, PSU_SIZE, TARGET = 50, 30, (0.93, 0.97)
RESPONSE, TIMES = "Surv(start, stop, event)", np.arange(4.0, 101, 4)
TEST = "equal_across_strata"


def analyse(panel):
    rows, dropout = split(panel), fit_dropout(panel, "dropout ~ x2 + jstat")
    rows["order"] = np.minimum(rows["order"], 3)
    inputs = {"design": clustered_design(panel.persons), "dropout": dropout}
    km = ip.KaplanMeier(f"{RESPONSE} ~ 1").fit(rows, subset="order == 1", **inputs)
    by_order = f"{RESPONSE} ~ (x1 + sex):strata(order) + strata(order)"
    cox = ip.CoxPH(by_order, df="effective").fit(rows, **inputs)
    survival = lambda times: np.asarray(panel.true_survival(times))  # noqa: E731
    reports = {
        "Kaplan-Meier, every 4 weeks to 100": (partial(km.survival, TIMES), survival),
        "Kaplan-Meier, every event time": (km.survival, survival),
        # The spells are Weibull, with shape 1.2 and scale 45 at these covariates.
        "Cox prediction, every 4 weeks, effective df": (
            partial(cox.predict_survival, {"x1": [0.0], "sex": ["F"], "order": [1]}, TIMES),
            lambda times: np.exp(-((times / 45) ** 1.2)),
        ),
    }
    results = {TEST: 1.0 * (cox.equal_across_strata().p_value < 0.05)}
    for name, (report, truth) in reports.items():
        table = report(band="simultaneous")
        table = table[table["estimate"] > 0]
        true = truth(table["time"].to_numpy())
        results[name] = 1.0 * ((table["conf_low"] <= true) & (true <= table["conf_high"])).all()
    return pd.Series(results).rename_axis("quantity")


def main():
    harness = Harness("simultaneous_bands", __doc__, samples=1000)
    study = harness.run(partial(ip.simulate.clustered_panel, N_PSUS, psu_size=PSU_SIZE), analyse, seed=0)
    means = study.results.groupby("quantity", sort=False)["estimate"].mean()
    harness.write(
        csv_table(
            f"% of {harness.samples:,} samples in which the 95% band covers the whole curve",
            ["Curve", "Covered"],
            [[name, percent(share, TARGET)] for name, share in means.drop(TEST).items()],
        ),
        f'In the same samples, ``{TEST}`` on four contrasts with ``df="effective"`` rejects '
        f"{percent(means[TEST])}% of true nulls.",
    )


if __name__ == "__main__":
    main()
