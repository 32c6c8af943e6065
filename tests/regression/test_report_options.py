import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ipcsurv as ip
from ipcsurv.exceptions import InputError, VarianceError, VarianceWarning
from ipcsurv.regression._hypotheses import quadratic_test

RESPONSE = "Surv(start, stop, event)"


@pytest.mark.parametrize("estimator", [ip.CoxPH, ip.AFT, ip.PiecewiseExponential])
def test_a_fit_without_errors_has_the_same_estimates_and_can_get_them_later(reference, estimator):
    plain = estimator(f"{RESPONSE} ~ x1").fit(reference.rows)
    bare = estimator(f"{RESPONSE} ~ x1", variance=False).fit(reference.rows)
    np.testing.assert_array_equal(bare.coef_, plain.coef_)
    assert bare.se_.isna().all()
    assert "not computed" in str(bare.summary())
    np.testing.assert_array_equal(bare.vcov("model"), plain.cov_)
    with pytest.raises(VarianceError, match="Name an engine"):
        bare.wald_test("x1 = 0")


def test_the_automatic_engine_is_named_for_what_it_does(reference):
    design = ip.SurveyDesign(reference.persons, id="id", weights="weight", strata="region", psu="psu")
    for terms, inputs, name in [
        ("", {}, "model"),
        ("+ cluster(id)", {}, "robust"),
        ("", {"design": design}, "binder"),
    ]:
        fit = ip.CoxPH(f"{RESPONSE} ~ x1 {terms}").fit(reference.rows, **inputs)
        assert f"[{name}]" in str(fit.summary())
        np.testing.assert_array_equal(fit.cov_, fit.vcov("naive"))


def test_restricted_means_of_independent_groups_add_their_variances(reference):
    fit = ip.KaplanMeier(f"{RESPONSE} ~ sex").fit(reference.rows)
    means, difference = fit.rmst([20, 50]), fit.rmst_difference([20, 50])
    estimate, std_error = (means[name].to_numpy().reshape(2, 2) for name in ("estimate", "std_error"))
    assert difference["sex"].tolist() == ["M", "M"]
    np.testing.assert_allclose(difference["estimate"], estimate[1] - estimate[0])
    np.testing.assert_allclose(difference["std_error"], np.hypot(*std_error))
    with pytest.raises(InputError, match="one curve"):
        ip.KaplanMeier(f"{RESPONSE} ~ 1").fit(reference.rows).rmst_difference(20)


def test_groups_that_share_clusters_are_not_independent(reference):
    """Two copies of the same people differ by exactly nothing, in every sample."""
    rows = reference.rows.merge(pd.Series([0, 1], name="copy"), how="cross")
    fit = ip.KaplanMeier(f"{RESPONSE} ~ copy + cluster(id)").fit(rows)
    assert fit.rmst(50)["std_error"].min() > 0.1
    for engine in ("robust", ip.variance.Replicate(n=5, random_state=0)):
        assert fit.rmst_difference(50, variance=engine)["std_error"].item() < 1e-9


def test_a_label_names_a_fit_in_the_legend(reference):
    ax = ip.KaplanMeier(f"{RESPONSE} ~ 1").fit(reference.rows).plot(label="all")
    ip.KaplanMeier(f"{RESPONSE} ~ sex").fit(reference.rows).plot(ax, label="raw")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["all", "raw: sex=F", "raw: sex=M"]


def test_the_schoenfeld_band_allows_for_the_means_of_the_risk_sets(reference):
    class Derivative:
        def covariance(self, statistic, sample):
            nudge = np.random.default_rng(0).normal(size=len(sample.weights))
            up, down = statistic.reestimate(sample.weights[:, None] * (1 + np.outer(nudge, [1e-3, -1e-3])))
            self.pair = nudge @ statistic.influence(), (up - down) / 2e-3
            return np.eye(len(up))

    fit = ip.CoxPH(f"{RESPONSE} ~ sex + x1 + strata(region)").fit(
        reference.rows, weights=1 + reference.rows["wave"]
    )
    fit.plot_schoenfeld("x1", variance=(engine := Derivative()))
    np.testing.assert_allclose(*engine.pair, atol=1e-6)


def test_a_large_correction_with_dropout_warns(reference):
    dropout = ip.DropoutModel("dropout ~ age", id="id", wave="wave").fit(reference.waves)
    design = ip.SurveyDesign(reference.persons.assign(N=2 * len(reference.persons)), id="id", fpc="N")
    with pytest.warns(VarianceWarning, match="samples 50%.*leave fpc out"):
        ip.CoxPH(f"{RESPONSE} ~ x1").fit(reference.rows, design=design, dropout=dropout)


def test_the_hazard_of_the_last_to_leave_is_certain():
    fit = ip.KaplanMeier("Surv(t) ~ 1").fit({"t": [1, 2, 3, 4, 5]}, weights=[7, 6, 5, 3, 3])
    assert fit.hazard().iloc[-1].tolist() == [5, 1, 0, 1, 1]
    with pytest.warns(VarianceWarning, match="1 of 5 replicates failed"):
        assert fit.hazard(variance="jackknife").iloc[-1].tolist() == [5, 1, 0, 1, 1]


def test_a_group_inside_one_psu_warns(reference):
    design = ip.SurveyDesign(reference.persons, id="id", strata="region", psu="psu")
    with pytest.warns(VarianceWarning, match="TRUE' lie in one PSU"):
        ip.KaplanMeier(f"{RESPONSE} ~ I(psu == 1 & region == 'east')").fit(reference.rows, design=design)


def test_a_joint_test_on_few_degrees_of_freedom_is_hotellings():
    """Normal means tested on their own covariance matrix have exactly Hotelling's distribution."""
    samples = np.random.default_rng(0).normal(size=(2000, 13, 8))
    p = [quadratic_test("", x.mean(axis=0), np.cov(x.T) / 13, 12).p_value for x in samples]
    assert stats.kstest(p, "uniform").pvalue > 0.01


@pytest.mark.parametrize("estimator", [ip.KaplanMeier, ip.CumulativeIncidence, ip.CoxPH, ip.AFT, ip.Turnbull])
def test_a_summary_under_another_engine_is_that_of_a_fit_with_it(reference, estimator):
    rows, engine = reference.rows.query("start == 0").head(80), ip.variance.Replicate(n=5, random_state=1)
    fit, other = (estimator("Surv(stop, event) ~ sex", variance=v).fit(rows) for v in (False, engine))
    before = str(fit.summary())
    assert str(fit.summary(variance=engine)) == str(other.summary()) != before
    assert str(fit.summary()) == before
