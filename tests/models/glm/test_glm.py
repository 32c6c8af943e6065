"""GLM against R's glm and svyglm, and its margins against refits."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, DataWarning, FormulaError, InputError, VarianceWarning

FOLDER = Path(__file__).parents[2] / "fixtures" / "glm"
DATA, R = pd.read_csv(FOLDER / "simulated.csv"), json.loads((FOLDER / "expected.json").read_text())
DESIGN = ip.SurveyDesign(DATA, weights="weight", strata="region", psu="psu")
NEW = pd.DataFrame({"x": [-1, 0.5], "g": ["a", "c"], "o": [0, 0.1]})
each_fit = pytest.mark.parametrize("r", R["fits"], ids=lambda r: f"{r['formula'][:3]}-{r['link']}")


def logistic(formula="yes ~ x * g", data=DATA, **inputs):
    return ip.GLM(formula, family="binomial").fit(data, **inputs)


def numbers(table):
    return table[["estimate", "std_error"]].to_numpy()


@each_fit
def test_independent_rows_agree_with_glm(r):
    options = {"family": r["family"], "link": r["link"]}
    fit = ip.GLM(r["formula"], **options).fit(DATA)
    assert_allclose(fit.summary().table[["estimate", "std_error"]].T, [r["coef"], r["se"]], rtol=1e-5)
    assert_allclose(fit.summary().table["p_value"], np.maximum(r["p"], np.finfo(float).tiny), rtol=1e-4)
    assert_allclose([fit.aic(), fit.deviance_], [r["aic"], r["deviance"]], rtol=1e-9)
    assert_allclose(
        numbers(fit.predict(NEW, type="response")).T, [r["response"], r["response_se"]], rtol=1e-6
    )
    smaller = ip.GLM(r["formula"].replace(" + g", ""), **options).fit(DATA)
    assert fit.anova(smaller).p_value == pytest.approx(r["anova_p"], rel=1e-5)


@each_fit
def test_a_design_agrees_with_svyglm(r):
    fit = ip.GLM(r["formula"], family=r["family"], link=r["link"]).fit(design=DESIGN)
    assert_allclose([fit.coef_, fit.se_], [r["survey_coef"], r["survey_se"]], rtol=1e-5)


def test_margins_and_the_working_likelihood_ratio_agree_with_the_survey_package():
    fit = logistic("yes ~ x + g", design=DESIGN)
    assert_allclose(fit.standardize("g")["estimate"], R["margins"], rtol=1e-7)
    assert fit.anova(logistic("yes ~ x", design=DESIGN)).p_value == pytest.approx(R["ratio_p"], rel=0.02)


def test_least_squares_has_exact_f_tests():
    fit = ip.GLM("y ~ x + g").fit(DATA)
    exact = fit.anova(ip.GLM("y ~ x").fit(DATA))
    assert (fit.df_, exact.df_denominator) == (236, 236)
    assert_allclose([fit.wald_test("g").p_value, fit.anova().loc["g", "p_value"]], exact.p_value, rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"contrast": "ratio", "by": DATA["region"] > 2, "subset": "x > -1"}])
def test_the_errors_of_margins_follow_refits_under_other_weights(options):
    seen = []

    class Spy:
        def covariance(self, statistic, sample):
            seen.append(statistic)
            return np.eye(len(statistic.estimate))

    logistic(weights="weight").standardize("g", **options, variance=Spy())
    push = np.random.default_rng(0).normal(size=len(DATA))
    up, down = (DATA["weight"].to_numpy() * (1 + step * push) for step in (1e-5, -1e-5))
    high, low = (logistic(weights=w).standardize("g", **options)["estimate"] for w in (up, down))
    assert_allclose(push @ seen[0].influence(), (high - low) / 2e-5, rtol=1e-5)
    again = pickle.loads(pickle.dumps(seen[0])).reestimate(up[:, None] / up.mean())
    assert_allclose(again[0], high, rtol=1e-7)


def test_margins_of_a_saturated_model_are_the_shares_with_their_errors():
    fit, shares = logistic("yes ~ g"), DATA.groupby("g")["yes"].agg(["mean", "size"])
    expected = np.c_[shares["mean"], np.sqrt(shares["mean"] * (1 - shares["mean"]) / shares["size"])]
    for table in (fit.standardize("g"), fit.standardize(by="g")):
        assert_allclose(numbers(table), expected, rtol=1e-8)
    p = DATA["yes"].mean()
    assert_allclose(numbers(fit.standardize()), [[p, np.sqrt(p * (1 - p) / len(DATA))]], rtol=1e-8)


def test_counts_of_trials_or_of_cases_are_the_same_as_rows():
    long = DATA.loc[DATA.index.repeat(DATA["trials"])]
    long = long.assign(won=long.groupby(level=0).cumcount() < long["wins"])
    pairs = [
        (logistic("cbind(wins, trials - wins) ~ x + g"), logistic("won ~ x + g", long)),
        (logistic("wins / trials ~ x + g", freq_weights="trials"), logistic("won ~ x + g", long)),
        (ip.GLM("y ~ x + g").fit(DATA, freq_weights="trials"), ip.GLM("y ~ x + g").fit(long)),
    ]
    for short, whole in pairs:
        assert_allclose(short.summary().table, whole.summary().table, rtol=1e-7)
        assert_allclose(numbers(short.standardize("g")), numbers(whole.standardize("g")), rtol=1e-7)


def test_any_way_to_write_a_yes_or_no_gives_one_fit():
    data = DATA.assign(flag=DATA["yes"] == 1, word=np.where(DATA["yes"], "yes", "no"), code=2 - DATA["yes"])
    for left in ("flag", "word", "code == 1", "factor(yes)", "I(word != 'no')"):
        assert_allclose(logistic(f"{left} ~ x", data).coef_, logistic("yes ~ x").coef_)
    assert "the chance that word is yes" in str(logistic("word ~ x", data).summary())


def test_the_units_of_the_outcome_and_the_covariates_do_not_matter():
    fit, moved = (ip.GLM(f).fit(design=DESIGN) for f in ("y ~ x", "I(1e9 + 1e6 * y) ~ I(2000 + x / 100)"))
    assert_allclose([moved.coef_.iloc[1], moved.se_.iloc[1]], [1e8 * fit.coef_["x"], 1e8 * fit.se_["x"]])


def test_the_shared_reports_work():
    fit = logistic("yes ~ x + g + o", design=DESIGN)
    assert fit.effect("g")["estimate"].iloc[1] == pytest.approx(np.exp(fit.coef_["gb"]))
    assert "o" in set(fit.backward().elimination_["term"])
    errors = fit.compare_variance(["binder", "jackknife"])
    assert_allclose(errors["jackknife"], errors["binder"], rtol=0.1)
    assert_allclose(
        fit.predict(NEW, type="terms").groupby("row")["estimate"].sum() + fit.coef_.iloc[0],
        fit.predict(NEW)["estimate"],
    )
    assert "Odds ratio" in fit.plot().get_xlabel()


def test_a_margin_that_needs_an_empty_cell_is_missing():
    with pytest.warns(DataWarning, match="No coefficient"):
        fit = logistic("yes ~ g * I(x > 0)", subset="g != 'c' | x > 0")
    with pytest.warns(DataWarning, match="Some margins are missing"):
        assert fit.standardize("g")["estimate"].isna().tolist() == [False, False, True]
    assert fit.standardize("g", subset="x > 0")["estimate"].notna().all()


def test_separation_and_shares_are_questioned():
    with pytest.warns(ConvergenceWarning, match="'gc' may be infinite"):
        logistic("yes == 1 & g != 'c' ~ x + g")
    with pytest.warns(VarianceWarning, match="not a whole count"):
        logistic("wins / trials ~ x")


@pytest.mark.parametrize(
    ("formula", "family", "error", "words"),
    [
        ("g ~ x", "gaussian", InputError, "needs one number"),
        ("g ~ x", "binomial", InputError, 'g == "c"'),
        ("yes + 1 ~ x", "binomial", InputError, "outside 0 to 1"),
        ("cbind(wins, 2 - wins) ~ x", "binomial", InputError, "negative or not whole"),
        ("y > 0 ~ x", "binomial", InputError, "same in every row"),
        ("Surv(y) ~ x", "gaussian", FormulaError, "use CoxPH"),
        ("~ x", "gaussian", FormulaError, "needs an outcome"),
        ("y ~ x + strata(g)", "gaussian", FormulaError, "belong in the design"),
    ],
)
def test_an_unsuitable_formula_is_refused(formula, family, error, words):
    with pytest.raises(error, match=words):
        ip.GLM(formula, family=family).fit(DATA)


def test_margins_by_a_column_that_the_formula_lacks():
    fit = logistic()
    table = fit.standardize("g", by="region")
    assert_allclose(
        numbers(table.query("region == 2")), numbers(fit.standardize("g", subset=DATA["region"] == 2))
    )
