"""A replicate with no estimate is counted, and the rest are scaled up to stand for it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, VarianceWarning
from tests.models.small_panel import PERSONS, ROWS, SIZES, N, Weighting, jackknife_multipliers

DESIGN = Weighting().arguments()["design"]
RSCALES = 1 - 1 / SIZES

pytestmark = pytest.mark.filterwarnings("ignore:.* one PSU or cluster")


def refits(estimate, rows, skip):
    weights = (jackknife_multipliers() * PERSONS["w"].to_numpy())[:, rows["id"]]
    kept = np.arange(len(SIZES)) != skip
    deviations = np.array([estimate(w) for w in weights[kept]]) - estimate(
        PERSONS["w"].to_numpy()[rows["id"]]
    )
    return np.sqrt(RSCALES[kept] @ deviations**2 * RSCALES.sum() / RSCALES[kept].sum())


@pytest.mark.parametrize(
    "rare",
    ["psu == 4 and sex == 'M'", "(psu == 4 and sex == 'M') or (event == 0 and id < 60)"],
    ids=["no rows", "no events"],
)
def test_a_level_that_lives_in_one_psu(rare):
    rows, formula = ROWS.assign(rare=ROWS.eval(rare)), "Surv(start, stop, event) ~ x + rare"
    with pytest.warns(VarianceWarning, match="^1 of 12 replicates failed"):
        fit = ip.CoxPH(formula, ties="breslow", variance="jackknife").fit(rows, design=DESIGN)
    assert "1 of 12 replicates failed" in " ".join(str(fit.summary()).split())
    plain = ip.CoxPH(formula, ties="breslow")
    assert_allclose(
        fit.se_, refits(lambda w: plain.fit(rows, weights=w).coef_.to_numpy(), rows, skip=4), rtol=1e-6
    )


def test_a_group_that_lives_in_one_psu_does_not_spoil_the_others():
    rows = ROWS.assign(rare=ROWS["psu"] == 4)
    with pytest.warns(VarianceWarning, match="lie in one PSU"):
        fit = ip.KaplanMeier("Surv(start, stop, event) ~ rare", variance="jackknife").fit(rows, design=DESIGN)
    with pytest.warns(VarianceWarning, match="Up to 1 of 12 replicates failed for some estimates"):
        curve = fit.survival(4)
    alone = ip.KaplanMeier("Surv(start, stop, event) ~ 1", variance="jackknife")
    assert_allclose(
        curve["std_error"][0], alone.fit(rows, design=DESIGN, subset="!rare").survival(4)["std_error"]
    )


def test_a_stratum_that_lives_in_one_psu():
    fit = ip.CoxPH("Surv(start, stop, event) ~ x + strata(psu == 4)", variance="jackknife").fit(
        ROWS, design=DESIGN
    )
    with pytest.warns(VarianceWarning, match="Up to 1 of 12 replicates failed"):
        fit.baseline_hazard(4)


def test_a_replicate_that_cannot_be_calibrated():
    people = PERSONS.assign(rare=PERSONS["psu"] == 4)
    design = ip.SurveyDesign(people, id="id", weights="w", strata="region", psu="psu")
    design = design.poststratify("~ rare", {False: 1400, True: 100})
    with pytest.warns(VarianceWarning, match="^1 of 12 replicates failed, because .* cannot be calibrated"):
        ip.CoxPH("Surv(start, stop, event) ~ x", variance="jackknife").fit(ROWS, design=design)


def test_with_one_replicate_left_there_is_no_standard_error():
    rows = ROWS.assign(rare=ROWS["psu"] == 4)
    multipliers = np.c_[np.ones(N), PERSONS["psu"] != 4, ~PERSONS["psu"].isin([4, 5])]
    design = ip.ReplicateDesign(PERSONS, id="id", replicates=multipliers, combined=False)
    with pytest.warns(VarianceWarning, match="^2 of 3 replicates failed.*Too few are left"):
        fit = ip.CoxPH("Surv(start, stop, event) ~ x + rare").fit(rows, design=design)
    assert fit.se_.isna().all()


def test_a_negative_risk_set_is_a_counted_failure():
    rng = np.random.default_rng(0)
    people = PERSONS.assign(time=np.exp(PERSONS["x"]))
    multipliers = rng.uniform(0.5, 1.5, (N, 6))
    multipliers[people["time"].idxmax(), 0] = -3.0
    with pytest.warns(DataWarning, match="negative"):
        design = ip.ReplicateDesign(people, replicates=multipliers, combined=False)
    with pytest.warns(VarianceWarning, match="1 of 6 replicates failed"):
        fit = ip.CoxPH("Surv(time) ~ age").fit(design=design)
        reports = fit.predict_survival({"age": [0.0]}, [0.5, 1]), fit.ph_test()
    assert np.isfinite([*fit.se_, *reports[0]["std_error"], reports[1].statistic]).all()


def test_a_replicate_with_nobody_at_risk_has_no_hazard():
    fit = ip.KaplanMeier("Surv(time) ~ 1", variance="jackknife").fit({"time": [1, 2, 3, 4, 5]})
    with pytest.warns(VarianceWarning, match="Up to 1 of 5 replicates failed"):
        last = fit.hazard().iloc[-1]
    assert_allclose(last[["estimate", "std_error", "conf_low", "conf_high"]], [1, 0, 1, 1])


def test_negative_weights_are_named_as_the_cause_and_the_remedy_works():
    people = PERSONS.assign(time=np.floor(5 * np.exp(PERSONS["x"])))
    multipliers = np.random.default_rng(0).uniform(0.5, 1.5, (N, 6))
    multipliers[1, 0] = -0.5
    turnbull = ip.Turnbull("Interval(time, time + 1) ~ 1")
    with pytest.warns(DataWarning, match="negative"):
        design = ip.ReplicateDesign(people, replicates=multipliers, combined=False)
    with pytest.warns(VarianceWarning, match=r"because they have negative weights.*weights to zero\.$"):
        turnbull.fit(design=design).survival(5)
    design = ip.ReplicateDesign(people, replicates=multipliers.clip(0), combined=False)
    assert turnbull.fit(design=design).survival(5)["std_error"][0] > 0
