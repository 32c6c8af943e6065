"""tmerge and survcheck against R."""

import json
from pathlib import Path

import pandas as pd
import pytest

from ipcsurv.exceptions import InputError
from ipcsurv.r._survcheck import survcheck
from ipcsurv.r._tmerge import tmerge

R = json.loads((Path(__file__).parents[1] / "fixtures/tmerge/expected.json").read_text())
PEOPLE, VISITS, ROWS = (pd.DataFrame(R[name]) for name in ("people", "visits", "rows"))
VISITS["kind"] = pd.Categorical(VISITS["kind"], ["none", "ill", "well"])
ROWS["to"] = pd.Categorical(ROWS["to"], ["censor", "ill", "well", "dead"])
SPANS = pd.DataFrame({"id": [1, 1], "from": [0, 6], "to": [4, 9]})
IDS, DEATH = PEOPLE[["id", "entry"]], {"death": "event(futime, status)"}


def base():
    return tmerge(IDS, PEOPLE, id="id", **DEATH)


def late():
    return tmerge(IDS, PEOPLE, id="id", tstart="entry", tstop="futime", **DEATH)


def test_repeated_events_set_the_follow_up_by_the_last():
    rows = tmerge({"id": [1]}, {"id": 1, "day": [7, 3]}, id="id", visit="event(day)")
    assert rows.to_numpy().tolist() == [[1, 0, 3, 1], [1, 3, 7, 1]]


def every(rows):
    return tmerge(
        rows, VISITS, id="id", dose_now="tdc(day, dose)", started="tdc(day)", filled="tdc(day, dose, -1)",
        n="cumtdc(day)", total="cumtdc(day, dose)", visit="event(day)", given="event(day, dose)",
        nth="cumevent(day)", sum="cumevent(day, dose)", move="event(day, kind)", now="tdc(day, kind)",
        high="event(day, dose > 2)",
    )  # fmt: skip


CASES = {
    "base": base,
    "late": late,
    "base_every": lambda: every(base()),
    "late_every": lambda: every(late()),
    "gaps_every": lambda: every(tmerge(IDS, pd.DataFrame(R["spans"]), id="id", tstart="from", tstop="to")),
    "delay": lambda: tmerge(late(), VISITS, id="id", dose_now="tdc(day, dose)", options={"delay": 1.5}),
    "keep_missing": lambda: tmerge(
        base(), VISITS, id="id", dose_now="tdc(day, dose)", options={"na.rm": False}
    ),
    "again": lambda: tmerge(
        every(base()),
        VISITS,
        id="id",
        dose_now="tdc(day + 1, dose * 10)",
        visit="event(day + 2)",
        n="cumtdc(day + 3)",
    ),
}


def plain(table):
    table = table.sort_values(["id", "tstart"]).astype(object)
    return table.where(table.notna(), None).to_dict("list")


@pytest.mark.parametrize("case", CASES)
def test_tmerge_matches_r(case):
    found, expected = CASES[case](), R["merged"][case]
    rows = pd.DataFrame(expected["rows"]).drop(columns="_row", errors="ignore")
    assert list(found.columns) == list(rows.columns)
    for name, values in plain(rows).items():
        assert plain(found)[name] == values, name
    if expected["tcount"]:
        counts = {name: v if isinstance(v, list) else [v] for name, v in expected["tcount"].items()}
        counts = pd.DataFrame(counts).drop(columns="_row").to_dict("records")
        if case == "again":
            assert [found.attrs["tcount"][name] for name in ("dose_now", "visit", "n")] == counts[-3:]
        else:
            assert list(found.attrs["tcount"].values()) == counts


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tmerge(IDS, PEOPLE, id="id", x="tdc(futime)"), "must set the follow-up"),
        (lambda: tmerge(IDS, PEOPLE, id="id", x="futime"), "calls tdc, cumtdc, event or cumevent"),
        (lambda: tmerge(IDS, PEOPLE, id="id", x="event(futim)"), "futime"),
        (lambda: tmerge(IDS, PEOPLE[1:], id="id", **DEATH), "no follow-up for the ids"),
        (lambda: tmerge(IDS[1:], PEOPLE, id="id", **DEATH), "data1 lacks the id"),
        (lambda: tmerge(IDS, PEOPLE, id="id", tstart=9, **DEATH), "not after tstart"),
        (lambda: tmerge({"id": [1]}, SPANS, id="id", tstop="to"), "overlap"),
        (lambda: tmerge(SPANS, VISITS, id="id", x="tdc(day)"), "merge_changes"),
        (lambda: tmerge(base(), PEOPLE, id="id", tstop=3), "only the first call"),
        (lambda: tmerge(base(), VISITS, id="id", death="tdc(day)"), "already an event"),
        (lambda: tmerge(base(), VISITS, id="id", options={"dealy": 1}), "Did you mean 'delay'"),
        (lambda: survcheck("Surv(t1, t2, to) ~ 1", ROWS), "needs id"),
        (lambda: survcheck("Surv(t2, t1, to) ~ 1", ROWS, id="id"), "t1 is not after t2"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("case", "event", "istate"),
    [("plain", "to", None), ("istate", "to", "from"), ("binary", "to == 'ill'", None)],
)
def test_survcheck_matches_r(case, event, istate):
    found, expected = survcheck(f"Surv(t1, t2, {event}) ~ 1", ROWS, id="id", istate=istate), R["checks"][case]
    assert found.states == expected["states"]
    assert found.istate.tolist() == expected["istate"]
    assert found.n.to_dict() == expected["n"]
    assert found.flag.to_dict() == {name: expected["flag"][name] for name in found.flag.index}
    for name in found.flag.index:
        assert (getattr(found, name)["row"] + 1).tolist() == expected["rows"].get(name, [])
    for name in ("transitions", "events"):
        cells = {(a, b): n for a, b, n in zip(*expected[name].values(), strict=True) if n}
        assert {(a, str(b)): n for (a, b), n in getattr(found, name).stack().items() if n} == cells
    assert f"overlap {expected['flag']['overlap']}" in repr(found)


