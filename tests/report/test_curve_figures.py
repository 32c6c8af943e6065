"""The parts of the standard figure, the plots of shares in states, and the bands on every curve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from tests.fixtures.multistate.cases import EXITS, HISTORIES
from tests.report.test_plots import band, blank, height, lines, risk_texts, texts

KM = ip.KaplanMeier("Surv(stop, cause > 0) ~ g").fit(EXITS, weights="w")
CAUSES = ip.CumulativeIncidence("Surv(stop, cause) ~ g").fit(EXITS)
MOVES, KNOWN = "Surv(start, stop, to) ~ ", {"id": "id", "state": "now"}
SHARES = ip.MultiState(MOVES + "1", **KNOWN).fit(HISTORIES)
COX = ip.MultiStateCox(MOVES + "x", **KNOWN).fit(HISTORIES)
FINE_GRAY = ip.FineGray("Surv(stop, cause) ~ x").fit(EXITS)
NEW = {"x": [0.5]}


def test_marks_medians_the_test_names_and_colours():
    options = {"labels": {"v": "Later"}, "colors": ["red", "green"], "label": "All"}
    ax = KM.plot(blank(), censor_marks=True, median=True, p_value=True, **options)
    assert texts(ax.get_legend().get_texts()) == ["All: g=u", "All: Later"]
    assert ax.get_legend().get_title().get_text() == f"Log-rank p = {KM.logrank().p_value:.2f}"
    assert [line.get_color() for line in lines(ax)] == ["red", "green"]
    assert [line.get_xdata()[0] for line in lines(ax, "median")[1:]] == KM.median()["estimate"].tolist()
    times, heights = lines(ax, "censored")[1].get_data()
    assert set(times) == set(EXITS.query("g == 'v' and cause == 0")["stop"])
    assert_allclose(heights, KM.survival(times).query("g == 'v'")["estimate"])
    with pytest.raises(InputError, match="labels names 'w'"):
        KM.plot(blank(), labels={"w": "Later"})


@pytest.mark.parametrize("view", ["cumulative", "cumulative_hazard", "log-log"])
def test_views(view):
    table = KM.cumulative_hazard(4.5) if view == "cumulative_hazard" else KM.survival(4.5)
    values = table[["estimate", "conf_low", "conf_high"]].to_numpy()[0]
    values = {"cumulative": 1 - values, "log-log": np.log(-np.log(values % 1))}.get(view, values)
    ax = KM.plot(blank(), view=view)
    assert_allclose([height(lines(ax)[0], 4.5), *band(ax, 0, 4.5)], [values[0], *sorted(values[1:])])
    assert ax.get_xscale() == ("log" if view == "log-log" else "linear")


def test_the_tables_beneath_count_each_cause_and_the_censorings():
    ax = CAUSES.plot(blank(), risk_table="full")
    ax.set_xticks([6])
    so_far = EXITS.query("stop <= 6").groupby(["cause", "g"]).size()
    for position, cause in enumerate([1, 2, 0], start=1):
        assert risk_texts(ax, position)[2::2] == [str(so_far[cause, g]) for g in "uv"]


def test_a_split_spell_is_one_person_and_no_censoring():
    rows = {
        "id": [1, 1, 1, 2, 2],
        "start": [0, 3, 0, 0, 3],
        "stop": [3, 5, 4, 3, 6],
        "cause": [0, 1, 2, 0, 0],
    }
    design = ip.SurveyDesign({"id": [1, 2]}, id="id")
    fit = ip.CumulativeIncidence("Surv(start, stop, cause) ~ 1").fit(rows, design=design)
    table = fit.risk_table([3, 6], detail=True)
    expected = {
        "n_risk": [3, 1],
        "n_event_1": [0, 1],
        "n_event_2": [0, 1],
        "n_censored": [0, 1],
        "n_people": [2, 1],
    }
    assert table[list(expected)].to_dict("list") == expected


def test_cuts_are_not_taken_for_censorings_in_silence():
    rows = {
        "id": [1, 1, 2, 2, 3, 3],
        "start": [0, 3, 0, 4, 0, 2],
        "stop": [3, 5, 4, 6, 2, 7],
        "ended": [0, 1, 0, 1, 0, 0],
    }
    with pytest.warns(DataWarning, match=r"cluster\(id\)"):
        ip.KaplanMeier("Surv(start, stop, ended) ~ 1").fit(rows).plot(blank(), censor_marks=True)
    ax = ip.KaplanMeier("Surv(start, stop, ended) ~ cluster(id)").fit(rows).plot(blank(), censor_marks=True)
    assert lines(ax, "censored")[0].get_xdata().tolist() == [7]


def test_standard_errors_against_time_by_engine():
    ax = KM.plot_std_errors(blank(), engines=["model", "robust"])
    assert texts(ax.get_legend().get_texts()) == ["g=u: model", "g=v: model", "g=u: robust", "g=v: robust"]
    expected = [KM.survival(4.5, variance=name)["std_error"] for name in ("model", "robust")]
    assert_allclose([height(line, 4.5) for line in lines(ax)], np.ravel(expected))


def test_shares_and_predictions_are_drawn_as_reported():
    for ax, table in [
        (SHARES.plot(blank()), SHARES.occupancy([0.5, 4.5])),
        (COX.plot_occupancy(NEW, blank()), COX.predict_occupancy(NEW, [0.5, 4.5])),
        (FINE_GRAY.plot_incidence(NEW, blank()), FINE_GRAY.predict_incidence(NEW, [0.5, 4.5])),
    ]:
        assert_allclose(np.ravel([height(line, [0.5, 4.5]) for line in lines(ax)]), table["estimate"])
        assert_allclose(band(ax, 0, 4.5), table.loc[1, ["conf_low", "conf_high"]].to_numpy(float))
    stack = SHARES.plot(blank(), stacked=True)
    assert_allclose([band(stack, k, 4.5)[1] for k in range(3)], SHARES.occupancy(4.5)["estimate"].cumsum())


@pytest.mark.parametrize(
    "report",
    [
        KM.survival,
        KM.cumulative_hazard,
        CAUSES.incidence,
        SHARES.occupancy,
        SHARES.cumulative_hazard,
        COX.baseline_hazard,
        lambda times, **options: COX.predict_occupancy(NEW, times, **options),
        lambda times, **options: FINE_GRAY.predict_incidence(NEW, times, **options),
    ],
)
def test_a_band_is_wider_than_the_intervals_and_narrower_than_bonferronis(report, normal_tails):
    plain, whole = report([4, 6, 9]), report([4, 6, 9], band="simultaneous")
    assert_allclose(whole["std_error"], plain["std_error"])
    ratios = np.log(whole["conf_high"] / whole["conf_low"]) / np.log(plain["conf_high"] / plain["conf_low"])
    assert ratios.between(1.02, 1.25).all()
