import datetime

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError

YEARLY = list(range(0, 313, 52))
ADDED = ["start", "stop", "event", "wave"]


def split(spells, **options):
    return ip.split_spells(spells, **{"begin": "begin", "end": "end", "interviews": [0, 10, 20]} | options)


def added(rows):
    return rows[ADDED].to_numpy().tolist()


@pytest.mark.parametrize(
    "options",
    [
        {"event": "ended"},
        {"event": ["ended", "exit"]},
        {"event": ["ended", "exit"], "censored": "censored"},
        {"event": ["ended", "exit"], "censored": {"exit": "censored"}, "id": "id"},
    ],
)
def test_reproduces_the_reference_rows(reference, options):
    before = reference.spells.copy()
    rows = split(reference.spells, interviews=YEARLY, **options)
    pd.testing.assert_frame_equal(rows[reference.rows.columns], reference.rows)
    assert rows["ended"].equals(rows["event"])
    pd.testing.assert_frame_equal(reference.spells, before)


@pytest.mark.parametrize("kind", ["repeated index", "nullable", "small", "categories", "polars", "pyarrow"])
def test_the_form_of_the_table_changes_nothing(reference, kind):
    spells = reference.spells
    if kind == "repeated index":
        spells = spells.set_axis([0] * len(spells))
    elif kind == "nullable":
        spells = spells.convert_dtypes().astype({"ended": "boolean"})
    elif kind == "small":
        spells = spells.astype({"begin": "uint16", "end": object, "ended": bool})
    elif kind == "categories":
        spells = spells.astype({"exit": "category", "ended": "category"})
    else:
        library = pytest.importorskip(kind)
        spells = (library.DataFrame if kind == "polars" else library.table)(spells.to_dict("list"))
    rows = split(spells, interviews=YEARLY, event="ended")
    assert added(rows) == added(reference.rows)
    assert rows["exit"].tolist() == reference.rows["exit"].tolist()


def test_edges_of_the_waves():
    spells = {"begin": [-4, 10, 15, 0, 3], "end": [10, 20, 25, None, 12]}
    assert added(split(spells)) == [
        [4, 14, 1, 1],
        [0, 10, 1, 2],
        [0, 5, 0, 2],
        [0, 10, 0, 1],
        [10, 20, 0, 2],
        [0, 7, 0, 1],
        [7, 9, 1, 2],
    ]


def test_times_equal_up_to_rounding_leave_no_sliver():
    rows = split({"begin": [0.1, 0.7 - 0.4], "end": [0.1 + 0.2, 0.5]}, interviews=[0, 0.3, 0.6])
    np.testing.assert_allclose(added(rows), [[0, 0.2, 1, 1], [0, 0.2, 1, 2]])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.filterwarnings("ignore:.*wholly outside", "ignore:.*known ending")
def test_own_interviews_agree_with_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.integers(1, 6, (30, 6)), axis=1).astype(float)
    times[np.arange(6) < rng.integers(0, 3, (30, 1))] = np.nan
    times[np.arange(6) > rng.integers(1, 8, (30, 1))] = np.nan
    spells = pd.DataFrame({"id": rng.integers(0, 30, 200), "begin": rng.integers(-3, 20, 200)})
    spells = spells.assign(end=spells["begin"] + rng.integers(1, 12, 200), ended=rng.integers(0, 2, 200))
    spells = spells.drop_duplicates(["id", "begin", "end"])
    expected = [
        [max(b, opens) - b, min(e, closes) - b, int(d and e <= closes), wave]
        for i, b, e, d in spells.to_numpy()
        for wave, (opens, closes) in enumerate(zip(times[i], times[i, 1:], strict=False), 1)
        if b < closes and e > opens
    ]
    wide = pd.DataFrame(times).assign(id=range(30)).sample(frac=1, random_state=seed)
    long = wide.melt("id", var_name="wave", value_name="week").sample(frac=1, random_state=seed)
    for table in (wide, long):
        assert added(split(spells, interviews=table, id="id", event="ended")) == expected


