"""Table 1 and rates, against R's survey and survival packages and against derivatives in the weights."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError, VarianceWarning

R = json.loads((Path(__file__).parents[1] / "fixtures" / "analysis" / "expected.json").read_text())
SPELLS = "Surv(start, stop, event) ~ sex"


@pytest.fixture(scope="module")
def design(reference):
    persons = reference.persons.assign(x1=lambda p: p["x1"].mask(p["id"] % 7 == 0))
    return ip.SurveyDesign(persons, id="id", weights="weight", strata="region", psu="psu")


@pytest.fixture(scope="module")
def dropout(reference):
    return ip.DropoutModel("dropout ~ age + jstat", id="id", wave="wave").fit(reference.waves)


def agree(table, expected):
    for name, values in expected.items():
        assert_allclose(table[name], values, rtol=1e-9)


def test_means_and_shares_are_those_of_svymean(design):
    table = ip.describe("~ age + sex + x1", design=design).table
    assert list(table["term"]) == ["age", "sexF", "sexM", "x1"]
    agree(table[:3], R["means"])
    agree(table[3:], R["x1"])
    assert_allclose(table["sd"][0], R["sd"])
    assert_allclose(table.loc[2, ["conf_low", "conf_high"]].astype(float), R["share_limits"])
    assert list(table["n_missing"]) == [0, 0, 0, design.data["x1"].isna().sum()]
    assert list(table["n"][1:3]) == list(design.data["sex"].value_counts().sort_index())


def test_groups_and_replicates(design):
    for by in ("sex", ["sex"], "~ sex"):
        table = ip.describe("~ age", design=design, by=by).table
        assert list(table["sex"]) == ["F", "M"]
        agree(table, R["by_sex"])
    agree(ip.describe("~ age + sex", design=design, variance="jackknife").table, R["jackknife"])
    agree(ip.r.svymean("~ age + sex", design.replicate("jackknife", mse=True)), R["jackknife"])


def test_svymean_drops_whole_people_and_only_when_told(design):
    older = design.subset("age > 40")
    table = ip.r.svymean("~ age + x1 + sex", older, na_rm=True)
    agree(table, R["complete"])
    assert_allclose(table[["conf_low", "conf_high"]], R["limits"])
    with pytest.raises(InputError, match="na_rm=True"):
        ip.r.svymean("~ age + x1", older)


def test_the_printed_table():
    people = {"age": [20, 30, 40, 60, None], "job": list("aabab"), "g": [1, 1, 2, 2, 2]}
    lines = [line.split() for line in repr(ip.describe("~ age + job", people, by="g")).splitlines()]
    for line in (
        "g=1 g=2 All",
        "n 2 3 5",
        "age 25.0 (7.1) 50.0 (14.1) 37.5 (17.1)",
        "age: (missing) 0 1 1",
        "job: a 2 (100.0%) 1 (33.3%) 3 (60.0%)",
    ):
        assert line.split() in lines


def test_counts_stand_for_copies():
    people = pd.DataFrame({"x": [1.0, 4, 2, 8], "g": list("abab"), "n": [3, 1, 2, 2]})
    copies = people.loc[people.index.repeat(people["n"])]
    counted = ip.describe("~ x + g", people, freq_weights="n").table
    pd.testing.assert_frame_equal(counted, ip.describe("~ x + g", copies).table)
    assert_allclose(counted["std_error"][0], copies["x"].std(ddof=0) / np.sqrt(8))


def test_dropout_weights_restore_the_first_wave(design, dropout):
    table = ip.describe("~ age", design=design, dropout=dropout, wave=6).table
    weights = design.weights * dropout.weights(design.data.assign(wave=6))["weight"]
    assert_allclose(table["estimate"], np.average(design.data["age"], weights=weights))
    assert table["n"][0] == (weights > 0).sum()
    refitted = ip.describe("~ age", design=design, dropout=dropout, wave=6, variance="jackknife").table
    assert_allclose(table["std_error"], refitted["std_error"], rtol=0.1)
    with pytest.raises(InputError, match="wave=6"):
        ip.describe("~ age", design=design, dropout=dropout)


def test_slips_in_a_description(design, reference):
    with pytest.warns(DataWarning, match="one row for each"):
        ip.describe("~ age", reference.rows, design=design)
    with pytest.warns(VarianceWarning, match="one PSU"):
        ip.describe("~ age", design=design, by="~ I(region == 'east' & psu == 1)")
    for formula in ("age ~ sex", "~ age:sex", "~ 1", "~ poly(age, 2)"):
        with pytest.raises(InputError):
            ip.describe(formula, design=design)


def test_rates_are_ratios_of_totals(design, reference):
    table = ip.rates(SPELLS, reference.rows, design=design, cuts=[10, 40], per=100)
    assert list(table["stop"]) == [10, 40, np.inf] * 2
    assert_allclose(table[["estimate", "std_error"]], 100 * np.array(R["rates"]), rtol=1e-9)
    assert_allclose(table["estimate"], 100 * table["weighted_events"] / table["weighted_exposure"])
    assert table["exposure"].sum() == (reference.rows["stop"] - reference.rows["start"]).sum()


@pytest.mark.parametrize("variance", ["model", "robust", "naive", "ipc", "jackknife"])
def test_rates_are_the_piecewise_models(design, dropout, reference, variance):
    given, options = {"design": design, "dropout": dropout}, {"cuts": [10, 40], "variance": variance}
    fit = ip.PiecewiseExponential("Surv(start, stop, event) ~ strata(sex)", **options)
    expected = fit.fit(reference.rows, **given).baseline_rates()
    pd.testing.assert_frame_equal(
        ip.rates(SPELLS, reference.rows, **given, **options)[expected.columns], expected
    )


def test_a_rate_with_no_events_or_no_time_has_no_interval():
    table = ip.rates("Surv(t, d) ~ 1", {"t": [0, 2, 5], "d": [1, 1, 0]}, cuts=[2, 9])
    assert_allclose(table["estimate"], [0.5, 0, np.nan])
    assert_allclose(table["std_error"], [np.sqrt(2) / 4, np.nan, np.nan])
    with pytest.raises(InputError, match="rising"):
        ip.rates("Surv(t) ~ 1", {"t": [1, 2]}, cuts=[3, 1])


def test_pyears(reference):
    rows = reference.rows.merge(reference.persons[["id", "weight"]])
    moving = "tcut(age * 52, 52 * c(0, 30, 45, 99)) + sex"
    moving += " + tcut(0 * age, c(0, 10, 400), labels = c('early', 'late'))"
    for case, right, weights in (("pyears", "sex + region", "weight"), ("tcut", moving, None)):
        table = ip.r.pyears(f"Surv(start, stop, event) ~ {right}", rows, weights, scale=52)
        agree(table, {name: R[case][name] for name in ("pyears", "n", "event")})
        assert list(table["sex"]) == R[case]["sex"]
    with pytest.warns(DataWarning, match="3 person-years lie outside"):
        table = ip.r.pyears("Surv(t) ~ tcut(age, c(30, 40))", {"age": [38], "t": [5]}, scale=1)
    assert table[["pyears", "event"]].to_numpy().tolist() == [[2, 0]]
