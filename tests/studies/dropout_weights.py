"""Sensitivity analysis at the true odds ratio, and balanced weights under a wrong dropout model."""

import numpy as np
from scipy.special import expit

import ipcsurv as ip
from ipcsurv.analysis._sensitivity import sensitivity
from tests.studies._response import (
    COLUMNS,
    COX,
    CURVE,
    CURVE_NAMES,
    N_WAVES,
    TIMES,
    against_truth,
    population,
    truth,
)
from tests.studies.harness import COVERAGE_TARGET, Harness, clustered_design, csv_table, number, percent

ODDS_RATIO = 2.5


def follow(rng, people, log_odds):
    """Return the dropout table and the rows seen, given each wave's log odds of loss."""
    n, t = len(people), np.arange(1, N_WAVES).repeat(len(people))
    now = people.iloc[np.tile(np.arange(n), N_WAVES - 1)].reset_index(drop=True)
    end = now["end"].to_numpy()
    now = now.assign(wave=t, start=t - 1.0, stop=np.minimum(end, t), event=(end > t - 1) & (end <= t))
    lost = (rng.random(len(now)) < expit(log_odds(now).to_numpy())).reshape(-1, n)
    waves = now.assign(dropout=lost.ravel())[(lost.cumsum(axis=0) == lost).ravel()]
    return people, waves, waves[(waves["start"] < waves["stop"]) & ~waves["dropout"]]


def fit(waves, formula, **options):
    return ip.DropoutModel(formula, id="id", wave="wave", **options).fit(waves)


def not_at_random(random_state):
    rng = np.random.default_rng(random_state)
    people, _ = population(rng)
    return follow(rng, people, lambda now: -2.4 + 0.8 * now["u"] + np.log(ODDS_RATIO) * now["event"])


def tilt(sample):
    people, waves, rows = sample
    inputs = {"dropout": fit(waves, "dropout ~ u"), "design": clustered_design(people), "outcome": "event"}
    inputs["odds_ratios"] = [1, ODDS_RATIO]
    km = sensitivity(ip.KaplanMeier(CURVE), rows, report=lambda km: km.survival(TIMES), **inputs).table
    ph = sensitivity(ip.CoxPH(COX), rows, **inputs).table
    lines = np.hstack([km[COLUMNS].to_numpy().reshape(2, -1, 4), ph[COLUMNS].to_numpy()[:, None]])
    names = [*CURVE_NAMES, "Cox coefficient"]
    return against_truth(
        {
            f"Odds ratio {ratio:g}": dict(zip(names, part, strict=True))
            for ratio, part in zip(inputs["odds_ratios"], lines, strict=True)
        }
    )


def misspecified(random_state):
    """Each wave brings a short spell, whose chance of ending is linear in z. The odds of loss are not."""
    rng = np.random.default_rng(random_state)
    people, _ = population(rng, size=40)
    people["z"] = rng.uniform(-1, 1, len(people))
    _, waves, _ = follow(rng, people, lambda now: -3.5 + 2.5 * (now["z"] > 0.4) + 1.5 * (now["z"] < -0.6))
    rows = waves.query("not dropout").assign(start=0.0, stop=1.0)
    return people, waves, rows.assign(event=rng.random(len(rows)) < 0.5 + 0.45 * rows["z"])


def balance(sample):
    people, waves, rows = sample
    design, tables = clustered_design(people), {}
    for name in ("likelihood", "balance"):
        km = ip.KaplanMeier(CURVE).fit(rows, design=design, dropout=fit(waves, "dropout ~ z", method=name))
        tables[name.capitalize()] = {"Kaplan-Meier": km.survival(1)[COLUMNS].to_numpy()[0]}
    return against_truth(tables, {"Kaplan-Meier": 0.5})


def main():
    harness, parts = Harness("dropout_weights", __doc__, samples=1000), []
    truth()
    studies = {
        f"Those whose spell ends in a wave have {ODDS_RATIO:g} times the odds of loss": (not_at_random, tilt),
        "A wrong dropout model": (misspecified, balance),
    }
    for seed, (title, (generate, analyse)) in enumerate(studies.items()):
        lines = []
        for _, line in harness.run(generate, analyse, seed=seed).table.reset_index().iterrows():
            wrong = line["method"] in ("Odds ratio 1", "Likelihood")
            coverage = percent(line["coverage"], None if wrong else COVERAGE_TARGET)
            figures = number(line["bias"]), number(line["sd"]), number(line["mean_std_error"])
            lines.append([line["method"], line["quantity"], *figures, coverage])
        parts.append(csv_table(title, ["Weights", "Quantity", "Bias", "SD", "Mean SE", "% coverage"], lines))
    harness.write(*parts)


if __name__ == "__main__":
    main()
