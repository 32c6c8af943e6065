"""The families for counts, amounts and categories: their reports, their errors by refits, and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, DataWarning, InputError, VarianceWarning
from ipcsurv.models.glm import _solution
from tests.models.glm.test_glm import DATA as PLAIN
from tests.models.glm.test_glm import numbers

WORDS = ["poor", "fair", "good"]
GRADE = np.digitize(PLAIN["y"], [9.7, 11])
DATA = PLAIN.assign(grade=GRADE, word=np.take(WORDS, GRADE), id=PLAIN.index)
DATA["health"] = pd.Categorical(DATA["word"], WORDS, ordered=True)
DESIGN = ip.SurveyDesign(DATA, weights="weight", strata="region", psu="psu", id="id")
OUTCOMES = {"poisson": "wins", "gamma": "y", "multinomial": "health", "ordinal": "health"}
each_family = pytest.mark.parametrize("family", OUTCOMES)
categorical = pytest.mark.parametrize("family", ["multinomial", "ordinal"])


def fitted(family, right="x + g", data=DATA, left=None, **inputs):
    return ip.GLM(f"{left or OUTCOMES[family]} ~ {right}", family=family).fit(data, **inputs)


@each_family
def test_dropout_adjusted_errors_follow_refits_of_both_models(family):
    lost = np.random.default_rng(3).random(len(DATA)) < 0.5 / (1 + np.exp(-DATA["y"] + 10))
    waves = DATA.assign(wave=2, dropout=1 * lost)[DATA["psu"] % 4 == 0]
    people, left = waves.drop(columns=["wave", "dropout"]), OUTCOMES[family]

    def analysis(weights):
        design = ip.SurveyDesign(people.assign(weight=weights), weights="weight", psu="psu", id="id")
        model = ip.DropoutModel("dropout ~ y", id="id", wave="wave").fit(waves, design=design)
        fit = fitted(family, "x", waves[waves["dropout"] == 0], left, design=design, dropout=model)
        margins = fit.standardize("x", "difference", at=[0, 1])
        return fit, np.vstack([np.c_[fit.coef_, fit.se_], numbers(margins)])

    def moved(psu, step):
        return analysis(people["weight"] * (1 + step * (people["psu"] == psu)))[1][:, 0]

    fit, found = analysis(people["weight"])
    influence = np.array([(moved(psu, 1e-6) - found[:, 0]) / 1e-6 for psu in people["psu"].unique()])
    assert_allclose(found[:, 1], np.sqrt(len(influence) * influence.var(axis=0, ddof=1)), rtol=1e-5)
    assert not np.allclose(np.sqrt(np.diag(fit.vcov("naive"))), fit.se_, rtol=1e-3)


@each_family
def test_margins_follow_refits_and_survive_a_pickle(family):
    seen = []

    class Spy:
        def covariance(self, statistic, sample):
            seen.append(statistic)
            return np.eye(len(statistic.estimate))

    def margins(weights, **options):
        fit = fitted(family, "x + g + offset(o / 50)", weights=weights)
        return fit.standardize("g", "ratio", by=DATA["region"] > 2, **options)["estimate"]

    margins("weight", variance=Spy())
    push = np.random.default_rng(0).normal(size=len(DATA))
    up, down = (DATA["weight"].to_numpy() * (1 + step * push) for step in (1e-5, -1e-5))
    assert_allclose(push @ seen[0].influence(), (margins(up) - margins(down)) / 2e-5, rtol=1e-5)
    again = pickle.loads(pickle.dumps(seen[0])).reestimate(up[:, None] / up.mean())
    assert_allclose(again[0], margins(up), rtol=1e-7)


@categorical
def test_two_categories_are_a_logistic_regression(family):
    ours, logistic = (fitted(each, "x + g + offset(o)", left="yes") for each in (family, "binomial"))
    for report in (lambda f: f.predict(DATA[:3], type="response"), lambda f: f.standardize("g")):
        assert_allclose(numbers(report(ours).query("outcome == '1'")), numbers(report(logistic)), rtol=1e-7)
    assert_allclose(numbers(ours.effect("g")), numbers(logistic.effect("g")), rtol=1e-7)
    assert_allclose(ours.residuals(), logistic.residuals().abs(), rtol=1e-7)


@each_family
def test_counts_of_cases_and_blocks_of_rows_change_nothing(family, monkeypatch):
    long = DATA.loc[DATA.index.repeat(DATA["copies"])]
    short = fitted(family, freq_weights="copies")
    designs = [DESIGN, DESIGN.calibrate("~ x", [1200, 0]), ip.SurveyDesign(DATA, psu="copies", id="id")]
    expected = [fitted(family, data=long, design=design).cov_ for design in designs]
    for name, value in {"_BLOCK_ROWS": 100, "_MANY_ROWS": 300, "_THINNING": 3}.items():
        monkeypatch.setattr(_solution, name, value)
    whole = fitted(family, data=long)
    assert_allclose(short.summary().table, whole.summary().table, rtol=1e-6)
    assert_allclose(numbers(short.standardize("g")), numbers(whole.standardize("g")), rtol=1e-7)
    assert_allclose(
        [fitted(family, data=long, design=design).cov_ for design in designs], expected, rtol=1e-6
    )


@each_family
def test_a_line_is_nested_in_a_spline(family):
    large, small = fitted(family, "ns(x, 3) + g"), fitted(family, "I(x + 5) + g")
    test = large.anova(small)
    assert test.df == (4 if family == "multinomial" else 2)
    gain = (small.deviance_ - large.deviance_) / large.dispersion_
    assert test.statistic == pytest.approx(gain / (2 if family == "gamma" else 1))


@each_family
def test_a_fit_is_pooled_saved_and_thinned(family, tmp_path):
    fits = [fitted(family, "x + g + o", DATA.assign(x=DATA["x"].mask(DATA["id"] < 9, v))) for v in (-1, 1)]
    ip.save(pooled := ip.pool(fits), tmp_path / "fit.json")
    assert_allclose(pooled.table["estimate"], (fits[0].coef_ + fits[1].coef_) / 2)
    assert ip.load(tmp_path / "fit.json").summary().to_markdown() == pooled.summary().to_markdown()
    margins = [fit.standardize("g") for fit in fits]
    scale = {"poisson": np.log, "gamma": np.asarray}.get(family, logit)
    expected = np.mean([scale(table["estimate"]) for table in margins], axis=0)
    assert_allclose(scale(ip.pool(margins).table["estimate"]), expected)
    assert "o" in set(fits[0].backward().elimination_["term"])


def test_a_multinomial_table_goes_by_category_and_its_tests_by_term():
    fit = fitted("multinomial", design=DESIGN)
    table = fit.summary().to_frame(labels={"g": "Group"})
    assert table["variable"].unique().tolist() == ["fair: x", "fair: Group", "good: x", "good: Group"]
    assert table["reference"].sum() == 2
    assert "Odds ratio vs poor" in fit.plot().get_xlabel()
    assert fit.anova()["df"].to_dict() == {"x": 2, "g": 4}
    ratios = fit.effect("g").query("g == 'c'").set_index("outcome")["estimate"]
    assert_allclose(ratios[["fair", "good"]], np.exp(fit.coef_[["fair:gc", "good:gc"]]))
    chances = fit.predict(DATA[:1], type="response")["estimate"].to_numpy()
    assert_allclose(fit.predict(DATA[:1])["estimate"], np.log(chances[1:] / chances[0]))
    with pytest.raises(InputError, match="its own terms"):
        fit.predict(DATA, type="terms")


@categorical
def test_a_repeated_column_is_missing_and_changes_nothing_else(family):
    with pytest.warns(DataWarning, match="No coefficient"):
        fit = fitted(family, "x + I(2 * x) + g")
    assert_allclose(fit.coef_.dropna(), fitted(family).coef_)
    assert_allclose(numbers(fit.standardize("g")), numbers(fitted(family).standardize("g")))


def test_an_order_is_taken_from_numbers_or_from_a_statement():
    data = DATA.assign(
        listed=pd.Categorical(DATA["word"], WORDS), coded=np.take(["1 a", "2 z", "3 b"], GRADE)
    )
    stated = "factor(word, levels = c('poor', 'fair', 'good'))"
    for left in (
        "grade",
        "factor(grade)",
        "cut(y, c(0, 9.7, 11, 99), right = FALSE)",
        stated,
        "listed",
        "coded",
    ):
        assert_allclose(fitted("ordinal", data=data, left=left).coef_, fitted("ordinal").coef_)
    assert "poor < fair < good" in str(fitted("ordinal").summary())
    assert fitted("ordinal", left="ordered(g, levels = c('a', 'b', 'c'))", right="x").converged_


@pytest.mark.parametrize(
    "left",
    ["word", "factor(word)", "ordered(word)", "kind", "ordered(kind)", "relevel(kind, 'poor')", "digits"],
)
def test_an_order_is_never_taken_from_the_alphabet(left):
    data = DATA.assign(kind=DATA["word"].astype("category"), digits=np.take(["1a", "2a", "10a"], GRADE))
    with pytest.raises(InputError, match="no order but the alphabet's"):
        fitted("ordinal", data=data, left=left)


@pytest.mark.parametrize(
    ("family", "left", "words"),
    [
        ("poisson", "wins - 1", r"is negative \(-1.0\) in"),
        ("poisson", "0 * wins", "same in every row"),
        ("gamma", "wins", r"zero or negative \(0.0\) in"),
        ("gamma", "word", "needs one number"),
        ("multinomial", "y", "looks like a measurement"),
        ("multinomial", "cbind(wins, trials)", "freq_weights="),
        ("ordinal", "y > 0", "same in every row"),
        ("quasipoisson", "wins", "family='poisson'"),
    ],
)
def test_an_outcome_outside_the_range_is_named(family, left, words):
    with pytest.raises(InputError, match=words):
        fitted(family, left=left)


@pytest.mark.parametrize("family", ["gaussian", "ordinal"])
def test_a_code_for_no_answer_in_the_outcome_is_questioned(family):
    data = DATA.assign(grade=DATA["grade"].mask(DATA["id"] < 30, -9))
    with pytest.warns(DataWarning, match="grade is -9 in 30 rows"):
        fitted(family, "x", data, "grade")
    assert not fitted(family, "x", data, "as.numeric(grade)").warnings_


@pytest.mark.parametrize(
    ("family", "left", "named"),
    [
        ("poisson", "wins * (g != 'c')", "'gc'"),
        ("multinomial", "ifelse(g == 'c' & grade == 2, 1, grade)", "'2:gc'"),
        ("ordinal", "ifelse(g == 'c', 2, grade)", "'gc'"),
        ("ordinal", "(x > 0) + (x > 1)", "'x'"),
        ("multinomial", "(x > 0) + (x > 1)", "'1:x'"),
    ],
)
def test_separation_is_named(family, left, named):
    with pytest.warns(ConvergenceWarning, match=f"{named}.* may be infinite"):
        fitted(family, left=left)


@each_family
def test_a_domain_in_one_psu_is_named(family):
    design = ip.SurveyDesign(DATA.assign(psu=DATA["psu"] // 6), weights="weight", psu="psu", id="id")
    with pytest.raises(ip.exceptions.VarianceError, match="no stratum has two PSUs"):
        fitted(family, "x", design=design.subset("psu == 1"))
    with pytest.warns(VarianceWarning, match="All the rows lie in one PSU"):
        ip.GLM(f"{OUTCOMES[family]} ~ x", family=family, df=3).fit(design=design, subset="psu == 1")


def test_overdispersion_is_noted_only_where_the_errors_ignore_it():
    fit = fitted("poisson", left="5 * wins")
    assert "times as much as the model allows" in str(fit.summary())
    assert "times as much" not in str(fit.summary(variance="robust")) + str(fitted("poisson").summary())


@pytest.mark.parametrize(("family", "link"), [("poisson", "log"), ("gamma", "log"), ("gamma", "inverse")])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_an_amount_does_not_matter(family, link, unit):
    plain, scaled = (
        ip.GLM(f"{left} ~ x + g", family=family, link=link).fit(design=DESIGN)
        for left in ("y", f"{unit} * y")
    )
    assert_allclose(numbers(scaled.standardize("g")), unit * numbers(plain.standardize("g")), rtol=1e-7)


def test_the_summary_says_when_several_waves_are_taken_as_independent():
    wide = {
        "id": range(6),
        "y_1": [1, 3, 2, 5, 4, 4],
        "y_2": [2, 3, 1, 6, 4, 5],
        "t_1": [1] * 6,
        "t_2": [2] * 6,
    }
    rows = ip.SurveyPanel.from_wide(wide, id="id", pattern="{name}_{wave}", time="t").interviews
    fits = [
        ip.GLM(f).fit(rows, subset=s)
        for f, s in [("y ~ 1", None), ("y ~ cluster(id)", None), ("y ~ 1", "t == 1")]
    ]
    assert ["several waves" in str(fit.summary()) for fit in fits] == [True, False, False]
