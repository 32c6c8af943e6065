"""Every report follows ``variance=``, ``df="effective"`` and ``band=``, and warns of one PSU.

Reports are found from their signatures, so a new one is held to this as soon as it exists.
"""

import inspect
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import VarianceWarning
from tests.subjects import BY_NAME, NEW, TIMES, design_of, dropout_of, people

DATA = people().assign(psu=lambda d: np.minimum(d["id"] // 3 % 8, 4))
DESIGN, DROPOUT = design_of(DATA), dropout_of(DATA)
LONE = DATA.assign(region=0, psu=np.where(DATA["group"] == "b", 9, DATA["id"] % 4))
ARGUMENTS = {
    "data": NEW,
    "times": TIMES,
    "tau": 8,
    "cuts": [0, 3, 6, 9],
    "x": TIMES,
    "x1": TIMES,
    "x2": TIMES,
    "q": 0.3,
    "variable": "x",
    "contrasts": lambda fit: fit.coef_.index[-1],
    "hypothesis": lambda fit: list(fit.coef_.index[-2:]),
    "first_at": 3,
    "kappa": [2.0, 4.0],
}
EXCEPTIONS = {
    "standardize": {"variable": "group", "tau": None},
    "plot_standardized": {"variable": "group"},
    "predict": {"q": None},
    "summary": {"tau": None},
    "life_expectancy": {"at": [2, 4], "until": 9},
    "transition_matrix": {"start": 2, "stop": 9},
    "precursor_test": {"kappa": 3},
}
# The first three need a model of their own, and the others give no standard error or test.
SPECIAL = ("equal_across_strata", "steady_rate_test", "random_intercept", "aic", "plot_schoenfeld")


class Scaled:
    """Counts its calls, and gives the correlations of a random walk."""

    def __init__(self, factor):
        self.factor, self.calls = factor, 0

    def covariance(self, statistic, sample):
        self.calls += 1
        steps = 1.0 + np.arange(len(statistic.estimate))
        return 1e-5 * self.factor * np.minimum.outer(steps, steps)


def reports(subject):
    for name, method in inspect.getmembers(subject.kind, inspect.isfunction):
        if name[0] != "_" and "variance" in inspect.signature(method).parameters and name not in SPECIAL:
            yield name


@cache
def fitted(name, lone=False):
    subject = BY_NAME[name].but(df="effective", variance=False)
    if lone:
        return subject.fit(LONE, design=design_of(LONE))
    return subject.fit(DATA, design=DESIGN, dropout=DROPOUT)


def call(fit, report, **options):
    method = getattr(fit, report)
    given = ARGUMENTS | EXCEPTIONS.get(report, {})
    given = {k: given[k] for k in inspect.signature(method).parameters if given.get(k) is not None}
    result = method(**{k: v(fit) if callable(v) else v for k, v in given.items()}, **options)
    return result.table if isinstance(result, ip.Summary) else result


def widths(result):
    """Return what grows with the variance: a table's intervals, a matrix's trace, or a test's p-value."""
    if isinstance(result, ip.TestResult):
        return np.array([result.p_value])
    columns = getattr(result, "columns", ())
    if "conf_low" in columns:
        # A quantile's upper limit may never be reached.
        return (result["conf_high"].fillna(99) - result["conf_low"]).dropna().to_numpy()
    if "p_value" in columns:
        return result["p_value"].dropna().to_numpy()
    return np.array([np.trace(np.nan_to_num(np.asarray(result, dtype=float)))])


SURVEY = [subject for subject in BY_NAME.values() if subject.is_survey]
CASES = [(s.name, name) for s in SURVEY for name in reports(s)]
TABLES = [case for case in CASES if not case[1].startswith("plot")]
# Drawing is slow, so an inherited plot is drawn for one estimator.
PLOTS = list({getattr(BY_NAME[n].kind, r): (n, r) for n, r in CASES if r.startswith("plot")}.values())


@pytest.mark.parametrize(("name", "report"), TABLES)
def test_tables_and_tests(name, report):
    fit = fitted(name)
    small, large = (call(fit, report, variance=Scaled(factor)) for factor in (10, 300))
    assert widths(large).sum() > widths(small).sum()
    if isinstance(small, ip.TestResult):
        used = small.df + (small.df_denominator or 1) - 1
        assert used == DESIGN.df if report in ("logrank", "ph_test") else used < DESIGN.df
    elif report == "gray_test":
        assert (small["df"] + small["df_denominator"] - 1 == DESIGN.df).all()
    elif report not in ("vcov", "conf_int"):
        assert 1 <= small["df_denominator" if "df_denominator" in small else "df"].min() < DESIGN.df
    if "band" in inspect.signature(getattr(fit, report)).parameters:
        gain = widths(call(fit, report, variance=Scaled(10), band="simultaneous")) - widths(small)
        assert gain.min() >= 0 and gain.max() > 0
    with pytest.warns(VarianceWarning, match="one PSU"):
        call(fitted(name, lone=True), report, variance=Scaled(1))


@pytest.mark.parametrize(("name", "report"), PLOTS)
def test_plots(name, report, monkeypatch):
    fit, engine, bands = fitted(name), Scaled(1), []
    monkeypatch.setattr(
        "ipcsurv.inference._state.band_levels", lambda *a: bands.append(a) or [0.99] * len(a[3])
    )
    parameters = inspect.signature(getattr(fit, report)).parameters
    options = {"band": "simultaneous", "conf_int": True} if "conf_int" in parameters else {}
    call(fit, report, variance=engine, **options)
    plt.close("all")
    assert engine.calls and bool(bands) == bool(options)


@pytest.mark.parametrize(
    "report", [partial(ip.describe, "~ x", by="group"), partial(ip.rates, "Surv(time, event) ~ group")]
)
def test_descriptions(report):
    def table(**options):
        result = report(**{"data": DATA, "design": DESIGN, "dropout": DROPOUT} | options)
        return getattr(result, "table", result)

    assert table(df="effective")["df"].between(1, DESIGN.df - 0.1).all() and "df" not in table()
    small, large = (table(variance=Scaled(factor))["std_error"] for factor in (1, 4))
    pd.testing.assert_series_equal(large, 2 * small)
    with pytest.warns(VarianceWarning, match="one PSU"):
        table(data=LONE, design=design_of(LONE), dropout=None)


def test_sensitivity():
    def table(data=DATA, design=DESIGN, band="pointwise", **options):
        estimator = ip.KaplanMeier("Surv(time, event) ~ group", **options)
        inputs = {"dropout": DROPOUT, "design": design, "outcome": "event", "odds_ratios": [0.5, 2]}
        return ip.sensitivity(
            estimator, data, report=lambda fit: fit.survival(TIMES, band=band), **inputs
        ).table

    usual = table()
    assert table(df="effective")["df"].between(1, DESIGN.df - 0.1).all()
    assert (widths(table(band="simultaneous")) > widths(usual)).all()
    assert (table(variance=Scaled(1))["std_error"] < 0.01).all() and (usual["std_error"] > 0.01).all()
    with pytest.warns(VarianceWarning, match="one PSU"):
        table(LONE, design_of(LONE))
