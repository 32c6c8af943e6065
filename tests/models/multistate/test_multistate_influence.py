"""Every report's variance against refits under perturbed weights, with a design and dropout."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import ipcsurv as ip
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.models.multistate import _chain_influence, _cox_path
from ipcsurv.models.multistate._chain import Recurrence, exponential_slopes, exponentials
from ipcsurv.variance import Replicate
from tests.fixtures.multistate.cases import EXITS, HISTORIES
from tests.models import small_panel as panel
from tests.variance.probes import Probe

# Each spell is in one of two states, and leaves for the other or for a third.
ROWS = panel.ROWS.assign(
    now=panel.ROWS["order"], to=lambda d: np.where(d.cause == 1, 3 - d.order, 3 * (d.cause == 2))
)
NEW = pd.DataFrame({"x": [-0.5, 1.0], "sex": ["F", "M"], "o": [0.1, 0.0]})
TIMES = [2, 4.5, 7]
MOVES, CAUSES = "Surv(start, stop, to) ~ ", "Surv(start, stop, cause) ~ "
SHARES = partial(ip.MultiState, MOVES + "sex", state="now")
COX = partial(ip.MultiStateCox, MOVES + "x + offset(o) + strata(sex)", state="now", ties="efron")
FINE_GRAY = partial(ip.FineGray, CAUSES + "x + offset(o) + strata(sex)")
BY_MOVE = partial(
    ip.MultiStateCox, {"1 -> *": MOVES + "x + sex", "2 -> 3": "~ age + x"}, state="now", shared="x"
)
PATH = NEW.assign(id=1, start=[1, 4], stop=[4, 9], age=[0.0, 1.0], now=[2, 1])
# The rows are stays on clocks of their own, which tries the arithmetic as well as any.
pytestmark = pytest.mark.filterwarnings("ignore:Time seems to start again")
CURVE = partial(ip.KaplanMeier, "Surv(start, stop, event) ~ sex", method="exponential", ties="efron")


def coefficients(fit, variance=None):
    return pd.DataFrame({"estimate": fit.coef_, "std_error": np.sqrt(np.diag(fit.vcov(variance)))})


REPORTS = {
    "occupancy": (SHARES, lambda fit, **v: fit.occupancy(TIMES, **v)),
    "time in state": (SHARES, lambda fit, **v: fit.time_in_state([3.5, 8], **v)),
    "hazards": (SHARES, lambda fit, **v: fit.cumulative_hazard(TIMES, **v)),
    "shared": (partial(ip.MultiStateCox, MOVES + "x + sex", state="now", shared="sex"), coefficients),
    "baselines": (COX, lambda fit, **v: fit.baseline_hazard(TIMES, **v)),
    "predicted occupancy": (COX, lambda fit, **v: fit.predict_occupancy(NEW, TIMES, **v)),
    "occupancy on a path": (BY_MOVE, lambda fit, **v: fit.predict_occupancy(PATH, TIMES, id="id", **v)),
    "fine-gray": (FINE_GRAY, coefficients),
    "fine-gray with tt": (
        partial(ip.FineGray, CAUSES + "x + tt(x) + offset(o) + strata(sex)", tt="x * log(t)"),
        coefficients,
    ),
    "predicted incidence": (FINE_GRAY, lambda fit, **v: fit.predict_incidence(NEW, TIMES, **v)),
    "standardised incidence": (
        FINE_GRAY,
        lambda fit, **v: fit.standardize("x", TIMES, at=[0, 1], id=ROWS.id, **v),
    ),
    "time lost": (FINE_GRAY, lambda fit, **v: fit.standardize("sex", None, 6, "ratio", id=ROWS.id, **v)),
    "exponential curve": (CURVE, lambda fit, **v: fit.survival(TIMES, **v)),
}


def refitted(name, weighting, by_person):
    model, report = REPORTS[name]
    fit = model(variance=False).fit(ROWS, weights=weighting.weights(by_person))
    return report(fit)["estimate"].to_numpy()


@pytest.mark.parametrize("name", ["occupancy", "shared", "fine-gray"])
def test_the_sandwich_is_that_of_refits(name):
    (model, report), weighting = REPORTS[name], panel.Weighting()
    expected = panel.stratified_covariance(panel.psu_derivatives(partial(refitted, name, weighting)))
    found = report(model().fit(ROWS, **weighting.arguments()))
    assert_allclose(found["std_error"], np.sqrt(np.diag(expected)), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", REPORTS)
def test_the_replicates_are_refits_and_the_influence_is_their_derivative(name):
    (model, report), weighting, rng = REPORTS[name], panel.Weighting(), np.random.default_rng(0)
    report(model().fit(ROWS, **weighting.arguments()), variance=(probe := Probe()))
    statistic, by_person = probe.statistic, rng.uniform(0.5, 1.5, panel.N)
    found = statistic.reestimate(weighting.weights(by_person)[:, None])[0]
    assert_allclose(found, refitted(name, weighting, by_person), rtol=1e-6, atol=1e-9)
    directions, weights = rng.normal(size=(len(ROWS), 2)), probe.sample.weights[:, None]
    up, down = (statistic.reestimate(weights * (1 + step * directions)) for step in (1e-4, -1e-4))
    assert_allclose(directions.T @ statistic.influence(), (up - down) / 2e-4, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", ["occupancy", "predicted occupancy", "predicted incidence"])
def test_replicates_agree_roughly_with_the_sandwich(name):
    model, report = REPORTS[name]
    fit = model().fit(ROWS, **panel.Weighting(calibration="linear").arguments())
    sandwich = report(fit)["std_error"]
    assert_allclose(report(fit, variance=Replicate("jackknife", method="linearized"))["std_error"], sandwich)
    assert np.median(report(fit, variance="jackknife")["std_error"] / sandwich) == pytest.approx(
        1.05, abs=0.1
    )


@pytest.mark.parametrize("variance", ["model", "robust", "ipc"])
@pytest.mark.parametrize("name", ["occupancy", "predicted occupancy", "predicted incidence"])
def test_running_sums_give_the_variances_of_the_table_written_out(name, variance, monkeypatch):
    model, report = REPORTS[name]
    fit = model().fit(
        ROWS.assign(stop=ROWS.stop - ROWS.event * (ROWS.id % 7) / 9), **panel.Weighting().arguments()
    )
    direct = report(fit, variance=variance)["std_error"]
    for constant, value in {"_FEW_COLUMNS": 0, "_BLOCK_CELLS": 10, "_BLOCK_CHANGES": 10}.items():
        monkeypatch.setattr(_chain_influence, constant, value)
    monkeypatch.setattr(_cox_path, "_FEW_READINGS", (0, 0))
    for few, swept in ((0, False), (1000, False), (0, True)):
        monkeypatch.setattr(_chain_influence.ChainInfluence, "_is_better_swept", lambda *_, s=swept: s)
        monkeypatch.setattr(_chain_influence, "_FEW_POINTS", few)
        assert_allclose(report(fit, variance=variance)["std_error"], direct, rtol=1e-9, atol=1e-9)


def test_the_influence_on_the_trends_of_a_fine_gray_model():
    FINE_GRAY().fit(ROWS, **panel.Weighting().arguments()).ph_test(variance=(probe := Probe()))
    weights, directions = probe.sample.weights[:, None], np.random.default_rng(0).normal(size=(len(ROWS), 2))
    up, down = (probe.statistic.reestimate(weights * (1 + step * directions)) for step in (1e-4, -1e-4))
    assert_allclose(directions.T @ probe.statistic.influence(), (up - down) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("times", ["stop", "exact", "start, stop"])
def test_fine_gray_replicates_that_leave_rows_out(times):
    model = ip.FineGray(f"Surv({times}, cause) ~ x + g", ties="breslow", variance=(probe := Probe()))
    model.fit(EXITS)
    counts = np.random.default_rng(0).poisson(1, (len(EXITS), 3))
    expected = [model.set_params(variance=False).fit(EXITS, weights=own).coef_ for own in counts.T]
    assert_allclose(probe.statistic.reestimate(1.0 * counts), expected, rtol=1e-6)


def test_what_a_fine_gray_fit_with_tt_gives_and_refuses():
    fit = ip.FineGray("Surv(stop, cause) ~ x + tt(x) + g", tt="x * log(t)").fit(EXITS)
    assert "x * log(t)" in str(fit.summary()) and list(fit.backward(1e-9, keep="x").coef_.index) == ["x"]
    reports = fit.ph_test, fit.concordance, fit.standardize
    for report in (*reports, partial(fit.predict, EXITS), partial(fit.predict_incidence, EXITS)):
        with pytest.raises(InputError, match="without tt"):
            report()
    with pytest.raises(FormulaError, match="only for CoxPH"):
        ip.FineGray("Surv(stop, cause) ~ pspline(x)").fit(EXITS)


def test_the_influence_on_grays_scores():
    fit = ip.CumulativeIncidence("Surv(start, stop, cause) ~ h + strata(g)").fit(EXITS, weights="w")
    fit.gray_test(1, rho=0.7, variance=(probe := Probe()))
    weights, steps = probe.sample.weights[:, None], 1e-6 * np.eye(len(EXITS))[:, :25]
    change = probe.statistic.reestimate(weights * (1 + steps)) - probe.statistic.reestimate(
        weights * (1 - steps)
    )
    assert_allclose(probe.statistic.influence()[:25], change / 2e-6, atol=1e-7)


def test_with_no_censoring_the_shares_are_multinomial():
    rows = HISTORIES[HISTORIES.groupby("id")["start"].transform("min") == 0]
    fit = ip.MultiState("Surv(start, stop, to) ~ 1", id="id", state="now").fit(rows)
    now = rows.query("start <= 8 < stop")["now"]
    shares = now.value_counts(normalize=True).sort_index().to_numpy()
    assert_allclose(fit.occupancy(8)["estimate"], shares)
    for variance in ("model", "robust"):
        assert_allclose(
            fit.vcov(8, variance=variance), (np.diag(shares) - np.outer(shares, shares)) / len(now)
        )
    indicators = fit.pseudo_values(8).query("state == 'b'")["pseudo"]
    assert_allclose(indicators, now == "b", atol=1e-12)


@pytest.mark.parametrize("variance", ["model", "ipc"])
def test_competing_risks_are_a_special_case(variance):
    arguments = panel.Weighting().arguments()
    expected = ip.CumulativeIncidence(CAUSES + "sex", variance=variance).fit(ROWS, **arguments).incidence()
    found = ip.MultiState(CAUSES + "sex", state="same", variance=variance).fit(
        ROWS.assign(same=9), **arguments
    )
    assert_allclose(found.occupancy().query("state != 9").iloc[:, 2:], expected.iloc[:, 2:], atol=1e-7)


def test_fine_gray_with_no_covariates_has_the_hazard_of_the_incidence_curve():
    arguments = panel.Weighting().arguments()
    curve = ip.CumulativeIncidence(CAUSES + "1").fit(ROWS, **arguments).incidence().query("cause == 1")
    fit = ip.FineGray(CAUSES + "1", ties="breslow").fit(ROWS, **arguments)
    steps = np.diff(-np.log1p(-fit.predict_incidence({"x": [0]}, curve["time"])["estimate"]), prepend=0)
    assert_allclose(1 - np.cumprod(1 - steps), curve["estimate"])


def test_a_move_has_the_model_based_baseline_of_its_own_cox_fit():
    both = ip.MultiStateCox(MOVES + "x", state="now").fit(ROWS).baseline_hazard(TIMES)
    alone = ip.CoxPH("Surv(start, stop, to == 3) ~ x", ties="breslow").fit(ROWS, subset="now == 2")
    assert_allclose(both.query("from_state == 2 and to_state == 3").iloc[:, 2:], alone.baseline_hazard(TIMES))


@pytest.mark.parametrize("length", [1, 2, 7, 16])
def test_a_chain_is_its_loop(length):
    rng = np.random.default_rng(length)
    steps, inputs = rng.normal(size=(length, 3, 3)), rng.normal(size=(length, 2, 3))
    chain, value = Recurrence(steps), np.zeros((2, 3))
    assert_allclose(chain.run(inputs), [value := value @ t + u for t, u in zip(steps, inputs, strict=True)])
    others = rng.normal(size=inputs.shape)
    assert_allclose(np.vdot(chain.run(inputs), others), np.vdot(inputs, chain.run_back(others)))
    first, last = np.triu_indices(length)
    products = [np.eye(3) for _ in first]
    for product, a, b in zip(products, first, last, strict=True):
        for step in steps[a + 1 : b + 1]:
            product[:] = product @ step
    assert_allclose(chain.between(first, last), products)
    sizes = np.geomspace(1e-3, 10, length)[:, None, None]
    assert_allclose(exponentials(steps * sizes), linalg.expm(steps * sizes), rtol=1e-9)


def test_the_derivative_of_a_step_is_that_of_the_matrix_exponential():
    rng, unit = np.random.default_rng(0), np.eye(4)
    rates = rng.uniform(size=(5, 4, 4)) * np.c_[[0, 1e-4, 0.05, 0.3, 9]][:, :, None]
    generators, shares = rates - rates.sum(axis=2)[:, :, None] * unit, rng.dirichlet(np.ones(4), 5)
    direction = np.outer(unit[1], unit[3] - unit[1])
    expected = [p @ linalg.expm_frechet(a, direction)[1] for p, a in zip(shares, generators, strict=True)]
    assert_allclose(exponential_slopes(shares, generators, np.arange(5), np.tile([1, 3], (5, 1))), expected)
