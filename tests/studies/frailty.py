"""Coverage of a frailty model's intervals, with its variance taken as known and as estimated.

Run as ``python -m tests.studies.frailty``.
"""

import numpy as np
import pandas as pd
from scipy import special

import ipcsurv as ip
from tests.studies.harness import COVERAGE_TARGET, Harness, csv_table, number, percent

PEOPLE, PSUS, EFFECT = 300, 50, 1.5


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
    fits = {"Known": ip.CoxPH(known).fit(rows, design=design), "Estimated": free}
    table = pd.DataFrame([(fit.coef_["x"], fit.se_["x"]) for fit in fits.values()], list(fits))
    return table.set_axis(["estimate", "std_error"], axis=1).rename_axis("theta")


def main():
    harness, rows = Harness("frailty", __doc__, samples=500), []
    for theta, part in harness.run(generate, analyse, seed=0).results.groupby("theta", sort=False):
        error, spread = part["estimate"] - EFFECT, part["estimate"].std()
        covered = (error.abs() <= special.stdtrit(PSUS - 1, 0.975) * part["std_error"]).mean()
        ratios = error.mean() / spread, np.sqrt((part["std_error"] ** 2).mean()) / spread
        rows.append([theta, *(number(ratio, 2) for ratio in ratios), percent(covered, COVERAGE_TARGET)])
    title = f"The coefficient, with a frailty for each of {PEOPLE} people, in {harness.samples:,} samples"
    header = ["Variance taken as", "Bias over SD", "Standard error over SD", "% coverage"]
    harness.write(csv_table(title, header, rows))


if __name__ == "__main__":
    main()
