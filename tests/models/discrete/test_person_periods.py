"""Effects that change with time, several exits and a random intercept, against R and against refits."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ipcsurv as ip
from ipcsurv import DiscreteHazard
from ipcsurv.exceptions import ConvergenceWarning, FormulaError, InputError, IpcsurvWarning
from ipcsurv.models.discrete import _period_model
from tests.models import small_panel

FOLDER = Path(__file__).parents[2] / "fixtures/discrete_models"
R = {name: json.loads((FOLDER / f"{name}.json").read_text()) for name in ("timed", "exits", "random")}
DATA = pd.read_csv(FOLDER / "spells.csv")
NEW, TIMES = pd.DataFrame({"sex": ["M"], "x": 0.5, "o": 0.1, "g": "b"}), np.arange(1, 7)
PATH = pd.DataFrame({"id": 1, "start": [0, 2], "stop": [2, 5], "sex": "F", "x": [1.0, -1.0], "g": "a"})
ONE, SEVERAL = "Surv(start, stop, event) ~ ", "Surv(start, stop, exit) ~ "


def fitted(right, data=DATA, inputs=None, **options):
    left = SEVERAL if "censored" in options else ONE
    return DiscreteHazard(left + right, **options).fit(data, **inputs or {})


def like(case, extra="", **options):
    return fitted(case["right"] + extra, link=case["link"], baseline=case["baseline"], **options)


def assert_coefficients(fit, case, tolerance, errors):
    shown = [j for j, name in enumerate(case["names"]) if case["baseline"] or not is_level(name)]
    names = [case["names"][j] for j in shown]
    assert sorted(map(unordered, names)) == sorted(map(unordered, fit.coef_.index))
    order = [list(map(unordered, fit.coef_.index)).index(unordered(name)) for name in names]
    assert_allclose(fit.coef_.iloc[order], np.array(case["coef"])[shown], atol=tolerance)
    if errors:
        assert_allclose(fit.se_.iloc[order], np.sqrt(np.diag(case["cov"]))[shown], rtol=errors)


def is_level(name):
    return "factor(t)" in name or "(Intercept)" in name


def unordered(name):
    return sorted(name.split(":"))


def describe(case):
    return f"{case['right']} {case['baseline']} {case['link']}"


@pytest.mark.parametrize("case", R["timed"], ids=describe)
def test_effects_that_change_with_time_against_glm(case):
    fit = like(case)
    assert_coefficients(fit, case, 1e-6, 1e-6)
    assert_allclose([fit.loglik_, fit.aic()], [case["loglik"], case["aic"]], rtol=1e-9)
    hazard = fit.predict_hazard(NEW)
    assert_allclose(hazard[["estimate", "std_error"]].T, [case["hazard"], case["hazard_se"]], rtol=1e-6)
    assert_allclose(fit.predict_survival(NEW)["estimate"], np.cumprod(1 - hazard["estimate"]))
    assert_allclose(fit.residuals("deviance")[:20] ** 2, case["deviance"], rtol=1e-6)


@pytest.mark.parametrize("case", R["exits"], ids=describe)
def test_several_exits_against_multinom(case):
    fit = like(case, censored="none")
    assert_coefficients(fit, case, 1e-5, 1e-5)
    assert_allclose([fit.loglik_, fit.aic()], [case["loglik"], case["aic"]], rtol=1e-9)
    assert_allclose(fit.predict_hazard(NEW)["estimate"], case["hazard"], rtol=1e-5)
    hazards = np.reshape(case["hazard"], (2, -1))
    reached = np.append(1, np.cumprod(1 - hazards.sum(axis=0))[:-1])
    assert_allclose(fit.predict_incidence(NEW)["estimate"], (reached * hazards).cumsum(1).ravel(), rtol=1e-5)
    assert (fit.residuals("deviance") ** 2).sum() == pytest.approx(-2 * fit.loglik_)
    assert_allclose(fit.residuals()[["job", "school"]].sum(), 0, atol=1e-7)


@pytest.mark.parametrize("case", R["random"], ids=describe)
def test_a_random_intercept_against_glmer(case):
    """glmer's errors come from differences of its deviance, and its optimiser stops at about five digits."""
    fit = like(case, " + (1 | id)", nodes=case["nodes"], inputs={"weights": "w"} if case["weighted"] else {})
    assert_coefficients(fit, case, 2e-5, None if case["weighted"] else 2e-3)
    assert fit.random_intercept()["estimate"][0] == pytest.approx(case["sd"], abs=2e-5)
    assert_allclose(fit.predict_hazard(NEW, random_effect="zero")["estimate"], case["hazard"], atol=1e-5)
    if not case["weighted"]:
        assert fit.loglik_ == pytest.approx(case["loglik"], abs=1e-4)
        assert_allclose(fit.random_effects()["estimate"][:10], case["effects"], atol=1e-4)


