"""The routes that large and small fits take give the answers of the plain one."""

import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ipcsurv as ip
from ipcsurv import _limits
from ipcsurv.exceptions import ConvergenceWarning, InputError
from ipcsurv.inference._coefficients import Coefficients
from ipcsurv.models.cox import _fit, _sparse
from ipcsurv.numerics import _threads
from ipcsurv.variance import Replicate
from tests.bench.speed.data import dropout_waves, spell_rows
from tests.fixtures.core.cases import table

LEFT = "Surv(start, stop, event) ~ "


def force_sparse(monkeypatch):
    for name, value in {"_SPARSE_COLUMNS": 1, "_SPARSE_CELLS": 1, "_SPARSE_SHARE": 1.0}.items():
        monkeypatch.setattr(_fit, name, value)
    monkeypatch.setattr(_sparse, "_BLOCK_CELLS", 1)
    monkeypatch.setattr(_sparse, "_MAX_DENSE_CELLS", 0)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("rest", ["", " + strata(region) + offset(o)", " + offset(start * 2)"])
def test_a_sparse_fit_is_the_dense_one(monkeypatch, ties, rest):
    rows = table("simulated")

    def reports():
        model = ip.CoxPH(f"{LEFT}I(x + 100) + kind * h + factor(row %% 5){rest}", ties=ties)
        fit = model.fit(design=ip.SurveyDesign(rows, weights="w", psu="psu", strata="region"))
        found = [fit.coef_, fit.loglik_, fit.residuals("dfbeta"), fit.residuals("scaledsch")]
        found += [
            fit.vcov(engine)
            for engine in (None, "model", "robust", Replicate("jackknife", method="linearized"))
        ]
        found += [
            fit.baseline_hazard([4, 9], centered=True).iloc[:, -4:],
            fit.ph_test(variance="model").table,
        ]
        found += [fit.predict_survival(rows[:3], method=m) for m in ("breslow", "product-limit")]
        return found, fit._cox.coefficients.point

    dense, _ = reports()
    force_sparse(monkeypatch)
    found, point = reports()
    assert isinstance(point, _sparse.SparsePoint)
    assert point.risk.exact == ("start" in rest)
    for ours, expected in zip(found, dense, strict=True):
        assert_allclose(ours, expected, rtol=1e-6, atol=1e-9)


def test_a_sparse_fit_under_dropout_and_replicates(monkeypatch):
    rows = spell_rows(1500)
    dropout = ip.DropoutModel("dropout ~ x1", id="id", wave="wave").fit(dropout_waves(rows))
    design = ip.SurveyDesign(rows.drop_duplicates("id"), id="id", weights="weight", psu="psu")

    def covariances():
        fit = ip.CoxPH(f"{LEFT}x1 + factor(id %% 7)").fit(rows, design=design, dropout=dropout)
        return [fit.cov_, fit.vcov(Replicate(n=4, random_state=0))]

    dense = covariances()
    force_sparse(monkeypatch)
    assert_allclose(covariances(), dense, rtol=1e-6, atol=1e-12)


def test_a_sparse_fit_refuses_reports_that_the_memory_would_not_hold(monkeypatch):
    force_sparse(monkeypatch)
    fit = ip.CoxPH(f"{LEFT}x + kind").fit(table("simulated"))
    monkeypatch.setattr(_limits.MAX_COX_SCORES, "ceiling", 10)
    for report in (fit.ph_test, lambda: fit.residuals("dfbeta")):
        with pytest.raises(InputError, match=r"in strata\(\)"):
            report()
    assert fit.residuals().sum() == pytest.approx(0, abs=1e-8)


def test_many_levels_need_no_array_of_rows_by_levels():
    rng, n, levels = np.random.default_rng(0), 60_000, 300
    rows = pd.DataFrame({"g": rng.integers(levels, size=n), "w": rng.uniform(1, 2, n)})
    effects = rng.normal(0, 0.5, levels)
    rows["t"] = np.ceil(30 * rng.exponential(np.exp(-effects[rows["g"]])))
    tracemalloc.start()
    fit = ip.CoxPH("Surv(t) ~ factor(g)").fit(rows, weights="w")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * 8 * n * levels * _threads.thread_count()
    assert np.std(fit.coef_ - effects[1:]) == pytest.approx(fit.se_.mean() / 2**0.5, rel=0.15)


