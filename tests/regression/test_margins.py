"""Averages over some people only, by group, and under stabilised weights."""

import gc
import pickle
import tracemalloc
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import InputError
from ipcsurv.models.duration import _standardized_curves
from tests.subjects import TIMES, design_of, people
from tests.variance.probes import Perturbed

DATA = people()
DESIGN = design_of(DATA)
SURV = "Surv(time, event) ~ x + group"
MODELS = {
    "cox": ip.CoxPH(SURV),
    "aft": ip.AFT(SURV),
    "spline": ip.ParametricPH(SURV, baseline="spline", knots=1),
    "piecewise": ip.PiecewiseExponential(SURV, cuts=[3, 6]),
    "discrete": ip.DiscreteHazard(SURV, baseline="~ log(t)", link="logit"),
    "fine-gray": ip.FineGray(SURV.replace("event", "cause")),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_curves_by_group_are_averages_of_predictions(model):
    fit = model.fit(DATA, design=DESIGN)
    whom = {"by": "wave", "subset": "x > -2"}
    table, chosen = fit.standardize(times=TIMES, **whom), DATA[DATA["x"] > -2]
    curves = (
        fit.predict_survival(chosen, TIMES, variance=False)["estimate"].to_numpy().reshape(-1, len(TIMES))
    )
    curves = 1 - curves if isinstance(fit, ip.FineGray) else curves
    for wave, part in table.groupby("wave"):
        expected = np.average(curves, axis=0, weights=chosen["weight"] * (chosen["wave"] == wave))
        assert_allclose(part["estimate"], expected, rtol=1e-5)
    for options in ({}, {"variable": "group", "contrast": "ratio"}):
        found, refitted = (
            fit.standardize(times=TIMES, **whom, **options, variance=engine)["std_error"]
            for engine in (None, Perturbed("region"))
        )
        assert_allclose(found, refitted, rtol=1e-3)


def test_the_plot_names_the_groups():
    fit = MODELS["cox"].fit(DATA)
    legend = fit.plot_standardized("group", by=DATA["wave"]).get_legend()
    assert [text.get_text() for text in legend.get_texts()][:2] == ["group=a, wave=1", "group=a, wave=2"]


def test_the_regression_estimate_of_hajducek_and_lawless():
    """Their section 6, for an exponential model whose fit and influence are known in closed form."""
    fit = ip.AFT("Surv(time, event) ~ group", dist="exponential", variance="robust").fit(
        DATA, weights="weight"
    )
    w, groups = DATA["weight"], DATA["group"]
    events, exposure = ((w * DATA[name]).groupby(groups).transform("sum") for name in ("event", "time"))
    curve, rate = np.exp(-4 * events / exposure), events / exposure
    expected, share = np.average(curve, weights=w), w.groupby(groups).transform("sum") / w.sum()
    through_rate = -4 * curve * share * w * (DATA["event"] - rate * DATA["time"]) / exposure
    influence = through_rate + w * (curve - expected) / w.sum()
    found = fit.standardize(times=4).iloc[0]
    assert_allclose(found[["estimate", "std_error"]], [expected, np.sqrt(influence @ influence)], rtol=1e-7)


@pytest.mark.parametrize(
    "right", ["x * group", "I(x * wave) + group", "x + strata(group) + offset(wave / 9)"]
)
@pytest.mark.parametrize("variable", ["x", "group"])
def test_a_setting_is_the_average_prediction_for_the_changed_table(right, variable):
    fit, at = ip.CoxPH(f"Surv(time, event) ~ {right}").fit(DATA), [0, 1] if variable == "x" else ["b", "a"]
    changed = (fit.predict_survival(DATA.assign(**{variable: value}), 3, variance=False) for value in at)
    assert_allclose(fit.standardize(variable, 3, at=at)["estimate"], [t["estimate"].mean() for t in changed])


@pytest.mark.parametrize("variance", ["model", "naive"])
@pytest.mark.parametrize("width", [1, 4])
def test_errors_are_the_same_when_found_in_blocks(variance, width, monkeypatch):
    fit = ip.CoxPH("Surv(time, event) ~ x + strata(group)", variance=variance).fit(DATA, design=DESIGN)
    options = {
        "times": TIMES,
        "at": [0, 1, 2],
        "contrast": "difference",
        "by": "wave",
        "band": "simultaneous",
    }
    expected = fit.standardize("x", **options)
    monkeypatch.setattr(_standardized_curves, "_BLOCK_WIDTH", width)
    pd.testing.assert_frame_equal(fit.standardize("x", **options), expected, rtol=1e-5)


@pytest.mark.parametrize("model", [ip.CoxPH("Surv(t) ~ x + h"), ip.GLM("t ~ x + h")], ids=["cox", "glm"])
def test_memory_is_in_proportion_to_the_levels(model):
    def peak(levels):
        rng = np.random.default_rng(0)
        rows = {
            "t": rng.integers(1, 20, 2000),
            "x": rng.normal(size=2000),
            "h": [f"k{i % levels}" for i in range(2000)],
        }
        fit = model.fit(pd.DataFrame(rows))
        tracemalloc.start()
        assert len(fit.standardize("h", **({} if isinstance(fit, ip.GLM) else {"times": 5}))) == levels
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(100) < 4.5 * peak(25)


@pytest.mark.parametrize("model", [MODELS["cox"], ip.GLM("time ~ x")], ids=["cox", "glm"])
def test_by_and_subset_name_any_column_of_the_data_or_the_design(model):
    rows = DATA.drop(columns="region").assign(x=DATA["x"].mask(DATA["id"] % 9 == 0)).iloc[::-1]
    fit, region = model.fit(rows, design=design_of(DATA, id="id")), DATA["region"].iloc[::-1]
    expected = fit.standardize(
        by=[region, rows["wave"]], subset=(rows["cause"] > 0) & (region != region.min())
    )
    found = fit.standardize(
        by=["region", "wave"], subset=f"cause > 0 & region != {region.tolist()[region.argmin()]!r}"
    )
    pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(InputError, match=r"not a column of the fit's data or design.*'region'"):
        fit.standardize(by="regoin")
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.standardize(by="region"), fit.standardize(by="region"))
    with pytest.raises(InputError, match="no longer has that column"):
        copy.standardize(by="wave")


