"""survey's descriptive functions: the calls in the fixture give R's answers, and slips are refused."""

import json
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv import r
from ipcsurv.exceptions import FormulaError, InputError, VarianceWarning

FIXTURES = Path(__file__).parents[1] / "fixtures"
NHANES = Path(__file__).parents[3] / "shared" / "data" / "nhanes_2003_mortality.csv"
R = json.loads((FIXTURES / "r_survey" / "expected.json").read_text())


class Workspace(dict):
    """R's workspace. A table or a design is made when a call first names it."""

    def __missing__(self, name):
        if name in R["designs"]:
            self[name] = run(R["designs"][name])
        elif name in R["columns"]:
            schools = pd.read_csv(FIXTURES / "descriptive" / f"{name}.csv").assign(**R["columns"][name])
            self[name] = schools.assign(second=(schools.snum % 3 > 0) | (schools.stype == "H"))
        elif name in ("people", "cohort"):
            if not NHANES.exists():
                pytest.skip("NHANES is not here")
            people = pd.read_csv(NHANES).query("WTMEC2YR > 0").assign(size=lambda p: 1 + p.SEQN % 4)
            people = people.assign(second=(people.SEQN % 3 == 0) | (people.Race == "Black"))
            self.update(people=people, cohort=people[:2000])
        else:
            raise KeyError(name)
        return self[name]


NAMES = Workspace(vars(r), scd=R["scd"], halves=np.array(R["halves"], float), NULL=None, Inf=np.inf, ip=ip)


def run(call):
    return eval(call, {}, NAMES)


def parts(result):
    if isinstance(result, ip.TestResult):
        df = [result.df, *filter(None, [result.df_denominator])]
        return {"test": [result.statistic, *df, result.p_value], "estimate": result.estimate}
    if "estimate" not in getattr(result, "columns", ()):
        return {"values": result}
    found = {"estimate": r.coef(result), "std_error": r.SE(result), "limits": r.confint(result)}
    return found | {"deff": result.get("deff")}


@pytest.mark.parametrize("call", R["answers"])
def test_a_call_gives_the_numbers_of_r(call):
    jackknifed = "rclus1" in call and '"quantile"' in call
    with pytest.warns(VarianceWarning, match="in steps") if jackknifed else nullcontext():
        found = parts(run(call))
    for name, expected in R["answers"][call].items():
        assert_allclose(np.ravel(found[name]), np.array(expected, dtype=float), rtol=1e-6, err_msg=name)


def test_likelihood_limits_are_near_those_that_r_interpolates():
    calls = "svyciprop('~I(ell == 0)', dclus1, 'li')", "svyciprop('~I(ell > 20)', dstrat, 'li')"
    rare, common = (r.confint(run(call)).iloc[0] for call in calls)
    assert_allclose(common, R["likelihood"][2:], rtol=1e-6)
    # R's grid is coarse where the deviance is far from a parabola.
    assert_allclose(rare, R["likelihood"][:2], rtol=5e-3)


def test_an_arcsine_limit_stops_at_zero():
    assert run("svyciprop('~I(ell == 0)', dclus1, 'asin')").conf_low.item() == 0


@pytest.mark.parametrize("k", [1, 2, 4, 5, 6, 7, 8, 9])
def test_with_equal_weights_the_rules_are_those_of_numpy(k):
    methods = "inverted_cdf averaged_inverted_cdf - interpolated_inverted_cdf hazen weibull linear"
    method = [*methods.split(), "median_unbiased", "normal_unbiased"][k - 1]
    x, q = np.random.default_rng(k).normal(size=16), [0, 0.01, 0.25, 0.4, 0.5, 1]
    design = r.svydesign("~1", weights="~w", data={"x": x, "w": np.full(16, 0.7)})
    found = r.svyquantile("~x", design, q, qrule=f"hf{k}", ci=False)
    assert list(found) == ["estimate"]
    assert_allclose(found.estimate, np.quantile(x, q, method=method))