@pytest.mark.parametrize("options", [{}, {"distinct": True}, {"model_strata": 500}], ids=str)
def test_a_piloted_fit_is_the_plain_one(monkeypatch, options):
    rows, pilots = spell_rows(24_000, **options), []
    model = ip.CoxPH(f"{LEFT}x1 + x2 + x3 + strata(group) + offset(x4) + cluster(psu)")
    fit = model.fit(rows, weights="weight")
    expected = [*fit.coef_, *fit.se_, fit.loglik_]
    original = _fit.maximize_from_pilot
    monkeypatch.setattr(_fit, "PILOT_FROM_ROWS", 1)
    monkeypatch.setattr(
        _fit, "maximize_from_pilot", lambda *given: pilots.append(original(*given)) or pilots[-1]
    )
    fit = model.fit(rows, weights="weight")
    assert pilots[0] is not None
    assert_allclose(fit.coef_, expected[:3], rtol=0, atol=2e-9)
    assert_allclose([*fit.se_, fit.loglik_], expected[3:], rtol=5e-7)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("weights", ["weights", "freq_weights"])
def test_a_fit_from_the_small_table_is_the_plain_one(monkeypatch, ties, weights):
    rows, found = table("simulated")[:150], []
    original = _fit.maximize_small
    for shortcut in (lambda *given: original(*given) or pytest.fail("not small"), lambda *_: None):
        monkeypatch.setattr(_fit, "maximize_small", shortcut)
        model = ip.CoxPH(f"{LEFT}x + kind + strata(h) + offset(o)", ties=ties)
        fit = model.fit(rows, **{weights: 1 + rows["row"] % 3})
        found.append([*fit.coef_, *fit.se_, fit.loglik_, fit._cox.null_loglik])
    assert_allclose(*found, rtol=1e-9)


def test_a_pilot_leaves_collinear_and_separated_terms_to_the_full_fit(monkeypatch):
    rows = spell_rows(6000)
    monkeypatch.setattr(_fit, "PILOT_FROM_ROWS", 1)
    with pytest.warns(UserWarning, match="No coefficient can be estimated"):
        ip.CoxPH(f"{LEFT}x1 + I(2 * x1)").fit(rows)
    with pytest.warns(ConvergenceWarning, match="may be infinite"):
        ip.CoxPH(f"{LEFT}x1 + never").fit(rows.assign(never=(rows["event"] == 0) & (rows["x2"] > 0)))


def test_replicates_from_scores_alone_are_newtons_and_notice_a_lost_level():
    rows = table("simulated").assign(rare=lambda d: d["row"].isin([3, 50, 90, 120]))
    coefficients = ip.CoxPH(f"{LEFT}x + kind + rare").fit(rows)._cox.coefficients
    weights = np.random.default_rng(0).poisson(1.0, (len(rows), 30)).astype(float)
    weights[rows["rare"], 0] = weights[rows["kind"] == "a", 1] = 0.0
    found = coefficients.refit(weights)
    assert np.isnan(found[:2]).all() and np.isfinite(found).all(axis=1).sum() > 15
    assert_allclose(found, Coefficients.refit(coefficients, weights), atol=2e-7)


@pytest.mark.parametrize("options", [{}, {"distinct": True}, {"model_strata": 50}], ids=str)
def test_scores_totalled_by_cluster_are_the_totals_of_the_residuals(options):
    rows = spell_rows(40_000, **options)
    fit = ip.CoxPH(f"{LEFT}x1 + x2 + strata(group) + cluster(psu)").fit(rows, weights="weight")
    totals = fit.residuals("dfbeta").groupby(rows["psu"]).sum()
    assert_allclose(fit.cov_, totals.T @ totals, rtol=1e-8)


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    rows, answers = spell_rows(270_000), []
    for threads in (1, 3):
        monkeypatch.setattr(_threads, "thread_count", lambda threads=threads: threads)
        fit = ip.CoxPH(f"{LEFT}x1 + x2 + x3 + x4 + cluster(psu)").fit(rows, weights="weight")
        answers.append(np.r_[fit.coef_, fit.se_, fit.loglik_])
    assert_array_equal(*answers)


def test_workers_start_no_threads_of_their_own(monkeypatch):
    import joblib

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    counts = joblib.Parallel(2, backend="threading")(
        joblib.delayed(_threads.thread_count)() for _ in range(2)
    )
    assert counts == [1, 1]
    # With one thread allowed to a worker, joblib would hide a fault here.
    with joblib.parallel_config("loky", inner_max_num_threads=2):
        assert joblib.Parallel(2)([joblib.delayed(_threads.thread_count)()]) == [1]
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert set(_threads.on_threads(lambda _: threading.current_thread(), range(9))) == {
        threading.current_thread()
    }
