"""Means, totals and regressions of answers at every wave, when people miss waves, come back and die."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import ipcsurv as ip
from tests.studies.harness import COVERAGE_TARGET, Harness, csv_table, number, percent

N_WAVES, N_STRATA, N_PSUS, N_PEOPLE, N_TRUTH = 4, 10, 100, 2000, 4_000_000
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
REPORTS = [
    "Mean at wave 2",
    "Mean at wave 4",
    "Change in the mean, waves 1 to 4",
    "Share at wave 4",
    "Total at wave 4",
    "Median at wave 4",
    "Linear slope on wave",
    "Logistic slope on wave",
    "Logistic coefficient of x",
]


def everyone(rng, n, n_psus):
    """Return each living person's answers at every wave, and the same people's interviews.

    A miss depends on the answer at the last interview, and on whether the wave before was missed.
    """
    psu, x = np.arange(n) % n_psus, rng.integers(0, 2, n)
    people = pd.DataFrame({"id": np.arange(n), "psu": psu, "stratum": psu % N_STRATA, "x": x})
    people["weight"] = rng.uniform(50, 150, n) * (1 + x)
    level = 0.5 * x + rng.normal(size=n) + 0.3 * rng.normal(size=n_psus)[psu]
    alive, missed, last, waves = np.ones(n, dtype=bool), np.zeros(n, dtype=bool), np.zeros(n), []
    for wave in range(1, N_WAVES + 1):
        y, died = level + 0.2 * wave + 0.7 * rng.normal(size=n), np.zeros(n, dtype=bool)
        if wave > 1:
            died = alive & (rng.random(n) < expit(-3.2 - 0.5 * level))
            missed = rng.random(n) < expit(-1.2 - 0.5 * last + 1.0 * missed)
        last = np.where(missed, last, y)
        waves.append(people.assign(wave=wave, y=y, died=died, missed=missed & ~died)[alive])
        alive &= ~died
    return pd.concat(waves, ignore_index=True)


def generate(random_state):
    return everyone(np.random.default_rng(random_state), N_PEOPLE, N_PSUS).query("not missed")


def reports(rows, variance="auto", **given):
    """Return the estimates named in ``REPORTS``."""
    options = {"variance": variance, **given}
    means = ip.means("~ y + I(y > 1)", rows, by="wave", **options)
    linear, logistic = (
        ip.GLM(f"{left} ~ wave + x", family=family, variance=variance).fit(rows, **given)
        for left, family in (("y", "gaussian"), ("I(y > 1)", "binomial"))
    )
    tables = [
        means.table.iloc[[3, -3]],
        means.contrast("y[wave=4] - y[wave=1]"),
        means.table.iloc[[-1]],
        ip.totals("~ y", rows, wave=N_WAVES, **options).table,
        ip.quantiles("~ y", rows, wave=N_WAVES, **options).table,
        linear.contrast("wave"),
        logistic.contrast(["wave", "x"]),
    ]
    return pd.DataFrame(np.vstack([table[COLUMNS] for table in tables]), columns=COLUMNS)


@cache
def truth():
    """Return the values among the living, from huge panels in which everyone answers."""
    rng, size = np.random.default_rng(2**31), N_TRUTH // 20
    panels = (everyone(rng, size, size).query("not died") for _ in range(20))
    values = np.mean([reports(rows, False, weights="weight")["estimate"] for rows in panels], axis=0)
    return values * np.where(np.array(REPORTS) == "Total at wave 4", N_PEOPLE / size, 1)


def analyse(long):
    panel = ip.SurveyPanel(long, id="id", wave="wave", out_of_scope="died", returners="rejoin")
    design = ip.SurveyDesign(panel.persons, id="id", weights="weight", strata="stratum", psu="psu")
    dropout = panel.dropout("dropout ~ y", of="interviews")
    found = {
        "weighted": reports(panel.interviews, design=design, dropout=dropout),
        "unweighted": reports(panel.interviews, design=design),
    }
    return {name: table.assign(report=REPORTS, truth=truth()) for name, table in found.items()}


def main():
    harness = Harness("repeated_outcomes", __doc__, samples=1000)
    truth()
    table = harness.run(generate, analyse, seed=0).table.reset_index().set_index(["method", "report"])
    lines = []
    for name in REPORTS:
        ours, plain = table.loc["weighted", name], table.loc["unweighted", name]
        ratios = (number(ours[column] / ours["sd"], 2) for column in ("bias", "mean_std_error"))
        without = number(plain["bias"] / plain["sd"], 2), percent(plain["coverage"])
        lines.append([name, *ratios, percent(ours["coverage"], COVERAGE_TARGET), *without])
    header = [
        "Bias over SD",
        "Mean SE over SD",
        "% coverage",
        "Bias over SD, no dropout weights",
        "% coverage",
    ]
    n = harness.samples
    harness.write(
        csv_table("Answers at every wave, under weights for interviews", ["Estimate", *header], lines),
        f"With {n:,} panels, the Monte Carlo error is {n**-0.5:.2f} for a bias, and "
        f"{np.sqrt(475 / n):.1f} points for a coverage.",
    )


if __name__ == "__main__":
    main()
