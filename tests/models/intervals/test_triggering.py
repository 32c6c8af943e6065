import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, DataWarning, FormulaError, InputError, NotFittedError
from ipcsurv.models.intervals import _triggering_likelihood as numerics
from ipcsurv.numerics._newton import maximize
from ipcsurv.variance import Replicate
from tests.censored_times import FORMULA, two_events
from tests.variance.probes import Perturbed

IN_WINDOW = "r1 <= 5 & r2 <= 5"


@pytest.fixture(scope="module")
def people():
    return two_events(200)


def fit(data, right="x + g", left=FORMULA, kappa=1.0, window=None, variance="auto", **inputs):
    return ip.TriggeringModel(f"{left} ~ {right}", kappa=kappa, window=window, variance=variance).fit(
        data, **inputs
    )


@pytest.fixture(scope="module")
def model(people):
    return fit(people, "x", weights="w")


@pytest.mark.parametrize("kappa", [0.7, np.inf])
def test_exact_and_right_censored_times_give_two_poisson_regressions(people, kappa):
    import statsmodels.api as sm

    data = people.assign(s1=people["t1"].clip(upper=3), s2=people["t2"].clip(upper=3))
    found = fit(data, "x", "Surv(s1, t1 < 3) + Surv(s2, t2 < 3)", kappa, variance="model", weights="w")
    t1, t2, x, w = (data[name].to_numpy() for name in ("t1", "t2", "x", "w"))
    during, hit = (data["s2"] - t1).clip(0, kappa), (t1 < t2) & (t2 <= t1 + kappa)
    events, time = (
        np.concatenate([t1 < 3, (t2 < 3) & ~hit, (t2 < 3) & hit]),
        np.r_[data["s1"], data["s2"] - during, during],
    )
    first, triggered, x = np.repeat([1, 0, 0], len(x)), np.repeat([0, 0, 1], len(x)), np.tile(x, 3)
    matrix, seen = np.column_stack([first, 1 - first, triggered, first * x, (1 - first) * x]), time > 0
    weights = np.tile(w / w.mean(), 3)[seen]
    glm = sm.GLM(
        1.0 * events[seen], matrix[seen], sm.families.Poisson(), exposure=time[seen], var_weights=weights
    )
    expected = glm.fit(tol=1e-13)
    assert list(found.coef_.index) == ["log_rate1", "log_rate2", "trigger", "rate1:x", "rate2:x"]
    assert_allclose(found.coef_, expected.params, rtol=1e-8)
    assert_allclose(found.cov_, expected.cov_params(), atol=1e-8)
    assert found.loglik_ == pytest.approx(expected.llf - weights @ (events[seen] * np.log(time[seen])))


def test_a_window_divides_by_the_chance_of_both_events(people):
    from scipy.optimize import minimize

    data = people.query("t1 <= 4 and t2 <= 4")
    t1, t2 = data["t1"], data["t2"]

    def deviance(parameters):
        a, b, c = np.exp([parameters[0], parameters[1], parameters[1] + parameters[2]])
        density = a * np.where(t2 > t1, c, b) * np.exp(-a * t1 - b * t2 - (c - b) * (t2 - t1).clip(0))
        both = 1 - np.exp(-4 * a) - a * np.exp(-4 * c) * -np.expm1(-4 * (a + b - c)) / (a + b - c)
        return -np.log(density / both).sum()

    found = fit(data, "1", "Surv(t1) + Surv(t2)", np.inf, window=4)
    expected = minimize(deviance, [-1, -1, 0.5], method="Nelder-Mead", options={"xatol": 1e-7})
    assert_allclose(found.coef_, expected.x, atol=1e-5)
    assert found.loglik_ == pytest.approx(-expected.fun, abs=1e-8)


@pytest.mark.parametrize("window", [None, 5])
def test_influence_is_the_derivative_of_refits(people, window):
    data = people if window is None else people.query(IN_WINDOW)
    found, direction = fit(data, window=window, weights="w"), np.random.default_rng(0).normal(size=len(data))
    up, down = (
        fit(data, window=window, weights=data["w"] * (1 + h * direction)).coef_ for h in (1e-4, -1e-4)
    )
    assert_allclose(direction @ found._coefficients.influence(), (up - down) / 2e-4, atol=1e-6)


