"""Pieces, each person's own window, the profile over kappa, and replicates whose rate is zero."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, InputError
from ipcsurv.models.intervals import _triggering_likelihood, _triggering_reports
from tests.censored_times import FORMULA, two_events


@pytest.fixture(scope="module")
def people():
    return two_events(300)


def fit(data, right="x", left=FORMULA, weights=None, **options):
    return ip.TriggeringModel(f"{left} ~ {right}", **{"kappa": 1.0, **options}).fit(data, weights=weights)


def test_pieces_with_exact_times_are_two_piecewise_exponential_models(people):
    found = fit(people, left="Surv(t1) + Surv(t2)", cuts=[1, 2.5], weights="w")
    first = ip.PiecewiseExponential("Surv(t1) ~ x", cuts=[1, 2.5]).fit(people, weights="w")
    edges = [0 * people.t1, people.t1.clip(upper=people.t2), (people.t1 + 1).clip(upper=people.t2), people.t2]
    rows = pd.concat(people.assign(a=edges[k], b=edges[k + 1], on=1.0 * (k == 1)) for k in range(3)).query(
        "a < b"
    )
    second = ip.PiecewiseExponential("Surv(a, b, b == t2) ~ on + x + cluster(id)", cuts=[1, 2.5])
    second.fit(rows, weights="w")
    assert list(found.coef_.index[[0, 5, 6]]) == ["log_rate1(0,1]", "log_rate2(2.5,inf]", "trigger"]
    assert_allclose(found.coef_[["rate1:x", "trigger", "rate2:x"]], [*first.coef_, *second.coef_], rtol=1e-8)
    assert_allclose(found.se_[["rate1:x", "trigger", "rate2:x"]], [*first.se_, *second.se_], rtol=1e-8)
    rates = found.predict({"x": [0]}, type="rate")
    expected = pd.concat([first.baseline_rates(), second.baseline_rates()])
    columns = ["start", "stop", "estimate", "std_error"]
    assert_allclose(rates[columns][:6], expected[columns], rtol=1e-7)
    curve = found.predict_survival({"x": [1]}, [0.5, 3]).iloc[:2, -4:]
    assert_allclose(curve, first.predict_survival({"x": [1]}, [0.5, 3]).iloc[:, -4:], rtol=1e-7)


def test_influence_with_pieces_and_own_windows_is_the_derivative_of_refits(people):
    data = people.assign(a=np.where(people.g == "a", 5, np.inf)).query("r1 <= a and r2 <= a")
    direction, options = np.random.default_rng(0).normal(size=len(data)), {"cuts": [1.5], "window": "a"}
    found = fit(data, weights="w", **options)
    up, down = (fit(data, weights=data["w"] * (1 + h * direction), **options).coef_ for h in (1e-4, -1e-4))
    assert_allclose(direction @ found._coefficients.influence(), (up - down) / 2e-4, atol=1e-6)
    # Each row is divided by the chance of its own window, or by nothing.
    closed, open_ = data[data.g == "a"], data[data.g == "b"]
    assert found.score(data) * len(data) == pytest.approx(
        found.score(closed) * len(closed) + found.score(open_) * len(open_)
    )


def test_own_windows_recover_the_truth_where_a_common_one_does_not():
    data = (
        two_events(12_000, seed=1).assign(a=lambda d: np.where(d.g == "a", 1.5, 6)).query("t1 < a and t2 < a")
    )
    own, common = (fit(data, left="Surv(t1) + Surv(t2)", window=window) for window in ("a", 6))
    truth = [np.log(0.5), np.log(0.3), 0.8, 0.3, -0.4]
    assert (np.abs(own.coef_ - truth) < 3 * own.se_).all()
    assert (np.abs(common.coef_ - truth) > 6 * common.se_).any()
    assert_allclose(fit(data.assign(a=6), left="Surv(t1) + Surv(t2)", window="a").coef_, common.coef_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "x"}, "'x' is missing or not positive"),
        ({"window": "w"}, "window='w' says"),
        ({"window": "ww"}, "Did you mean 'w'"),
        ({"cuts": 3}, "list of times"),
        ({"cuts": [-1]}, "negative"),
        ({"cuts": range(1, 20)}, "fewer pieces"),
    ],
)
def test_bad_windows_and_cuts_are_refused(people, options, message):
    with pytest.raises(InputError, match=message):
        fit(people, **options)


def test_a_piece_past_the_data_is_named(people):
    with pytest.warns(ConvergenceWarning, match=r"log_rate1\(50,inf\].*a piece"):
        fit(people, cuts=[50])


def test_the_profile_holds_separate_fits(people):
    kappas = [0.3, 1.0, np.inf]
    model, fits = fit(people, weights="w"), [fit(people, kappa=kappa, weights="w") for kappa in kappas]
    table = model.profile(kappas)
    assert_allclose(
        table[["estimate", "std_error", "loglik"]],
        [[f.coef_["trigger"], f.se_["trigger"], f.loglik_] for f in fits],
    )
    assert_allclose(table.shortfall, table.loglik[1] - table.loglik, atol=1e-9)
    rows = people.head(40)
    few = fit(rows, "1").profile([0.5, 2], variance="robust")
    each = np.diff(
        [[f.score(rows[i : i + 1]) for i in range(40)] for f in (fit(rows, "1", kappa=k) for k in few.kappa)],
        axis=0,
    )
    assert few.shortfall_se.max() == pytest.approx(np.sqrt(40) * each.std())
    assert [line.get_label() for line in model.plot_profile(kappas, label="A").lines] == ["A", "A: long term"]
    with pytest.warns(ConvergenceWarning, match="at a kappa of 1e-09"):
        assert fit(people, left="Surv(t1) + Surv(t2)").profile([1e-9, 1]).std_error.isna().tolist() == [
            True,
            False,
        ]


def test_replicates_with_a_rate_of_zero_are_kept():
    people = ip.datasets.job_loss_divorce()
    left = "Interval(job_left, job_right) + Interval(divorce_left, divorce_right)"
    design = ip.ReplicateDesign(people, weights="weight", replicates=list(people.filter(regex="^bsw"))[:40])
    model = ip.TriggeringModel(f"{left} ~ 1", kappa=0.5, window=6).fit(design=design)
    assert not model.warnings_
    estimates, weights = model._coefficients, people.filter(regex="^bsw").to_numpy(float)[:, :12]
    weights = weights / weights.mean(axis=0)
    found = np.exp([estimates.exact(row) for row in estimates.refit(weights)])
    assert 0 < (found[:, 1] < 1e-8).sum() < 12
    for rates, column in zip(found, weights.T, strict=True):

        def deviance(values, column=column):
            point = estimates.likelihood.evaluate(np.log(values), column)
            return -point.loglik, -point.score / values

        options = {"jac": True, "bounds": [(1e-7, None)] * 3, "tol": 1e-14}
        assert_allclose(rates, minimize(deviance, np.exp(model.coef_), **options).x, atol=1e-4)


def test_windowed_replicates_give_the_spread_of_the_rates(people):
    data = people.query("r1 <= 5 and r2 <= 5")
    replicates = np.random.default_rng(0).poisson(1, (len(data), 5)).astype(float)
    model = ip.TriggeringModel(f"{FORMULA} ~ 1", kappa=1, window=5)
    model.fit(design=ip.ReplicateDesign(data.assign(one=1), weights="one", replicates=replicates))
    refits = [fit(data, "1", window=5, weights=w) for w in replicates.T]
    spread = np.std([np.exp(refit.coef_[:2]) for refit in refits], axis=0, ddof=1)
    assert_allclose(model.predict(data.head(1), type="rate").std_error[:2], spread, rtol=1e-5)
    curves = [refit.predict_survival(data.head(1), 2).estimate for refit in refits]
    assert_allclose(
        model.predict_survival(data.head(1), 2).std_error, np.std(curves, axis=0, ddof=1), rtol=1e-5
    )


def test_large_requests_give_the_same_answers(people, monkeypatch):
    data = two_events(2000)
    expected = fit(data, weights="w")
    curves = expected.predict_survival(people.head(3), [0, 1, 2], first_at=1)
    monkeypatch.setattr(_triggering_likelihood, "_LARGE", 1000)
    monkeypatch.setattr(_triggering_reports, "_CURVE_BLOCK", 4)
    found = fit(data, weights="w")
    assert_allclose(found.coef_, expected.coef_, atol=1e-10)
    assert_allclose(found.se_, expected.se_, rtol=1e-5)
    assert_allclose(found.predict_survival(people.head(3), [0, 1, 2], first_at=1), curves, rtol=1e-5)
