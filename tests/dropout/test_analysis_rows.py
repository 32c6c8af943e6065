"""Which weight a row takes, however the user labels it, and the warnings when the tables do not line up."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError

K = 5
RATES = np.array([0.15, 0.6])
CODINGS = ["event, last seen", "event, loss", "last seen", "loss", "lost at last seen", "lost at loss"]


def simulate(n, seed=0):
    """Interviews at times 1 to 5. Those with x = 1 have earlier events and are lost more often."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, n)
    last = np.minimum(rng.geometric(np.where(x, 0.35, 0.05)), K)
    people = pd.DataFrame({"id": np.arange(n), "x": x, "last": last})
    for k, t in (("", rng.exponential(1 / RATES[x])), ("2", rng.exponential(1 / RATES[x]))):
        people["t" + k], people["e" + k] = np.minimum(t, last), t <= last
        people["l" + k] = np.where(t <= last, np.floor(t), last)
        people["r" + k] = np.where(t <= last, np.ceil(t), np.inf)
        people["full_l" + k] = np.minimum(np.floor(t), K)
        people["full_r" + k] = np.where(t <= K, np.ceil(t), np.inf)
    waves = people.merge(pd.DataFrame({"wave": range(2, K + 1)}), how="cross").query("wave <= last + 1")
    waves = waves.assign(lost=waves["wave"] > waves["last"])
    return people, ip.DropoutModel("lost ~ x", id="id", wave="wave").fit(waves), waves


def coded(people, coding, both=False):
    last, loss = people["last"], np.minimum(people["last"] + 1, K)
    seen_at = np.maximum(people["r"], people["r2"]) if both else people["r"]
    event = np.minimum(seen_at, last)
    wave = {
        "event, last seen": event,
        "event, loss": np.minimum(seen_at, loss),
        "last seen": last,
        "loss": loss,
        "lost at last seen": np.where(last < K, last, event),
        "lost at loss": np.where(last < K, loss, event),
    }
    return people.assign(wave=np.asarray(wave[coding], dtype=int))


@pytest.fixture(scope="module")
def panel():
    return simulate(20_000)


def truth(t):
    return np.exp(-np.outer(t, RATES)).mean(axis=1)


def test_a_lost_person_censored_at_the_last_wave_seen():
    data = pd.DataFrame({"id": [1, 2, 3, 4], "l": [0, 1, 1, 2], "r": [1, np.inf, 2, np.inf]})
    waves = pd.DataFrame({"id": [1, 2, 3, 4], "wave": 2, "lost": [0, 1, 0, 0]})
    dropout = ip.DropoutModel("lost ~ 1", id="id", wave="wave").fit(waves)
    fit = ip.Turnbull("Interval(l, r) ~ 1", variance=False)
    fit.fit(data.assign(wave=[1, 1, 2, 2]), dropout=dropout)
    assert_allclose(fit.survival([1, 2]).estimate, [3 / 4, 3 / 8])
    assert "1 row censored by a loss" in repr(fit.summary())


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize(
    ("kind", "left"),
    [(ip.Turnbull, "Interval(l, r)"), (ip.KaplanMeier, "Surv(t, e)"), (ip.KaplanMeier, "Surv(0 * t, t, e)")],
)
def test_a_curve_of_whole_spells_is_right_under_any_coding(panel, kind, left, coding):
    people, dropout, _ = panel
    fit = kind(f"{left} ~ 1", variance=False).fit(coded(people, coding), dropout=dropout)
    assert_allclose(fit.survival([1, 3, 5]).estimate, truth([1, 3, 5]), atol=0.015)


@pytest.mark.parametrize("coding", CODINGS[:2])
def test_whole_spells_give_the_curve_of_the_same_spells_cut_at_the_interviews(panel, coding):
    people, dropout, _ = panel
    cut = people.merge(pd.DataFrame({"wave": range(1, K + 1)}), how="cross").query("wave - 1 < t")
    pieces = ip.KaplanMeier("Surv(wave - 1, wave, r == wave) ~ 1").fit(cut, dropout=dropout)
    whole = ip.KaplanMeier("Surv(pmin(r, last), e) ~ 1").fit(coded(people, coding), dropout=dropout)
    columns = ["estimate", "std_error"]
    assert_allclose(whole.survival([1, 3, 5])[columns], pieces.survival([1, 3, 5])[columns], rtol=1e-8)


@pytest.mark.parametrize("coding", ["event, last seen", "last seen"])
def test_rows_that_leave_out_the_lost_or_a_group_are_still_right(panel, coding):
    people, dropout, _ = panel
    rows = coded(people, coding).query("(e or last == @K) and x == 1")
    fit = ip.Turnbull("Interval(l, r) ~ 1", variance=False).fit(rows, dropout=dropout)
    assert_allclose(fit.survival([1, 3]).estimate, np.exp(-RATES[1] * np.array([1, 3])), atol=0.02)


