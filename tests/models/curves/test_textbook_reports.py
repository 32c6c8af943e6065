"""Life tables, the smoothed hazard, contrasts between curves and pairwise tests."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from ipcsurv.models.curves._contrasts import adjusted
from ipcsurv.variance import Replicate
from tests.models.small_panel import (
    ROWS,
    SIZES,
    N,
    Weighting,
    jackknife_multipliers,
    psu_derivatives,
    stratified_covariance,
)

BY_SEX, BY_KIND = "Surv(start, stop, event) ~ sex", "Surv(start, stop, event) ~ kind"
RESULT = ["estimate", "std_error", "conf_low", "conf_high"]


def reports(fit, variance=None):
    tables = [
        fit.life_table([2.5, 5, 9], type=t, variance=variance) for t in ("survival", "probability", "hazard")
    ]
    tables += [fit.survival([3, 7], contrast=c, variance=variance) for c in ("difference", "ratio")]
    tables += [fit.hazard([0, 1.5, 6], bandwidth=3, variance=variance), fit.hazard([2, 4], variance=variance)]
    return pd.concat([table[RESULT] for table in tables])


def refitted(weighting, **options):
    def estimates(by_person):
        # A weight of zero would drop the row, and with it change the ends of follow-up.
        weights = np.maximum(weighting.weights(by_person), 1e-11)
        fit = ip.KaplanMeier(BY_SEX + " + cluster(id)", variance=False, **options).fit(ROWS, weights=weights)
        return reports(fit)["estimate"].to_numpy()

    return estimates


def test_linearised_errors_are_those_of_refits_under_perturbed_weights():
    weighting = Weighting(calibration="linear")
    fit = ip.KaplanMeier(BY_SEX, ties="efron").fit(ROWS, **weighting.arguments())
    expected = np.sqrt(stratified_covariance(psu_derivatives(refitted(weighting, ties="efron"))).diagonal())
    assert_allclose(reports(fit)["std_error"], expected, 1e-6)
    assert_allclose(reports(fit, Replicate("jackknife", method="linearized"))["std_error"], expected, 1e-6)


def test_replicates_are_refits():
    estimates, fit = refitted(Weighting()), ip.KaplanMeier(BY_SEX).fit(ROWS, **Weighting().arguments())
    deviations = np.array([estimates(each) for each in jackknife_multipliers()]) - estimates(np.ones(N))
    found = reports(pickle.loads(pickle.dumps(fit)), "jackknife")["std_error"]
    assert_allclose(found, np.sqrt((1 - 1 / SIZES) @ deviations**2), 1e-6)


def test_a_life_table_worked_by_hand():
    data = {"t": [0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 7], "d": [1, 0, 1, 1, 0, 1, 0, 0, 1, 1]}
    fit = ip.KaplanMeier("Surv(t, d) ~ 1").fit(data)
    table = fit.life_table([0, 2, 4], right=False)
    assert table[["n_risk", "n_event", "n_censored"]].to_numpy().tolist() == [[10, 2, 1], [7, 2, 2]]
    n, q = np.array([9.5, 6]), np.array([2 / 9.5, 2 / 6])
    assert_allclose(table["n_effective"], n)
    assert_allclose(table["estimate"], np.cumprod(1 - q))
    assert_allclose(table["std_error"], np.cumprod(1 - q) * np.sqrt(np.cumsum(q / (1 - q) / n)))
    rate, hazard = q / (2 - q), fit.life_table([2, 4], right=False, type="hazard")
    assert_allclose(hazard["estimate"], rate)
    assert_allclose(hazard["std_error"], rate * np.sqrt((1 - rate**2) / (n * q)))
    closed = fit.life_table([2, 4, 8, 10], type="probability")
    assert closed["n_effective"].tolist() == [9.5, 5, 2, 0]
    assert_allclose(closed["estimate"], [3 / 9.5, 1 / 5, 1, np.nan])
    assert fit.life_table([4, 8, 10])["estimate"].tolist()[1:] == [0, 0]


def test_a_life_table_of_every_period_is_kaplan_meiers():
    fit = ip.KaplanMeier(BY_SEX).fit(ROWS, **Weighting().arguments())
    assert_allclose(fit.life_table(range(1, 9))[RESULT], fit.survival(range(1, 9))[RESULT])


@pytest.mark.parametrize("right", [True, False])
def test_cutting_spells_into_rows_changes_no_life_table(right):
    rng = np.random.default_rng(0)
    whole = pd.DataFrame(
        {"id": range(80), "start": 0, "stop": rng.integers(2, 14, 80), "event": np.arange(80) % 3 > 0}
    )
    cut = rng.integers(1, whole["stop"])
    pieces = pd.concat([whole.assign(stop=cut, event=False), whole.assign(start=cut)])
    formula = "Surv(start, stop, event) ~ cluster(id)"
    one, other = (
        ip.KaplanMeier(formula).fit(rows).life_table([4, 8, 12], right=right) for rows in (whole, pieces)
    )
    assert_allclose(one, other)


@pytest.mark.parametrize("cuts", [[4, 2], [-1, 2], [0], [2, np.inf], [2, 2]])
def test_bad_cuts_are_refused(cuts):
    with pytest.raises(InputError, match="cuts must be finite times that increase"):
        ip.KaplanMeier(BY_SEX).fit(ROWS).life_table(cuts)


def test_the_smoothed_hazard_is_a_kernel_sum_with_a_local_line_at_the_boundary():
    time = np.sort(np.random.default_rng(0).weibull(1.5, 300))
    steps, b = 1 / np.arange(300, 0, -1), 0.3
    found = ip.KaplanMeier("Surv(t) ~ 1").fit({"t": time}).hazard([0.8, 0.1, -1, 9], bandwidth=b)

    def kernel(u):
        return 0.75 * np.maximum(1 - (u / b) ** 2, 0) / b

    assert_allclose(found["estimate"][0], kernel(time - 0.8) @ steps)
    assert_allclose(found["std_error"][0] ** 2, kernel(time - 0.8) ** 2 @ (steps**2 * (1 - steps)))
    a = [integrate.quad(lambda u, k=k: u**k * kernel(u), -0.1, b)[0] for k in range(3)]
    sums = [kernel(time - 0.1) * (time - 0.1) ** k @ steps for k in range(2)]
    constant, line = sums[0] / a[0], np.linalg.solve([a[:2], a[1:]], sums)[0]
    assert_allclose(found["estimate"][1], constant * np.exp(line / constant - 1))
    assert found[RESULT][2:].isna().all(axis=None)


@pytest.mark.parametrize("bandwidth", [0.7, 2.5, 30])
def test_a_constant_hazard_in_whole_periods_is_exact_up_to_both_ends(bandwidth):
    data = {"t": [*range(1, 9), 8], "d": [1] * 8 + [0], "n": [*2 ** np.arange(7, -1, -1), 1]}
    fit = ip.KaplanMeier("Surv(t, d) ~ 1").fit(data, freq_weights="n")
    assert_allclose(fit.hazard([0, 1, 3.3, 8], bandwidth=bandwidth)["estimate"], 0.5)


def test_the_hazard_has_a_band_and_a_plot():
    fit = ip.KaplanMeier(BY_SEX).fit(ROWS, **Weighting().arguments())
    table, band = fit.hazard(bandwidth="auto"), fit.hazard(bandwidth="auto", band="simultaneous")
    assert_allclose(table[RESULT], fit.hazard(bandwidth=table["bandwidth"][0])[RESULT])
    assert (band["conf_high"] > table["conf_high"]).all()
    lines = fit.plot_hazard(labels={"F": "Women"}).lines
    assert [line.get_label() for line in lines] == ["Women", "sex=M"]
    assert_allclose(np.concatenate([line.get_ydata() for line in lines]), table["estimate"])


def test_the_discrete_hazard_takes_times():
    fit = ip.KaplanMeier("Surv(t) ~ 1").fit({"t": [1, 2, 2, 3, 5]})
    assert_allclose(fit.hazard([1, 2, 3, 5]), fit.hazard())
    assert_allclose(fit.hazard([4, 6])[["estimate", "std_error"]], [[0, 0], [np.nan, np.nan]])
    with pytest.warns(DataWarning, match="No event falls at exactly 2.5.*bandwidth"):
        assert fit.hazard(2.5)["estimate"].item() == 0


@pytest.mark.parametrize("variance", ["model", "ipc"])
def test_contrasts_of_incidence_follow_from_the_covariance(variance):
    fit = ip.CumulativeIncidence("Surv(start, stop, cause) ~ sex", variance=variance)
    fit.fit(ROWS, **Weighting().arguments())
    (women, men), v = fit.incidence([3, 7])["estimate"].to_numpy().reshape(2, 4), fit.vcov([3, 7]).to_numpy()
    for contrast, estimate, slopes in [
        ("difference", women - men, np.c_[np.eye(4), -np.eye(4)]),
        ("ratio", women / men, np.c_[np.diag(1 / men), np.diag(-women / men**2)]),
    ]:
        table, error = (
            fit.incidence([3, 7], contrast=contrast, reference="M"),
            np.sqrt(np.diag(slopes @ v @ slopes.T)),
        )
        assert table.iloc[:, :4].to_numpy().tolist() == [["F", "M", c, t] for c in (1, 2) for t in (3, 7)]
        assert_allclose(table[RESULT[:2]], np.c_[estimate, error])
        z = estimate * np.log(estimate) / error if contrast == "ratio" else estimate / error
        assert_allclose(table["p_value"], 2 * stats.t.sf(np.abs(z), fit.df_))


def test_contrasts_stay_within_strata():
    fit = ip.KaplanMeier(BY_SEX + " + strata(order)").fit(ROWS)
    curves = fit.survival(4).set_index(["sex", "order"])["estimate"]
    assert_allclose(fit.survival(4, contrast="difference")["estimate"], curves["M"] - curves["F"])
    for options, message in [
        ({"reference": "F"}, "Add contrast="),
        ({"contrast": "ratio", "reference": "f"}, "none of the groups"),
        ({"contrast": "diff"}, "not one of"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.survival(4, **options)


@pytest.mark.parametrize("variance", ["model", "ipc", "jackknife"])
def test_each_pair_is_tested_as_a_subset_of_the_design(variance):
    model, survey = ip.KaplanMeier(BY_KIND + " + strata(order)", variance=variance), Weighting().arguments()
    table = model.fit(ROWS, **survey).logrank(1, pairwise=True)
    assert table["against"].tolist() == ["kind=b", "kind=c", "kind=c"]
    tests = [model.fit(ROWS, subset=ROWS["kind"] != left_out, **survey).logrank(1) for left_out in "cba"]
    # The model's variance takes the weights, scaled to average one, for counts.
    assert_allclose(
        table["statistic"], [test.statistic for test in tests], 0.05 if variance == "model" else 1e-8
    )
    assert_allclose(table["p_adjusted"], adjusted(table["p_value"].to_numpy(), "holm"))


def test_adjusted_p_values():
    p = np.array([0.04, np.nan, 0.01, 0.03, 0.5])
    assert_allclose(adjusted(p, "holm"), [0.09, np.nan, 0.04, 0.09, 0.5])
    assert_allclose(adjusted(p, "bonferroni"), [0.16, np.nan, 0.04, 0.12, 1])
    assert_allclose(np.delete(adjusted(p, "BH"), 1), stats.false_discovery_control(np.delete(p, 1)))


def test_a_pair_with_no_events_has_no_p_value():
    data = {"t": [1, 2, 3, 4, 5, 6], "d": [1, 1, 0, 0, 0, 0], "g": list("aabbcc")}
    with pytest.warns(DataWarning, match="g=b and g=c"):
        table = ip.KaplanMeier("Surv(t, d) ~ g").fit(data).logrank(pairwise=True)
    assert table["p_adjusted"].isna().tolist() == [False, False, True]
