"""The reference panel, and R's answers for the reports that regressions share."""

import json
from pathlib import Path

import pandas as pd

import ipcsurv as ip

TESTS = Path(__file__).parents[1]
R = json.loads((TESTS / "fixtures/regression_reports/expected.json").read_text())
PERSONS = pd.read_csv(TESTS / "reference/persons.csv")
ROWS = pd.read_csv(TESTS / "reference/rows.csv").merge(PERSONS[["id", "weight"]])
FRESH = ROWS[ROWS.start == 0]
DESIGN = ip.SurveyDesign(ROWS, weights="weight", strata="region", psu="psu")


def cox(right, options=None, **inputs):
    data = None if "design" in inputs else ROWS
    return ip.CoxPH(f"Surv(start, stop, event) ~ {right}", **options or {}).fit(data, **inputs)


def aft(right, **options):
    return ip.AFT(f"Surv(stop, event) ~ {right}", **options).fit(FRESH)
