"""One analysis under each rule for returners, and the standard errors of the differences."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from tests.panel.test_real_files import NLSY97, survey_file
from tests.studies import kinds_of_weight as study

LONG, SPELLS = study.generate(2, 500)
SPELL = "Surv(start, stop, event) ~ "
RULES = ["drop", "bridge", "rejoin"]
pytestmark = pytest.mark.filterwarnings("ignore:.*known ending", "ignore:.*wholly outside")


def panel_under(rule="drop", long=LONG):
    return ip.SurveyPanel(long, id="id", wave="time", returners=rule)


def split(panel):
    return panel.split(SPELLS, begin="begin", end="end")


def surveyed(by_group):
    def analysis(panel):
        people = panel.persons.assign(g=panel.persons["id"] % 4)
        design = ip.SurveyDesign(people.assign(w=by_group[people["g"]]), id="id", weights="w", psu="g")
        given = {"design": design, "dropout": panel.dropout("dropout ~ u", design=design)}
        cox = ip.CoxPH(SPELL + "s", ties="breslow").fit(split(panel), **given)
        curve = ip.KaplanMeier(SPELL + "1").fit(split(panel), **given)
        return pd.concat([cox.contrast("s", exponentiate=True), curve.survival(2)])

    return analysis


def test_each_rule_is_as_the_panel_would_be_read_and_differences_follow_refits():
    def direct(by_group):
        return np.array([surveyed(by_group)(panel_under(rule))[["estimate", "std_error"]] for rule in RULES])

    table, full = panel_under("bridge").compare_returners(surveyed(np.ones(4))), direct(np.ones(4))
    for rule, expected in zip(RULES, full, strict=True):
        assert_allclose(table.loc[table["returners"] == rule, ["estimate", "std_error"]], expected)
    slopes = np.array([(direct(1 + 1e-5 * step) - full)[:, :, 0] / 1e-5 for step in np.eye(4)])
    for one, other in [(1, 0), (2, 0), (2, 1)]:
        found = table[table["returners"] == f"{RULES[one]} - {RULES[other]}"]
        assert_allclose(found["estimate"], full[one, :, 0] - full[other, :, 0])
        expected = np.sqrt(4 * np.var(slopes[:, one] - slopes[:, other], axis=0, ddof=1))
        assert_allclose(found["std_error"], expected, rtol=1e-3)


@pytest.mark.parametrize(("right", "weighted"), [("s", False), ("s", True), ("s + cluster(psu)", True)])
def test_with_no_design_the_people_are_joined_by_id_and_replicates_agree(right, weighted):
    def analysis(panel):
        dropout = panel.dropout("dropout ~ u") if weighted else None
        return ip.CoxPH(SPELL + right).fit(split(panel).sample(frac=1, random_state=0), dropout=dropout)

    engines = [None, ip.variance.Replicate(n=100, random_state=0)]
    tables = [panel_under().compare_returners(analysis, rules=RULES[:2], variance=each) for each in engines]
    assert tables[0]["returners"].tolist() == ["drop", "bridge", "bridge - drop"]
    assert tables[0]["std_error"][2] < 0.7 * tables[0]["std_error"][0]
    assert tables[1]["std_error"][2] == pytest.approx(tables[0]["std_error"][2], rel=0.25)


def test_with_no_returners_there_is_no_difference_to_test():
    panel = panel_under(long=LONG[LONG.groupby("id").cumcount() == LONG["time"]])
    table = panel.compare_returners(
        lambda p: ip.KaplanMeier(SPELL + "1").fit(split(p), dropout=p.dropout("dropout ~ u"))
    ).query("returners not in @RULES")
    assert_allclose(table[["estimate", "std_error"]], 0, atol=1e-9)
    assert table["p_value"].isna().all()


def test_an_analysis_that_ignores_its_panel_is_questioned():
    rows = split(panel_under())
    with pytest.warns(DataWarning, match="the panel that it is given"):
        panel_under().compare_returners(lambda _: ip.CoxPH(SPELL + "s").fit(rows))


def test_a_difference_of_quantiles_says_that_it_has_no_error():
    with pytest.warns(DataWarning, match="no standard error"):
        table = panel_under().compare_returners(lambda p: ip.KaplanMeier(SPELL + "1").fit(split(p)).median())
    assert table["std_error"].isna().tolist() == [False] * 3 + [True] * 3


@pytest.mark.parametrize(
    ("analysis", "options", "message"),
    [
        ("cox", {}, "must be a function"),
        (lambda panel: None, {}, "returned NoneType"),
        (split, {"rules": ["drop"]}, "two or three"),
        (split, {"rules": ["drop", "bridged"]}, "bridge"),
    ],
)
def test_slips_are_refused(analysis, options, message):
    with pytest.raises(InputError, match=message):
        panel_under().compare_returners(analysis, **options)


def test_the_readme_pipeline_runs_on_nlsy97_under_every_rule_with_no_warning():
    warnings.simplefilter("error")
    raw = pd.read_csv(survey_file(NLSY97))
    panel = ip.SurveyPanel.from_wide(
        raw, id="id", pattern="{name}_{wave}", time="cmonth", missing=[-1, -2, -3, -4, -5],
        out_of_scope="rni %in% c(80, 98)", returners="drop",
    )  # fmt: skip
    design = ip.SurveyDesign(panel.persons, id="id", weights="weight97")
    spells = raw.query("hs_cmonth > 0 and (ba_cmonth == -4 or ba_cmonth > hs_cmonth)")

    def analysis(panel):
        dropout = panel.dropout("dropout ~ factor(sex) + factor(race) + birth_y + withNA(income)")
        rows = panel.split(spells, begin="hs_cmonth", end="ba_cmonth")
        return ip.KaplanMeier(SPELL + "1").fit(rows, design=design, dropout=dropout).survival(72)

    table = panel.compare_returners(analysis).set_index("returners")
    assert_allclose(table.loc[RULES, "estimate"], [0.690, 0.717, 0.713], atol=1e-3)
    assert (table["std_error"][3:] < 0.5 * table.loc["drop", "std_error"]).all()


def test_a_rule_that_the_analysis_refuses_can_be_left_out():
    def analysis(panel):
        return ip.means("~ u", panel.interviews, dropout=panel.dropout("dropout ~ u"), wave=2)

    with pytest.raises(InputError) as refusal:
        panel_under().compare_returners(analysis)
    assert "rules=['drop', 'rejoin']" in refusal.value.__notes__[0]
