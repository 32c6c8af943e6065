"""How often ``Turnbull.logrank`` rejects a true hypothesis at the 5% level.

Run as ``python -m tests.studies.interval_logrank``.
"""

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.studies.harness import Harness, csv_table, percent

PEOPLE, PSUS, WAVES, FORMULA = 400, 40, 4, "Interval(left, right) ~ group"


def inspected(time, visits):
    ends, passed = (
        np.c_[np.zeros(PEOPLE), visits, np.full(PEOPLE, np.inf)],
        (visits < time[:, None]).sum(axis=1),
    )
    return {"left": ends[np.arange(PEOPLE), passed], "right": ends[np.arange(PEOPLE), passed + 1]}


def generate(random_state):
    """Two groups share a distribution. In the panel they fill whole PSUs, and one loses its quick people."""
    rng, person = np.random.default_rng(random_state), np.arange(PEOPLE)
    psu, group = person % PSUS, person % 2
    # The second group's visits are twice as far apart.
    visits = np.cumsum(rng.uniform(0.3, 1.3, (PEOPLE, 4)) * (1 + group)[:, None], axis=1)
    varying = pd.DataFrame(inspected(3 * rng.weibull(1.5, PEOPLE), visits)).assign(group=group)
    x = rng.integers(0, 2, PEOPLE)
    time = 4 * rng.weibull(1.5, PEOPLE) * np.exp(0.3 * rng.normal(size=PSUS)[psu] - x)
    people = pd.DataFrame(inspected(time, np.tile(np.arange(1.0, WAVES + 1), (PEOPLE, 1))))
    people = people.assign(id=person, psu=psu, group=group, risky=x * group, weight=rng.uniform(1, 3, PEOPLE))
    lost_at = rng.geometric(0.05 + 0.25 * people["risky"])
    waves = people.merge(pd.DataFrame({"wave": range(1, WAVES + 1)}), how="cross")
    waves = waves.assign(lost=1 * (waves["wave"] == lost_at[waves["id"]]))[
        waves["wave"] <= lost_at[waves["id"]]
    ]
    people["wave"] = np.minimum(people["right"], WAVES).astype(int)
    return varying, people, waves, people[people["wave"] < lost_at]


def analyse(drawn):
    varying, people, waves, seen = drawn
    design = ip.SurveyDesign(people, id="id", psu="psu", weights="weight")
    dropout = ip.DropoutModel("lost ~ risky", id="id", wave="wave", pooled=True).fit(waves)
    fits = {
        "Independent people, visits that vary and differ by group": ip.Turnbull(FORMULA).fit(varying),
        "Clustered panel with dropout weights": ip.Turnbull(FORMULA).fit(
            seen, design=design, dropout=dropout
        ),
        "The same, without the dropout weights": ip.Turnbull(FORMULA).fit(seen, design=design),
    }
    found = {
        (name, s): fit.logrank(scores=s).p_value for name, fit in fits.items() for s in ("sun", "finkelstein")
    }
    return pd.Series(found).rename_axis(["setting", "scores"]).to_frame("estimate")


def main():
    harness = Harness("interval_logrank", __doc__, samples=1000)
    results = harness.run(generate, analyse, seed=0).results
    rows = [
        [name, *(percent((own["estimate"] < 0.05).mean()) for _, own in part.groupby("scores", sort=False))]
        for name, part in results.groupby("setting", sort=False)
    ]
    title = (
        f"Per cent of true hypotheses rejected at the 5% level, in {harness.samples:,} samples of {PEOPLE}"
    )
    harness.write(csv_table(title, ["Setting", "Sun's scores", "Finkelstein's scores"], rows))


if __name__ == "__main__":
    main()
