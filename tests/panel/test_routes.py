"""From a raw file to multi-state and interval estimates, under each rule for returners."""

import warnings

import numpy as np
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning
from tests.panel import labour_panel
from tests.variance.probes import Perturbed


@pytest.fixture(scope="module")
def files():
    raw, calendar = labour_panel.raw_file(0, n=6000, n_psus=1500)
    return raw, labour_panel.episodes(calendar)


@pytest.fixture(scope="module", params=["drop", "bridge", "rejoin"])
def read(files, request):
    return labour_panel.read(files[0], request.param)


def split(panel, episodes):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*known endings", DataWarning)
        return panel.split(episodes, begin="begin", end="end", event="exit", origin="entry")


def errors(table, truth):
    return np.abs((table["estimate"] - truth) / table["std_error"]).to_numpy()


def test_a_calendar_gives_the_true_occupancies_and_ratios(files, read):
    panel, weighting = read
    rows, truth = split(panel, files[1]), labour_panel.occupancy(42)
    states = ip.MultiState("Surv(start, stop, event) ~ 1", id="id", state="state")
    assert errors(states.fit(rows, **weighting).occupancy(42), truth).max() < 3
    assert errors(states.fit(rows, design=weighting["design"]).occupancy(42), truth).max() > 3
    cox = ip.MultiStateCox("Surv(start, stop, event) ~ x", id="id", state="state", ties="breslow")
    ratios = labour_panel.FASTER[~np.eye(3, dtype=bool)]
    assert errors(cox.fit(rows, **weighting).summary().table, np.log(ratios)).max() < 3


def test_yearly_questions_give_the_true_curve_and_rates(read):
    panel, weighting = read
    curve = ip.Turnbull("Interval(left, right) ~ 1", variance=False).fit(panel.intervals("wed"), **weighting)
    assert curve.survival(36)["estimate"].item() == pytest.approx(labour_panel.still_single(36), abs=0.02)
    times = "Interval(wed_left, wed_right) + Interval(move_left, move_right) ~ x"
    rows = panel.intervals({"wed": "wed", "move": "moved"})
    fit = ip.TriggeringModel(times, kappa=np.inf).fit(rows, **weighting)
    (wed, wed_x), (moved, moved_x) = labour_panel.WED, labour_panel.MOVED
    assert errors(fit.summary().table, np.log([wed, moved, 1, wed_x / wed, moved_x / moved])).max() < 3


@pytest.mark.parametrize("rule", ["bridge", "rejoin"])
def test_refitted_replicates_agree_with_the_ipc_variance(rule):
    raw, calendar = labour_panel.raw_file(1, n=2400, n_psus=12)
    panel, weighting = labour_panel.read(raw, rule)
    states = ip.MultiState("Surv(start, stop, event) ~ 1", state="state")
    states.fit(split(panel, labour_panel.episodes(calendar)), **weighting)
    aft = ip.AFT("Interval(left, right) ~ x", dist="exponential").fit(panel.intervals("wed"), **weighting)
    ipc, jackknife, naive, perturbed = (
        [*states.occupancy(42, variance=name)["std_error"], *aft.summary(variance=name).table["std_error"]]
        for name in ("ipc", "jackknife", "naive", Perturbed("region"))
    )
    np.testing.assert_allclose(ipc, jackknife, rtol=0.1)
    np.testing.assert_allclose(ipc, perturbed, rtol=1e-4)
    assert not np.allclose(naive, perturbed, rtol=1e-3)


def test_episodes_are_rows_as_they_stand():
    """With everyone seen from month 0, the occupancy is the calendar's own share."""
    calendar = labour_panel.raw_file(2, n=300)[1].query("m48 > 0")
    fit = ip.MultiState("Surv(begin, end, exit) ~ 1", id="id", state="state")
    shares = fit.fit(labour_panel.episodes(calendar)).occupancy(30)["estimate"]
    np.testing.assert_allclose(shares, calendar["m30"].value_counts(normalize=True).sort_index())
