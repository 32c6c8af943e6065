"""Averages over some people only, by group, and under stabilised weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from tests.subjects import TIMES, design_of, people
from tests.variance.probes import Perturbed

DATA = people()
DESIGN = design_of(DATA)
MODELS = {"cox": ip.CoxPH("Surv(time, event) ~ x + group"), "aft": ip.AFT("Surv(time, event) ~ x + group")}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_curves_by_group_are_averages_of_predictions(model):
    fit = model.fit(DATA, design=DESIGN)
    whom = {"by": DATA["wave"], "subset": "x > -2"}
    table, chosen = fit.standardize(times=TIMES, **whom), DATA[DATA["x"] > -2]
    curves = (
        fit.predict_survival(chosen, TIMES, variance=False)["estimate"].to_numpy().reshape(-1, len(TIMES))
    )
    for wave, part in table.groupby("wave"):
        expected = np.average(curves, axis=0, weights=chosen["weight"] * (chosen["wave"] == wave))
        assert_allclose(part["estimate"], expected, rtol=1e-5)
    for options in ({}, {"variable": "group", "contrast": "ratio"}):
        found, refitted = (
            fit.standardize(times=TIMES, **whom, **options, variance=engine)["std_error"]
            for engine in (None, Perturbed("region"))
        )
        assert_allclose(found, refitted, rtol=1e-3)
    legend = fit.plot_standardized("group", by=DATA["wave"]).get_legend()
    assert [text.get_text() for text in legend.get_texts()][:2] == ["group=a, wave=1", "group=a, wave=2"]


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
