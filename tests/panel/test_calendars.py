"""Long calendars, and episodes in every state."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError


def calendars(seed):
    rng = np.random.default_rng(seed)
    statuses = rng.choice([1, 2, 3, -4], (30, 6), p=[0.4, 0.3, 0.2, 0.1]).repeat(2, axis=1)[:, 1:]
    statuses[:, 7] = -4
    wide = pd.DataFrame(statuses, columns=range(1, 12)).assign(id=range(30))
    return wide, wide.melt("id", var_name="month", value_name="status").astype(int)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("function", "options"), [("spells_from_states", {"state": [2, 3]}), ("episodes_from_states", {})]
)
def test_a_long_calendar_gives_the_same_as_a_wide_one(seed, function, options):
    wide, long = calendars(seed)
    read, options = getattr(ip, function), options | {"id": "id"}
    expected = read(wide, states=list(range(1, 12)), missing=[-4], **options)
    for table in (long, long.query("status > 0").sample(frac=1, random_state=seed)):
        found = read(table, states="status", time="month", missing={"status": [-4]}, **options)
        pd.testing.assert_frame_equal(found.sort_values(["id", "order"], ignore_index=True), expected)
    dated = long.assign(y=2000 + (long["month"] + 5) // 12, month=(long["month"] + 5) % 12 + 1)
    found = read(dated, states="status", time=("y", "month"), missing=[-4], **options)
    assert found["duration"].tolist() == expected["duration"].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_episodes_count_every_step_of_the_calendar(seed):
    wide, _ = calendars(seed)
    names = {1: "out", 2: "in", 3: "in"}
    episodes = ip.episodes_from_states(wide, id="id", states=list(range(1, 12)), missing=[-4], labels=names)
    states = wide.drop(columns="id").map(lambda status: names.get(status, "")).to_numpy()
    for here, there in (("out", "in"), ("in", "out")):
        own = episodes[episodes["state"] == here]
        assert own["duration"].sum() == ((states[:, :-1] == here) & (states[:, 1:] != "")).sum()
        assert (own["exit"] == there).sum() == ((states[:, :-1] == here) & (states[:, 1:] == there)).sum()
    assert episodes["exit"].cat.categories.tolist() == ["censored", "out", "in"]
    assert set(ip.check_rows("Surv(begin, end, exit)", episodes, id="id", state="state")["problem"]) == {
        "gap"
    }


def test_uneven_times_must_be_listed():
    long = {
        "id": 1,
        "year": [1990, 1991, 1993, 1995, 1997],
        "status": [1, 2, 2, 2, 1],
        "age": [20, 21, 23, 25, 27],
    }
    options = {"id": "id", "states": "status", "time": "year", "state": 2}
    with pytest.warns(DataWarning, match="3 of the 4 steps .* list them in times="):
        ip.spells_from_states(long, **options)
    spells = ip.spells_from_states(long, times=long["year"], **options)
    assert spells[["begin", "end", "ended", "age"]].to_numpy().tolist() == [[1991, 1997, 1, 21]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": None}, "name its column in time="),
        ({"time": "status"}, "repeats a pair"),
        ({"times": [1, 2, 3]}, "which times= lacks"),
        ({"labels": {1: "a", 2: "b", 3: "c"}, "missing": None}, r"no name to the status -4.* missing=\[-4\]"),
        ({"labels": {1: "a", 2: "b", 3: "censored"}}, "cannot be named 'censored'"),
    ],
)
def test_bad_input_is_named(options, message):
    long = calendars(0)[1].query("status > 0" if options.get("time") else "id >= 0")
    with pytest.raises(InputError, match=message):
        ip.episodes_from_states(
            long, **{"id": "id", "states": "status", "time": "month", "missing": [-4]} | options
        )
