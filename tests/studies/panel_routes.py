"""From a raw file with informative misses to multi-state and interval estimates, under each rule."""

import warnings

import numpy as np
import pandas as pd

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning
from tests.panel import labour_panel
from tests.studies.harness import COVERAGE_TARGET, Harness, csv_table, number, percent

RULES = ("drop", "bridge", "rejoin")
TRUTH = {
    "Share in a job at month 42 (MultiState)": labour_panel.occupancy(42)[0],
    "Still single at month 36 (Turnbull)": labour_panel.still_single(36),
    "Log time ratio of x (AFT)": np.log(labour_panel.WED[0] / labour_panel.WED[1]),
}
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


def estimates(rows, intervals, weighting):
    states = ip.MultiState("Surv(start, stop, event) ~ 1", id="id", state="state").fit(rows, **weighting)
    curve = ip.Turnbull("Interval(left, right) ~ 1", variance=False).fit(intervals, **weighting)
    aft = ip.AFT("Interval(left, right) ~ x", dist="exponential").fit(intervals, **weighting)
    reports = (states.occupancy(42).iloc[0], curve.survival(36).iloc[0], aft.summary().table.loc["x"])
    table = pd.DataFrame([report[COLUMNS].to_numpy(float) for report in reports], list(TRUTH), COLUMNS)
    return table.assign(truth=TRUTH.values())


def analyse(drawn):
    raw, calendar = drawn
    episodes, tables = labour_panel.episodes(calendar), {}
    for rule in RULES:
        panel, weighting = labour_panel.read(raw, rule)
        with warnings.catch_warnings():
            # The calendar covers the gaps, which two of the rules discard.
            warnings.filterwarnings("ignore", ".*known endings", DataWarning)
            rows = panel.split(episodes, begin="begin", end="end", event="exit", origin="entry")
        intervals = panel.intervals("wed")
        if rule == "drop":
            tables["drop, design weights only"] = estimates(rows, intervals, {"design": weighting["design"]})
        tables[rule] = estimates(rows, intervals, weighting)
    return pd.concat(tables, names=["rule", "quantity"])


def main():
    harness, lines = Harness("panel_routes", __doc__, samples=500), []
    results = harness.run(labour_panel.raw_file, analyse, seed=0).results
    for quantity in TRUTH:
        for k, (rule, part) in enumerate(
            results[results["quantity"] == quantity].groupby("rule", sort=False)
        ):
            error = part["estimate"] - part["truth"]
            covered = ((part["conf_low"] <= part["truth"]) & (part["truth"] <= part["conf_high"])).mean()
            coverage = percent(covered, COVERAGE_TARGET if rule in RULES else None)
            shown = [number(error.mean() / error.std(), 2), number(error.std())]
            lines.append(
                [quantity * (k == 0), rule, *shown, coverage * bool(part["std_error"].notna().all())]
            )
    header = ["Quantity", "Returners", "Bias over SD", "SD", "% coverage"]
    harness.write(csv_table(f"{harness.samples:,} simulated panels", header, lines))


if __name__ == "__main__":
    main()