def test_supplied_replicates_give_the_spread_of_separate_fits(people):
    replicates = np.random.default_rng(0).poisson(1, (len(people), 5)) * people[["w"]].to_numpy()
    found = fit(None, design=ip.ReplicateDesign(people, weights="w", replicates=replicates))
    refits = [fit(people, weights=w) for w in replicates.T]
    assert_allclose(found.cov_, np.cov([refit.coef_ for refit in refits], rowvar=False), atol=1e-8)
    for report in (lambda f: f.predict(people.head(2)), lambda f: f.predict_survival(people.head(2), [0, 2])):
        spread = np.std([report(refit)["estimate"] for refit in refits], axis=0, ddof=1)
        assert_allclose(report(found)["std_error"], spread, atol=1e-8)


@pytest.mark.parametrize("block", [64, 2048])
def test_batched_scores_equal_single_ones(people, block, monkeypatch):
    monkeypatch.setattr(numerics, "_BLOCK", block)
    coefficients, rng = fit(people, window=5, subset=IN_WINDOW)._coefficients, np.random.default_rng(0)
    at, weights = rng.normal(0, 0.3, (9, 7)), rng.poisson(1.0, (len(coefficients.weights), 9))
    expected = [coefficients.likelihood.evaluate(*pair).score for pair in zip(at, weights.T, strict=True)]
    assert_allclose(coefficients.likelihood.scores(at, weights), expected, rtol=1e-10)


def test_linearised_engines_agree_with_the_jackknife_under_a_design_and_dropout(people):
    lost = np.random.default_rng(0).random(len(people)) < 0.15 + 0.2 * (people["t2"] < 1)
    waves = people.assign(wave=1, lost=lost, early=people["t2"] < 1)
    dropout = ip.DropoutModel("lost ~ early", id="id", wave="wave").fit(waves)
    design = ip.SurveyDesign(people, id="id", weights="w", strata="stratum", psu="psu")
    found = fit(waves, "x", design=design, dropout=dropout)
    table = found.compare_variance(["ipc", "jackknife", "binder", "robust", "model", Perturbed("stratum")])
    assert found.n_ == (~lost).sum() and found.df_ == 16
    assert_allclose(table["ipc"], found.se_)
    assert_allclose(table["ipc"], table["jackknife"], rtol=0.1)
    assert_allclose(table["ipc"], table["Perturbed"], rtol=1e-4)
    assert not np.allclose(table["binder"], table["Perturbed"], rtol=1e-3)


def test_the_fit_follows_changes_of_unit_and_ignores_order(people, model):
    data = people.sample(frac=1, random_state=0).eval("x = 1e6 * x + 1e9").eval("w = 1000 * w")
    data[["l1", "r1", "l2", "r2"]] *= 1e5
    found = fit(data, "x", kappa=1e5, weights="w")
    assert_allclose(found.coef_[2:] * [1, 1e6, 1e6], model.coef_[2:], rtol=1e-7)
    assert_allclose(found.se_[2:] * [1, 1e6, 1e6], model.se_[2:], rtol=1e-7)
    expected = model.predict(people.loc[data.index[:3]], type="rate").iloc[:, 2:6]
    assert_allclose(found.predict(data.head(3), type="rate").iloc[:, 2:6] * 1e5, expected, rtol=1e-7)


@pytest.mark.parametrize("window", [None, 5])
def test_frequencies_equal_the_expanded_data_in_any_blocks(people, window, monkeypatch):
    data = people.query(IN_WINDOW).assign(k=lambda d: d["w"].round().astype(int))
    found = fit(data, window=window, variance="robust", freq_weights="k")
    monkeypatch.setattr(numerics, "_BLOCK", 64)
    expected = fit(data.loc[data.index.repeat(data["k"])], window=window, variance="robust")
    assert_allclose(found.cov_, expected.cov_, atol=1e-10)
    assert (found.n_, found.n_events_) == (expected.n_, expected.n_events_) == (data["k"].sum(), 2 * found.n_)
    assert found.loglik_ == pytest.approx(expected.loglik_)


def test_an_open_left_end_is_zero_and_a_long_kappa_is_long_term(people):
    opened = people.assign(l1=people["l1"].where((people["l1"] > 0) | np.isinf(people["r1"])))
    assert opened["l1"].isna().any()
    assert_allclose(fit(opened, kappa=1e9).coef_, fit(people, kappa=np.inf).coef_, rtol=1e-9)


