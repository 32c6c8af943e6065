"""Table 1 and rates, against R's survey and survival packages and against derivatives in the weights."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError, VarianceWarning

R = json.loads((Path(__file__).parents[2] / "fixtures" / "analysis" / "expected.json").read_text())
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
    assert_allclose(counted["std_error"][0], copies["x"].sem())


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


def test_the_published_table_takes_labels():
    people = {"age": [20, 30, 40, 60, None], "job": [1, 1, 2, 1, 2], "g": list("FFMMM")}
    summary = ip.describe("~ age + factor(job)", people, by="g")
    labels = {"age": "Age", "job": ("Job", {1: "Manual"}), "g": ("Sex", {"F": "Women"})}
    lines = summary.to_markdown(labels=labels, digits=0, notes=False, title="").splitlines()
    assert [[cell.strip() for cell in line.split("|")[1:4]] for line in lines[:1] + lines[2:]] == [
        ["", "Women", "Sex=M"],
        ["n", "2", "3"],
        ["Age", "25 (7)", "50 (14)"],
        ["&emsp;(missing)", "0", "1"],
        ["Job", "", ""],
        ["&emsp;Manual", "2 (100.0%)", "1 (33.3%)"],
        ["&emsp;2", "0 (0.0%)", "2 (66.7%)"],
    ]
    frame = summary.to_frame(labels=labels)
    assert frame.loc[1, ["Sex", "variable", "level"]].tolist() == ["Women", "Job", "Manual"]


def test_terms_taken_a_few_at_a_time(design, monkeypatch):
    whole = ip.describe(["age", "region", "x1"], design=design, by="sex")
    monkeypatch.setattr("ipcsurv.models.descriptive._describe._BLOCK_CELLS", 2 * design.n)
    parts = ip.describe("~ age + region + x1", design=design, by="sex")
    pd.testing.assert_frame_equal(parts.table, whole.table)


def test_what_rests_on_one_person_or_psu_has_no_error():
    data = pd.DataFrame({"t": [1, 2, 3, 4, 20, 25, 30], "psu": [1, 2, 3, 4, 4, 4, 4]})
    design = ip.SurveyDesign(data.assign(late=data.t.where(data.t > 10)), psu="psu")
    with pytest.warns(VarianceWarning, match=r"\(10, inf\]'\) lie in one PSU"):
        assert ip.rates("Surv(t) ~ 1", design=design, cuts=[10])["std_error"].isna().tolist() == [False, True]
    with pytest.warns(VarianceWarning, match="'late' lie in one PSU"):
        assert ip.describe("~ t + late", design=design).table["conf_low"].isna().tolist() == [False, True]
    assert ip.describe("~ t", data, by="psu").table["std_error"].isna().tolist() == [True] * 3 + [False]


@pytest.mark.parametrize("returners", ["drop", "bridge"])
def test_those_who_died_keep_their_last_weight(returners):
    # Person 1 is lost at wave 2 and person 2 at wave 3. Person 3 dies before wave 3, and 6 before wave 2.
    waves = {"id": [1, 2, 3, 4, 5, 2, 4, 5], "wave": [2] * 5 + [3] * 3, "lost": [1, 0, 0, 0, 0, 1, 0, 0]}
    dropout = ip.DropoutModel("lost ~ 1", id="id", wave="wave", returners=returners).fit(waves)
    summary = ip.describe("~ age", {"id": range(1, 7), "age": [1, 2, 30, 40, 50, 6]}, dropout=dropout, wave=3)
    assert_allclose(summary.table["estimate"], np.average([30, 40, 50], weights=[1, 1.5, 1.5]))
    assert "does not follow 1 person" in repr(summary)
    with pytest.raises(InputError, match="waves, 2 to 3"):
        ip.describe("~ age", {"id": [1], "age": [1]}, dropout=dropout, wave=4)


def test_a_moving_group_is_cut_at_an_exact_time():
    spells = {"t": [7 / 12, 1], "age": [20.1, 20.1]}
    table = ip.r.pyears("Surv(t) ~ tcut(age, 20.1 + c(0, 7/12, 9))", spells, scale=1)
    assert table["event"].tolist() == [1, 1]
