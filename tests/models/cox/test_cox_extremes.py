"""Cox fits that strain running sums, against dense sums of positive terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, VarianceWarning
from ipcsurv.variance import ModelBased
from tests.fixtures.core.cases import table
from tests.models.dense import DenseCox

FORMULA = "Surv(start, stop, event) ~ x + z + offset(o) + strata(g) + cluster(c)"
N, CLUSTERS = 90, 6


def strained(kind, spread):
    """Simulate rows whose log risks lie within ``spread`` of zero, through a covariate or an offset."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.uniform(-1, 1, N), "z": rng.normal(size=N), "w": rng.uniform(0.5, 2, N)})
    rows = rows.assign(event=1 * (rng.random(N) < 0.8), c=np.arange(N) % CLUSTERS, o=0.0, g=0)
    if kind in ("rising", "falling"):
        start = rng.uniform(0, 10, N)
        offset = spread * (start / 5 - 1) * (1 if kind == "rising" else -1)
        return rows.assign(start=start, stop=start + rng.exponential(2, N), o=offset)
    rank = rng.exponential(np.exp(-spread * rows["x"] - 0.5 * rows["z"])).argsort().argsort()
    stop = 1.0 + (rank // 2 if kind == "ties" else rank)
    late = (rng.random(N) < 0.5) & (kind != "plain")
    rows = rows.assign(start=late * np.floor(stop * rng.random(N)), stop=stop)
    return rows.assign(g=rng.integers(0, 2, N)) if kind == "strata" else rows


def compare(rows, ties="efron"):
    fit = ip.CoxPH(FORMULA, ties=ties).fit(rows, weights="w")
    model = DenseCox(rows, rows[["x", "z"]], ties, rows["g"].to_numpy(), rows["o"])
    w, baseline = rows["w"].to_numpy(), fit.baseline_hazard()
    beta = model.solve(w, fit.coef_)
    upto = (model.stratum == np.c_[baseline["g"].astype(int)]) & (model.time <= np.c_[baseline["time"]])

    def estimates(w):
        refitted = model.solve(w, beta)
        return np.r_[refitted, upto @ model.breslow_steps(refitted, w)]

    assert_allclose(np.r_[fit.coef_, baseline["estimate"]], estimates(w), rtol=1e-6)
    assert_allclose(fit.vcov(ModelBased(rescale=False)), np.linalg.inv(model.information(beta, w)), rtol=1e-6)
    steps = 1e-5 * (rows["c"].to_numpy() == np.c_[:CLUSTERS])
    totals = np.array([estimates(w * (1 + step)) - estimates(w * (1 - step)) for step in steps]) / 2e-5
    std_error = np.sqrt((totals**2).sum(axis=0))
    assert_allclose(fit.se_, std_error[:2], rtol=1e-6)
    assert_allclose(baseline["std_error"], std_error[2:], rtol=1e-6)


@pytest.mark.parametrize("spread", [1, 8, 15, 40])
@pytest.mark.parametrize("kind", ["plain", "late", "ties", "strata", "rising", "falling"])
def test_risk_scores_across_many_orders_of_magnitude(kind, spread):
    compare(strained(kind, spread))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_many_small_strata_with_their_own_levels(ties):
    rng = np.random.default_rng(0)
    rows = strained("late", 1).assign(g=rng.integers(0, 35, N), stop=lambda d: 20 * np.ceil(d["stop"] / 20))
    assert (rows.groupby("g")["event"].sum() == 0).any()
    with pytest.warns(VarianceWarning, match="lie in one PSU or cluster"):
        compare(rows.assign(x=rows["x"] + rng.normal(0, 5, 35)[rows["g"]]), ties)


def test_matched_pairs_have_the_ratio_of_discordant_pairs():
    first = np.random.default_rng(0).random(5000) < 0.7
    pairs = {"pair": np.tile(np.arange(5000), 2), "treated": np.repeat([1, 0], 5000)}
    fit = ip.CoxPH("Surv(time) ~ treated + strata(pair)").fit(pairs | {"time": 1 + np.r_[~first, first]})
    wins, losses = first.sum(), (~first).sum()
    assert_allclose(
        [*fit.coef_, *fit.se_], [np.log(wins / losses), np.sqrt(1 / wins + 1 / losses)], rtol=1e-8
    )


def mistyped(age):
    lung = table("lung")
    return lung.assign(age=lung["age"].mask(lung["time"] == lung["time"].min(), age))


def test_a_row_with_a_huge_risk_that_fails_first_adds_nothing():
    estimator = ip.CoxPH("Surv(time, status) ~ as.numeric(age) + sex", variance="robust")
    new, times = table("lung")[:2], [100, 200, 300, 400]
    without = estimator.fit(mistyped(np.nan)).predict_survival(new, times)
    assert_allclose(estimator.fit(mistyped(9999)).predict_survival(new, times), without, rtol=1e-6)


def test_a_risk_that_overflows_gives_one_clear_warning():
    with pytest.warns(ConvergenceWarning, match="did not converge") as caught:
        ip.CoxPH("Surv(time, status) ~ as.numeric(age) + sex").fit(mistyped(99999))
    assert len(caught) == 1
