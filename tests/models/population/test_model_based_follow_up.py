"""ModelBasedCDF when follow-up is short, when times are whole periods, and when nothing has ended."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gamma

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning


def fit(time, event, x, population, **options):
    model = ip.ModelBasedCDF("Surv(time, event) ~ x", **{"variance": False, **options})
    return model.fit({"time": time, "event": event, "x": x}, population={"x": population})


@pytest.mark.parametrize("end", [28, 30, 35.5, 37, 60])
def test_an_exact_shift_is_recovered_wherever_follow_up_ends(end):
    errors = gamma.ppf((np.arange(500) + 0.5) / 500, 2, scale=6)
    time, group, at = np.r_[5 + errors, 25 + errors], ["a"] * 500 + ["b"] * 500, np.array([10, 20, 27])
    model = fit(np.minimum(time, end), time <= end, group, group * 10)
    assert_allclose(model.cdf(at).estimate, (time <= at[:, None]).mean(axis=1), atol=0.002)
    assert not model.warnings_


def test_a_numeric_shift_is_recovered_when_follow_up_ends_early():
    rng, at, errors = np.random.default_rng(0), np.array([12, 20, 30]), []
    for _ in range(6):
        x = rng.uniform(size=3000)
        time = 5 + 25 * x + rng.gamma(2, 6, 3000)
        model = fit(np.minimum(time, 32)[:300], time[:300] <= 32, x[:300], x)
        errors.append(model.cdf(at).estimate - (time <= at[:, None]).mean(axis=1))
    # Centring on medians that censoring hides gives -0.04 at 20 and 0.04 at 30.
    assert_allclose(np.mean(errors, axis=0), 0, atol=0.02)


def test_values_with_hardly_any_events_get_a_warning():
    x = np.arange(40.0)
    with pytest.warns(DataWarning, match="hardly any events.*wider h_x"):
        fit(10 + x % 7, x < 20, x, np.tile(x, 3), bandwidth=(1, 3))
    assert not fit(10 + x % 7, x < 20, x, np.tile(x, 3), bandwidth=(1, 40)).warnings_


@pytest.mark.parametrize(
    ("unit", "origin", "dtype"), [(1, 0, float), (1 / 12, 0, np.float32), (7, 0, float), (1, -0.5, float)]
)
def test_whole_periods_are_predicted_as_whole_periods(unit, origin, dtype):
    rng = np.random.default_rng(0)
    x, months = rng.uniform(size=1000), np.ceil(rng.exponential(3, 1000))
    recorded, event = months[:100].copy(), np.ones(100)
    # One censoring time off the lattice must not change the treatment.
    recorded[np.argmax(recorded > 5)], event[np.argmax(recorded > 5)] = 4.3, 0
    model = fit(((recorded + origin) * unit).astype(dtype), event, x[:100], x)
    at = np.array([1, 1.9, 2, 5])
    estimate = model.cdf((at + origin) * unit).estimate
    # The variable is noise, so the sample's own curve is what there is to know.
    assert_allclose(estimate, model.cdf((at + origin) * unit, estimator="kaplan_meier").estimate, atol=0.03)
    assert estimate[0] == estimate[1] == pytest.approx((months <= 1).mean(), abs=0.04)
    quartiles = model.quantile().estimate / unit - origin
    assert_allclose(quartiles, np.rint(quartiles), atol=1e-5)


@pytest.mark.parametrize("x", [[1, 2, 3, 4], list("aabb")])
def test_no_events_give_a_flat_curve(x):
    with pytest.warns(DataWarning, match="no events.*flat"):
        model = fit([2, 3, 5, 8], [0] * 4, x, x * 3)
    assert model.cdf([0, 4, 7]).estimate.tolist() == [0, 0, 0]
    assert "no events" in repr(model.summary())


def test_turnbull_with_no_events_is_flat():
    data = pd.DataFrame({"left": [2.0, 3, 5, 8], "right": np.inf})
    with pytest.warns(DataWarning, match="no events.*flat"):
        model = ip.Turnbull("Interval(left, right) ~ 1").fit(data)
    assert_allclose(model.survival([1, 8, 9]).estimate, [1, 1, np.nan])
    assert model.median().estimate.isna().all()
    assert "0 events" in repr(model.summary())
    assert model.plot().lines
    assert len(model.compare_variance()) == 1