MODELS = {
    "time": ("sex * t + x + strata(g)", {"link": "logit"}),
    "exits": ("sex + x * log(t)", {"censored": "none"}),
    "exits on a curve": ("x + strata(g)", {"censored": "none", "link": "logit", "baseline": "log(t)"}),
    "random": ("sex + x + (1 | id)", {"link": "logit", "nodes": 25}),
    "random in time": ("x * t + (1 | id)", {"baseline": "t", "nodes": 25}),
}
THIRDS = DATA.assign(third=DATA["id"] % 3)


def reports(fit):
    tables = [
        fit.summary().table,
        fit.predict_hazard(NEW, [1, 4]),
        fit.predict_survival(NEW, [3, 6], given=1),
        fit.predict_incidence(PATH, [1, 4], id="id"),
        fit.predict(PATH, type="expected"),
    ]
    if "| id" in fit.formula:
        tables += [fit.random_intercept(), fit.predict_incidence(NEW, 4, given=2, random_effect="zero")]
        tables += [fit.standardize("sex", 3, id=DATA.index)] if "sex" in fit.formula else []
    return pd.concat([table[["estimate", "std_error"]] for table in tables])


def refitted(right, options, multiplier):
    weights = (DATA["w"] * np.where(THIRDS["third"] == k, multiplier, 1.0) for k in range(3))
    fits = (fitted(right, inputs={"weights": each}, variance=False, **options) for each in weights)
    return np.array([reports(fit)["estimate"] for fit in fits])


@pytest.mark.parametrize(("right", "options"), MODELS.values(), ids=MODELS)
def test_errors_are_derivatives_in_the_weights(right, options):
    changes = refitted(right, options, 1.0001) - refitted(right, options, 0.9999)
    fit = fitted(right + " + cluster(third)", THIRDS, {"weights": "w"}, **options)
    assert_allclose(reports(fit)["std_error"], np.linalg.norm(changes, axis=0) / 2e-4, rtol=2e-5)


@pytest.mark.parametrize("name", ["exits", "random"])
def test_replicates_refit_everything(name):
    right, options = MODELS[name]
    columns = {f"r{k}": DATA["w"] * (1 + 0.5 * (THIRDS["third"] == k)) for k in range(3)}
    design = ip.ReplicateDesign(
        DATA.assign(**columns), weights="w", replicates=list(columns), type="other", scale=1.0, mse=True
    )
    found = reports(pickle.loads(pickle.dumps(fitted(right, None, {"design": design}, **options))))
    expected = np.linalg.norm(refitted(right, options, 1.5) - found["estimate"].to_numpy(), axis=0)
    assert_allclose(found["std_error"], expected, rtol=1e-5)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_with_no_covariates_it_is_aalen_johansen_even_where_nobody_or_everybody_ends(link):
    exits = ["a", "b", "no", "a", "a", "no", "b", "a", "b", "a", "b", "b"]
    data = pd.DataFrame({"time": [1, 1, 1, 2, 2, 3, 4, 4, 4, 5, 5, 5], "exit": exits})
    options = {"censored": "no", "variance": ip.variance.Replicate("jackknife")}
    fit = DiscreteHazard("Surv(time, exit) ~ 1", link=link, **options).fit(data)
    curve = ip.CumulativeIncidence("Surv(time, exit) ~ 1", **options).fit(data)
    for variance in (None, "robust"):
        ours = fit.predict_incidence(data[:1], [1, 3, 4, 5], variance=variance)
        theirs = curve.incidence([1, 3, 4, 5], variance=variance)
        assert_allclose(ours[["estimate", "std_error"]], theirs[["estimate", "std_error"]], atol=1e-6)
    assert fit.predict_survival(data[:1], [5, 9])["estimate"].tolist() == [0, 0]
    assert fit.baseline_hazard(2)[["n_event", "estimate"]].to_numpy() == pytest.approx(
        np.array([[2, 2 / 9], [0, 0]])
    )


@pytest.mark.parametrize("baseline", [None, "log(t)"])
def test_one_named_exit_is_the_plain_model(baseline):
    right, data = "x + sex + offset(o) + strata(g)", DATA.assign(exit=DATA["event"])
    plain, named = (
        fitted(right, data, {"weights": "w"}, baseline=baseline, **o) for o in ({}, {"censored": 0})
    )
    for report in (
        lambda fit: fit.summary().table,
        lambda fit: fit.predict_hazard(NEW, [2, 9]),
        lambda fit: fit.predict_hazard(PATH.assign(o=0), id="id"),
        lambda fit: fit.predict_incidence(NEW, [0, 2.5, 9]),
        lambda fit: fit.predict_survival(PATH.assign(o=0), id="id", given=1),
        lambda fit: fit.baseline_hazard(centered=True),
        lambda fit: fit.standardize("sex", [3, 8], id=DATA.index, extend=True),
    ):
        assert_allclose(*(report(fit)[["estimate", "std_error"]] for fit in (plain, named)), rtol=1e-6)
    assert_allclose(plain.residuals("deviance"), named.residuals("deviance"), atol=1e-7)
    assert plain.aic() == pytest.approx(named.aic(), abs=0.2)