def test_groups_have_the_names_and_the_order_of_r():
    table = run("svyby('~api99 + api00', '~stype + sch.wide', dstrat, svymean, vartype=['cv', 'var'])")
    assert list(table.index[[0, 1, 3, 6]]) == ["E.No:api99", "H.No:api99", "E.Yes:api99", "E.No:api00"]
    assert list(table.iloc[4, :2]) == ["H", "Yes"]
    assert_allclose(table.cv**2, table["var"] / table.estimate**2)
    counts = run("svyby('~api99', {'kind': apiclus1.stype}, dclus1, 'unwtd.count', keep_var=False)")
    assert counts.to_dict("list") == {"kind": ["E", "H", "M"], "estimate": [144, 14, 25]}


def test_one_pass_over_the_groups_is_a_call_for_each():
    def mean(formula, design):
        return r.svymean(formula, design)

    design = NAMES["calibrated"]
    each, once = (r.svyby("~api00 + awards", "~stype", design, function) for function in (mean, r.svymean))
    pd.testing.assert_frame_equal(each, once)


def test_missing_groups_and_groups_with_nothing_known():
    people = {"y": [1, 2, None, None, 5, 7, 9], "g": [*"aabbcc", None], "w": [5] * 7}
    design = r.svydesign("~1", weights="~w", data=people)
    with pytest.warns(UserWarning, match="by is missing for 1 person"):
        table = r.svyby("~y", "~g", design, r.svymean, na_rm=True, covmat=True)
    assert_allclose(table.estimate, [1.5, np.nan, 6])
    assert_allclose(r.svycontrast(table, ["c - a", "c - b"]).std_error.isna(), [False, True])
    assert list(r.svyby("~y", "~g", design, r.svytotal, na_rm_by=True, na_rm_all=True).g) == ["a", "c"]


@pytest.mark.parametrize(
    "call", ["svymean(Y, D)", "svyvar(Y, D)", "svyciprop(Y, D)", "svyquantile(Y, D, 0.2)"]
)
def test_one_psu_gives_no_standard_error(call):
    with pytest.warns(VarianceWarning):
        table = eval(call, {"Y": "~ I(1 * (api99 > 600))", "D": NAMES["dclus1"].subset("dnum == 135")}, NAMES)
    assert table.isna().to_numpy().tolist() == [[False, True, True, True]]


def test_replicates_give_one_answer_by_three_routes():
    def correlation(w, rows, names):
        v = np.cov(rows[names].T, aweights=w)
        return v[0, 1] / np.sqrt(v[0, 0] * v[1, 1])

    v = run("svyvar('~api00 + api99', rclus1, return_replicates=True)")
    direct = r.withReplicates(NAMES["rclus1"], correlation, names=["api00", "api99"])
    assert_allclose(r.withReplicates(v, lambda v: v[1] / np.sqrt(v[0] * v[3])), direct)
    assert_allclose(r.svycontrast(v, "`api00:api99` / sqrt(api00 * api99)"), direct)
    scaled = run("withReplicates(rclus1, 'sum(.weights * api00)', scale_weights=True)")
    assert_allclose(scaled * NAMES["rclus1"].weights.sum(), run("svytotal('~api00', rclus1)"))


RESULTS = [
    "svymean('~api00 + awards', D, deff=True)",
    "svyquantile('~api00', D, [0.25, 0.5])",
    "svyvar('~api00 + api99', D)",
    "svytable('~stype + I(api00 > 600)', D)",
    "svyciprop('~I(api00 > 600)', D, 'beta')",
    "svyby('~api00', '~stype', D, svytotal, covmat=True)",
    "svycontrast(svymean('~api00 + api99', D), ['api00 / api99', [1, -1]])",
    "svysurvreg('Surv(api00) ~ ell', D)",
    "ip.means('~api00', by='stype', design=D)",
]


