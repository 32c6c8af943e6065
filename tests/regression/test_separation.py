"""An infinite coefficient has no Wald test or interval, and a finite one is not blamed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning
from ipcsurv.r import regTermTest

KINDS = [ip.CoxPH, ip.PiecewiseExponential, ip.AFT]
TESTED = ["statistic", "p_value", "conf_low", "conf_high"]


def sample(eventless, n=240):
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"t": rng.exponential(size=n), "year": rng.integers(1990, 2020, n)})
    data = data.assign(g=np.resize(list("abcd"), n), w=rng.uniform(1, 4, n))
    return data.assign(d=(rng.random(n) < 0.7) & ~data.g.isin(list(eventless)))


def separated(kind, data, **options):
    with pytest.warns(ConvergenceWarning, match="separation") as heard:
        fit = kind("Surv(t, d) ~ year + g").fit(data, **options)
    return fit, str(heard[0].message)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("eventless", "infinite"),
    [("b", ["gb"]), ("bd", ["gb", "gd"]), ("a", ["gb", "gc", "gd"]), ("ab", ["gb", "gc", "gd"])],
)
def test_just_the_infinite_coefficients_are_named_and_left_untested(kind, weights, eventless, infinite):
    fit, said = separated(kind, sample(eventless), weights=weights)
    infinite = ["(Intercept)"] * (kind is ip.AFT and "a" in eventless) + infinite
    assert [name for name in fit.coef_.index if repr(name) in said] == infinite
    table = fit.summary().table
    assert table.loc[infinite, TESTED].isna().all(axis=None)
    assert table.drop(index=infinite).notna().all(axis=None)
    assert fit.anova()["p_value"].isna().to_dict() == {"year": False, "g": True}
    assert "Wald test" not in repr(fit.summary())


def test_the_finite_intercept_is_that_of_the_fit_without_the_level():
    data = pd.DataFrame({"t": [1, 2, 4, 7, 3, 5, 6, 8], "d": [1, 1, 1, 0, 0, 0, 0, 0], "g": list("aaaabbbb")})
    with pytest.warns(ConvergenceWarning, match="coefficient of 'gb' may"):
        table = ip.AFT("Surv(t, d) ~ g").fit(data).summary().table
    alone, columns = ip.AFT("Surv(t, d) ~ 1").fit(data[:4]).summary().table, ["estimate", "std_error"]
    assert_allclose(table.drop(index="gb")[columns], alone[columns], rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_wald_test_is_withdrawn_only_if_what_it_tests_is_infinite(kind):
    data = sample("a")
    fit, _ = separated(kind, data)
    for test in (lambda: fit.wald_test("gb"), lambda: regTermTest(fit, "~g")):
        with pytest.warns(ConvergenceWarning, match="no Wald test"):
            assert np.isnan(test().p_value)
    options = {"cuts": fit.cuts_} if kind is ip.PiecewiseExponential else {}
    without = kind("Surv(t, d) ~ year + g", **options).fit(data[data.g != "a"])
    assert_allclose(fit.wald_test("gc - gb = 0").estimate, without.coef_["gc"], rtol=1e-5)
    assert_allclose(fit.wald_test("gc - gb = 0").p_value, without.wald_test("gc").p_value, rtol=1e-2)


def test_a_level_of_one_row_in_many_is_found():
    data = sample("", n=40_000)
    data.loc[data.t.idxmax(), ["g", "d"]] = "e", False
    for kind in KINDS:
        assert "coefficient of 'ge' may" in separated(kind, data)[1]


def test_a_plot_of_plain_coefficients_keeps_its_scale():
    with pytest.warns(ConvergenceWarning):
        fit = ip.AFT("Surv(t, d) ~ g", dist="gaussian").fit(sample("b"))
    assert np.abs(fit.plot().get_xlim()).max() < 2 * np.abs(fit.conf_int().loc[["gc", "gd"]]).max(axis=None)
