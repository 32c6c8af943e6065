"""merge_changes and check_rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError

ROWS = pd.DataFrame({"id": [1, 1, 2], "start": [0, 10, 0], "stop": [10, 30, 8], "event": [0, 1, 1]})
CHANGES = pd.DataFrame({"id": [1, 1, 1, 2, 9], "week": [10, 22, 25, 8, 3], "course": [1, 0, 0, 1, 1]})
SURV = "Surv(start, stop, event)"


def merge(rows=ROWS, changes=CHANGES, **options):
    return ip.merge_changes(rows, changes, **{"id": "id", "time": "week", "initial": 0} | options)


def test_a_value_holds_from_just_after_its_time_and_only_a_change_cuts():
    assert merge().to_numpy().tolist() == [
        [1, 0, 10, 0, 0],
        [1, 10, 22, 0, 1],
        [1, 22, 30, 1, 0],
        [2, 0, 8, 1, 0],
    ]
    assert len(merge(changes={"id": [1], "week": 5, "course": 0})) == 3
    assert merge(changes=CHANGES[:0])["course"].tolist() == [0, 0, 0]


@pytest.mark.parametrize("seed", range(4))
def test_every_moment_has_the_latest_value(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {"id": rng.integers(8, size=20), "begin": rng.integers(20, size=20), "spell": range(20)}
    )
    rows = rows.assign(
        start=rng.integers(4, size=20), stop=rng.integers(5, 15, 20), event=rng.integers(2, size=20)
    )
    changes = pd.DataFrame(
        {"id": rng.integers(9, size=60), "week": rng.integers(35, size=60)}
    ).drop_duplicates()
    changes = changes.assign(
        a=rng.choice([0, 1, np.nan], len(changes)), b=rng.choice(["x", "y", None], len(changes))
    )
    merged = merge(rows, changes, origin="begin", initial={"a": 0, "b": "z"})
    assert (
        merged.groupby("spell")["event"].agg(["sum", "last"]).T.to_numpy().tolist()
        == [rows["event"].tolist()] * 2
    )
    assert ip.check_rows(SURV, merged, id="spell").empty
    assert (merged["stop"] - merged["start"]).sum() == (rows["stop"] - rows["start"]).sum()
    for piece in merged.itertuples():
        for moment in (piece.start + 0.5, piece.stop):
            known = changes[
                (changes["id"] == piece.id) & (changes["week"] < piece.begin + moment)
            ].sort_values("week")
            assert (piece.a, piece.b) == ([0, *known["a"].dropna()][-1], ["z", *known["b"].dropna()][-1])
    origin = pd.Timestamp("2001-01-01")
    rows, changes = (
        t.assign(**{k: origin + pd.to_timedelta(7 * t[k], unit="D")})
        for t, k in ((rows, "begin"), (changes, "week"))
    )
    dated = merge(rows, changes, origin="begin", initial={"a": 0, "b": "z"}, unit="week")
    pd.testing.assert_frame_equal(dated.drop(columns="begin"), merged.drop(columns="begin"))


def test_the_cox_model_of_rows_from_r_tmerge_is_the_same():
    r = json.loads((Path(__file__).parents[1] / "fixtures/tmerge/expected.json").read_text())
    changes = (
        pd.DataFrame(r["visits"])[["id", "day", "dose"]].dropna().drop_duplicates(["id", "day"], keep="last")
    )
    names = {"start": "tstart", "stop": "tstop", "event": "death"}
    ours = merge(r["merged"]["late"]["rows"], changes, time="day", initial=-1, **names)
    theirs = pd.DataFrame(r["merged"]["late_every"]["rows"]).assign(dose=lambda d: d["filled"])
    fits = [ip.CoxPH("Surv(tstart, tstop, death) ~ dose").fit(rows) for rows in (ours, theirs)]
    assert fits[0].coef_["dose"] == pytest.approx(fits[1].coef_["dose"], rel=1e-9)


def test_every_outcome_column_of_split_rows_ends_once(reference):
    rows = reference.rows.assign(ended=reference.rows["event"])
    merged = merge(rows, {"id": rows["id"].unique(), "week": 3, "course": 1})
    assert len(merged) > len(rows) and merged["ended"].equals(merged["event"])
    assert (merged["exit"] != "censored").sum() == rows["event"].sum()


def test_times_equal_up_to_rounding_leave_no_sliver():
    rows = {"id": [1, 1], "start": [0, 0.3], "stop": [0.3, 0.6], "event": 0}
    assert merge(rows, {"id": [1], "week": 0.1 + 0.2, "course": 1})["course"].tolist() == [0, 1]


def test_the_initial_value():
    with pytest.warns(DataWarning, match=r"'course' is missing in 2 rows .* initial=\{'course': 0\}"):
        assert merge(initial=None)["course"].isna().tolist() == [True, False, False, True]
    assert merge(ROWS.assign(course=7), initial=None)["course"].tolist() == [7, 1, 0, 7]
    levels = CHANGES.assign(course=pd.Categorical(["on", "off", "off", "on", "on"]))
    assert merge(changes=levels, initial="never")["course"].cat.categories.tolist() == ["never", "off", "on"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (CHANGES.assign(week=CHANGES["week"] + 2000), "name the column .* in origin="),
        (CHANGES.replace({"week": {25: np.nan}}), r"time is missing in 1 row \(position 2\)"),
        (CHANGES.replace({"week": {25: -99}}), r"missing=\[-99\]"),
    ],
)
def test_doubtful_changes_are_questioned(changes, message):
    with pytest.warns(DataWarning, match=message):
        merge(changes=changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"changes": CHANGES.assign(week=10)}, "two values of 'course' at one time"),
        ({"changes": CHANGES.assign(id=7)}, "is among the rows"),
        ({"changes": CHANGES.assign(event=1)}, "would replace"),
        ({"changes": CHANGES[["id", "week"]]}, "only the id and the time"),
        ({"changes": CHANGES.assign(course="on")}, "not of the type"),
        ({"changes": CHANGES.assign(week=pd.Timestamp("2001"))}, "not durations"),
        ({"initial": {"cours": 0}}, "Did you mean 'course'"),
        ({"rows": ROWS.assign(stop=10)}, "not a finite time after 'start' in 1 row"),
        ({"origin": "begin"}, "origin='begin' is not a column"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        merge(**options)


def test_check_rows_lists_each_kind_of_fault():
    rows = pd.DataFrame(
        [[1, 4, 8, 1], [1, 0, 5, 0], [2, 0, 3, 0], [2, 4, 6, 1], [3, 0, 2, 1], [3, 2, 5, 0],
         [3, 5, 6, 0], [4, 3, 3, 0], [5, 0, None, 1], [6, 0, 0.1 + 0.2, 0], [6, 0.3, 1, 1]],
        columns=["id", "start", "stop", "event"],
    )  # fmt: skip
    found = ip.check_rows(SURV, rows, id="id")
    assert found[["id", "problem", "row"]].to_numpy().tolist() == [
        [1, "overlap", 0],
        [2, "gap", 3],
        [3, "after exit", 5],
        [3, "after exit", 6],
        [4, "empty", 7],
        [5, "missing", 8],
    ]
    assert found["previous_row"][:4].tolist() == [1, 2, 4, 5]
    assert "after exit" not in ip.check_rows(f"{SURV} ~ x", rows, id="id", recurrent=True)["problem"].tolist()
    assert ip.check_rows("Surv(start, stop, event + 1)", rows, id="id").equals(found)


def test_check_rows_on_spells_and_states(reference):
    assert ip.check_rows("Surv(start, stop, exit)", reference.rows, id=["id", "order"]).empty
    assert "overlap" in ip.check_rows(SURV, reference.rows, id="id")["problem"].tolist()
    rows = {"id": 1, "start": [0, 2, 4], "stop": [2, 4, 6], "event": ["ill", "censored", "dead"]}
    assert ip.check_rows(SURV, rows | {"state": ["well", "ill", "ill"]}, id="id", state="state").empty
    found = ip.check_rows(SURV, rows | {"state": ["well", "ill", "well"]}, id="id", state="state")
    assert found[["problem", "row"]].to_numpy().tolist() == [["wrong state", 2]]
    with pytest.raises(InputError, match="must be written as"):
        ip.check_rows("Interval(start, stop)", rows, id="id")
