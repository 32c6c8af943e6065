"""Cox's model where it reduces to something simpler, and at its edges."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, DataWarning
from ipcsurv.variance import ModelBased
from tests.models.dense import DenseCox
from tests.models.small_panel import ROWS, N, Weighting

TIMES, ENGINES = [1, 3, 6, 9], [ModelBased(rescale=False), "ipc", "jackknife"]
RESULTS = ["estimate", "std_error", "conf_low", "conf_high"]


def cox(right, rows=ROWS, left="event", **options):
    return ip.CoxPH(f"Surv(start, stop, {left}) ~ {right}", **options).fit(rows, **Weighting().arguments())


@pytest.mark.parametrize("variance", ENGINES)
def test_a_null_model_gives_nelson_aalen_and_kaplan_meier(variance):
    fit = cox("strata(sex)", ties="breslow", variance=variance)
    km = ip.KaplanMeier("Surv(start, stop, event) ~ sex", variance=variance).fit(
        ROWS, **Weighting().arguments()
    )
    assert fit.coef_.empty and fit.anova().empty
    assert_allclose(fit.baseline_hazard(TIMES)[RESULTS], km.cumulative_hazard(TIMES)[RESULTS])
    predicted = fit.predict_survival({"sex": ["F", "M"]}, TIMES, method="product-limit")
    assert_allclose(predicted[RESULTS], km.survival(TIMES)[RESULTS])


def test_a_cause_specific_model_censors_the_other_causes():
    rows = ROWS.assign(exit=np.array(["none", "job", "study"])[ROWS["cause"]])
    fit = cox("x + sex", rows, left='exit == "job"')
    model = DenseCox(ROWS.assign(event=ROWS["cause"] == 1), np.c_[ROWS["x"], ROWS["sex"] == "M"], "efron")
    assert fit.n_events_ == (ROWS["cause"] == 1).sum()
    assert_allclose(fit.coef_, model.solve(Weighting().weights(np.ones(N))), rtol=1e-7)


def test_the_null_cause_specific_baseline_is_that_causes_cumulative_hazard():
    by_cause = ip.CumulativeIncidence("Surv(start, stop, cause) ~ 1").fit(ROWS, **Weighting().arguments())
    baseline = cox("1", left="cause == 2", ties="breslow").baseline_hazard(TIMES)
    assert_allclose(baseline[RESULTS], by_cause.cumulative_hazard(TIMES)[RESULTS][len(TIMES) :])


def test_the_two_ties_agree_when_all_times_differ():
    rows = ROWS.assign(stop=ROWS["stop"] - np.random.default_rng(0).uniform(0, 0.9, len(ROWS)))
    efron, breslow = (cox("x + sex", rows, ties=ties) for ties in ("efron", "breslow"))
    assert_allclose(efron.cov_, breslow.cov_)
    assert_allclose(efron.baseline_hazard(), breslow.baseline_hazard())


def test_an_offset_moves_its_own_coefficient_and_nothing_else():
    plain, moved, new = cox("x + sex"), cox("x + sex + offset(0.7 * x)"), ROWS[:3]
    assert_allclose(moved.coef_, plain.coef_ - [0.7, 0])
    assert_allclose(moved.cov_, plain.cov_)
    assert_allclose(moved.baseline_hazard(TIMES), plain.baseline_hazard(TIMES))
    assert_allclose(moved.predict_survival(new, TIMES), plain.predict_survival(new, TIMES))
    assert_allclose(moved.predict(new), plain.predict(new))


def test_risk_is_the_exponential_of_the_linear_predictor():
    fit = cox("x")
    risk = fit.predict({"x": [1.0]}, type="risk")
    assert_allclose(risk[["conf_low", "conf_high"]], np.exp(fit.conf_int()))
    assert_allclose(risk["std_error"], np.exp(fit.coef_) * fit.se_)


@pytest.mark.parametrize("variance", ENGINES)
def test_columns_that_cannot_be_estimated_change_no_report(variance):
    with pytest.warns(DataWarning, match="'twice', 'order'"):
        fit = cox(
            "x + twice + order + sex + strata(order)", ROWS.assign(twice=2 * ROWS["x"] + 1), variance=variance
        )
    plain, new = cox("x + sex + strata(order)", variance=variance), ROWS[:2].assign(twice=2 * ROWS["x"] + 1)
    assert fit.coef_.isna().tolist() == [False, True, True, False]
    assert_allclose(fit.se_.dropna(), plain.se_)
    assert_allclose(fit.predict_survival(new, TIMES), plain.predict_survival(new, TIMES))
    assert_allclose(fit.ph_test().table.dropna(), plain.ph_test().table)
    assert_allclose(fit.anova().dropna(), plain.anova())


def test_a_level_with_no_events_is_named_and_the_rest_is_the_fit_without_it():
    rows = ROWS.assign(event=ROWS["event"] * (ROWS["kind"] != "c"))
    with pytest.warns(ConvergenceWarning, match="'kindc' may be infinite"):
        fit = cox("x + kind", rows)
    without = cox("x + kind", rows.query("kind != 'c'"))
    assert "may be infinite" in " ".join(str(fit.summary()).split())
    assert_allclose(fit.coef_[:2], without.coef_, rtol=1e-6)
    assert_allclose(fit.se_[:2], without.se_, rtol=1e-6)


@pytest.mark.parametrize("variance", ENGINES)
def test_a_stratum_with_no_events_has_no_hazard(variance):
    rows = ROWS.assign(event=ROWS["event"] * (ROWS["kind"] != "b"))
    fit, without = (cox("x + strata(kind)", r, variance=variance) for r in (rows, rows.query("kind != 'b'")))
    assert_allclose(fit.cov_, without.cov_, rtol=1e-7)
    assert_allclose(
        fit.predict_survival({"x": [1], "kind": ["b"]}, TIMES)[RESULTS], [[1, 0, 1, 1]] * 4, atol=1e-12
    )


def test_a_missing_value_gives_a_missing_row():
    fit, new = (
        cox("x + strata(sex)"),
        pd.DataFrame({"x": [0.2, np.nan, 1.0, 0.5], "sex": ["M", "F", None, "F"]}),
    )
    found = fit.predict_survival(new, TIMES)
    assert found["estimate"].isna().tolist() == np.repeat([False, True, True, False], len(TIMES)).tolist()
    assert_allclose(found.dropna()[RESULTS], fit.predict_survival(new.dropna(), TIMES)[RESULTS])


def test_weighted_residuals_add_up_to_the_estimating_equations():
    fit = cox("x + sex + strata(order)")
    assert_allclose(fit.residuals(weighted=True).groupby(ROWS["order"]).sum(), 0, atol=1e-9)
    assert_allclose(fit.residuals("schoenfeld", weighted=True).sum(), 0, atol=1e-5)
    by_person = fit.residuals("dfbeta").groupby(ROWS["id"]).sum()
    assert_allclose(by_person.T @ by_person, fit.vcov("robust"))