def test_an_average_is_the_integral_over_the_random_intercept():
    fit = fitted("x + (1 | id)", baseline="1", link="logit")
    z, masses = special.roots_hermitenorm(60)
    hazard = special.expit(fit.coef_ @ [1, 0.5] + fit.random_intercept()["estimate"][0] * z)
    survival = (1 - hazard) ** np.arange(7)[:, None] @ masses / masses.sum()
    table = fit.predict_survival(NEW, TIMES)
    assert_allclose(table["estimate"], survival[1:], rtol=1e-7)
    assert set(table["random_effect"]) == {"average"}
    assert_allclose(fit.predict_hazard(NEW)["estimate"], 1 - survival[1:] / survival[:-1], rtol=1e-7)
    assert fit.predict_survival(NEW, 5, given=2)["estimate"][0] == pytest.approx(survival[5] / survival[2])
    zero = fit.predict_survival(NEW, 3, random_effect="zero").iloc[0]
    assert zero["estimate"] == pytest.approx(special.expit(-fit.coef_ @ [1, 0.5]) ** 3)
    assert zero["random_effect"] == "zero"


def test_no_engine_takes_a_group_apart():
    fit, clustered = fitted("x + (1 | id)"), fitted("x + (1 | id) + cluster(id)")
    assert_allclose(fit.vcov("robust"), clustered.cov_)


@pytest.mark.parametrize("inputs", [{}, {"weights": "w"}], ids=str)
def test_free_levels_are_tested_against_a_line(inputs):
    free, line, spelt = (fitted("x", inputs=inputs, baseline=each) for each in (None, "t", "factor(t)"))
    ours, theirs = free.anova(line), spelt.anova(line)
    assert (ours.statistic, ours.df, ours.p_value) == pytest.approx((theirs.statistic, 4, theirs.p_value))
    with pytest.raises(InputError, match="not nested"):
        line.anova(free)


def test_nested_fits():
    plain, timed, random = (fitted("ns(x, 2) + sex" + extra) for extra in ("", " * t", " + (1 | id)"))
    test = timed.anova(plain)
    assert (test.statistic, test.df) == pytest.approx((2 * (timed.loglik_ - plain.loglik_), 1))
    assert random.anova(plain).p_value == pytest.approx(
        stats.chi2.sf(2 * (random.loglik_ - plain.loglik_), 1) / 2
    )
    assert random.aic() == pytest.approx(-2 * random.loglik_ + 2 * 10)
    for large, small in ((timed, random), (random, timed)):
        with pytest.raises(InputError, match="not nested"):
            large.anova(small)
    large, small = (fitted(right, censored="none") for right in ("x + sex", "x"))
    assert large.anova(small).df == large.anova().loc["sex", "df"] == 2


def test_effects_by_period_and_exit():
    fit = fitted("sex + sex:t", censored="none")
    assert list(fit.coef_.index) == ["job:sexM", "job:sexM:t", "school:sexM", "school:sexM:t"]
    table = fit.effect("sex", at="M", by={"t": [3]})
    assert table["cause"].tolist() == ["job", "school"]
    assert_allclose(np.log(table["estimate"]), fit.coef_.to_numpy().reshape(2, 2) @ [1, 3])


def test_backward_keeps_t_as_the_period():
    final = fitted("x * t + g * t", censored="none").backward(keep="x:t", alpha=1e-6)
    assert_allclose(final.coef_, fitted("x * t", censored="none").coef_[final.coef_.index], atol=1e-8)


def test_a_column_named_t_is_still_a_covariate():
    fit = fitted("sex * t", DATA.rename(columns={"x": "t"}))
    assert_allclose(fit.coef_, fitted("sex * x").coef_)
    assert "not the period" in str(fit.summary())
    with pytest.warns(IpcsurvWarning) as caught:
        DiscreteHazard("Surv(t, event) ~ sex:t", baseline="1").fit(DATA.rename(columns={"stop": "t"}))
    assert any("another name" in str(each.message) for each in caught)


def test_missing_values_and_the_order_of_rows_change_nothing():
    right, data = "I(x * log(t)) + sex + (1 | id)", DATA.assign(x=DATA["x"].mask(DATA.index < 5))
    fit = fitted(right, data.sample(frac=1, random_state=0))
    assert_allclose(fit.coef_, fitted(right, DATA[5:]).coef_, rtol=1e-7)
    assert fit.predict(data[:2], type="expected").isna().all(axis=None)
    assert fit.predict_hazard(data[4:6], 2)["estimate"].isna().tolist() == [True, False]


