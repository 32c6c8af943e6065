"""Every recipe in the phrasebook runs, and its result holds the numbers that R gives for the task."""

import csv
import json
import re
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip

PAGE = (Path(__file__).parents[2] / "docs" / "phrasebook.rst").read_text()
SECTIONS = dict(zip(*[iter(re.split(r"\n(\w+)\n-+\n", PAGE)[1:])] * 2, strict=True))
R = json.loads((Path(__file__).parents[1] / "fixtures" / "phrasebook" / "expected.json").read_text())


def rows(language):
    lines = [line.strip() for line in SECTIONS[language].splitlines() if re.match(r"   \w.* \| *[`\"]", line)]
    return list(csv.reader(lines, delimiter="|", skipinitialspace=True))


def examples():
    """Return the names that the page's introduction promises."""
    df = pd.DataFrame(R["df"])
    first = df.assign(t0=0.0, t=df.t / 2, now="idle", to="work")
    moves = pd.concat([first, df.assign(t0=df.t / 2, now="work", to=np.where(df.d, "idle", "censored"))])
    fits = [ip.CoxPH("Surv(t, d) ~ x").fit(df.assign(x=df.x.mask(df.id < 9, value))) for value in (-1, 1)]
    tables = {"df": df, "new": df.head(2), "moves": moves, "changes": {"id": [1], "month": [0.5], "z": [1]}}
    return tables | {"ip": ip, "fits": fits, "totals": [1200, 500], "counts": {1: 700, 2: 500}}


def numbers(result):
    """Return what a reader would look at in any kind of result."""
    if isinstance(result, pd.DataFrame):
        values = result.select_dtypes("number").astype(float)
        return [*values.to_numpy().ravel(), *values.sum(), len(values)]
    if isinstance(result, plt.Axes):
        drawn = [line.get_ydata() for line in result.lines] + [c.get_offsets() for c in result.collections]
        return [value for values in drawn for value in np.ravel(values)]
    if isinstance(result, ip.SurveyDesign | ip.ReplicateDesign):
        return numbers(ip.r.svymean("~x", result))
    if hasattr(result, "coef_"):
        return [*result.coef_, *result.se_, *numbers(getattr(result, "penalties_", []))]
    if hasattr(result, "occupancy"):
        return numbers(result.occupancy(6))
    if hasattr(result, "survival"):
        return numbers(result.survival([6, 12], variance=False if isinstance(result, ip.Turnbull) else None))
    if hasattr(result, "table"):
        own = [getattr(result, name, None) for name in ("statistic", "estimate", "std_error", "table")]
        return [value for part in own if part is not None for value in numbers(part)]
    return list(np.ravel(result))


@cache
def results(language):
    """Run a language's recipes in order, since later ones use the fits of earlier ones."""
    names, found = examples(), {}
    for task, _, cell in rows(language):
        assert task.strip() not in found
        found[task.strip()] = own = []
        for command in re.findall(r"``(.+?)``", cell):
            code = f"ip.KaplanMeier({command} + '~ 1').fit(df)" if command[0] == '"' else command
            exec(f"result = {code}", names)
            own += numbers(names["result"])
            plt.close("all")
    return found


@pytest.mark.parametrize(("language", "task"), [(k, row[0].strip()) for k in SECTIONS for row in rows(k)])
def test_recipe(language, task):
    ours = np.array(results(language)[task], dtype=float)
    for expected in R[language][task]:
        assert np.isclose(ours, expected, rtol=1e-5, atol=1e-9).any(), (expected, ours[:12])


def test_no_row_is_passed_over():
    assert sum(len(rows(language)) for language in SECTIONS) == len(re.findall(r"(?m)^   (?!Task)\w", PAGE))


def test_every_r_name_has_a_row():
    called = {name.replace(".", "_") for row in rows("R") for name in re.findall(r"([\w.]+)\(", row[1])}
    assert set(ip.r.__all__) <= called


def test_statas_factor_is_unordered_whatever_the_reader(tmp_path):
    df = examples()["df"].fillna(0)
    df.to_stata(tmp_path / "df.dta", value_labels={"g": {1: "one", 2: "two"}}, write_index=False)
    (cell,) = (row[2] for row in rows("Stata") if row[0].strip() == "Cox model")
    names = {"ip": ip, "df": pd.read_stata(tmp_path / "df.dta")}
    exec(cell.strip("` "), names)
    np.testing.assert_allclose(names["cox"].coef_, R["Stata"]["Cox model"][:2], rtol=1e-6)
