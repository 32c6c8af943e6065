"""Bias, variance and coverage when people miss waves and come back, from a long file to the estimates."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import ipcsurv as ip
from tests.studies._response import N_WAVES, aft, against_truth, cox, curve, population, truth
from tests.studies.harness import COVERAGE_TARGET, Harness, clustered_design, csv_table, number, percent


def generate(random_state):
    """Missing a wave depends on the trait, on the health last seen, and on having missed the one before."""
    rng = np.random.default_rng(random_state)
    people, ill = population(rng)
    missed, known, waves = np.zeros(len(people), dtype=bool), ill[0], []
    for t in range(N_WAVES):
        if t:
            missed = rng.random(len(people)) < expit(
                -2.2 + 0.7 * people["u"].to_numpy() + 0.9 * known + 1.7 * missed
            )
        known = np.where(missed, known, ill[t])
        waves.append(people.assign(time=t, ill=ill[t], ended=people["end"] <= t)[~missed])
    spells = people[["id"]].assign(begin=0.0, end=people["end"].replace(np.inf, np.nan))
    return pd.concat(waves).drop(columns="end"), spells


def analyse(sample):
    (long, spells), tables = sample, {}
    for how in ("drop", "bridge", "rejoin"):
        panel = ip.SurveyPanel(long, id="id", wave="time", returners=how)
        with warnings.catch_warnings():
            # The spells are given whole, so some of their endings fall after a loss or in a gap.
            warnings.filterwarnings("ignore", ".*ending")
            rows, intervals = panel.split(spells, begin="begin", end="end"), panel.intervals("ended")
        if how == "drop":
            design = clustered_design(panel.persons)
            tables["drop, no weights"] = curve(rows, design=design)
        inputs = {"design": design, "dropout": panel.dropout("dropout ~ u * ill")}
        tables[how] = curve(rows, **inputs) | cox(rows, **inputs) | aft(intervals, **inputs)
    return against_truth(tables)


def main():
    harness = Harness("returners", __doc__, samples=1000)
    truth()
    table, lines = harness.run(generate, analyse, seed=0).table.reset_index(), []
    for quantity, part in table.groupby("quantity", sort=False):
        part = part.set_index("method")
        for method in part.index:
            line, target = part.loc[method], None if "no" in method else COVERAGE_TARGET
            coverage = percent(line["coverage"], target)
            ratios = line["bias"] / line["sd"], (line["sd"] / part.loc["drop", "sd"]) ** 2
            lines.append([quantity, method, number(line["bias"]), *(number(r, 2) for r in ratios), coverage])
    header = ["Quantity", "Returners", "Bias", "Bias over SD", "Variance over drop's", "% coverage"]
    harness.write(csv_table("People who come back, in simulated clustered panels", header, lines))


if __name__ == "__main__":
    main()
