"""Agency codes and written dates in spells and calendars. Each warning's remedy is followed."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from ipcsurv.tables._missing_codes import Missing, looks_like_year_month, suspect_codes, suspect_labels

CALENDAR = (
    pd.DataFrame([[1, 3, 3, -4, -4], [1, 3, 1, 1, 1], [-4, 3, 3, 1, 1]]).add_prefix("m").assign(id=[1, 2, 3])
)


def split(spells, **options):
    return ip.split_spells(spells, **{"begin": "begin", "end": "end"} | options)


def added(rows):
    return rows[["start", "stop", "event", "wave"]].to_numpy().tolist()


def year_month(k):
    return (2000 + k // 12) * 100 + k % 12 + 1


@pytest.mark.parametrize("kind", [int, float, "Int64", "category", str])
def test_a_code_in_a_calendar(kind):
    data = CALENDAR.astype(dict.fromkeys(CALENDAR.columns[:-1], kind))
    options = {"id": "id", "states": r"m\d", "state": "3" if kind is str else 3}
    with pytest.warns(DataWarning, match=r"holds '?-4.*ends 1 spell and comes just before 1.*missing=\['?-4"):
        ip.spells_from_states(data, **options)
    for missing in ([-4], -4, {"states": [-4]}):
        spells = ip.spells_from_states(data, missing=missing, **options)
        assert spells[["end", "ended", "left_censored"]].to_numpy().tolist() == [
            [3, 0, 0],
            [3, 1, 0],
            [4, 1, 1],
        ]
    assert ip.spells_from_states(data, missing=[], **options)["ended"].tolist() == [1, 1, 1]


def test_statuses_that_differ_by_a_space():
    with pytest.warns(DataWarning, match="'none', 'none ' differ only"):
        ip.spells_from_states({"id": [1], "m1": "none", "m2": "none "}, id="id", states=r"m\d", state="none")


def test_a_code_as_the_beginning():
    spells = pd.DataFrame({"begin": [-4] * 10 + list(range(240, 270)), "end": np.nan})
    with pytest.warns(DataWarning, match=r"'begin' holds -4 in 10 rows.*missing=\[-4\]"):
        split(spells, interviews=[209, 250, 300])
    with pytest.warns(DataWarning, match="missing code in 10 rows .* left out"):
        rows = split(spells, interviews=[209, 250, 300], missing=[-4])
    assert added(rows) == added(split(spells[10:], interviews=[209, 250, 300]))
    assert len(split(spells, interviews=[209, 250, 300], missing=[])) == len(rows) + 20


def test_a_code_as_the_end():
    spells = pd.DataFrame({"begin": [240, 250], "end": [-4, 290], "income": [5, -4]})
    with pytest.raises(InputError, match=r"If -4 means that the spell had not ended, pass missing=\[-4\]"):
        split(spells, interviews=[209, 300])
    rows = split(spells, interviews=[209, 300], missing=[-4])
    assert added(rows) == [[0, 60, 0, 1], [0, 40, 1, 1]]
    assert rows["income"].isna().tolist() == [False, True]
    assert split(spells, interviews=[209, 300], missing={"end": -4})["income"].tolist() == [5, -4]


def test_a_code_as_an_interview():
    spells = {"id": [1, 2], "begin": [215, 215], "end": [240, None]}
    seen = {"id": [1, 2], "a": [209, 210], "b": [230, 231], "c": [250, -5]}
    with pytest.raises(InputError, match=r"If -5 means no interview, pass missing=\[-5\]"):
        split(spells, id="id", interviews=seen)
    rows = split(spells, id="id", interviews=seen, missing=[-5])
    assert added(rows) == [[0, 15, 0, 1], [15, 25, 1, 2], [0, 16, 0, 1]]
    with pytest.warns(DataWarning, match="The interviews hold -5"):
        split(spells, id="id", interviews=seen | {"a": [209, -5], "c": [250, 251]})


def test_a_code_as_the_outcome():
    spells = {"begin": [1, 2, 3], "end": [5, 6, 7], "ended": [0, 1, -9]}
    with pytest.warns(DataWarning, match="holds -9 in 1 row .* counts as an ending"):
        split(spells, event="ended", interviews=[0, 9])


def test_year_month_numbers_text_and_pairs():
    k = np.arange(60)
    spells = pd.DataFrame({"begin": year_month(k), "end": year_month(k + 7)})
    interviews = [199912, 200306, 200612]
    with pytest.warns(DataWarning, match="such as 199912 .* time_format='YYYYMM'"):
        split(spells, interviews=interviews)
    right = added(split({"begin": k, "end": k + 7}, interviews=[-1, 41, 83]))
    assert added(split(spells, interviews=interviews, time_format="YYYYMM")) == right
    assert (
        added(split(spells.astype(str), interviews=["1999-12", "2003-06", "2006-12"], time_format="YYYYMM"))
        == right
    )
    pairs = (spells // 100).add_suffix("_y").join((spells % 100).add_suffix("_m"))
    assert (
        added(split(pairs, begin=("begin_y", "begin_m"), end=["end_y", "end_m"], interviews=interviews))
        == right
    )
    assert split(spells, interviews=interviews, time_format="number")["stop"].max() == 95


def test_year_month_day():
    spells = {"begin": [20000227, 20000301], "end": [20000302, -1]}
    options = {"interviews": [20000101, 20000310], "missing": [-1]}
    with pytest.warns(DataWarning, match="time_format='YYYYMMDD' and unit="):
        split(spells, **options)
    assert added(split(spells, time_format="YYYYMMDD", unit="day", **options)) == [[0, 4, 1, 1], [0, 9, 0, 1]]
    with pytest.raises(InputError, match="20000230"):
        split(spells | {"begin": [20000230] * 2}, time_format="YYYYMMDD", unit="day", **options)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"end": [200013]}, {"time_format": "YYYYMM"}, r"holds 200013 in 1 row.*missing=\[200013\]"),
        ({"end": ["soon"]}, {"time_format": "YYYYMM"}, "holds 'soon'"),
        ({}, {"time_format": "yyyymm"}, "Did you mean 'YYYYMM'"),
        ({"y": [2000], "m": [None]}, {"end": ("y", "m")}, "a year without a month"),
        ({"y": [2000], "m": [5]}, {"end": ("m", "y")}, "'m' must be from 1000 to 2999"),
        ({}, {"missing": {"ends": [-4]}}, "Did you mean 'end'"),
        ({}, {"missing": [None]}, "must list numbers or text"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(InputError, match=message):
        split({"begin": [200001], "end": [200005]} | columns, interviews=[199912, 200112], **options)


def test_a_calendar_of_year_months():
    options = {
        "id": "id",
        "states": r"m\d",
        "state": 3,
        "missing": [-4],
        "times": year_month(np.arange(10, 15)),
    }
    with pytest.warns(DataWarning, match="YYYYMM"):
        ip.spells_from_states(CALENDAR, **options)
    assert ip.spells_from_states(CALENDAR, time_format="YYYYMM", **options)["duration"].tolist() == [1, 1, 2]


def test_known_endings_that_are_cut_off_are_counted():
    seen = pd.DataFrame({"id": [1, 2], "a": 0.0, "b": 12.0, "c": [np.nan, 24.0]})
    spells = pd.DataFrame({"id": [1, 2], "begin": 1.0, "end": 15.0})
    with pytest.warns(DataWarning, match="1 of the 2 known endings came after"):
        assert split(spells, id="id", interviews=seen)["event"].sum() == 1
    assert split(spells, id="id", interviews=seen.fillna(24))["event"].sum() == 2
    with pytest.warns(DataWarning, match="2 of the 2 known endings"):
        split(spells, interviews=[0, 12])


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([-4, -3, *range(181, 400)] + [-4] * 50, [-4, -3]),
        ([*range(18, 66), 99, 99], [99]),
        ([1, 2, 3, 4, 5, -9], [-9]),
        ([*range(300)] + [-1] * 20, [-1]),
        ([*range(-3, 40), 9999], [9999]),
        ([-3] * 31 + [*range(1, 11)] * 900, [-3]),
        ([-2, -1, 1, 2] * 50, []),
        ([-3] * 40 + [*range(-900, 9000, 7)], [-3]),
        ([*range(-900, 900)] * 20, []),
        (range(-9, 10), []),
        (range(-3, 3), []),
        (range(18, 100), []),
        ([-1, 1] * 50, []),
        ([-1, 0, 1] * 50, []),
        ([1, 5, 20, 60, 99], []),
        ([-4, 0, 3, 10, 20], []),
    ],
)
def test_which_numbers_are_suspected(values, codes):
    assert suspect_codes(np.array(values, dtype=float)) == codes


def test_random_clean_times_are_rarely_suspected():
    rng = np.random.default_rng(0)
    samples = (np.round(rng.normal(20, 12, n)) for n in rng.integers(20, 500, 300))
    assert sum(bool(suspect_codes(sample)) for sample in samples) == 0


def test_labels_dates_and_long_numbers():
    assert suspect_labels([1, 2, -4, 99]) == [-4, 99]
    assert suspect_labels([*range(100)]) == []
    assert suspect_labels(["job", "Refused", "none"]) == ["Refused"]
    assert looks_like_year_month(np.array([200101.0, -4, 999999, np.nan])) == "YYYYMM"
    assert looks_like_year_month(np.array([200101.0, 200150])) is None
    long = pd.DataFrame({"a": [2**60 + 1, -4]})
    assert Missing.of([-4], long.columns).blank_frame(long, ())["a"][0] == 2**60 + 1


def test_the_suggested_censoring_value_is_one_that_works():
    spells = {"begin": [1, 2], "end": [5, 6], "died": ["yes", "no"]}
    with pytest.raises(InputError, match="as in censored='no'"):
        split(spells, event="died", interviews=[0, 9])
    assert split(spells, event="died", censored="no", interviews=[0, 9])["event"].tolist() == ["yes", "no"]


def test_the_advice_on_an_unlisted_outcome_works(reference):
    spells = reference.spells.assign(
        why=reference.spells["exit"].map({"censored": 0, "job": 1, "inactive": 2})
    )
    interviews = list(range(0, 313, 52))
    with pytest.warns(DataWarning, match=r"event=\['ended', 'why'\]"):
        split(spells, event="ended", interviews=interviews)
    rows = split(spells, event=["ended", "why"], interviews=interviews)
    assert (rows["why"] > 0).sum() == spells["ended"].sum()


def test_a_wide_table_that_repeats_a_person_is_told_so():
    with pytest.raises(InputError, match="keep one row for each person"):
        split({"id": [1], "begin": 1, "end": 2}, id="id", interviews={"id": [1, 1], "a": 0, "b": 9})


def test_an_end_with_several_codes_is_questioned():
    spells = pd.DataFrame({"begin": 1, "end": [5, -4, -4, -3, np.nan]})
    options = {"begin": "begin", "end": "end", "interviews": [0, 10], "missing": [-3, -4]}
    with pytest.warns(DataWarning, match=r"several codes \(-4 in 2 rows, -3 in 1 row\)"):
        ip.split_spells(spells, **options)
    for mended in (spells.query("end != -3"), spells.replace(-3, -4)):
        assert ip.split_spells(mended, **options)["event"].sum() == 1


@pytest.mark.parametrize(
    ("column", "advice"),
    [
        ({"ended": [1, 0]}, {"event": "ended"}),
        ({"Status": [True, False]}, {"event": "Status"}),
        ({"censored": [0, 1]}, {"event": "censored", "censored": 1}),
        ({"why": ["job", "censored"]}, {"event": "why"}),
        ({"why": pd.Categorical(["job", "censored"])}, {"event": "why"}),
    ],
)
def test_a_forgotten_event_column_is_pointed_out(column, advice):
    options = {"begin": "begin", "end": "end", "interviews": [0, 10]}
    spells = pd.DataFrame({"begin": 1, "end": [5, 6]} | column)
    with pytest.warns(DataWarning, match="Pass " + ", ".join(f"{k}={v!r}" for k, v in advice.items())):
        ip.split_spells(spells, **options)
    assert ip.split_spells(spells, **options, **advice)["event"].tolist() in ([1, 0], ["job", "censored"])
    ip.split_spells(spells.assign(end=[5, None]), **options)


@pytest.mark.parametrize("dtype", [object, "category", "string", "arrow"])
def test_a_number_is_a_number_once_its_text_codes_are_read(dtype):
    if dtype == "arrow":
        dtype = pd.ArrowDtype(pytest.importorskip("pyarrow").string())
    text = {"pay_2": ["7.5", "Refused", "-4.0"], "area": ["01", ".", "02"], "sex": ["F", "M", "."]}
    wide = pd.DataFrame(text).astype(dtype).assign(id=[1, 2, 3], pay_1=[5, 6, -4], t_1=0, t_2=1)
    panel = ip.SurveyPanel.from_wide(
        wide, id="id", pattern="{name}_{wave}", time="t", missing=[-4, "Refused", "."]
    )
    np.testing.assert_array_equal(panel.interviews["pay"], [5, 7.5, 6, np.nan, np.nan, np.nan])
    assert panel.persons["area"].dropna().tolist() == ["01", "02"]
    assert "Codes read as missing: area (1), sex (1), pay (3)." in str(panel.summary())


def test_a_factor_with_numeric_codes_stays_a_factor():
    long = pd.DataFrame({"id": [1, 2, 1], "wave": [1, 1, 2], "race": pd.Categorical([1, -4, 1])})
    panel = ip.SurveyPanel(long, id="id", wave="wave", missing=[-4])
    assert panel.persons["race"].cat.categories.tolist() == [1]
    assert "Codes read as missing: race (1)." in str(panel.summary())


def test_the_advice_on_dates_in_text_works():
    spells = {"begin": ["2001-01-10"], "end": ["2001-03-01"]}
    options = {"begin": "begin", "end": "end", "interviews": ["2001-01-01", "2002-01-01"], "unit": "day"}
    with pytest.raises(InputError, match="time_format='YYYYMMDD'"):
        ip.split_spells(spells, **options)
    assert ip.split_spells(spells, time_format="YYYYMMDD", **options)["stop"].tolist() == [50]