def test_a_long_table_without_waves_is_numbered_in_time_order():
    table = pd.DataFrame({"id": ["a", "b", "a", "a", "b"], "week": [21, 1, 0, 9, 12]})
    spells = {"id": ["a", "b"], "begin": [5, 5], "end": [15, 15]}
    with pytest.warns(DataWarning, match="1 of the 2 known endings"):
        rows = split(spells, interviews=table, id="id", waves=[1999, 2000])
    assert added(rows) == [[0, 4, 0, 1999], [4, 10, 1, 2000], [0, 7, 0, 1999]]


def test_follow_up_stops_at_a_missed_interview():
    table = {"id": [1], "a": [0], "b": [10], "c": [None], "d": [30], "e": [40]}
    with (
        pytest.warns(DataWarning, match="1 person .* came back"),
        pytest.warns(DataWarning, match="known ending"),
    ):
        rows = split({"id": [1], "begin": [5], "end": [35]}, interviews=table, id="id")
    assert added(rows) == [[0, 5, 0, 1]]


@pytest.mark.parametrize(("unit", "days"), [("day", 1), ("week", 7), ("month", 30.4375), ("year", 365.25)])
def test_dates_give_the_same_rows_in_their_unit(reference, unit, days):
    origin, week = pd.Timestamp("1999-01-04"), pd.Timedelta(weeks=1)
    spells = reference.spells.assign(
        begin=origin + reference.spells["begin"] * week,
        end=(origin + reference.spells["end"] * week).dt.as_unit("s"),
    )
    rows = split(spells, event="ended", interviews=[origin + t * week for t in YEARLY], unit=unit)
    np.testing.assert_allclose(rows[ADDED], reference.rows[ADDED] * [7 / days, 7 / days, 1, 1])


@pytest.mark.parametrize("kind", ["objects", "zone", "arrow"])
def test_every_type_of_date_counts_whole_days(kind):
    spells = pd.DataFrame(
        {"begin": [datetime.date(2001, 3, 1)] * 2, "end": [datetime.date(2001, 4, 5), None]}
    )
    if kind == "zone":
        spells = spells.apply(lambda dates: pd.to_datetime(dates).dt.tz_localize("Europe/Paris"))
    elif kind == "arrow":
        pytest.importorskip("pyarrow")
        spells = spells.astype("date32[pyarrow]")
    rows = split(spells, interviews=["2001-01-01", "2001-04-01", "2001-05-01"], unit="day")
    assert added(rows) == [[0, 31, 0, 1], [31, 35, 1, 2], [0, 31, 0, 1], [31, 61, 0, 2]]


@pytest.mark.parametrize("unit", [None, "month"])
def test_periods_are_counted_as_they_are(unit):
    months = pd.period_range("2001-01", periods=25, freq="M")
    rows = split({"begin": months[[1]], "end": months[[14]]}, interviews=months[::12], unit=unit)
    assert added(rows) == [[0, 11, 0, 1], [11, 13, 1, 2]]


@pytest.mark.parametrize(
    ("status", "censored", "column", "event"),
    [
        ([2, 1], 1, [1, 2, 1], [0, 1, 0]),
        ([0, 1], 1, [1, 0, 1], [0, 1, 0]),
        ([1, 2], 0, [0, 1, 2], [0, 1, 2]),
        ([True, False], None, [False, True, False], [0, 1, 0]),
        (["job", "none"], "none", ["none", "job", "none"], ["none", "job", "none"]),
        (pd.Categorical(["job", "ill"]), "censored", ["censored", "job", "ill"], ["censored", "job", "ill"]),
    ],
)
def test_codings_of_the_outcome(status, censored, column, event):
    rows = split({"begin": [5, 1], "end": [15, 4], "status": status}, event="status", censored=censored)
    assert rows["status"].tolist() == column
    assert rows["event"].tolist() == event


def test_a_cause_left_blank_on_censored_spells_is_filled():
    spells = {"begin": [5, 5], "end": [15, 15], "ended": [1, 0], "why": ["job", None]}
    rows = split(spells, event=["ended", "why"], censored="none")
    assert rows["why"].tolist() == ["none", "job", "none", "none"]
    with pytest.raises(InputError, match="Say which value"):
        split(spells, event=["ended", "why"])