def test_times_equal_up_to_rounding_are_tied():
    equal, rounded = (
        fit({"a": [0.3, 1, 2, 4], "b": [b, 1.5, 1, 7]}, "1", "Surv(a) + Surv(b)") for b in (0.3, 0.1 + 0.2)
    )
    assert_allclose(rounded.coef_, equal.coef_)
    assert np.exp(equal.coef_["trigger"]) == pytest.approx((1 / 1.5) / (3 / 8.3))
    assert "1 row with equal exact times" in str(rounded.summary())


def test_predicted_rates(model):
    table = model.predict(pd.DataFrame({"x": [2.0, None]}), type="rate")
    loadings = np.array([[1, 0, 0, 2, 0], [0, 1, 0, 0, 2], [0, 1, 1, 0, 2]])
    rates = np.exp(loadings @ model.coef_)
    assert list(table["hazard"]) == ["rate1", "rate2", "triggered"] * 2
    assert_allclose(table["estimate"], [*rates, *[np.nan] * 3])
    assert_allclose(
        table["std_error"][:3], rates * np.sqrt(np.diag(loadings @ model.cov_.to_numpy() @ loadings.T))
    )
    for report in (model.predict, model.predict_survival):
        assert report(pd.DataFrame({"x": [np.nan]}))["estimate"].isna().all()


@pytest.mark.parametrize("first_at", [None, 0, 0.5, np.inf])
def test_predicted_survival_and_its_delta_method(model, first_at):
    from scipy.integrate import quad

    times = np.array([0, 0.3, 1, 2.5])

    def curves(coef):
        a, b, c = np.exp([coef[0] + coef[3], coef[1] + coef[4], coef[1] + coef[2] + coef[4]])

        def given(s, t):
            return np.exp(-b * t - (c - b) * np.clip(t - s, 0, 1))

        def marginal(t):
            early = quad(lambda s: a * np.exp(-a * s) * given(s, t), 0, t, points=[max(t - 1, 0)])[0]
            return early + np.exp(-(a + b) * t)

        return (
            np.r_[np.exp(-a * times), list(map(marginal, times))]
            if first_at is None
            else given(first_at, times)
        )

    coef, table = model.coef_.to_numpy(), model.predict_survival({"x": [1]}, times, first_at=first_at)
    slopes = np.array([(curves(coef + h) - curves(coef - h)) / 2e-5 for h in 1e-5 * np.eye(5)])
    assert_allclose(table["estimate"], curves(coef), rtol=1e-10)
    assert_allclose(
        table["std_error"], np.sqrt(np.diag(slopes.T @ model.cov_.to_numpy() @ slopes)), rtol=1e-6
    )


def test_score_is_the_mean_log_likelihood(people, model):
    assert model.score(people, weights="w") == pytest.approx(model.loglik_ / model.n_)
    holed = people.assign(x=people["x"].where(people["id"] != 3))
    holed.loc[5, ["l2", "r2"]] = np.nan
    assert model.score(holed) == pytest.approx(model.score(people.drop([3, 5])))
    windowed = fit(people, window=5, subset=IN_WINDOW)
    assert windowed.score(people.query(IN_WINDOW)) == pytest.approx(windowed.loglik_ / windowed.n_)
    with pytest.raises(InputError, match="window=5"):
        windowed.score(people)


def test_reports(people):
    found = pickle.loads(pickle.dumps(fit(people, "x + factor(stratum) + cluster(psu)")))
    terms = ["trigger", "rate1:x", "rate1:factor(stratum)", "rate2:x", "rate2:factor(stratum)"]
    assert found.anova()["df"].to_dict() == dict(zip(terms, [1, 1, 3, 1, 3], strict=True))
    z = (found.coef_ / found.se_) ** 2
    assert_allclose(found.anova()["statistic"][["trigger", "rate2:x"]], z[["trigger", "rate2:x"]])
    assert found.wald_test("rate1:x = rate2:x").estimate == pytest.approx(
        found.coef_["rate1:x"] - found.coef_["rate2:x"]
    )
    assert "short term, lasting 1" in str(found.summary()) and "20 clusters" in str(found.summary())
    assert found.plot().get_yticklabels()[0].get_text() == "trigger"
    assert [line.get_label() for line in found.plot_survival(people.head(1)).lines] == ["event 1", "event 2"]


