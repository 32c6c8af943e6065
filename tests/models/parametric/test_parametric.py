"""What the parametric models must all do: the reference panel, the engines and the invariances."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, DataWarning, InputError, NotFittedError, VarianceWarning
from ipcsurv.variance import IPCAdjusted, Replicate
from tests.models.parametric.cases import assert_same_covariance, load, survey_design

MODELS = {
    dist: partial(ip.AFT, dist=dist)
    for dist in ("weibull", "exponential", "lognormal", "loglogistic", "gaussian", "logistic", "extreme")
} | {
    "gengamma": partial(ip.AFT, dist="gengamma"),
    "piecewise": partial(ip.PiecewiseExponential, cuts=3),
    "spline": partial(ip.ParametricPH, baseline="spline"),
    "gompertz": partial(ip.ParametricPH, baseline="gompertz"),
}
FORMULA = "Surv(start, time, event) ~ x + g"
each_model = pytest.mark.parametrize("name", MODELS)
each_class = pytest.mark.parametrize("name", ["weibull", "piecewise", "spline"])


def assert_same_fit(found, expected):
    assert_allclose(found.coef_, expected.coef_, rtol=1e-7)
    assert_same_covariance(found.cov_, expected.cov_.to_numpy())


def panel_fit(reference, model):
    design = ip.SurveyDesign(reference.persons, id="id", weights="weight", strata="region", psu="psu")
    dropout = ip.DropoutModel("dropout ~ age + jstat", id="id", wave="wave").fit(reference.waves)
    return model.fit(reference.rows, design=design, dropout=dropout)


@pytest.mark.parametrize("name", ["weibull", "piecewise"])
def test_reference_panel(reference, name):
    options = {"cuts": [10, 20, 40, 70]} if name == "piecewise" else {}
    fit = panel_fit(reference, MODELS[name]("Surv(start, stop, event) ~ x1 + sex", **options))
    with pytest.warns(VarianceWarning, match="overfits"):
        table = fit.compare_variance(["naive", "ipc", IPCAdjusted("projection"), "jackknife"])
    expected = pd.DataFrame(reference.expected[name])
    assert list(table.index) == list(expected.index)
    assert_allclose(table[expected.columns], expected, rtol=1e-6)


class Probe:
    """An engine that keeps what it is shown."""

    def covariance(self, statistic, sample):
        self.statistic, self.weights = statistic, sample.weights
        return np.eye(len(statistic.estimate))


def reports(fit, new):
    yield partial(fit.predict_survival, new, [0, 3.5, 9, 30])
    if isinstance(fit, ip.AFT):
        yield partial(fit.predict, new, type="quantile", q=[0.2, 0.9])
    else:
        yield partial(fit.baseline_rates, *[[2, 9]] * isinstance(fit, ip.ParametricPH))
        yield partial(fit.baseline_hazard, [2, 9, 30], centered=True)


@each_model
def test_influence_of_predictions_is_their_derivative_in_the_weights(name):
    data, probe = load(), Probe()
    strata = "" if name == "exponential" else " + strata(g)"
    fit = MODELS[name](f"Surv(start, time, event) ~ x + offset(o){strata}").fit(data, weights="w")
    directions = np.random.default_rng(0).normal(size=(len(data), 3))
    for report in reports(fit, data.head(3)):
        report(variance=probe)
        up, down = (
            probe.statistic.reestimate(probe.weights[:, None] * (1 + h * directions)) for h in (1e-4, -1e-4)
        )
        assert_allclose(directions.T @ probe.statistic.influence(), (up - down) / 2e-4, rtol=1e-5, atol=1e-7)
        model = probe.statistic._model_covariance()
        assert_allclose(np.diag(model), probe.statistic._model_variances())


@each_class
def test_curves_get_every_engine_under_dropout(reference, name):
    fit = panel_fit(reference, MODELS[name]("Surv(start, stop, event) ~ x1 + strata(sex)"))
    probe, linear = Probe(), Replicate("jackknife", method="linearized")
    for report in reports(fit, reference.rows.iloc[[0, 2, 9]]):
        report(variance=probe)
        for engine in ("ipc", "robust"):
            whole = fit._resolve(engine).covariance(probe.statistic, fit._sample)
            assert_allclose(fit._std_errors(probe.statistic, engine), np.sqrt(np.diag(whole)), atol=1e-12)
        errors = report()["std_error"]
        assert_allclose(report(variance=linear)["std_error"], errors, rtol=1e-7, atol=1e-12)
        assert_allclose(report(variance="jackknife")["std_error"], errors, rtol=0.15, atol=1e-12)


@each_model
def test_cutting_rows_and_shuffling_them(name):
    data = load().assign(id=range(160))
    middle = (data["start"] + data["time"]) / 2
    cut = pd.concat([data.assign(time=middle, event=0), data.assign(start=middle)]).sample(
        frac=1, random_state=0
    )
    assert_same_fit(*(MODELS[name](FORMULA).fit(d) for d in (cut, data)))
    assert_same_fit(*(MODELS[name](f"{FORMULA} + cluster(id)").fit(d, weights="w") for d in (cut, data)))


@each_model
def test_weights(name):
    data, model = load(), partial(MODELS[name], FORMULA)
    assert_same_fit(model().fit(data, weights=1000 * data["w"]), model().fit(data, weights="w"))
    counts = np.arange(160) % 4
    counted, expanded = (
        model().fit(data, freq_weights=counts),
        model().fit(data.loc[data.index.repeat(counts)]),
    )
    assert_same_fit(counted, expanded)
    assert (counted.loglik_, counted.n_events_) == (pytest.approx(expanded.loglik_), expanded.n_events_)
    for ours, theirs in zip(reports(counted, data.head(2)), reports(expanded, data.head(2)), strict=True):
        pd.testing.assert_frame_equal(ours(variance="robust"), theirs(variance="robust"), rtol=1e-6)
    kept = data["x"] > -1
    assert_same_fit(
        model().fit(data, weights=data["w"] * kept), model().fit(data, weights="w", subset="x > -1")
    )


@each_model
@pytest.mark.parametrize(("shift", "factor"), [(1e9, 1), (0, 1e6)])
def test_units_of_a_covariate(name, shift, factor):
    data = load().assign(x=lambda d: np.round(d["x"] * 64) / 64)
    moved = data.assign(x=data["x"] * factor + shift)
    fit, plain = (MODELS[name](FORMULA).fit(d, weights="w") for d in (moved, data))
    assert_allclose(
        [fit.coef_["x"] * factor, fit.se_["x"] * factor], [plain.coef_["x"], plain.se_["x"]], 1e-7
    )
    assert_allclose(
        fit.predict_survival(moved.head(), [4, 20]), plain.predict_survival(data.head(), [4, 20]), 1e-6
    )


@each_model
@pytest.mark.parametrize("unit", [1e-9, 1 / 7, 1e9])
def test_unit_of_time(name, unit):
    data = load()
    moved = data.assign(start=data["start"] * unit, time=data["time"] * unit)
    fit, plain = MODELS[name](FORMULA).fit(moved), MODELS[name](FORMULA).fit(data)
    curves = (
        f.predict_survival(data.head(), [4 * u, 20 * u]).drop(columns="time")
        for f, u in ((fit, unit), (plain, 1))
    )
    assert_allclose(*curves, rtol=1e-7)
    assert fit.loglik_ == pytest.approx(plain.loglik_ - fit.n_events_ * np.log(unit))


@each_model
def test_a_level_with_no_events_is_named(name):
    with pytest.warns(ConvergenceWarning, match="'gc'"):
        fit = MODELS[name]("Surv(time, event * (g != 'c')) ~ x + g").fit(load())
    assert "'gc'" in str(fit.summary())


@each_class
def test_collinear_and_constant_columns_are_missing(name):
    data = load().assign(twice=lambda d: 2 * d["x"] + 1, same=0.1)
    with pytest.warns(DataWarning, match="'twice', 'same'"):
        fit = MODELS[name]("Surv(start, time, event) ~ x + twice + same + g").fit(data)
    plain = MODELS[name](FORMULA).fit(data)
    assert_allclose(fit.coef_.dropna(), plain.coef_)
    assert_allclose(fit.predict_survival(data.head(), 9), plain.predict_survival(data.head(), 9))


@each_class
def test_null_model(name):
    data = load()
    fit = MODELS[name]("Surv(start, time, event) ~ 1").fit(design=survey_design(data))
    assert "Pseudo log-likelihood" in str(fit.summary())
    for report in reports(fit, data.head(1)):
        assert_allclose(report(variance="jackknife")["std_error"], report()["std_error"], rtol=0.15)


@each_class
def test_prediction_keeps_every_row(name):
    fit = MODELS[name](FORMULA).fit(load())
    new = pd.DataFrame({"x": [0.5, np.nan, 1], "g": ["a", "b", "c"]}, index=[7, 7, 3])
    assert fit.predict(new)["estimate"].isna().to_dict() == {7: True, 3: False}
    assert fit.predict_survival(new, [5, 9])["estimate"].isna().tolist() == [0, 0, 1, 1, 0, 0]
    assert fit.predict(new.iloc[[1]]).isna().all(axis=None)
    assert len(fit.plot_survival(new.iloc[[0, 2]]).lines) == 2
    with pytest.raises(InputError, match="new level"):
        fit.predict(new.assign(g="z"))


@each_class
def test_conventions(name):
    data, model = load(), MODELS[name](FORMULA)
    with pytest.raises(NotFittedError):
        model.predict(data)
    with pytest.raises(InputError, match="no events"):
        model.fit(data.assign(event=0))
    model.fit(data)
    pd.testing.assert_frame_equal(data, load())
    copy = pickle.loads(pickle.dumps(model))
    model.set_params(
        **{"piecewise": {"cuts": [1]}, "spline": {"baseline": "gompertz"}}.get(
            name, {"dist": "gaussian", "scale": 3}
        )
    )
    assert str(copy.summary()) == str(model.summary())
    probe = Probe()
    for ours, theirs in zip(reports(copy, data.head(2)), reports(model, data.head(2)), strict=True):
        pd.testing.assert_frame_equal(ours(), theirs())
        ours(variance=probe)
        sent = pickle.loads(pickle.dumps(probe.statistic))
        assert_allclose(sent.reestimate(probe.weights[:, None])[0], probe.statistic.estimate)
