"""The time of a whole analysis from a wide file, as the people grow tenfold. NLSY97 is used if present."""

import time
import warnings

import numpy as np
import pandas as pd

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning
from tests.panel.test_real_files import NLSY97, SURVEYS
from tests.studies.harness import RESULTS, csv_table

CODES = [-1, -2, -3, -4, -5]


def nlsy97(raw, rule):
    panel = ip.SurveyPanel.from_wide(
        raw,
        id="id",
        pattern="{name}_{wave}",
        time="cmonth",
        missing=CODES,
        out_of_scope="rni %in% c(80, 98)",
        returners=rule,
    )
    spells = raw.query("hs_cmonth > 0 and (ba_cmonth == -4 or ba_cmonth > hs_cmonth)")
    rows = panel.split(spells, begin="hs_cmonth", end="ba_cmonth")
    yield
    design = ip.SurveyDesign(panel.persons, id="id", weights="weight97")
    fit(
        rows,
        design,
        panel.dropout("dropout ~ factor(sex) + birth_y + is.na(income)"),
        "factor(sex) + factor(race)",
    )
    yield


def simulated(raw, rule):
    panel = ip.SurveyPanel.from_wide(
        raw,
        id="id",
        pattern="{name}_{wave}",
        time="week",
        missing=CODES,
        out_of_scope="outcome == 4",
        returners=rule,
    )
    rows = panel.split(raw.query("begin > 0"), begin="begin", end="end")
    yield
    design = ip.SurveyDesign(panel.persons, id="id", weights="weight", strata="region", psu="psu")
    fit(rows, design, panel.dropout("dropout ~ age + jobless"), "sex + x1")
    yield


def fit(rows, design, dropout, terms):
    ip.KaplanMeier("Surv(start, stop, event) ~ 1").fit(rows, design=design, dropout=dropout).survival(
        [48, 72, 120]
    )
    ip.CoxPH(f"Surv(start, stop, event) ~ {terms}").fit(rows, design=design, dropout=dropout).summary()


def seconds(steps):
    """Return the CPU time at which each step finishes."""
    started = time.process_time()
    return [time.process_time() - started for _ in steps]


def main():
    warnings.filterwarnings("ignore", ".*known endings", DataWarning)
    files = [("Simulated, 7 waves", simulated, ip.datasets.jobless_survey())]
    if (SURVEYS / NLSY97).exists():
        files.append(("NLSY97, 17 waves", nlsy97, pd.read_csv(SURVEYS / NLSY97)))
    rows = []
    for name, analysis, raw in files:
        copies = pd.concat([raw] * 10, ignore_index=True).assign(id=np.arange(10 * len(raw)))
        for rule in ("drop", "bridge", "rejoin"):
            small, large = (
                np.min([seconds(analysis(data, rule)) for _ in range(3)], axis=0) for data in (raw, copies)
            )
            rows.append(
                [
                    name,
                    f"{len(raw):,}",
                    rule,
                    *(f"{t:.2f}" for t in (*small, large[1])),
                    f"{large[1] / small[1]:.1f}",
                ]
            )
    header = [
        "File",
        "People",
        "Returners",
        "To the rows",
        "In all",
        "In all, ten copies of each person",
        "Ratio",
    ]
    text = (
        csv_table("CPU seconds from a wide file in memory to the results, best of three", header, rows) + "\n"
    )
    (RESULTS / "bench_survey_panel.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