def test_a_fit_keeps_no_wide_table_and_notices_one_that_was_sorted():
    wide = DATA.join(pd.DataFrame(0, DATA.index, [f"v{j}" for j in range(60)]))
    fit, watched = MODELS["cox"].fit(wide), weakref.ref(wide)
    assert len(fit.standardize(times=3, by="wave")) == DATA["wave"].nunique()
    wide.iloc[:] = wide.sort_values("x", ignore_index=True)
    with pytest.raises(InputError, match="sorted or changed"):
        fit.standardize(by="wave")
    del wide
    gc.collect()
    assert watched() is None
    with pytest.raises(InputError, match="no longer has that column"):
        fit.standardize(by="wave")


def test_margins_average_with_unstabilised_weights():
    # Half of one group is lost, so stabilised weights would under-represent it.
    data = DATA.assign(wave=1, lost=np.where(DATA["group"] == "a", DATA["id"] % 2, DATA["id"] % 10 == 0))
    plain, stable = (
        ip.GLM("event ~ group", family="binomial").fit(
            data,
            design=DESIGN,
            dropout=ip.DropoutModel("lost ~ group + x", id="id", wave="wave", **options).fit(data),
        )
        for options in ({}, {"numerator": "~ group"})
    )
    columns = ["estimate", "std_error"]
    assert_allclose(stable.standardize()[columns], plain.standardize()[columns], rtol=1e-7)
    assert_allclose(
        stable.standardize(variance=Perturbed("region"))[columns], plain.standardize()[columns], rtol=1e-4
    )


def test_a_glm_is_pooled_compared_and_saved_with_no_code_of_its_own(tmp_path):
    small, fit = (
        ip.GLM(f, family="binomial").fit(DATA, design=DESIGN) for f in ("event ~ x", "event ~ x + group")
    )
    other = ip.GLM("event ~ x + group", family="binomial").fit(
        DATA.assign(x=DATA["x"].clip(-2)), design=DESIGN
    )
    assert_allclose(ip.pool([fit, other]).summary().table["estimate"], (fit.coef_ + other.coef_) / 2)
    assert "groupb" in str(ip.compare_fits([small, fit]))
    ip.save(fit, tmp_path / "fit.json")
    pd.testing.assert_frame_equal(ip.load(tmp_path / "fit.json").vcov(), fit.vcov())