ONE, TWO = "Interval({0}l, {0}r) ~ 1", "Interval({0}l, {0}r) + Interval({0}l2, {0}r2) ~ 1"
ESTIMATORS = {
    "AFT": (ip.AFT, ONE, {}, lambda fit: fit.coef_, 0.03),
    "density": (
        ip.IntervalDensity,
        ONE,
        {"bandwidth": 0.5},
        lambda fit: fit.survival([2, 4]).estimate,
        0.012,
    ),
    "joint": (ip.BivariateDensity, TWO, {"bandwidth": 0.8}, lambda fit: fit.survival([2, 4]).estimate, 0.015),
    "triggering": (ip.TriggeringModel, TWO, {"kappa": 1}, lambda fit: fit.coef_, 0.03),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_interval_estimators_recover_the_fit_to_the_panel_with_no_losses(panel, name):
    people, dropout, _ = panel
    kind, formula, options, report, tolerance = ESTIMATORS[name]
    complete = report(kind(formula.format("full_"), variance=False, **options).fit(people))
    model = kind(formula.format(""), variance=False, **options)
    assert np.abs(report(model.fit(people)) - complete).max() > 2 * tolerance
    for coding in ("event, last seen", "last seen"):
        found = report(model.fit(coded(people, coding, formula is TWO), dropout=dropout))
        assert_allclose(found, complete, atol=tolerance)


def test_the_ipc_variance_of_whole_spells_is_that_of_the_jackknife():
    people, dropout, _ = simulate(4000, seed=1)
    design = ip.SurveyDesign(people.eval("psu = id % 50"), id="id", psu="psu")
    fit = ip.AFT("Interval(l, r) ~ x").fit(coded(people, "event, last seen"), design=design, dropout=dropout)
    process = fit._sample._dropout.process
    nudges = np.random.default_rng(0).standard_normal((len(people), 3))
    up, down = (process.replicate_cell_weights(process.refit(1 + s * nudges)) for s in (1e-5, -1e-5))
    gradient = process.log_weight_gradient(np.arange(len(up))) * process.cell_weights[:, None]
    assert_allclose(gradient @ process.person_influence.T @ nudges, (up - down) / 2e-5, atol=1e-6)
    table = fit.compare_variance(["ipc", "jackknife"])
    assert_allclose(table["ipc"], table["jackknife"], rtol=0.05)


@pytest.fixture(scope="module")
def fit_with(reference):
    def fit(waves, rows=reference.rows):
        dropout = ip.DropoutModel("dropout ~ age + jstat", id="id", wave="wave").fit(waves)
        return ip.KaplanMeier("Surv(start, stop, event) ~ 1").fit(rows, dropout=dropout)

    return fit


def test_a_table_of_respondents_only_is_named_in_the_summary(reference, fit_with):
    with pytest.warns(DataWarning, match="respondents only"):
        summary = fit_with(reference.waves.query("dropout == 0")).summary()
    assert (
        "every weight is 1" in repr(summary).split("Dropout:")[1].splitlines()[0]
        and len(summary.warnings) == 1
    )


def test_rows_before_any_loss_are_not_adjusted(reference, fit_with):
    with pytest.warns(DataWarning, match="weight of 1, so nothing is adjusted: the first loss is at wave 2"):
        fit_with(reference.waves, reference.rows.assign(wave=1))


@pytest.mark.parametrize("first", [1, 2])
def test_a_table_labelled_one_wave_late_warns(reference, fit_with, first):
    with pytest.warns(DataWarning, match="one off"):
        fit_with(reference.waves.eval("wave = wave + 1"), reference.rows.query("wave >= @first"))


def test_a_table_labelled_one_wave_early_is_refused(reference, fit_with):
    with pytest.raises(InputError, match="one off"):
        fit_with(reference.waves.eval("wave = wave - 1"))


def test_rows_of_those_who_stayed_to_the_end_warn(reference, fit_with):
    lost = reference.waves.query("dropout == 1")["id"]
    with pytest.warns(DataWarning, match="leave out the people who were lost later"):
        fit_with(reference.waves, reference.rows[~reference.rows["id"].isin(lost)])


@pytest.mark.parametrize("rows", ["wave <= 5", "wave == 3", "wave > 3", "x1 > 1"])
def test_part_of_a_clean_panel_keeps_its_weights(reference, fit_with, rows):
    part = reference.rows.query(rows)
    assert fit_with(reference.waves, part).n_ == len(part)


def test_retention_follows_each_cohort_from_its_own_start():
    waves = pd.DataFrame({"id": range(20), "wave": [1] * 10 + [2] * 10, "dropout": ([1, 1] + [0] * 8) * 2})
    assert_allclose(
        ip.DropoutModel("dropout ~ 1", id="id", wave="wave").fit(waves).retention().retention, 0.8
    )


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        ([None, "a", "b", "a"] * 10, "previous interview"),
        ([None] * 3 + list("aab" * 12 + "a"), r"addNA\(z\)"),
        ([np.nan] * 3 + list(range(37)), r"withNA\(z\)"),
    ],
)
def test_the_advice_for_a_missing_covariate_fits_the_case(values, advice):
    waves = pd.DataFrame({"id": range(40), "wave": 2, "dropout": [1, 0, 0, 0] * 10, "z": values})
    with pytest.raises(InputError, match=advice):
        ip.DropoutModel("dropout ~ z", id="id", wave="wave").fit(waves)
