"""NLSY97 from its wide file, beside R's answers. The manual says how to obtain the survey."""

import warnings

import pandas as pd

from ipcsurv.exceptions import DataWarning
from tests.panel.test_real_files import NLSY97, SURVEYS, nlsy97_answers, nlsy97_expected
from tests.studies.harness import RESULTS, csv_table


def main():
    warnings.filterwarnings("ignore", ".*known endings", DataWarning)
    raw, rules = pd.read_csv(SURVEYS / NLSY97), ("drop", "bridge")
    ours = pd.DataFrame({rule: nlsy97_answers(raw, rule) for rule in rules})
    gaps = (ours / pd.DataFrame({rule: nlsy97_expected(rule) for rule in rules}) - 1).abs().max(axis=1)
    rows = [
        [
            name,
            *(f"{value:,.0f}" if value > 1000 else f"{value:.4f}" for value in values),
            f"{gaps[name]:.0e}" if gaps[name] else "0",
        ]
        for name, values in ours.iterrows()
    ]
    header = ["Quantity", *rules, "Largest relative difference from R"]
    text = csv_table("Months from diploma to degree in NLSY97", header, rows) + "\n"
    (RESULTS / "nlsy97.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
