"""Spells with a year and no month, with both ends in one period, with no beginning, or with placeholders."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError

PAIRS = {"begin": ("by", "bm"), "end": ("ey", "em")}
FIT = "Surv(start, stop, event) ~ 1"


def panel(n, dates=False):
    """Interviews in January 2000 and in April 2005."""
    long = pd.DataFrame(
        {"id": np.repeat(range(n), 2), "wave": [1, 2] * n, "y": [2000, 2005] * n, "m": [1, 4] * n}
    )
    long["date"] = pd.to_datetime({"year": long["y"], "month": long["m"], "day": 3})
    options = {"time": "date", "unit": "month"} if dates else {"time": ("y", "m")}
    return ip.SurveyPanel(long, id="id", wave="wave", missing=[-9], **options)


def spells(*dates):
    return pd.DataFrame(dates, columns=["by", "bm", "ey", "em"]).assign(id=range(len(dates)))


MIXED = spells(
    (2001, -9, 2002, 3),
    (2001, -9, 2001, 4),
    (2001, 9, 2001, -9),
    (2001, -9, 2001, -9),
    (2004, 1, 2005, -9),
    (2004, 1, -9, -9),
)


@pytest.mark.parametrize("dates", [False, True])
def test_the_middle_of_the_possible_months(dates):
    survey = panel(6, dates)
    with pytest.raises(InputError, match="unknown_month='middle'"):
        survey.split(MIXED, **PAIRS)
    rows = survey.split(MIXED, **PAIRS, unknown_month="middle")
    assert rows["bm"].tolist() == [7, 2, 9, 4, 1, 1] and rows["em"][:5].tolist() == [3, 4, 11, 9, 3]
    assert rows["stop"].tolist() == [8, 2, 2, 5, 14, 15] and rows["event"].tolist() == [1] * 5 + [0]
    for summary in (survey.summary(), ip.KaplanMeier(FIT).fit(rows).summary()):
        assert "3 beginnings and 3 ends had only a year" in " ".join(str(summary).split())
    years = survey.split(MIXED, **PAIRS, unknown_month="middle", unit="year")
    np.testing.assert_allclose(years["stop"] * 12, rows["stop"])


def test_an_unknown_month_in_one_number():
    options = {
        "begin": "b",
        "end": "e",
        "interviews": [200001, 200504],
        "time_format": "YYYYMM",
        "missing": [-4],
    }
    given = {"b": [200199, 200400], "e": [200203, -4]}
    with pytest.raises(InputError, match=r"200199, 200400.* unknown_month"):
        ip.split_spells(given, **options)
    assert ip.split_spells(given, **options, unknown_month="middle")["stop"].tolist() == [8, 9]


def test_drawn_months_are_uniform_in_order_and_seeded():
    many = pd.concat([MIXED[:5]] * 600, ignore_index=True).assign(id=range(3000))
    survey = panel(3000)
    rows, again, other = (
        survey.split(many, **PAIRS, unknown_month="draw", random_state=k) for k in (1, 1, 2)
    )
    assert rows.equals(again) and not rows.equals(other)
    assert len(rows) == 3000 and rows["event"].all() and (rows["stop"] >= 1).all()
    assert rows["bm"][::5].value_counts().between(28, 72).sum() == 12
    assert set(rows["bm"][1::5]) == {1, 2, 3} and set(rows["em"][4::5]) == {1, 2, 3, 4}


def test_episodes_still_join_up():
    history = spells((2001, 1, 2002, -9), (2002, -9, 2003, 5), (2003, 5, 2003, 5), (2003, 5, 2004, 1)).assign(
        id=0
    )
    with pytest.raises(InputError, match=r"from 200305 to 200305.* same_period=0.5"):
        panel(1).split(history, **PAIRS, unknown_month="middle")
    rows = panel(1).split(
        history, **PAIRS, unknown_month="draw", same_period=0.5, origin=200101, random_state=0
    )
    assert rows["start"][1:].tolist() == rows["stop"][:-1].tolist() == [rows["stop"][0], 28, 28.5]
    assert "1 spell began and ended in one period" in rows.attrs["dates"]


def test_the_clock_of_an_ongoing_spell_starts_at_entry():
    given = pd.DataFrame({"id": [1, 2, 3], "b": [None, 15, None], "e": [25, 18, None]})
    options = {"begin": "b", "end": "e", "id": "id", "interviews": [10, 20, 30]}
    with pytest.raises(InputError, match="ongoing=True"):
        ip.split_spells(given, **options)
    expected = [[0, 10, 0, True], [10, 15, 1, True], [0, 3, 1, False], [0, 10, 0, True], [10, 20, 0, True]]
    flagged = given.assign(b=[4, 15, 10], left_censored=[True, False, True])
    for data, more in (
        (given, {"ongoing": True}),
        (flagged, {"ongoing": "left_censored"}),
        (given.fillna({"b": -2}), {"ongoing": "b == -2", "missing": [-2]}),
    ):
        assert (
            ip.split_spells(data, **options, **more)[["start", "stop", "event", "ongoing"]]
            .to_numpy()
            .tolist()
            == expected
        )
    assert "ongoing" not in ip.split_spells(flagged, **options)
    with pytest.warns(DataWarning, match="there was no spell"):
        ip.split_spells(given.fillna(-4), **options, ongoing=True, missing=[-4])
    with pytest.warns(DataWarning, match="an earlier spell of the same person"):
        ip.split_spells(given.assign(id=[1, 1, 3]), **options, ongoing=True)
    with pytest.warns(DataWarning, match="were not running"):
        assert len(ip.split_spells(given.assign(e=[5, 18, 12]), **options, ongoing=True)) == 2
    rows = panel(2).split(spells((-9, -9, 2000, 6), (1998, -9, 2000, 9)), **PAIRS, ongoing="bm == -9")
    assert rows["stop"].tolist() == [5, 8]


@pytest.mark.parametrize("placeholder", ["9999-12-31", "1900-01-01", "1970-01-01"])
def test_a_placeholder_date_is_questioned(placeholder):
    later = np.array(["2011-03-01", "2011-03-05", placeholder], dtype="datetime64[s]")
    first = np.array(["2010-03-01"] * 3, dtype="datetime64[s]")
    wide = pd.DataFrame({"id": range(3), "date_1": first, "date_2": later})
    options = {"id": "id", "pattern": "{name}_{wave}", "time": "date", "unit": "week"}
    assert ip.SurveyPanel.from_wide(wide, missing=[placeholder], **options).response()["lost"].tolist() == [
        0,
        1,
    ]
    begin, end = ("date_1", "date_2") if placeholder > "2" else ("date_2", "never")
    with pytest.warns(DataWarning, match=rf"missing=\['{placeholder}'\]"):
        ip.split_spells(
            wide.assign(never=pd.NaT),
            begin=begin,
            end=end,
            interviews=["2010-01-01", "2012-01-01"],
            unit="day",
        )


def test_messages_show_times_as_they_were_written():
    long = {"id": 1, "wave": [1, 2], "when": [20100301, 20090301]}
    with pytest.raises(InputError, match="from 20100301 to 20090301"):
        ip.SurveyPanel(long, id="id", wave="wave", time="when", time_format="YYYYMMDD", unit="day")
    dates = pd.to_datetime(["2010-03-01", "2009-03-01"])
    with pytest.raises(InputError, match="has 2010-03-01, 2009-03-01"):
        ip.split_spells(
            {"id": [1], "b": dates[:1], "e": pd.NaT},
            begin="b",
            end="e",
            id="id",
            unit="day",
            interviews={"id": [1], "x": dates[:1], "y": dates[1:]},
        )
