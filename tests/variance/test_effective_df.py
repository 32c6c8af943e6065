"""Effective degrees of freedom, against Satterthwaite's rule written out and against simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipcsurv as ip
from ipcsurv.exceptions import InputError
from ipcsurv.variance import _effective_df
from tests.studies.effective_df import generate
from tests.subjects import SUBJECTS, design_of, people

DATA = generate(12, 0).assign(stratum=lambda d: d["psu"] // 4)
DESIGN = ip.SurveyDesign(DATA, weights="weight", strata="stratum", psu="psu")
FORMULA = "Surv(time, event) ~ x + minority"


class Influence:
    """An engine that keeps the influence values that it is shown."""

    def covariance(self, statistic, sample):
        self.values = statistic.influence()
        return self.values.T @ self.values


def by_hand(values, strata):
    s = pd.DataFrame(values**2).groupby([strata, DATA["psu"]]).sum()
    n = s.groupby(level=0).size().to_numpy()[:, None]
    inner = (1 - 2 / n) * (s**2).groupby(level=0).sum() + s.groupby(level=0).sum() ** 2 / n**2
    return s.sum() ** 2 / ((n / (n - 1)) ** 2 * inner).sum()


def test_coefficients_follow_the_rule_and_their_intervals_use_it():
    fit = ip.CoxPH(FORMULA, df="effective").fit(design=DESIGN)
    fit.vcov(seen := Influence())
    table, df = fit.summary().table, by_hand(seen.values, DATA["stratum"]).to_numpy()
    assert_allclose(table["df"], df)
    assert_allclose(table["conf_high"], fit.coef_ + stats.t.ppf(0.975, df) * fit.se_)
    assert_allclose(table["p_value"], 2 * stats.t.sf(np.abs(fit.coef_ / fit.se_), df))
    assert_allclose(fit.wald_test("x").p_value, table["p_value"]["x"])
    assert "df" not in ip.CoxPH(FORMULA).fit(design=DESIGN).summary().table


def test_curves_and_clusters_follow_the_rule():
    fit = ip.KaplanMeier("Surv(time, event) ~ minority + cluster(psu)", df="effective").fit(DATA)
    fit.survival([0.3, 1], variance=(seen := Influence()))
    assert_allclose(fit.survival([0.3, 1])["df"], by_hand(seen.values, 0 * DATA["psu"]))


def test_equal_psus_have_all_the_designs():
    copies = pd.concat([DATA[:30].assign(psu=k) for k in range(6)]).assign(shift=np.arange(180) * 1e-7)
    fit = ip.KaplanMeier("Surv(time + shift, event) ~ 1", df="effective")
    copies.loc[copies["psu"] == 0, "weight"] *= 1 + 1e-3 * np.arange(30)
    assert_allclose(
        fit.fit(design=ip.SurveyDesign(copies, weights="weight", psu="psu")).survival(0.5)["df"], 5, 1e-3
    )


def test_replicate_weights_reveal_the_same_degrees_of_freedom():
    made = DESIGN.replicate("jackknife")
    columns = {"replicates": made.replicate_weights(), "rscales": made.rscales, "type": "jkn"}
    fits = [
        ip.CoxPH(FORMULA, df="effective", variance="naive").fit(design=design)
        for design in (DESIGN, made, ip.ReplicateDesign(DATA, weights="weight", **columns))
    ]
    for fit in fits[1:]:
        assert_allclose(fit.summary().table["df"], fits[0].summary().table["df"])
        assert_allclose(
            fit.wald_test("x, minorityTRUE").p_value, fits[0].wald_test("x, minorityTRUE").p_value
        )


def test_a_joint_tests_matrix_is_as_noisy_as_its_wishart():
    fit = ip.CoxPH(FORMULA, df="effective").fit(design=DESIGN)
    fit.vcov(seen := Influence())
    values = seen.values @ np.linalg.inv(np.linalg.cholesky(seen.values.T @ seen.values)).T
    rng = np.random.default_rng(0)
    squares = [values[DATA["psu"] == k].T @ values[DATA["psu"] == k] for k in range(12)]
    totals = np.stack([rng.multivariate_normal([0, 0], s, 40_000) for s in squares], axis=1).reshape(
        -1, 3, 4, 2
    )
    totals -= totals.mean(axis=2, keepdims=True)
    noise = (4 / 3 * np.einsum("bhgi,bhgj->bij", totals, totals)).var(axis=0).sum()
    test = fit.wald_test("x, minorityTRUE")
    assert_allclose(test.df_denominator + 1, 2 * 3 / noise, rtol=0.02)
    assert_allclose(fit.wald_test("x + minorityTRUE, 1000 * x").p_value, test.p_value)


def test_a_long_curve_is_interpolated(monkeypatch):
    fit = ip.KaplanMeier("Surv(time, event) ~ minority", df="effective").fit(design=DESIGN)
    exact = fit.survival()["df"]
    monkeypatch.setattr(_effective_df, "_BLOCK_CELLS", 20_000)
    assert np.quantile(np.abs(fit.survival()["df"] / exact - 1), 0.9) < 0.1


@pytest.mark.parametrize("subject", [s for s in SUBJECTS if s.is_survey], ids=lambda s: s.name)
def test_every_estimator_has_them(subject):
    data = people().assign(psu=lambda d: np.minimum(d["id"] // 3 % 8, 3))
    design = design_of(data)
    usual, own = (subject.but(df=df).fit_survey(data, design=design) for df in (None, "effective"))
    assert_allclose(subject.numbers(own), subject.numbers(usual))
    table = subject.report(own)
    df = (table if "df" in table else own.summary().table)["df"].dropna()
    assert 1 <= df.min() < design.df - 1 and df.max() <= design.df
    assert "effective degrees of freedom" in " ".join(str(own.summary()).split())


def test_a_summary_says_when_they_are_under_half_the_designs():
    data = DATA.assign(rare=(DATA["psu"] < 2) & (DATA["x"] > 0))
    design = ip.SurveyDesign(data, weights="weight", psu="psu")
    cox, curve = (
        model("Surv(time, event) ~ rare").fit(design=design) for model in (ip.CoxPH, ip.KaplanMeier)
    )
    # The note names only what the table shows, and a table of medians shows no time.
    for summary, label in (
        (cox.summary(), "The estimate for rareTRUE has"),
        (curve.summary([0.7]), "The estimate for rare=True, time=0.7 has"),
        (curve.summary(), "An estimate for rare=True has"),
    ):
        text = " ".join(str(summary).split())
        assert label in text and "under half the design's 11" in text
    assert "effective" not in str(ip.CoxPH("Surv(time, event) ~ x").fit(design=design).summary())


def test_a_misspelt_rule_is_refused():
    with pytest.raises(InputError, match="positive number or 'effective'"):
        ip.CoxPH(FORMULA, df="satterthwaite").fit(DATA)


def test_the_first_event_does_not_pull_a_medians_lower_limit_to_itself():
    data = pd.DataFrame({"t": np.arange(1, 601), "psu": np.arange(600) % 20})
    design = ip.SurveyDesign(data, psu="psu")
    usual, own = (ip.KaplanMeier("Surv(t) ~ 1", df=df).fit(design=design) for df in (None, "effective"))
    assert_allclose(own.quantile(0.25)["conf_low"], usual.quantile(0.25)["conf_low"], rtol=0.02)


def test_a_test_that_uses_up_the_degrees_of_freedom_says_so():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": rng.exponential(size=300), "g": rng.choice(list("abcde"), 300)})
    design = ip.SurveyDesign(data.assign(psu=np.arange(300) % 5), psu="psu")
    assert "little power" in repr(ip.CoxPH("Surv(t) ~ g", df="effective").fit(design=design).wald_test("g"))


SCORE_TESTS = [
    (ip.KaplanMeier, "Surv(time, event) ~ band", lambda fit: fit.logrank()),
    (ip.CumulativeIncidence, "Surv(time, exit) ~ band", lambda fit: fit.gray_test("job")),
    (ip.CoxPH, FORMULA, lambda fit: fit.ph_test()),
]


def test_score_tests_keep_the_designs_degrees_of_freedom():
    """The study shows that they hold their level on those, and reject 2% on the effective ones."""
    for model, formula, test in SCORE_TESTS:
        usual, effective = (test(model(formula, df=df).fit(design=DESIGN)) for df in (None, "effective"))
        assert effective.p_value == usual.p_value
        pd.testing.assert_frame_equal(effective.table, usual.table)


def test_score_tests_take_clusters_as_a_design_of_one_stratum():
    design = ip.SurveyDesign(DATA, weights="weight", psu="psu")
    for model, formula, test in SCORE_TESTS:
        clustered = model(f"{formula} + cluster(psu)", df="effective").fit(DATA, weights="weight")
        assert_allclose(test(clustered).p_value, test(model(formula).fit(design=design)).p_value)
