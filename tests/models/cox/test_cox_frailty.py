"""Errors that allow for an estimated frailty variance, and frailties for very many groups."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import VarianceWarning
from ipcsurv.models.cox import _curves, _frailty


def spells(n, seed=6):
    """Two spells a person, with ties, late entry, strata and a weight for each person."""
    rng, person = np.random.default_rng(seed), np.arange(2 * n) // 2
    x, z = rng.normal(size=(2, 2 * n))
    time = np.ceil(rng.exponential(20 / (rng.exponential(size=n)[person] * np.exp(x))))
    columns = {"id": person, "psu": person % 24, "w": rng.uniform(1, 2, n)[person], "x": x, "z": z}
    columns |= {"stop": np.minimum(time, 60), "event": time <= 60, "h": rng.integers(2, size=2 * n)}
    return pd.DataFrame(columns).assign(start=lambda d: np.floor(d["stop"] * rng.random(2 * n) ** 8))


ROWS = spells(96)
LEFT = "Surv(start, stop, event) ~ "


class Derivative:
    """An engine that compares the influence along one direction with the derivative of refits."""

    def __init__(self, tolerance):
        self.tolerance, self.calls = tolerance, 0

    def covariance(self, statistic, sample):
        nudge = np.random.default_rng(0).normal(size=24)[ROWS["psu"]]
        up, down = statistic.reestimate(sample.weights[:, None] * (1 + np.outer(nudge, [1e-3, -1e-3])))
        values = statistic.influence()
        assert_allclose(
            nudge @ values, (up - down) / 2e-3, atol=self.tolerance * np.abs(nudge @ values).max()
        )
        self.calls += 1
        return values.T @ values


@pytest.mark.parametrize(
    ("right", "tolerance"),
    [
        ("x + z + strata(h) + frailty(id)", 1e-4),
        ("x + frailty(id, df = 30)", 1e-4),
        ("pspline(x, df = 3) + pspline(z, df = 2)", 1e-3),
        ("pspline(x, df = 2) + frailty(id)", 1e-3),
    ],
)
def test_every_reports_influence_is_the_derivative_of_its_replicates(right, tolerance):
    fit, engine = ip.CoxPH(f"{LEFT}{right} + cluster(psu)").fit(ROWS, weights="w"), Derivative(tolerance)
    fit.vcov(engine)
    fit.ph_test(variance=engine)
    fit.predict_survival(ROWS[:2], [5, 30], variance=engine)
    fit.baseline_hazard([5, 30], method="product-limit", variance=engine)
    assert engine.calls == 4


@pytest.mark.parametrize("right", ["x + frailty(id)", "pspline(x, df = 3)"])
def test_a_replicate_is_a_whole_new_fit(right):
    model, counts = ip.CoxPH(f"{LEFT}{right} + cluster(psu)", ties="breslow"), ROWS["psu"].to_numpy() % 3
    statistic = pickle.loads(pickle.dumps(model.fit(ROWS, weights="w")._cox.coefficients))
    replicate = statistic.reestimate((statistic.weights * np.where(counts, counts, 1e-9))[:, None])
    expected = model.fit(ROWS, weights=ROWS["w"] * np.where(counts, counts, 1e-9)).coef_
    assert_allclose(replicate[0], expected, rtol=1e-4)


def test_the_estimated_variance_widens_the_errors():
    fit = ip.CoxPH(f"{LEFT}x + frailty(id) + cluster(psu)").fit(ROWS, weights="w")
    theta = fit.penalties_["theta"].iloc[0]
    fixed = ip.CoxPH(f"{LEFT}x + frailty(id, theta = {theta}) + cluster(psu)").fit(ROWS, weights="w")
    assert_allclose(fit.vcov("model"), fixed.vcov("model"), rtol=1e-6)
    assert fit.se_["x"] > 1.05 * fixed.se_["x"]
    assert_allclose(np.sqrt(fit.vcov("jackknife").iloc[0, 0]), fit.se_["x"], rtol=0.12)
    assert "as known" in str(fit.summary(variance="model"))
    assert "as known" not in str(fit.summary())


def test_the_shortcuts_for_many_groups_and_times_are_close(monkeypatch):
    rows = spells(400).assign(stop=lambda d: d["stop"] + d["z"] / 100 + 0.1)
    monkeypatch.setattr(_curves, "_KNOT_CELLS", 0)
    fit = ip.CoxPH(f"{LEFT}x + frailty(id, theta = 1) + cluster(psu)").fit(rows)
    for variance in ("model", "robust"):
        whole = fit.baseline_hazard(variance=variance)[7::31]
        assert_allclose(whole, fit.baseline_hazard(whole["time"], variance=variance), rtol=2e-3)
    found = fit.penalties_["df"]
    monkeypatch.setattr(_frailty, "_EXACT_TRACE_GROUPS", 400)
    assert_allclose(found, fit.fit(rows).penalties_["df"], atol=0.01)


def test_memory_follows_the_groups():
    def peak(n):
        rows = spells(n)
        tracemalloc.start()
        fit = ip.CoxPH(f"{LEFT}x + frailty(id, theta = 1) + cluster(id)").fit(rows)
        fit.predict_survival(rows[:1]), fit.ph_test()
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(8_000) < 5 * peak(2_000)


def test_the_smooth_of_schoenfeld_residuals_is_their_regression():
    fit = ip.CoxPH(f"{LEFT}x + frailty(id, theta = 1)").fit(ROWS)
    residuals, line = fit.residuals("scaledsch")["x"], fit.plot_schoenfeld(transform="identity").lines[-1]
    expected = np.polyval(np.polyfit(residuals.index, residuals, 3), line.get_xdata())
    assert_allclose(line.get_ydata(), expected, atol=1e-7)


def test_clusters_that_part_a_frailtys_rows_are_warned_of():
    with pytest.warns(VarianceWarning, match="lie in several clusters"):
        ip.CoxPH(f"{LEFT}x + frailty(psu, theta = 1) + cluster(id)").fit(ROWS)


def test_a_frailty_needs_no_covariates():
    fit = ip.CoxPH(f"{LEFT}frailty(id) + cluster(psu)").fit(ROWS)
    assert_allclose(
        fit.residuals("partial")["frailty(id)"] - fit.residuals(), np.log(fit.frailties_)[ROWS["id"]]
    )
    fit.baseline_hazard([5, 30], variance=Derivative(1e-4))
