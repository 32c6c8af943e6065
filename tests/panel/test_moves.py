"""SurveyPanel.moves, on a few people whose rows can be read off."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError

# W is well, I is ill, ? is an interview with no state, D is the news of a death, and a dot is a miss.
PATHS = {1: "WWIW", 2: "WID.", 3: "W.WI", 4: "I...", 5: "W..D", 6: "W?I?", 7: ".WW."}
DEATHS = {2: 65.0, 5: 70.5}


def long(paths=PATHS, deaths=DEATHS):
    rows = [
        (id, 2000 + 2 * wave, mark, np.nan if mark == "D" else 60.0 + id + 2 * wave, deaths.get(id, np.nan))
        for id, path in paths.items()
        for wave, mark in enumerate(path)
        if mark != "."
    ]
    table = pd.DataFrame(rows, columns=["id", "year", "mark", "age", "death_age"])
    return table.assign(health=table["mark"].map({"W": "well", "I": "ill"}))


def moves(table=None, returners="bridge", state="health", **options):
    panel = ip.SurveyPanel(
        long() if table is None else table, id="id", wave="year", responded="mark != 'D'", returners=returners
    )
    return panel.moves(state, **{"clock": "age", "died": "mark == 'D'"} | options)


def of(rows, id):
    own = rows.loc[rows["id"] == id, ["wave", "start", "stop", "from", "to"]].astype(object)
    return [tuple(row) for row in own.where(own.notna(), None).to_numpy()]


def test_rows_run_between_interviews_that_show_a_state():
    rows = moves()
    assert of(rows, 1) == [
        (2002, 61, 63, "well", "well"),
        (2004, 63, 65, "well", "ill"),
        (2006, 65, 67, "ill", "well"),
    ]
    assert of(rows, 3) == [(2004, 63, 67, "well", "well"), (2006, 67, 69, "well", "ill")]
    assert of(rows, 6) == [(2004, 66, 70, "well", "ill"), (2006, 70, 72, "ill", "alive")]
    assert of(rows, 7) == [(2004, 69, 71, "well", "well")]
    assert of(rows, 4) == of(moves(returners="drop"), 3) == []
    assert (rows["age"] == rows["start"]).all()


def test_a_death_with_no_date_ends_when_the_interview_would_have_been():
    rows = moves(long(deaths={5: 70.5}), death_time="death_age")
    assert of(rows, 2)[1] == (2004, 64, 66, "ill", "dead")
    assert of(rows, 5) == [(2006, 65, 70.5, "well", "dead")]
    assert rows.loc[rows["death_dated"], "id"].tolist() == [5]


def test_someone_dead_by_a_wave_was_not_lost_at_it():
    assert of(moves(long(deaths={5: 66.0}), death_time="death_age"), 5) == [(2002, 65, 66, "well", "dead")]
    pd.testing.assert_frame_equal(moves(died=None, death_time="death_age"), moves(death_time="death_age"))


def test_tracing_ends_the_lost_alive():
    rows = moves(death_time="death_age", traced_until=2007)
    assert of(rows, 4) == [(None, 64, 71, "ill", "alive")]
    assert of(rows, 1)[-1] == (None, 67, 68, "well", "alive")
    by_column = moves(long().assign(end=lambda d: 67 + d["id"]), death_time="death_age", traced_until="end")
    assert by_column["stop"].tolist() == rows["stop"].tolist()


def test_a_death_after_the_tracing_counts_only_if_survival_would_have():
    rows = moves(death_time="death_age", traced_until=2002.5)
    assert of(rows, 5) == [(None, 65, 67.5, "well", "alive")]
    assert of(rows, 2)[-1] == (2004, 64, 65, "ill", "dead")


def test_states_by_expression_and_a_state_named_dead():
    expected = moves()
    by_rule = moves(state={"ill": "!(health %in% 'well')", "well": "health %in% 'well'"})
    in_column = moves(long().assign(health=lambda d: d["health"].mask(d["mark"] == "D", "dead")), died=None)
    for rows in (by_rule, in_column):
        assert [of(rows, id) for id in PATHS] == [of(expected, id) for id in PATHS]


def test_clocks():
    assert of(moves(clock=None), 2)[1] == (2004, 2002, 2004, "ill", "dead")
    assert of(moves(clock="year - 1940 + id"), 2) == of(moves(), 2)
    table = long()
    table.loc[1, "age"] = np.nan
    assert of(moves(table), 1) == of(moves(), 1)
    table.loc[1, "age"] = 53.0
    with pytest.warns(DataWarning, match="fails to advance"):
        assert of(moves(table), 1) == of(moves(), 1)


def test_a_fixed_date_of_birth_gives_a_steady_clock():
    table = long().assign(born=lambda d: 1940 - d["id"] + 9 * (d.index == 1))
    panel = ip.SurveyPanel(
        table, id="id", wave="year", responded="mark != 'D'", returners="bridge", fixed="born"
    )
    assert of(panel.moves("health", clock="year - born"), 1) == of(moves(), 1)


def test_dates_are_counted_from_the_first_interview():
    table = long().assign(
        date=lambda d: pd.to_datetime(d["year"].astype(str)), died_on=pd.Timestamp("2003-01-01")
    )
    panel = ip.SurveyPanel(
        table.query("id == 2"), id="id", wave="year", time="date", unit="year", responded="mark != 'D'"
    )
    rows = panel.moves("health", died="mark == 'D'", death_time="died_on")
    np.testing.assert_allclose(rows[["start", "stop"]], [[0, 2], [2, 3]], atol=0.01)


def test_a_death_at_the_same_whole_age_is_put_later():
    with pytest.warns(DataWarning, match="0.5 later"):
        assert of(moves(long(deaths={2: 64.0}), death_time="death_age"), 2)[1][2] == 64.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state": "helth"}, "Did you mean 'health'"),
        ({"state": {"a": "age > 0", "b": "age > 65"}}, "more than one state"),
        ({"state": {"a": "age > 0", "b": "age < 0"}}, "never true"),
        ({"clock": "id"}, "does not advance"),
        ({"died": "!is.na(death_age)"}, "after they are said to have died"),
        ({"death_time": "death_age - 5"}, "before the last interview"),
        ({"death_time": "death_age + 1940"}, "same clock"),
        ({"traced_until": 75}, "panel's own time"),
        ({"traced_until": 2007, "died": None}, "needs died="),
        ({"table": long().assign(start=1)}, "Rename yours"),
    ],
)
def test_slips_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        moves(**options)


def test_a_code_for_no_answer_is_questioned():
    with pytest.warns(DataWarning, match="-1.*read as a state"):
        moves(long().assign(health=lambda d: d["mark"].map({"W": 1, "I": 2, "?": -1})))


@pytest.mark.parametrize("out_of_scope", ["outcome == 4", None])
def test_dates_alone_find_the_deaths_before_each_wave(out_of_scope):
    """Interviews come early and late, so the usual time would miss 6% of the deaths that precede one."""
    raw = ip.datasets.ageing_survey(n=20_000)
    panel = ip.SurveyPanel.from_wide(
        raw, id="id", pattern="{name}_{wave}", time="date", responded="outcome == 1",
        out_of_scope=out_of_scope, missing=[-1, -4, -5], returners="drop",
    )  # fmt: skip

    def prompt_deaths(**told):
        rows = panel.moves("health", clock="age", death_time="death_age", **told).query("to == 'dead'")
        return (rows["wave"] - rows["date"] < 2).sum()

    expected = prompt_deaths(died="outcome == 4")
    assert prompt_deaths() == pytest.approx(expected, rel=0.001 if out_of_scope else 0.015)