@pytest.mark.parametrize("call", RESULTS)
def test_results_are_read_pooled_and_saved(call, tmp_path):
    schools = NAMES["apistrat"]
    files = [schools.assign(api00=schools.api00 + shift * (schools.snum % 7)) for shift in (-3, 4)]
    designs = [r.svydesign("~1", strata="~stype", weights="~pw", data=file) for file in files]
    first, second = (eval(call, {"D": design}, NAMES) for design in designs)
    pooled = ip.pool([first, second])
    ip.save([first, pooled], tmp_path / "results.json")
    saved = ip.load(tmp_path / "results.json")
    for result, copy in zip([first, pooled], saved, strict=True):
        for read in (r.coef, r.SE, r.vcov, r.confint):
            assert_allclose(read(copy), read(result))
            assert read(result).index.equals(r.coef(first).index)
    assert_allclose(np.diag(r.vcov(first)), r.SE(first) ** 2)
    assert_allclose(r.coef(pooled), (r.coef(first) + r.coef(second)) / 2, rtol=1e-2)


def test_limits_at_another_level_keep_their_scale():
    share, fit = run("svyciprop('~I(ell > 20)', dstrat)"), run("svycoxph('Surv(api00) ~ ell', dstrat)")
    narrow = run("svyciprop('~I(ell > 20)', dstrat, level=0.8, df=5)")
    assert_allclose(r.confint(share, level=0.8, df=5), r.confint(narrow))
    assert_allclose(r.confint(fit, "ell", df=1).diff(axis=1).conf_high, 2 * 12.7062047 * fit.se_)
    curve = run("svykm('Surv(api00) ~ 1', dstrat, se=True)")
    assert_allclose(r.confint(curve, [600]), curve.survival(600)[["conf_low", "conf_high"]])


REFUSALS = {
    "svytotal('~enroll', dclus2)": "Pass na_rm=True",
    "svytotal('~enroll', apiclus1)": "design must come from",
    "svymean('api00 ~ stype', dclus1)": "one-sided formula",
    "svymean('~api00', dclus1, return_replicates=True)": "needs replicate weights",
    "svyratio('~api00', '~api99', dclus1, separate=True)": "needs a stratified",
    "svyvar('~stype', dclus1)": "needs numbers",
    "svyquantile('~api00', dclus1, 50)": "between 0 and 1",
    "svyquantile('~api00', dclus1, 0.5, interval_type='score')": "'score' is not supported",
    "svyquantile('~api00', dclus1, 0.5, interval_type='quantile')": "as_svrepdesign",
    "svyciprop('~api00', dclus1)": "one condition or 0/1 column",
    "svyttest('api00 ~ stype', dclus1)": "compares two groups",
    "svyttest('stype ~ awards', dclus1)": "needs a number",
    "svyby('~api00', '~stype', dclus1, svymean, na_rn=True)": "no argument 'na_rn'",
    "svyby('~api00', '~stype', dclus1, svyvar, covmat=True)": "need svymean",
    "svycontrast(svyby('~api00', '~stype', dclus1, svymean), 'E - H')": "covmat=True",
    "svycontrast(svymean('~log(api00)', dclus1), 'exp(log(api00))')": "backticks",
    "vcov(svymean('~api00 + api99', dclus1) * 100)": "numbers and row names unchanged",
    "confint(svyquantile('~api00', dclus1, 0.5), level=0.9)": "do not follow from the standard errors",
    "svycontrast(svymean('~stype', dclus1), [1, -1])": "each of the 3 estimates",
    "svymean(['api00'], dclus1)": "must be text",
    "coef(dclus1)": "has no estimate",
    "withReplicates(dclus1, 'sum(.weights)')": "as_svrepdesign",
}


@pytest.mark.parametrize("call", REFUSALS)
def test_slips_are_refused(call):
    with pytest.raises((InputError, FormulaError), match=re.escape(REFUSALS[call])):
        run(call)
