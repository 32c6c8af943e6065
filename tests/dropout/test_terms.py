"""Design-weighted fits, tests of terms, backward elimination and an agency's weights, against R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, DesignError, InputError
from tests.dropout.panels import answers, model

R = json.loads((Path(__file__).parents[1] / "fixtures" / "dropout" / "weighted.json").read_text())
FORMULA = "dropout ~ age + jstat + factor(region)"
SAMPLING = {"id": "id", "strata": "region", "psu": "psu"}
_, WAVES = answers(500)


@pytest.fixture(scope="module")
def waves(reference):
    return reference.waves.merge(reference.persons[["id", "sex", "x1", "region"]])


@pytest.fixture(scope="module")
def design(reference):
    return ip.SurveyDesign(reference.persons, weights="weight", **SAMPLING)


def test_a_design_weighted_fit_is_svyglm(waves, design):
    fit = model(waves, FORMULA, design)
    assert_allclose(fit.coef_, R["coef"], rtol=1e-6)
    assert_allclose(fit.se_, R["se"], rtol=1e-6)


def test_replicates_give_a_design_weighted_fit_the_same_errors(waves, design):
    """The jackknife of a total is its linearised variance."""
    assert_allclose(model(waves, FORMULA, design.replicate("jackknife")).se_, R["se"], rtol=1e-6)


@pytest.mark.parametrize("kind", ["two-phase", "calibrated"])
def test_the_error_of_a_share_lost_is_that_of_any_share(reference, design, kind):
    if kind == "two-phase":
        design = ip.TwoPhaseDesign(design, subset="id %% 3 == 0")
    else:
        design = design.calibrate("~ age", {"(Intercept)": 40_000, "age": 1_600_000})
    first = reference.waves.query("wave == 2")
    share = ip.KaplanMeier("Surv(wave, dropout) ~ 1").fit(first, design=design).survival(2)
    expected = share.eval("std_error / (estimate * (1 - estimate))")
    assert_allclose(model(first, "dropout ~ 1", design).se_.iloc[0], expected, rtol=1e-6)


def test_terms_are_tested_within_and_across_waves(waves):
    table = model(waves, FORMULA).anova()
    assert table.index.unique("wave").tolist() == [2, 3, 4, 5, 6, "all"]
    assert table.loc["all", "df"].tolist() == (5 * table.loc[2, "df"]).tolist()
    assert_allclose(table["statistic"], np.ravel(R["plain_wald"]), rtol=1e-6)
    assert_allclose(table["p_value"], stats.chi2.sf(table["statistic"], table["df"]))


def test_under_a_design_the_tests_are_adjusted_f_tests(waves, design):
    table = model(waves, FORMULA, design).anova()
    q, left = table["df"], R["df"] - table["df"] + 1
    assert_allclose(table["statistic"], np.ravel(R["weighted_wald"]) * left / R["df"] / q, rtol=1e-6)
    assert_allclose(table["p_value"], stats.f.sf(table["statistic"], q, left))


def test_backward_elimination_takes_the_steps_that_r_takes(waves):
    full = model(waves, "dropout ~ age * sex + jstat + x1 + factor(region)")
    chosen = full.backward()
    assert chosen.elimination_.groupby("wave")["term"].agg(list).tolist() == R["backward"]
    assert chosen.formula[2] == "dropout ~ jstat" and isinstance(full.formula, str)
    assert chosen.weights().equals(model(waves, chosen.formula).weights())


@pytest.mark.parametrize(
    "options",
    [{}, {"pooled": True}, {"returners": "rejoin"}, {"method": "balance", "numerator": "~ g"}],
    ids=str,
)
def test_elimination_keeps_the_options_the_offset_and_the_terms_asked_for(options):
    full = model(WAVES, "dropout ~ x + I(z^2) + g + offset(0.1 * z)", **options)
    chosen = full.backward(1e-30, keep="I(z ^ 2)")
    expected = model(WAVES, "dropout ~ I(z^2) + offset(0.1 * z)", **options)
    assert_allclose(chosen.weights()["weight"], expected.weights()["weight"])
    assert full.backward(1 - 1e-12).elimination_.empty


def test_elimination_drops_an_aliased_term_first_and_leaves_a_model_standing():
    with pytest.warns(DataWarning, match="collinear"):
        aliased = model(WAVES, "dropout ~ x + I(2 * x)", pooled=True)
    assert aliased.backward().formula == "dropout ~ x"
    assert len(model(WAVES, "dropout ~ 0 + I(x + 9) + z", pooled=True).backward(1e-99).coef_.columns) == 1
    with pytest.raises(InputError, match="keep names 'xx'"):
        aliased.backward(keep=["xx"])


def test_a_kept_interaction_stays_when_a_refit_renames_it():
    chosen = model(WAVES, "dropout ~ g:z + z + x + I(x^2)", pooled=True).backward(1e-30, keep="g:z")
    assert len(chosen.coef_.columns) == 3


def test_the_summary_is_published_as_odds_ratios_by_wave(waves):
    fit = model(waves, "dropout ~ age + sex")
    table = fit.summary().to_frame(exponentiate=True, reference_rows=True)
    assert table["reference"].sum() == 5
    limits = table.xs("sexM", level="term")[["conf_low", "conf_high"]]
    assert_allclose(np.log(limits), [fit.results_[k].conf_int().loc["sexM"] for k in range(2, 7)], rtol=1e-5)


def test_a_level_that_one_wave_lacks_is_only_noted():
    waves = WAVES.assign(z=WAVES["z"].mask((WAVES["wave"] > 2) & (WAVES["id"] % 4 == 0)))
    fit = model(waves, "dropout ~ withNA(z)")
    assert fit.coef_.iloc[:, -1].isna().tolist() == [True, False, False, False]
    assert "A coefficient is missing where" in repr(fit.summary())
    assert fit.anova().loc["all", "df"].item() == 7
    with pytest.warns(DataWarning, match="cannot estimate"):
        model(WAVES, "dropout ~ x + is.na(z)")


def test_an_agencys_wave_weights_go_from_its_file_to_the_answer_of_svycoxph(reference):
    last = reference.waves.query("dropout == 0").groupby("id")["wave"].max()
    long = reference.persons.merge(pd.DataFrame({"round": range(7)}), how="cross")
    long = long[long["round"] <= long["id"].map(last).fillna(1)]
    long = long.assign(week=52 * long["round"], agency=long.eval("weight * (1 + round * (id % 3) / 4)"))
    survey = ip.SurveyPanel(long, id="id", wave="round", time="week")
    spells = reference.spells[["id", "begin", "end", "ended"]]
    rows = survey.split(spells, begin="begin", end="end", event="ended", current="agency")
    cox = ip.CoxPH("Surv(start, stop, event) ~ x1 + sex", ties="breslow")
    with pytest.raises(DesignError, match="build the design without weights="):
        cox.fit(rows, design=ip.SurveyDesign(survey.persons, weights="weight", **SAMPLING), weights="agency")
    cox.fit(rows, design=ip.SurveyDesign(survey.persons, **SAMPLING), weights="agency")
    assert_allclose(cox.coef_, R["agency"]["coef"], rtol=1e-6)
    assert_allclose(cox.se_, R["agency"]["se"], rtol=1e-6)
    table = cox.compare_variance(["binder", "jackknife"])
    assert_allclose(table["jackknife"], table["binder"], rtol=0.1)


@pytest.mark.parametrize("name", ["plot", "plot_balance"])
def test_two_models_share_a_plot(name):
    ax = getattr(model(WAVES), name)(label="Likelihood")
    assert getattr(model(WAVES, method="balance"), name)(ax, label="Balanced") is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()][-2:] == ["Likelihood", "Balanced"]