def test_a_categorical_event_needs_no_option():
    data = DATA.assign(event=pd.Categorical(DATA["exit"], ["none", "job", "school"]))
    assert_allclose(fitted("x", data).coef_, fitted("x", censored="none").coef_)
    with pytest.raises(InputError, match="censored="):
        fitted("x", data.assign(event=data["event"].cat.codes))


def test_a_variance_of_zero_is_said():
    data = DATA.assign(group=DATA.sort_values(["event", "stop"]).assign(k=range(len(DATA)))["k"] % 40)
    with pytest.warns(IpcsurvWarning, match="estimated as zero"):
        fit = fitted("x + (1 | group)", data, link="logit")
    plain = fitted("x", link="logit")
    assert_allclose([fit.coef_, fit.se_], [plain.coef_, plain.se_], rtol=1e-7)
    assert fit.random_intercept()["estimate"].tolist() == [0, 0]
    assert fit.anova(plain).p_value == 1
    engine = ip.variance.Replicate("bootstrap", n=8, random_state=0)
    assert np.isfinite(fit.vcov(engine)).all(axis=None)
    assert_allclose(*(each.predict_survival(NEW, 3)["std_error"] for each in (fit, plain)), rtol=1e-7)


def test_trouble_is_said(monkeypatch):
    with pytest.warns(IpcsurvWarning) as caught:
        fitted("x + (1 | spell)", DATA.assign(spell=DATA.index), baseline="1")
    assert any("two events" in str(each.message) for each in caught)
    rng = np.random.default_rng(0)
    time = rng.geometric(special.expit(-1 + 4 * rng.normal(size=300)).repeat(3))
    wide = {"start": 0 * time, "stop": np.minimum(time, 4), "event": time <= 4, "id": np.arange(900) // 3}
    with pytest.warns(ConvergenceWarning, match="Raise nodes="):
        fitted("(1 | id)", wide, nodes=5, link="logit", baseline="1")
    maximize = _period_model.maximize
    monkeypatch.setattr(_period_model, "maximize", lambda *given: maximize(*given, max_iter=1))
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not fitted("x + (1 | id)").converged_


@pytest.mark.parametrize(
    ("right", "options", "error", "message"),
    [
        ("x + (1 | id)", {"inputs": {"weights": "stop"}}, InputError, r"change within.*cluster\(\)"),
        ("x + (1 | id)", {"inputs": {"freq_weights": "w"}}, InputError, "freq_weights"),
        ("x + (1 | id) + cluster(g)", {}, InputError, "more than one cluster"),
        ("x + (1 | id)", {"censored": "none"}, FormulaError, "one kind of exit"),
        ("x + (1 | id)", {"nodes": 1}, InputError, "at least 5"),
        ("x + strata(t > 2)", {}, FormulaError, "cannot use the period"),
        ("x * ifelse(t < 5, t, NA)", {}, FormulaError, "no value in the periods 5, 6"),
    ],
)
def test_slips_are_named(right, options, error, message):
    with pytest.raises(error, match=message):
        fitted(right, **options)


def test_dropout_weights_refuse_a_random_intercept():
    with pytest.raises(InputError, match=r"Use cluster\(\)"):
        fitted("x + (1 | id)", small_panel.ROWS, small_panel.Weighting().arguments())


def test_reports_that_need_one_risk_a_row_are_refused():
    for fit in (fitted("sex * t"), fitted("sex", censored="none")):
        for report in (fit.concordance, fit.standardize):
            with pytest.raises(InputError, match="predict_"):
                report()
    with pytest.raises(InputError, match="no baseline holds"):
        fitted("sex * t", baseline="1").baseline_hazard()


def test_plots():
    people = pd.DataFrame({"sex": ["F", "M"]})
    exits, random = fitted("sex * t", censored="none"), fitted("sex + (1 | id)")
    for ax in (exits.plot_hazard(people), exits.plot_incidence(people)):
        assert "sex=M, school" in [line.get_label() for line in ax.lines]
    assert len(exits.plot_baseline(conf_int=False).lines) == 2
    assert "averaged" in random.plot_hazard(people).get_ylabel()
    assert "zero" in random.plot_survival(people, random_effect="zero").get_ylabel()


def test_terms_are_added_in_turn_for_all_exits_and_keep_their_brackets():
    fit = fitted("(x > 0) + sex * (t > 2)", censored="none")
    table = ip.r.anova(fit)
    assert table["df"].dropna().to_dict() == {"x > 0": 2, "sex": 2, "sex:t > 2": 2}
    assert table["loglik"]["sex"] == pytest.approx(fitted("I(x > 0) + sex", censored="none").loglik_)
