"""Coverage of a frailty model's intervals, with its variance taken as known and as estimated.

Run as ``python -m tests.studies.frailty``.
"""

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.studies.harness import COVERAGE_TARGET, Harness, csv_table, number, percent

PEOPLE, PSUS, EFFECT, TIME = 300, 50, 1.5, 0.5
TRUTH = {"Coefficient": EFFECT, "Survival": np.exp(-TIME * np.exp(EFFECT))}


def generate(random_state):
    """Draw two spells for each person, who has a weight and a gamma frailty of variance one."""
    rng, person = np.random.default_rng(random_state), np.arange(2 * PEOPLE) // 2
    x, seen = rng.normal(size=len(person)), rng.uniform(2, 40, len(person))
    time = rng.exponential(1 / (rng.exponential(size=PEOPLE)[person] * np.exp(EFFECT * x)))
    columns = {"id": person, "psu": person % PSUS, "weight": rng.uniform(1, 2, PEOPLE)[person], "x": x}
    return pd.DataFrame(columns | {"time": np.minimum(time, seen), "event": time <= seen})


def analyse(rows):
    design = ip.SurveyDesign(rows.drop_duplicates("id"), id="id", psu="psu", weights="weight")
    free = ip.CoxPH("Surv(time, event) ~ x + frailty(id)").fit(rows, design=design)
    known = f"Surv(time, event) ~ x + frailty(id, theta = {free.penalties_['theta'].iloc[0]})"
    tables = {}
    for name, fit in {"known": ip.CoxPH(known).fit(rows, design=design), "estimated": free}.items():
        tables["Coefficient", name] = fit.contrast("x").iloc[0]
        tables["Survival", name] = fit.predict_survival({"x": [1.0]}, TIME).iloc[0]
    table = pd.DataFrame(tables).T[["estimate", "std_error", "conf_low", "conf_high"]].astype(float)
    return table.rename_axis(["quantity", "theta"])


def main():
    harness, rows = Harness("frailty", __doc__, samples=1000), []
    results = harness.run(generate, analyse, seed=0).results
    for (quantity, theta), part in results.groupby(["quantity", "theta"], sort=False):
        truth, spread = TRUTH[quantity], part["estimate"].std()
        covered = ((part["conf_low"] <= truth) & (truth <= part["conf_high"])).mean()
        ratios = (part["estimate"].mean() - truth) / spread, np.sqrt((part["std_error"] ** 2).mean()) / spread
        rows.append([quantity, theta, *(number(r, 2) for r in ratios), percent(covered, COVERAGE_TARGET)])
    title = f"A frailty for each of {PEOPLE} people in {PSUS} PSUs, in {harness.samples:,} samples"
    header = ["Estimate", "Variance taken as", "Bias over SD", "Standard error over SD", "% coverage"]
    harness.write(csv_table(title, header, sorted(rows, key=lambda row: row[0])))


if __name__ == "__main__":
    main()