@pytest.mark.parametrize("codes", [{"censored": 0, "job": 1, "inactive": 2}, {"job": "j", "inactive": "i"}])
def test_an_unlisted_outcome_is_pointed_out(reference, codes):
    spells = reference.spells.assign(why=reference.spells["exit"].map(codes))
    with pytest.warns(DataWarning, match="'why' seems to say how a spell ended"):
        split(spells, interviews=YEARLY, event="ended")


def test_a_misspelt_censoring_value_is_pointed_out():
    with pytest.warns(DataWarning, match="Did you mean 'none'"):
        split({"begin": [5, 1], "end": [15, 4], "why": ["job", "none"]}, event="why", censored="None")


def test_spells_outside_follow_up_are_reported():
    with pytest.warns(DataWarning, match=r"2 rows \(positions 0, 2\) lie wholly outside"):
        assert added(split({"begin": [-5, 1, 20], "end": [0, 4, 22]})) == [[0, 3, 1, 1]]


def test_the_time_and_event_columns_may_already_have_the_new_names():
    rows = split({"start": [5], "stop": [15], "event": [1]}, begin="start", end="stop", event="event")
    assert added(rows) == [[0, 5, 0, 1], [5, 10, 1, 2]]


DATES = {"begin": pd.to_datetime(["2001-01-05"] * 2), "end": pd.to_datetime(["2001-02-05"] * 2)}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"begin": [1, None]}, {}, r"missing or infinite in 1 row \(position 1\)"),
        ({"end": [0, 15]}, {}, "'end' is not after 'begin' in 1 row"),
        ({"end": [1, 15]}, {}, "'end' is not after 'begin'"),
        ({"end": ["4", "."]}, {}, "holds text"),
        ({"begin": ["1", "5"]}, {}, "holds text"),
        ({"begin": [30, 31], "end": [40, 41]}, {}, "No spell overlaps"),
        ({"wave": [1, 1]}, {}, "adds columns named 'wave'"),
        ({"event": [1, 0]}, {}, "pass event='event'"),
        ({"d": [1, None]}, {"event": "d"}, "missing in 1 row"),
        ({"d": [1, 1], "end": [4, None]}, {"event": "d"}, "its end is missing"),
        ({"d": [1, 2]}, {"event": "d"}, "censored=1"),
        ({"d": ["yes", "no"]}, {"event": "d"}, "Say which value"),
        ({"d": [1, 0]}, {"event": "d", "censored": "no"}, "does not fit"),
        ({}, {"begin": "began"}, "Did you mean 'begin'"),
        ({}, {"interviews": [0, 20, 10]}, "increasing order"),
        ({}, {"interviews": 52}, "must be a list"),
        ({}, {"waves": [1, 2, 3]}, "3 interviews make 2 waves"),
        ({}, {"unit": "week"}, "is for dates"),
        (DATES, {"unit": "week"}, "holds numbers, but 'begin' holds dates"),
        (DATES, {"interviews": ["2001-01-01", "2002-01-01"]}, "unit='day'"),
        (DATES, {"interviews": ["2001-01-01", "2002-01-01"], "unit": "weeks"}, "Did you mean 'week'"),
        ({}, {"interviews": {"id": [1, 2], "a": 0, "b": 9}}, "id="),
        ({}, {"interviews": {"id": [1], "a": 0, "b": 9}, "id": "id"}, "lacks the 'id' of 1 row"),
        ({}, {"interviews": {"id": ["1", "2"], "a": 0, "b": 9}, "id": "id"}, "numbers in the spells"),
        ({}, {"interviews": {"id": [1, 2], "a": 9, "b": 0}, "id": "id"}, "not finite and increasing"),
        ({}, {"interviews": {"id": [1, 1], "wave": 0, "t": [0, 9]}, "id": "id"}, "repeats a person"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(InputError, match=message):
        split({"id": [1, 2], "begin": [1, 5], "end": [4, 15]} | columns, **options)
