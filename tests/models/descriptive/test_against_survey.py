"""Survey tables against R's survey package, under every kind of design."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipcsurv as ip

FIXTURES = Path(__file__).parents[2] / "fixtures" / "descriptive"
NHANES = Path(__file__).parents[4] / "shared" / "data" / "nhanes_2003_mortality.csv"
R = json.loads((FIXTURES / "expected.json").read_text())
RESULTS = ["estimate", "std_error"]


@cache
def schools():
    one, two, strata = (pd.read_csv(FIXTURES / f"api{name}.csv") for name in ("clus1", "clus2", "strat"))
    clusters = ip.SurveyDesign(one, psu="dnum", weights="pw", fpc="fpc")
    strata = ip.SurveyDesign(strata, strata="stype", weights="pw", fpc="fpc")
    population = "~ sch.wide + enroll", [6194, 5122, 3811472]
    return {
        "clusters": clusters,
        "strata": strata,
        "two_stage": ip.r.svydesign("~ dnum + snum", fpc="~ fpc1 + fpc2", data=two),
        "jackknife": clusters.replicate("jackknife", mse=True),
        "calibrated": strata.calibrate(*population),
        "calibrated_jackknife": strata.replicate("jackknife", mse=True).calibrate(*population),
        "two_phase": ip.TwoPhaseDesign(
            ip.SurveyDesign(one), subset="snum %% 3 > 0 | stype == 'H'", strata="stype"
        ),
    }


@cache
def examined():
    people = pd.read_csv(NHANES).query("WTMEC2YR > 0").assign(size=lambda p: 1 + p["SEQN"] % 4)
    design = ip.SurveyDesign(people, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
    return {
        "nhanes": design,
        "nhanes_jackknife": design.replicate("jackknife", mse=True),
        "nhanes_calibrated": design.calibrate("~ size", [2.9e8, 7.3e8]),
        "nhanes_two_phase": ip.TwoPhaseDesign(
            ip.SurveyDesign(people[:2000]), subset="SEQN %% 3 == 0 | Race == 'Black'", strata="Race"
        ),
    }


@pytest.fixture(params=[name for name, case in R.items() if isinstance(case, dict) and "means" in case])
def case(request):
    """R's answers, the design, two numbers, a factor, and the domains."""
    if not request.param.startswith("nhanes"):
        return R[request.param], schools()[request.param], "api00", "api99", "awards", "stype"
    if not NHANES.exists():
        pytest.skip("the NHANES table is not distributed with the package")
    return R[request.param], examined()[request.param], "RIDAGEYR", "size", "Gender", "Race"


def agree(summary, expected):
    for name, values in expected.items():
        assert_allclose(summary.table[name], np.array(values, dtype=float), rtol=1e-6, err_msg=name)


def test_means_and_totals(case):
    r, design, y, _, f, _ = case
    means = ip.means([y, f], design=design, deff=True)
    agree(means, r["means"])
    assert_allclose(means.vcov(), r["vcov"], rtol=1e-6)
    agree(ip.means([y, f], design=design, deff="replace"), {"deff": r["replace"]})
    agree(ip.totals([y, f], design=design, deff=True), r["totals"])


def test_domains_and_ratios(case):
    r, design, y, x, _, g = case
    means = ip.means([y], design=design, by=g, deff=True)
    agree(means, r["by"])
    if r["by_vcov"]:
        assert_allclose(means.vcov(), r["by_vcov"], rtol=1e-6, atol=1e-9)
    agree(ip.totals([y], design=design, by=g), r["totals_by"])
    agree(ip.ratios(f"{y} ~ {x}", design=design), r["ratio"])
    agree(ip.ratios(f"{y} ~ {x}", design=design, by=g), r["ratios_by"])


def test_quantiles(case):
    r, design, y, _, _, g = case
    table = ip.quantiles([y], design=design, q=[0.25, 0.5, 0.75], df=r["df"]).table
    found = table[["estimate", "conf_low", "conf_high", "std_error"]]
    assert_allclose(found, np.array(r["quantiles"], dtype=float), rtol=1e-6)
    medians = ip.quantiles([y], design=design, by=g, df=r["df"]).table
    assert_allclose(medians["estimate"], r["medians_by"]["estimate"])
    # Where a limit is the smallest value, R gives the second smallest.
    inner = (medians["conf_low"] != design.data.groupby(g)[y].min().to_numpy()).to_numpy()
    errors = np.array(r["medians_by"]["std_error"], dtype=float)
    assert_allclose(medians["std_error"][inner], errors[inner], rtol=1e-6)


def test_tables_and_their_tests(case):
    r, design, _, _, f, g = case
    table = ip.crosstab([g, f], design=design, df=r["df"])
    agree(table, r["cells"] | {"n_weighted": r["counts"]})
    assert len(r["tests"]) >= 4
    for method, expected in r["tests"].items():
        # With replicates, R's saddlepoint takes the covariance as known.
        test = (ip.crosstab([g, f], design=design, df=np.inf) if method == "saddlepoint" else table).test(
            method
        )
        statistic = test.statistic if test.distribution == "F" else test.table["pearson"].item()
        # In two phases R counts no degrees of freedom for F, and so has no p-value and no adjustment.
        for found, name in ((statistic, "statistic"), (test.p_value, "p_value")):
            if expected[name] is not None or not isinstance(design, ip.TwoPhaseDesign):
                assert_allclose(found, expected[name], rtol=1e-6, err_msg=method)


def test_table_ones_tests(case):
    r, design, y, _, f, g = case
    for spread, name in (("sd", "t_test"), ("iqr", "rank_test")):
        table = ip.describe([y, g], design=design, by=f, test=True, spread=spread, df=r["df"]).table
        assert_allclose(table["p_value"][0], 2 * stats.t.sf(abs(r[name]), r["df"]), rtol=1e-6)
    assert_allclose(table["p_value"][1], ip.crosstab([g, f], design=design, df=r["df"]).test().p_value)


def test_a_shares_limits_are_on_the_logit_scale():
    for share in ("I(awards == 'Yes')", "as.numeric(awards == 'Yes')"):
        table = ip.means(f"~ {share}", design=schools()["clusters"]).table
        assert_allclose(table[["conf_low", "conf_high"]].iloc[-1], R["share_limits"], rtol=1e-6)


def test_with_no_design_the_test_of_means_is_welchs():
    table = ip.describe("~ api00", schools()["clusters"].data, by="stype", test=True).table
    assert_allclose(table["p_value"], R["welch"], rtol=1e-6)


def correlation(rows, weights):
    covariance = np.cov(rows["api00"], rows["enroll"], aweights=weights)
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


@pytest.mark.parametrize("name", ["clusters", "jackknife"])
def test_with_replicates(name):
    agree(ip.with_replicates(correlation, design=schools()[name]), R["with_replicates"])
