"""Simultaneous bands, effective degrees of freedom, the conditional curve, and replicates that are kept."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipcsurv as ip
from ipcsurv.models.intervals import _density_group
from ipcsurv.models.intervals._local_em import LocalEM
from ipcsurv.variance import Replicate
from tests.censored_times import FORMULA, trigger, two_events

FEW = Replicate("bootstrap", n=60, random_state=0)
TIMES = [0.5, 1, 2, 3]


@pytest.fixture(scope="module")
def people():
    return two_events(200)


@pytest.mark.parametrize("kind", [ip.Turnbull, ip.IntervalDensity])
def test_a_band_is_wider_than_pointwise_limits(people, kind):
    fit = kind("Interval(floor(t1), ceiling(t1)) ~ g", variance=FEW).fit(people)
    each, joint = fit.survival([1, 2, 3]), fit.survival([1, 2, 3], band="simultaneous")
    assert_allclose(joint.std_error, each.std_error)
    assert ((joint.conf_low < each.conf_low) & (joint.conf_high > each.conf_high)).all()
    assert fit.plot(band="simultaneous").collections


@pytest.mark.parametrize("kind", [ip.Turnbull, ip.IntervalDensity])
def test_a_group_in_few_psus_has_few_degrees_of_freedom(people, kind):
    data = people.assign(g=np.where(people.psu < 4, "few", "many"))
    design = ip.SurveyDesign(data, psu="psu")
    fit = kind("Interval(floor(t1), ceiling(t1)) ~ g", variance="jackknife", df="effective").fit(
        design=design
    )
    for table in (fit.survival(1), fit.median(), fit.summary().table.groupby("g").head(1)):
        few, many = table.df
        assert 2 < few < 5 and 10 < many <= 19
    row = fit.set_params(df=few).fit(design=design).survival(1).iloc[0]
    assert row.conf_low == pytest.approx(
        fit.set_params(df="effective").fit(design=design).survival(1).conf_low[0]
    )


def test_later_reports_reuse_the_replicates(people, monkeypatch):
    def fit():
        return ip.BivariateDensity(f"{FORMULA} ~ 1", variance=FEW, bandwidth=1).fit(people)

    model, size = fit(), len(pickle.dumps(fit()))
    expected = fit().precursor_test(1.0).table
    model.precursor_test(0.5)
    assert len(pickle.dumps(model._groups)) < size
    monkeypatch.setattr(_density_group, "_KEPT_VALUES", 10 * model._groups.fits[0].em.n_cells)
    small = fit()
    small.survival(1)
    assert len(small._groups.fits[0].refits) == 10
    assert_allclose(small.precursor_test(1.0).std_error, expected.std_error, rtol=1e-4)
    monkeypatch.delattr(LocalEM, "refit")
    pd.testing.assert_frame_equal(model.precursor_test(1.0).table, expected)
    assert model.survival(TIMES).std_error.notna().all()


def test_the_conditional_curve_of_exact_times_is_a_kernel_regression():
    rng = np.random.default_rng(0)
    t1 = rng.normal(10, 1, 80)
    data = pd.DataFrame({"t1": t1, "t2": t1 + rng.normal(0, 1, 80), "w": rng.uniform(1, 3, 80)})
    fit = ip.BivariateDensity("Surv(t1) + Surv(t2) ~ 1", bandwidth=0.6, grid_size=300, variance=False)
    fit.fit(data, weights="w")
    times = np.array([8.0, 9.5, 10.2, 12])
    for first in (9, 10.4):
        weights = data.w * stats.norm.pdf(first, t1, 0.6)
        curve = np.average(stats.norm.sf(np.r_[first, times][:, None], data.t2, 0.6), 1, weights)
        assert_allclose(fit.conditional_survival(first, times).estimate, curve[1:], atol=2e-3)
        waiting = fit.conditional_survival(first, times, waiting=True).estimate
        assert_allclose(waiting, np.minimum(curve[1:] / curve[0], 1), atol=2e-3)
    assert fit.conditional_survival(-5, 10).estimate.isna().all()


def test_the_conditional_curve_sees_a_trigger_through_censoring():
    rng = np.random.default_rng(1)
    t1 = rng.exponential(2, 20_000)
    t2 = trigger(t1, rng.exponential(4, 20_000), np.log(3), np.inf)
    formula = "Surv(pmin(t1, 4), t1 < 4) + Surv(pmin(t2, 4), t2 < 4) ~ 1"
    fit = ip.BivariateDensity(formula, bandwidth=0.3, degree=1, discontinuity="diagonal", variance=False)
    table = fit.fit({"t1": t1, "t2": t2}).conditional_survival([1.5, 5], [1, 2, 3, 5])
    assert list(table)[:2] == ["first_at", "time"]
    assert_allclose(table.estimate[:3], np.exp([-0.25, -0.375 - 0.375, -0.375 - 1.125]), atol=0.025)
    assert table.estimate[3:].isna().all()


def test_plots_of_two_events_take_a_label(people):
    fit = ip.BivariateDensity(f"{FORMULA} ~ 1", variance=False, bandwidth=1).fit(people)
    assert fit.plot(label="mine").get_title() == "Estimated density, mine"
    assert fit.precursor_test([0.5, 1]).plot(label="mine").get_legend_handles_labels()[1] == ["mine"]


def test_triggering_predictions_carry_the_index(people):
    fit, new = ip.TriggeringModel(f"{FORMULA} ~ x").fit(people), pd.DataFrame({"x": [0, 1]}, ["a", "b"])
    assert "".join(fit.predict(new)["index"]) == "aaabbb"
    assert "".join(fit.predict_survival(new, 1)["index"]) == "aabb"
