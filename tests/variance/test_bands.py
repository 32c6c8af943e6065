"""Simultaneous bands, against closed forms and against the largest deviation drawn directly."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipcsurv as ip
from ipcsurv.exceptions import InputError
from ipcsurv.variance import Replicate, _bands

_RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"t": _RNG.exponential(size=2000), "g": _RNG.choice(["a", "b"], 2000)})
DATA = DATA.assign(w=_RNG.uniform(1, 3, 2000), psu=np.arange(2000) % 40)
TIMES = [0.2, 0.5, 1, 1.5, 2]


def critical(table):
    """Read the multiple of the standard error from limits on the log scale."""
    return np.log(table["conf_high"] / table["estimate"]) * table["estimate"] / table["std_error"]


def test_independent_estimates_get_sidaks_value(normal_tails):
    table = ip.KaplanMeier("Surv(pmin(ceiling(4 * t), 9), t < 2) ~ 1").fit(DATA).hazard(band="simultaneous")
    width = stats.logistic.ppf(table["conf_high"]) - stats.logistic.ppf(table["estimate"])
    found = width * table["estimate"] * (1 - table["estimate"]) / table["std_error"]
    assert_allclose(found, stats.norm.ppf((1 + 0.95 ** (1 / 8)) / 2), rtol=0.01)


def test_a_whole_curve_matches_a_random_walk_with_its_increments(monkeypatch, normal_tails):
    fit = ip.KaplanMeier("Surv(t) ~ 1").fit(DATA)
    table = fit.cumulative_hazard(band="simultaneous")
    spread = table["std_error"].to_numpy()
    steps = np.random.default_rng(1).normal(size=(5000, 2000)) * np.sqrt(np.diff(spread**2, prepend=0))
    expected = np.quantile(np.abs(steps.cumsum(axis=1) / spread).max(axis=1), 0.95)
    # The curve rises, so a later upper limit also holds for the first events.
    high = table["estimate"] * np.exp(expected * spread / table["estimate"])
    expected = critical(table.assign(conf_high=high[::-1].cummin()))
    assert_allclose(critical(table), expected, rtol=0.02)
    monkeypatch.setattr(_bands, "_GRID_CELLS", 0)
    assert_allclose(critical(fit.cumulative_hazard(band="simultaneous")), expected, rtol=0.02)


def test_each_curve_has_its_own_band_and_one_time_has_its_interval():
    fit = ip.KaplanMeier("Surv(t) ~ g").fit(DATA)
    alone = ip.KaplanMeier("Surv(t) ~ 1").fit(DATA, subset="g == 'b'")
    both = fit.survival(TIMES[::-1], band="simultaneous")
    assert_allclose(both["conf_low"][:4:-1], alone.survival(TIMES, band="simultaneous")["conf_low"])
    pd.testing.assert_frame_equal(fit.survival(1, band="simultaneous"), fit.survival(1))
    assert fit.survival([0, 1, 99], band="simultaneous").equals(fit.survival([0, 1, 99]))


@pytest.mark.parametrize("engine", ["jackknife", Replicate(n=300, random_state=0, method="linearized")])
def test_engines_agree_and_few_degrees_of_freedom_widen_the_band(engine, normal_tails):
    design = ip.SurveyDesign(DATA, weights="w", psu="psu")
    few, many = (ip.KaplanMeier("Surv(t) ~ 1", df=df).fit(design=design) for df in (None, np.inf))
    usual = critical(few.cumulative_hazard(TIMES, band="simultaneous"))
    assert_allclose(critical(few.cumulative_hazard(TIMES, band="simultaneous", variance=engine)), usual, 0.02)
    normal = critical(many.cumulative_hazard(TIMES, band="simultaneous"))
    assert_allclose(stats.t.sf(usual, 39), stats.norm.sf(normal))


def test_the_band_holds_at_the_first_events():
    """The true cumulative hazard at the k-th event is a gamma variable over the number at risk."""
    table = ip.KaplanMeier("Surv(t) ~ 1").fit(DATA).cumulative_hazard(band="simultaneous")
    nominal, k = stats.norm.sf(critical(table).min()), np.arange(1, 41)
    too_high = stats.gamma.cdf(2000 * table["conf_low"][:40], k)
    assert nominal / 10 < too_high.min() and too_high.max() < 3 * nominal


def test_counted_rows_have_the_band_of_their_cases():
    cases = DATA[["t"]].mul(4).pipe(np.ceil)
    counted = ip.KaplanMeier("Surv(t) ~ 1").fit(cases.value_counts().reset_index(), freq_weights="count")
    written = ip.KaplanMeier("Surv(t) ~ 1").fit(cases)
    pd.testing.assert_frame_equal(*(fit.survival(band="simultaneous") for fit in (counted, written)))


def test_an_unknown_band_is_refused():
    with pytest.raises(InputError, match="simultaneous"):
        ip.KaplanMeier("Surv(t) ~ 1").fit(DATA).survival(1, band="uniform")


@pytest.mark.parametrize("df", [None, "effective"])
def test_a_band_does_not_flare_at_the_first_event_and_holds_the_pointwise_intervals(df):
    design = ip.SurveyDesign(DATA, weights="w", psu="psu")
    km, cox = (model("Surv(t) ~ g", df=df).fit(design=design) for model in (ip.KaplanMeier, ip.CoxPH))
    predict = partial(cox.predict_survival, {"g": ["a"]}, np.sort(DATA["t"])[:200])
    for report in (km.survival, km.cumulative_hazard, predict):
        plain, whole = report(), report(band="simultaneous")
        first = whole.iloc[0]
        assert first["conf_high"] - first["conf_low"] < 0.1
        assert not (whole["conf_low"] > plain["conf_low"] + 1e-12).any()
        assert not (whole["conf_high"] < plain["conf_high"] - 1e-12).any()
