"""Estimates, likelihoods and model-based errors against R's msm, whose side is in fixtures/markov."""

import io
import json
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from tests.models.markov.cases import pairs

FOLDER = Path(__file__).parents[2] / "fixtures" / "markov"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
HEALTH = ["1 -> 2", "1 -> 3", "2 -> 1", "2 -> 3"]


def fitted(rows, right, id="id", **options):
    formula = f"Surv(start, stop, to) ~ {right}"
    return ip.IntervalMultiState(formula, id=id, state="from", variance="model", **options).fit(rows)


def simulated():
    rows = pairs(pd.read_csv(FOLDER / "simulated.csv"), "id", "age")
    return rows.assign(to=rows["to"].astype(str).replace("99", "alive"))


@cache
def from_msm(name):
    """Read one of msm's own data sets, which are not stored here."""
    code = f"write.csv(msm::{name}, row.names = FALSE)"
    found = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", code], capture_output=True, text=True
    )
    if not found or found.returncode:
        pytest.skip("R's msm is not installed")
    return pd.read_csv(io.StringIO(found.stdout))


def check(fit, case, rename=str):
    """R stops BFGS near the maximum and takes the Hessian by differences, which limits its digits."""
    theirs = EXPECTED[case]
    names = [rename(name) for name in theirs["names"]]
    assert set(names) == set(fit.coef_.index)
    assert fit.loglik_ == pytest.approx(theirs["loglik"], abs=1e-6)
    assert_allclose(fit.coef_[names], theirs["coef"], atol=1e-4)
    assert_allclose(fit.se_[names], theirs["se"], rtol=1e-3)


@pytest.mark.parametrize(("case", "exact"), [("exact", 3), ("between", None)])
def test_both_kinds_of_death_with_rows_that_end_alive(case, exact):
    check(fitted(simulated(), "x + male", moves=HEALTH, exact=exact), case)


def test_a_shared_term():
    fit = fitted(simulated(), "x + male", exact=3, shared="x")
    check(fit, "shared", lambda name: "x" if name.startswith("x_") else name)


def test_rates_that_change_with_age_within_a_row():
    fit = fitted(simulated(), "I((t - 70)/10) + x", exact=3, step=4)
    check(fit, "ageing", lambda name: name.replace("t_", "I((t - 70)/10)_"))


def test_chances_and_years():
    fit, new = fitted(simulated(), "x + male", exact=3), pd.DataFrame({"x": [0.5], "male": [1]})
    chances = fit.transition_matrix(new, 60, 65)["estimate"].to_numpy().reshape(3, 3)
    assert_allclose(chances, EXPECTED["matrix"], atol=1e-5)
    years = fit.life_expectancy(new, at=60, until=80, initial=2)["estimate"]
    assert_allclose(years, np.append(EXPECTED["years"], sum(EXPECTED["years"])), rtol=1e-4)


@pytest.mark.parametrize(("case", "exact"), [("cav_exact", 4), ("cav_between", None)])
def test_heart_transplants(case, exact):
    rows = pairs(from_msm("cav"), "PTNUM", "years").assign(donor=lambda rows: (rows["dage"] - 30) / 10)
    moves = ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"]
    check(fitted(rows, "donor", "PTNUM", moves=moves, exact=exact), case)


def test_psoriatic_arthritis():
    rows = pairs(from_msm("psor"), "ptnum", "months")
    check(fitted(rows, "hieffusn + ollwsdrt", "ptnum", moves=["1 -> 2", "2 -> 3", "3 -> 4"]), "psor")
