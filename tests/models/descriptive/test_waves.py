"""Whom a table at one wave stands for, in a panel with deaths, late entrants and returners."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError, VarianceWarning
from tests.studies import repeated_outcomes as study

# An interview, a miss, the report of a death, or a wave before entry. Each pattern has ten people.
PATTERNS = ["yyyy", "yyy-", "yd  ", "yyd ", " yyy", " yy-", "  yd", "   y"]
IN_SCOPE = [40, 50, 50, 50]


def panel_under(rule):
    rows = [
        {"id": id, "wave": wave, "died": seen == "d", "w": 5.0, "one": 1.0}
        for id, pattern in enumerate(PATTERNS * 10)
        for wave, seen in enumerate(pattern, 1)
        if seen in "yd"
    ]
    panel = ip.SurveyPanel(pd.DataFrame(rows), id="id", wave="wave", out_of_scope="died", returners=rule)
    return panel, ip.SurveyDesign(panel.persons, id="id", weights="w")


@pytest.mark.parametrize(
    ("rule", "of"),
    [("drop", "histories"), ("drop", "interviews"), ("bridge", "interviews"), ("rejoin", "histories")],
)
@pytest.mark.filterwarnings("ignore:Every row has a dropout weight of 1")  # No one is lost before wave 4.
def test_a_total_is_of_the_people_in_scope(rule, of):
    panel, design = panel_under(rule)
    given = {"design": design, "dropout": panel.dropout("dropout ~ 1", of=of)}
    for rows in (None, panel.interviews):
        found = [ip.totals("~ one", rows, wave=k, **given).table["estimate"].item() for k in range(1, 5)]
        assert_allclose(found, 5 * np.array(IN_SCOPE), rtol=1e-6)


def test_bridged_weights_are_questioned_for_a_total():
    panel, design = panel_under("bridge")
    with pytest.warns(DataWarning, match='totals are biased.*of="interviews"'):
        ip.totals("~ one", design=design, dropout=panel.dropout("dropout ~ 1"), wave=4)


@pytest.fixture(scope="module")
def answers():
    panel = ip.SurveyPanel(study.generate(0), id="id", wave="wave", out_of_scope="died", returners="rejoin")
    design = ip.SurveyDesign(panel.persons, id="id", weights="weight", strata="stratum", psu="psu")
    return panel.interviews, {"design": design, "dropout": panel.dropout("dropout ~ y", of="interviews")}


def test_one_wave_can_be_chosen_in_four_ways(answers):
    rows, given = answers
    tables = [
        ip.means("~ x", rows, by="wave", **given).table[2:3],
        ip.means("~ x", rows, wave=3, **given).table,
        ip.means("~ x", rows, subset="wave == 3", **given).table,
        ip.means("~ x", wave=3, **given).table,
        ip.describe("~ x", rows, wave=3, **given).table,
    ]
    for table in tables[1:]:
        assert_allclose(table[["n", "estimate", "std_error"]], tables[0][["n", "estimate", "std_error"]])
    with pytest.raises(InputError, match="Say which wave"):
        ip.means("~ x", **given)
    assert "several waves" in repr(ip.means("~ y", rows, **given))


def test_the_change_between_waves_has_the_jackknifes_error(answers):
    rows, given = answers
    means, change = ip.means("~ y", rows, by="wave", **given), "y[wave=4] - y[wave=1]"
    linearised, refitted = (means.contrast(change, variance=v)["std_error"] for v in ("ipc", "jackknife"))
    assert_allclose(linearised, refitted, rtol=0.02)
    assert abs(means.contrast(change, variance="naive")["std_error"].item() / linearised.item() - 1) > 0.02


def test_a_change_needs_to_know_whose_rows_they_are(answers):
    rows = answers[0]
    with pytest.warns(VarianceWarning, match=r"cluster\(id\)"):
        apart = ip.means("y", rows, by="wave").contrast()
    tied = ip.means("y", rows, by="~ wave + cluster(id)").contrast()
    assert (tied["std_error"] < 0.8 * apart["std_error"]).all()


def test_waves_under_another_name_are_questioned(answers):
    rows, given = answers
    with pytest.warns(DataWarning, match="'year', which seems to hold the waves"):
        ip.means("~ x", rows.rename(columns={"wave": "year"}), wave=3, **given)
    twice = pd.concat([rows.query("wave == 3")] * 2).drop(columns="wave")
    assert ip.means("~ x", twice, wave=3, **given).table["n"].item() == len(twice)


def test_a_later_answer_needs_its_own_waves_weight(answers):
    rows, given = answers
    later = rows.query("wave == 3")[["id", "y"]]
    wide = rows.query("wave == 1")[["id"]].merge(later, how="left")
    with pytest.warns(DataWarning, match="y is known only .* wave=3"):
        ip.means("~ y", wide, wave=2, **given)
    with pytest.warns(DataWarning, match="These rows are known only .* wave=3"):
        ip.GLM("y ~ 1").fit(later, wave=2, **given)
    assert ip.means("~ y", wide, wave=3, **given).table["n"].item() == len(later)


def test_a_wave_that_was_not_fielded_for_all_says_whom_it_stands_for():
    long = pd.DataFrame([(i, k, i % 2) for i in range(60) for k in (1, 2, 3)], columns=["id", "wave", "old"])
    long = long.query("(wave != 2 or old == 0) and (wave == 1 or id >= 10)")
    panel = ip.SurveyPanel(long, id="id", wave="wave", not_fielded="old == 1 & wave == 2")
    for wave in (2, 3):
        result = ip.means("~ id", panel.interviews, dropout=panel.dropout("dropout ~ 1"), wave=wave)
        assert ("only for those who were asked" in " ".join(str(result).split())) == (wave == 2)


def test_pieces_of_spells_are_not_averaged_in_silence():
    spells = pd.DataFrame({"id": range(40), "begin": 0.0, "end": np.arange(40) + 0.5, "event": 1})
    rows = ip.split_spells(spells, begin="begin", end="end", event="event", interviews=[0, 10, 20, 30, 40])
    rows = rows.assign(x=rows["id"] % 3, long=rows["id"] > 20)
    for report, formula in ((ip.means, "~ x"), (ip.quantiles, "~ x"), (ip.crosstab, "~ x + long")):
        with pytest.warns(DataWarning, match="pieces of spells"):
            report(formula, rows)
    assert ip.means("~ long", rows, subset="start == 0").table["estimate"].iloc[-1] == pytest.approx(19 / 40)
    assert ip.ratios("event ~ I(stop - start)", rows).table["estimate"].item() == pytest.approx(1 / 20)