def test_a_plot_with_no_bands_runs_no_engine(people, model):
    class Refusing:
        def covariance(self, statistic, sample):
            raise RuntimeError("called")

    ax = model.plot_survival(people.head(1), first_at=1.0, conf_int=False, variance=Refusing())
    assert [line.get_label() for line in ax.lines] == ["event 2, with event 1 at 1"]
    with pytest.raises(RuntimeError, match="called"):
        model.plot_survival(people.head(1), variance=Refusing())


def test_collinear_columns_are_missing_for_both_rates(people, model):
    with pytest.warns(DataWarning, match="'rate1:z', 'rate2:z'"):
        found = fit(people.assign(z=2 * people["x"] + 1), "x + z", weights="w")
    assert_allclose(found.coef_.dropna(), model.coef_)
    assert_allclose(found.predict({"x": [1], "z": [3]}).iloc[:, 2:], model.predict({"x": [1]}).iloc[:, 2:])


def test_a_trigger_that_is_never_seen_is_refused(people):
    with pytest.raises(InputError, match="trigger is not identified"):
        fit(people.query("r2 <= l1"))


@pytest.mark.parametrize(
    ("left", "right", "options", "names"),
    [
        ("Surv(t1) + Surv(t2)", "1", {"subset": "t2 < t1 | t2 > t1 + 1"}, "'trigger'"),
        ("Surv(t1) + Surv(t2)", "1", {"subset": "t2 > t1", "kappa": np.inf}, "'log_rate2', 'trigger'"),
        ("Surv(t1, g == 'a') + Surv(t2)", "g", {}, "'rate1:gb'"),
        ("Interval(0, 5) + Interval(0, 5)", "1", {"window": 5}, "'log_rate1', 'log_rate2', 'trigger'"),
        (
            "Surv(t1) + Interval(ifelse(g == 'a', 0, 90), ifelse(g == 'a', 90, Inf))",
            "1",
            {"kappa": 0.01},
            "trigger",
        ),
        ("Surv(5 - t1) + Surv(t2)", "1", {"subset": "t1 < 5 & t2 < 5", "window": 5}, "'log_rate1'"),
    ],
)
def test_what_the_data_cannot_identify_is_named(people, left, right, options, names):
    with pytest.warns(ConvergenceWarning, match=names):
        found = fit(people, right, left, **options)
    assert found.summary().warnings


def test_a_fit_that_stops_early_says_so(people, monkeypatch):
    monkeypatch.setattr(numerics, "maximize", lambda *given, max_iter: maximize(*given, max_iter=1))
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not fit(people).converged_


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"left": "Interval(l1, r1)"}, FormulaError, "two times"),
        ({"left": "Interval(t1 + 1, t1) + Surv(t2)"}, InputError, "is before"),
        ({"left": "Surv(t1) + Interval(l2 * NA, r2 * NA)"}, InputError, "both"),
        ({"left": "Surv(t1) + Surv(t2, t2 + 1, 1)"}, FormulaError, "late entry"),
        ({"left": "Surv(t1, 0) + Surv(t2)"}, InputError, r"no events in Surv\(t1"),
        ({"left": "Surv(0 * t1) + Surv(t2)"}, InputError, "is zero"),
        ({"right": "strata(g)"}, FormulaError, "strata"),
        ({"right": "offset(x)"}, FormulaError, "offset"),
        ({"right": "0 + g"}, FormulaError, "log_rate1"),
        ({"window": 5}, InputError, r"window=5 .* Interval\(l1, r1\) .* rows \(positions"),
        ({"window": 4, "subset": IN_WINDOW}, InputError, "window=4"),
        *(({"kappa": bad}, InputError, "kappa") for bad in (0, -1, np.nan, None, "1", [1, 2])),
        *(({"window": bad}, InputError, "window") for bad in (0, np.nan, (0, 5))),
    ],
)
def test_refusals(people, options, error, message):
    with pytest.raises(error, match=message):
        fit(people, **options)


def test_reports_check_their_arguments(people, model):
    for report in ("predict", "predict_survival", "score"):
        with pytest.raises(NotFittedError):
            getattr(ip.TriggeringModel(f"{FORMULA} ~ 1"), report)(people)
    with pytest.raises(InputError, match="first_at"):
        model.predict_survival(people, 1, first_at=-1)
    with pytest.raises(InputError, match="past the limit"):
        model.predict_survival(people, np.arange(10_000))
    assert model.vcov(Replicate(n=5, method="linearized", random_state=0)).notna().all(axis=None)