TRIAL = pd.DataFrame({"id": [1, 2], "fu": [10, 8], "day": [5, None], "v": [7, 9], "z": [2, 3]})


def test_tdc_replaces_a_column_that_it_did_not_make():
    """The values are R's. Kept, an "ever treated" column would give immortal time."""
    for first in (tmerge(TRIAL, TRIAL, id="id", tstop="fu"), TRIAL):
        follow_up = {"tstop": "fu"} if first is TRIAL else {}
        with pytest.warns(UserWarning, match="replaces the column 'v'"):
            assert tmerge(first, TRIAL, id="id", v="tdc(day)", **follow_up).v.tolist() == [0, 1, 0]
        assert tmerge(first, TRIAL, id="id", v="cumtdc(day, z)", **follow_up).v.tolist() == [7, 9, 9]
        assert tmerge(first, TRIAL, id="id", v="event(day)", **follow_up).v.tolist() == [1, 0, 0]


def test_tdc_updates_its_own_column():
    rows = tmerge(TRIAL[["id"]], TRIAL, id="id", tstop="fu", v="tdc(day, z)", options={"tdcstart": 0})
    assert tmerge(rows, TRIAL, id="id", v="tdc(day + 2, z + 5)").v.tolist() == [0, 2, 7, 0]
    with pytest.raises(InputError, match="needs its new value"):
        tmerge(rows, TRIAL, id="id", v="tdc(day + 2)")
    with pytest.warns(UserWarning, match="does not use init"):
        tmerge(rows, TRIAL, id="id", v="tdc(day, z, 4)")


def test_an_init_for_each_person_is_refused_with_a_remedy():
    with pytest.raises(InputError, match=r"one value for everyone.*u='tdc\(0, v\)'"):
        tmerge(TRIAL, TRIAL, id="id", tstop="fu", u="tdc(day, z, v)")
    rows = tmerge(TRIAL, TRIAL, id="id", tstop="fu", u="tdc(0, v)")
    assert tmerge(rows, TRIAL, id="id", u="tdc(day, z)").u.tolist() == [7, 2, 9]


def test_times_of_entry_are_not_written_over_in_silence():
    with pytest.warns(UserWarning, match="tstart='tstart'"):
        tmerge(TRIAL.assign(tstart=2), TRIAL, id="id", tstop="fu")


def test_survcheck_leaves_out_the_rows_that_the_model_will():
    rows = {
        "id": [1, 1, 1, 2],
        "t1": [0, 2, 5, 0],
        "t2": [2, 5, 9, 4],
        "e": [0, 0, 2, 1],
        "x": [1, None, 2, 3],
    }
    check = survcheck("Surv(t1, t2, e, type = 'mstate') ~ log(x)", rows, id="id")
    assert check.flag["gap"] == 1 and check.states == ["(s0)", "1", "2"]
    with pytest.raises(InputError, match="'x' in 1 row"):
        survcheck("Surv(t1, t2, e > 0) ~ strata(x)", rows, id="id", na_action="na.fail")
