"""What the shared reports promise, for every regression that has them."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate

import ipcsurv as ip
from ipcsurv import r
from ipcsurv.exceptions import DataWarning, InputError, VarianceError
from ipcsurv.models.duration import _predict_survival
from ipcsurv.regression import _linear
from tests.models.small_panel import PERSONS, ROWS, Weighting

FIRST = ROWS[ROWS["start"] == 0].merge(PERSONS[["id", "w"]])
RIGHT = "x * sex + offset(o) + strata(order)"
MODELS = {
    "cox": lambda right: ip.CoxPH(f"Surv(stop, event) ~ {right}"),
    "piecewise": lambda right: ip.PiecewiseExponential(f"Surv(stop, event) ~ {right}", cuts=[2, 4]),
    "weibull": lambda right: ip.AFT(f"Surv(stop, event) ~ {right}"),
    "logistic": lambda right: ip.AFT(f"Surv(stop, event) ~ {right}", dist="logistic"),
    "discrete": lambda right: ip.DiscreteHazard(f"Surv(stop, event) ~ {right}", link="logit"),
    "fine-gray": lambda right: ip.FineGray(f"Surv(stop, cause) ~ {right}"),
}
NEW = pd.DataFrame({"x": [-1, 1], "sex": list("FM"), "order": [1, 2], "o": 0.1}, ["Ann", "Bob"])
each_model = pytest.mark.parametrize("name", MODELS)


@cache
def fitted(name, right=RIGHT):
    return MODELS[name](right).fit(FIRST, weights="w")


def cox(right, data=ROWS, **options):
    return ip.CoxPH(f"Surv(start, stop, event) ~ {right}", **options).fit(data)


@each_model
def test_a_standardised_curve_is_the_average_prediction(name):
    fit, times = fitted(name), [2, 5]
    each = fit.predict_survival(FIRST.assign(sex="M"), times, variance=False)["estimate"].to_numpy()
    expected = np.average(each.reshape(-1, 2), axis=0, weights=FIRST["w"])
    found = fit.standardize("sex", times, at="M")["estimate"]
    assert_allclose(found, 1 - expected if name == "fine-gray" else expected, rtol=1e-8)


@pytest.mark.parametrize("name", ["piecewise", "weibull"])
def test_a_restricted_mean_is_the_area_under_a_smooth_curve(name):
    times = np.linspace(0, 5, 501)
    curve = fitted(name).standardize("sex", times, at="F", variance=False)["estimate"]
    area = fitted(name).standardize("sex", tau=5, at="F")["estimate"]
    assert_allclose(area, integrate.simpson(curve, x=times), rtol=1e-6)


@pytest.mark.parametrize("name", ["cox", "piecewise", "weibull", "discrete", "fine-gray"])
def test_the_model_based_error_adds_the_spread_of_the_predictions_to_their_covariance(name):
    fit, n = MODELS[name](RIGHT).fit(FIRST), len(FIRST)
    each = fit._survival(fit._spec.transform(FIRST.assign(sex="M")), np.arange(n), np.full(n, 4.0))
    expected = np.sqrt(each._model_covariance().mean() + each.estimate.var() / n)
    assert_allclose(fit.standardize("sex", 4, at="M", variance="model")["std_error"], expected, rtol=1e-6)


def test_cutting_spells_or_counting_rows_changes_no_average():
    formula = "Surv(start, stop, event) ~ x + sex"
    whole = ip.CoxPH(formula).fit(FIRST.loc[FIRST.index.repeat(FIRST["order"])])
    counted = ip.CoxPH(formula).fit(FIRST, freq_weights="order")
    pieces = r.survSplit(formula + " + order + spell", FIRST.assign(spell=FIRST.index), cut=[2, 3])
    cut = ip.CoxPH(formula).fit(pieces, freq_weights="order")
    expected = whole.standardize("sex", 4).iloc[:, 2:]
    assert_allclose(counted.standardize("sex", 4).iloc[:, 2:], expected, rtol=1e-7)
    assert_allclose(cut.standardize("sex", 4, id=pieces["spell"]).iloc[:, 2:], expected, rtol=1e-7)
    assert_allclose(counted.concordance(), whole.concordance(), rtol=1e-7)
    assert counted.aic() == pytest.approx(whole.aic())
    assert_allclose(cut.standardize("sex", 4).iloc[:, 2:], expected, rtol=1e-7)


@pytest.mark.parametrize("cluster", ["", " + cluster(psu)"])
def test_a_late_entrant_is_not_taken_to_carry_on_the_row_of_another(cluster):
    with pytest.raises(InputError, match="whose rows they are"):
        cox("x + sex" + cluster, ROWS.drop_duplicates("id", keep="last")).standardize("sex", 4)


def test_an_effect_needs_an_aliased_coefficient_only_outside_the_data():
    def fit(right):
        return ip.CoxPH(f"Surv(start, stop, event) ~ {right}").fit(ROWS, subset="x > 0")

    with pytest.warns(DataWarning, match="No coefficient can be estimated"):
        aliased = fit("x + abs(x) + sex")
    assert_allclose(aliased.effect("x", [1, 2], 0.5), fit("x + sex").effect("x", [1, 2], 0.5), rtol=1e-7)
    with pytest.warns(DataWarning, match="form of the model alone|could not be estimated") as caught:
        assert aliased.effect("x", -1)["estimate"].isna().all()
    assert len(caught) == 2


def test_default_times_keep_the_tail_of_a_curve():
    times = np.random.default_rng(0).lognormal(size=400)
    shown = ip.CoxPH("Surv(t) ~ z").fit({"t": times, "z": np.arange(400) % 2}).standardize("z", at=0)["time"]
    assert len(shown) <= 101
    assert np.isin(times, shown)[times > times.max() / 2].mean() > 0.7


def test_a_ratio_and_its_p_value_agree_with_the_interval():
    table = fitted("cox").standardize("sex", 4, contrast="ratio")
    fit = MODELS["cox"](RIGHT).set_params(conf_level=1 - table["p_value"][0]).fit(FIRST, weights="w")
    limits = fit.standardize("sex", 4, contrast="ratio")[["conf_low", "conf_high"]]
    assert np.abs(limits - 1).to_numpy().min() < 1e-9


def test_the_penalty_of_a_piecewise_fit_counts_its_rates():
    """With one piece it is the exponential model, whose rate is a coefficient."""
    inputs, formula = Weighting().arguments(), "Surv(start, stop, event) ~ x + sex"
    one = ip.PiecewiseExponential(formula, cuts=[]).fit(ROWS, **inputs)
    assert one.aic() == pytest.approx(ip.AFT(formula, dist="exponential").fit(ROWS, **inputs).aic(), abs=1e-6)
    three = ip.PiecewiseExponential(formula, cuts=[3, 8]).fit(ROWS)
    assert three.aic() == pytest.approx(2 * 5 - 2 * three.loglik_)


@each_model
def test_a_smaller_fit_is_tested_whatever_its_coding(name):
    small = fitted(name, "x")
    tests = [fitted(name, right).anova(small) for right in ("x + I(x^2) + kind", "poly(x, 2) + kind")]
    assert (tests[0].df, tests[0].distribution) == (3, "Rao-Scott")
    assert tests[0].p_value == pytest.approx(tests[1].p_value, rel=1e-6)
    with pytest.raises(InputError, match="not nested"):
        fitted(name, "age + kind").anova(small)


def test_fits_that_cannot_be_compared_say_why():
    large = cox("x + age")
    slips = {
        "different rows: ": cox("x", ROWS[1:]),
        "rows or responses": cox("x", ROWS.assign(start=0)),
        "different weights": ip.CoxPH("Surv(start, stop, event) ~ x").fit(ROWS, weights="order"),
        "differ in ties": cox("x", ties="breslow"),
        "Call larger.anova": cox("x * age"),
        "another fitted CoxPH": "robust",
    }
    for message, other in slips.items():
        with pytest.raises(InputError, match=message):
            large.anova(other)
    with pytest.raises(VarianceError, match="needs standard errors"):
        fitted("cox").aic(variance=False)


def test_a_table_of_fits_shows_the_criteria():
    small, large = fitted("cox", "x"), fitted("cox", "x + I(x^2) + kind")
    text = str(ip.compare_fits([small, large]))
    for shown in (f"{large.aic():.1f}", f"{large.concordance().iloc[0, 0]:.3f}"):
        assert shown in text
    assert f"{large.anova(small).p_value:.4f}" in text
    assert "cannot be compared" not in text
    assert "different kinds" in ip.compare_fits([small, fitted("weibull", "x")]).to_markdown()


def test_every_contrast_asked_for_is_given_however_it_is_written():
    fit = cox("kind + x")
    b, c = fit.coef_[["kindb", "kindc"]]
    assert_allclose(fit.contrast("kindb, kindc, `kindc` - kindb")["estimate"], [b, c, c - b])
    for contrast in ({"kindc": 1, "kindb": -1}, pd.Series({"x": 0, "kindc": 1, "kindb": -1}), [-1, 1, 0]):
        assert_allclose(fit.contrast(contrast)["estimate"], c - b)
    assert fit.contrast({"c against b": "kindc - kindb"})["contrast"].tolist() == ["c against b"]
    assert_allclose(fit.effect("kind", at="c", reference="b")["estimate"], np.exp(c - b))
    with pytest.raises(InputError, match="name 'kindd'"):
        fit.contrast({"kindd": 1})


def test_elimination_takes_the_steps_that_refits_by_hand_would():
    data, inputs = ROWS.assign(age=ROWS["age"].mask(ROWS.index < 9)), Weighting().arguments()
    model = ip.AFT("Surv(start, stop, event) ~ x * sex + kind + age")
    chosen, terms = model.fit(data, **inputs).backward(), ["x", "sex", "kind", "age", "x:sex"]
    for step in chosen.elimination_.itertuples():
        formula = "Surv(start, stop, event) ~ " + " + ".join(terms)
        tests = ip.AFT(formula).fit(data, subset="!is.na(age)", **inputs).anova()
        assert step.term == tests["p_value"].drop(["x", "sex"] * ("x:sex" in terms)).idxmax()
        assert step.p_value == pytest.approx(tests["p_value"][step.term])
        terms.remove(step.term)
    assert list(chosen.anova().index) == terms == ["x"]
    assert chosen.n_ == model.n_
    assert "backward at the 0.05 level" in str(pickle.loads(pickle.dumps(chosen)).summary())


def test_a_term_is_kept_in_any_spelling():
    assert list(cox("age:x + x + sex").backward(1e-9, keep="age : x").anova().index) == ["x", "x:age"]
    with pytest.raises(InputError, match="Did you mean 'sex'"):
        cox("sex").backward(keep="Sex")


def test_a_dropped_term_takes_its_options_with_it():
    fit = cox("x + tt(age) + tt(x)", tt=["x * t", "x * log(t)"], init=[0, 0, 0])
    expected = cox("x + tt(x)", tt="x * log(t)").coef_
    assert_allclose(fit.backward(1e-9, keep=["x", "tt(x)"]).coef_, expected, rtol=1e-6)
    assert r.anova(fit)["loglik"]["x"] == pytest.approx(cox("x").loglik_)


def test_penalised_terms_count_as_the_summary_has_them():
    fit = cox("pspline(x, df = 3) + frailty(psu, theta = 0.5)")
    assert fit.anova()["df"].iloc[0] == fit.penalties_["df"].iloc[0]
    assert f"Concordance = {fit.concordance().iloc[0, 0]:.3f}" in str(fit.summary())


@pytest.mark.parametrize("name", ["cox", "piecewise", "weibull", "discrete"])
def test_conditions_and_paths_are_ratios_of_curves(name, monkeypatch):
    fit = fitted(name)
    curves = fit.predict_survival(NEW, [2, 5])["estimate"].to_numpy()
    given = fit.predict_survival(NEW, [1, 5], given=2)
    assert_allclose(given["estimate"], [1, curves[1] / curves[0], 1, curves[3] / curves[2]])
    if name != "discrete":  # which adds up the chances of its periods
        assert_allclose(fit.predict(NEW.assign(stop=5), type="expected")["estimate"], -np.log(curves[1::2]))
    whole = fit.predict_survival(FIRST, [3, 5], given="order")
    monkeypatch.setattr(_predict_survival, "_BLOCK_CELLS", 300)
    pd.testing.assert_frame_equal(fit.predict_survival(FIRST, [3, 5], given="order"), whole)


def test_a_path_must_be_one_unbroken_spell():
    fit, path = cox("x"), pd.DataFrame({"id": 7, "start": [4, 0], "stop": [9, 4], "x": [1, -1]})
    early, late = (fit.predict_survival({"x": [x]}, [4, 8])["estimate"] for x in (-1, 1))
    found = fit.predict_survival(path, [4, 8, 10], id="id")["estimate"]
    assert_allclose(found, [early[0], early[0] * late[1] / late[0], np.nan])
    with pytest.raises(InputError, match="overlap or leave a gap"):
        fit.predict_survival(path.assign(start=[5, 0]), 8, id="id")


@each_model
def test_predictions_join_to_the_index(name):
    fit, new = fitted(name), NEW.rename_axis("name")
    for table in (fit.predict_survival(new, [2, 5]), fit.predict(new, type="terms")):
        assert table.join(new, on="name")["x"].tolist() == new["x"].take(table["row"]).tolist()
    assert list(fit.predict_survival(new.reset_index(drop=True), 2))[-1] == "conf_high"


@pytest.mark.parametrize("kind", ["risk", "terms"])
def test_a_wide_matrix_is_coded_in_blocks(kind, monkeypatch):
    data = FIRST.assign(x=FIRST["x"].mask(FIRST.index == 30)).set_index("id")
    whole = fitted("cox").predict(data, type=kind, centered=True)
    monkeypatch.setattr(_linear, "_CODED_CELLS", 100)
    monkeypatch.setattr(_linear, "_MANY_COLUMNS", 1)
    pd.testing.assert_frame_equal(fitted("cox").predict(data, type=kind, centered=True), whole)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_plots_take_axes_and_a_label():
    fit, (curves, averages, effect, forest) = fitted("cox"), Figure().subplots(4)
    assert legend(fit.plot_survival(NEW, curves, given=2, label="Cox")) == ["Cox, Ann", "Cox, Bob"]
    assert curves.lines[0].get_xydata()[0].tolist() == [2, 1]
    assert legend(fit.plot_standardized("sex", averages, label="Cox")) == ["Cox, sex=F", "Cox, sex=M"]
    assert averages.lines[0].get_xydata()[0].tolist() == [0, 1]
    fit.plot_effect("x", reference=0, ax=effect, label="Cox")
    assert_allclose(np.log(effect.lines[0].get_ydata()), fit.coef_["x"] * effect.lines[0].get_xdata())
    fitted("piecewise").plot(fit.plot(forest, label="Cox"), label="Piecewise")
    assert legend(forest) == ["Cox", "Piecewise"]
    ratios = np.exp([*fit.coef_, *fitted("piecewise").coef_])
    assert_allclose([float(text.get_text().split()[0]) for text in forest.texts], ratios, atol=0.005)


def test_slips_are_named():
    fit = fitted("cox")
    slips = {
        "Did you mean 'sex'": lambda: fit.effect("Sex"),
        "is in strata": lambda: fit.effect("order"),
        "must hold values of 'sex'": lambda: fit.standardize("sex", at="male"),
        "goes in contrast=": lambda: fit.standardize("sex", 4, "ratio"),
        "one call for each": lambda: fit.standardize("sex", 4, 4),
        "needs a start and a stop": lambda: fit.predict_survival(NEW, 4, id="order"),
    }
    for message, slip in slips.items():
        with pytest.raises(InputError, match=message):
            slip()
    with pytest.warns(DataWarning, match="beyond the follow-up"):
        assert fit.standardize("sex", tau=99)["estimate"].isna().all()
    with pytest.warns(DataWarning, match="form of the model alone"):
        fit.effect("x", at=99)
