"""SurveyPanel's tables, against a panel worked by hand and against plain loops."""

import pickle

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError

RULES = ["drop", "bridge", "rejoin"]
# x is an interview, . a miss and d a death.
PATTERNS = ["xxxx", "x..x", "xx..", "xxd.", ".xxx", "x.d.", "x.x."]


def long_file(patterns=PATTERNS):
    return pd.DataFrame(
        {"id": i, "wave": t, "week": 10 * t + i % 2 if mark == "x" else -5, "dead": int(mark == "d")}
        | {"pay": 100 * i + t if mark == "x" else -5, "sex": "FM"[i % 2]}
        for i, pattern in enumerate(patterns)
        for t, mark in enumerate(pattern, 1)
    )


def wide_file(long, pattern="{name}_{wave}"):
    wide = long.pivot(index=["id", "sex"], columns="wave")
    wide.columns = [pattern.format(name=name, wave=wave) for name, wave in wide.columns]
    return wide.reset_index()


OPTIONS = {"id": "id", "time": "week", "missing": [-5], "out_of_scope": "dead == 1", "returners": "bridge"}


def panel_of(data=None, **options):
    return ip.SurveyPanel(long_file() if data is None else data, **OPTIONS | {"wave": "wave"} | options)


def wide_panel(data, **options):
    return ip.SurveyPanel.from_wide(data, **OPTIONS | {"pattern": "{name}_{wave}"} | options)


def by_person(table, *columns):
    return {i: [tuple(row) for row in part[list(columns)].to_numpy()] for i, part in table.groupby("id")}


@pytest.mark.parametrize(
    ("rule", "second", "last"),
    [
        ("drop", [(2, 1, 101)], [(2, 1, 601)]),
        ("bridge", [(2, 0, 101)], [(2, 0, 601), (4, 1, 603)]),
        ("rejoin", [(2, 1, 101), (3, 1, 101), (4, 0, 101)], [(2, 1, 601), (3, 0, 601), (4, 1, 603)]),
    ],
)
def test_the_dropout_table_worked_by_hand(rule, second, last):
    assert by_person(panel_of(returners=rule).waves, "wave", "dropout", "pay") == {
        0: [(2, 0, 1), (3, 0, 2), (4, 0, 3)],
        1: second,
        2: [(2, 0, 201), (3, 1, 202)] + [(4, 1, 202)] * (rule == "rejoin"),
        3: [(2, 0, 301)],
        4: [(3, 0, 402), (4, 0, 403)],
        5: [(2, 1, 501)],
        6: last,
    }


def test_the_response_table_and_the_summary():
    panel = panel_of()
    assert panel.response().to_dict("list") == {
        "wave": [1, 2, 3, 4],
        "at_risk": [0, 6, 3, 3],
        "lost": [0, 1, 1, 1],
        "out_of_scope": [0, 0, 1, 0],
        "returned": [0, 0, 1, 1],
        "joined": [6, 1, 0, 0],
        "interviewed": [6, 4, 3, 3],
    }
    text = repr(panel.summary())
    assert "4 people, of whom 2 came back" in text and "person: sex" in text and "week, dead, pay" in text
    assert panel.persons[["id", "sex"]].to_dict("list") == {"id": [*range(7)], "sex": list("FMFMFMF")}
    assert by_person(panel.interviews, "wave", "pay")[6] == [(1, 601), (3, 603)]
    legend = panel.plot().get_legend()
    assert [label.get_text() for label in legend.get_texts()] == [
        "Answered",
        "Came back",
        "Missed",
        "Lost",
        "Out of scope",
    ]


@pytest.mark.parametrize(
    ("options", "second", "last"),
    [
        ({"returners": "bridge"}, [(0, 26, 1, 2, 101)], [(0, 18, 0, 2, 601)]),
        ({"returners": "rejoin"}, [(18, 26, 1, 4, 101)], [(8, 18, 0, 3, 601)]),
        ({"returners": "rejoin", "recall": 5}, [(24, 26, 1, 4, 101)], [(13, 18, 0, 3, 601)]),
        ({"returners": "rejoin", "recall": 25}, [(4, 26, 1, 4, 101)], [(0, 18, 0, 3, 601)]),
    ],
)
def test_rows_worked_by_hand(options, second, last):
    spells = {"id": [0, 1, 3, 6], "begin": 12, "end": [38, 38, -5, -5]}
    rows = panel_of(**options).split(spells, begin="begin", end="end")
    assert by_person(rows, "start", "stop", "event", "wave", "pay") == {
        0: [(0, 8, 0, 2, 1), (8, 18, 0, 3, 2), (18, 26, 1, 4, 3)],
        1: second,
        3: [(0, 9, 0, 2, 301)],
        6: last,
    }
    assert rows["sex"].tolist() == list("FFFMMF")


@pytest.mark.parametrize("rule", ["bridge", "rejoin"])
def test_current_columns_come_from_the_closing_interview(rule):
    spells = {"id": [0, 1], "begin": 12, "end": 38}
    assert panel_of(returners=rule).split(spells, begin="begin", end="end", current="pay")[
        "pay"
    ].tolist() == [2, 3, 4, 104]


def test_returners_left_unset_are_dropped_and_counted():
    with pytest.warns(DataWarning, match="2 people came back .* 2 later interviews are discarded"):
        panel = panel_of(returners=None)
    pd.testing.assert_frame_equal(panel.waves, panel_of(returners="drop").waves)
    assert "came back" in panel.summary().warnings[0]
    with pytest.warns(
        DataWarning, match=r"1 of the 2 known endings .* 1 row \(position 1\) lie wholly outside"
    ):
        panel.split({"id": [0, 1], "begin": 12, "end": 38}, begin="begin", end="end")


def random_patterns(seed, returners=True):
    rng = np.random.default_rng(seed)
    seen = rng.random((60, 6)) < 0.75
    seen = seen if returners else np.minimum.accumulate(seen | (np.arange(6) == 0), axis=1)
    marks = np.where(seen, "x", ".")
    for line, death in zip(marks, rng.integers(1, 20, 60), strict=True):
        line[death:] = "d"
    return ["".join(line) for line in marks]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.filterwarnings("ignore:.*wholly outside", "ignore:.*known ending")
def test_tables_agree_with_plain_loops(seed, rule):
    patterns, rng = random_patterns(seed), np.random.default_rng(seed)
    spells = pd.DataFrame({"id": range(60), "begin": rng.integers(5, 45, 60)})
    spells["end"] = spells["begin"] + rng.integers(1, 40, 60)
    waves, rows = [], []
    for (i, begin, end), pattern in zip(spells.to_numpy(), patterns, strict=True):
        known = None
        for t, mark in enumerate(pattern, 1):
            if mark == "d":
                break
            if known and (known == t - 1 or rule == "rejoin"):
                lost = "x" not in pattern[t - 1 :] if rule == "bridge" else mark != "x"
                waves.append([i, t, lost, 100 * i + known])
                if lost and rule == "drop":
                    break
            if known and mark == "x":
                opens, closes = 10 * known + i % 2, 10 * t + i % 2
                opens = closes - 7 if rule == "rejoin" and known < t - 1 else opens
                if begin < closes and end > opens:
                    label = known + 1 if rule == "bridge" else t
                    rows.append(
                        [
                            i,
                            max(begin, opens) - begin,
                            min(end, closes) - begin,
                            end <= closes,
                            label,
                            100 * i + known,
                        ]
                    )
            known = t if mark == "x" else known
    options = {"returners": rule, "recall": 7 if rule == "rejoin" else None}
    long = long_file(patterns)
    sparse = long.query("week > 0 or dead == 1").sample(frac=1, random_state=seed)
    for panel in (
        panel_of(long, **options),
        panel_of(sparse, **options),
        wide_panel(wide_file(long), **options),
    ):
        assert sorted(panel.waves[["id", "wave", "dropout", "pay"]].to_numpy().tolist()) == waves
        found = panel.split(spells[spells["id"].isin(panel.persons["id"])], begin="begin", end="end")
        assert found[["id", "start", "stop", "event", "wave", "pay"]].to_numpy().tolist() == rows


@pytest.mark.parametrize("pattern", ["{name}{wave}", "r{wave}{name}", "{wave}_{name}", "{name}.w{wave}"])
@pytest.mark.parametrize("labels", [[1, 2, 10, 11], ["98", "99", "00", "02"], list("dcba")])
def test_any_pattern_and_labels(pattern, labels):
    wide = wide_file(long_file(), "{name} {wave}")
    stems = {name: name.split() for name in wide.columns[2:]}
    wide = wide.rename(
        columns={k: pattern.format(name=n, wave=labels[int(w) - 1]) for k, (n, w) in stems.items()}
    )
    waves = wide_panel(wide.assign(birth_y=1980), pattern=pattern).waves
    expected = panel_of().waves
    assert [str(w).lstrip("0") for w in waves["wave"]] == [
        str(labels[w - 1]).lstrip("0") for w in expected["wave"]
    ]
    assert waves["pay"].tolist() == expected["pay"].tolist() and (waves["birth_y"] == 1980).all()


@pytest.mark.parametrize("kind", ["polars", "pyarrow", "nullable", "categories", "index"])
def test_the_form_of_the_file_changes_nothing(kind):
    expected = panel_of().waves[["id", "wave", "dropout", "pay", "sex"]].to_numpy().tolist()
    for read, data in ((panel_of, long_file()), (wide_panel, wide_file(long_file()))):
        if kind in ("polars", "pyarrow"):
            library = pytest.importorskip(kind)
            data = (library.DataFrame if kind == "polars" else library.table)(data.to_dict("list"))
        else:
            data = {
                "nullable": data.convert_dtypes(),
                "categories": data.astype("category"),
                "index": data.set_axis([0] * len(data)),
            }[kind]
        assert read(data).waves[["id", "wave", "dropout", "pay", "sex"]].to_numpy().tolist() == expected


def test_every_kind_of_time_gives_the_same_rows():
    long, spells = long_file().query("week > 0"), pd.DataFrame({"id": [0, 1], "begin": 12, "end": 38})
    months = pd.period_range("2000-01", periods=50, freq="M")
    kinds = [
        (np.arange(50), {}),
        (months, {}),
        (months.year * 100 + months.month, {"time_format": "YYYYMM"}),
        (pd.date_range("2000-01-03", periods=50, freq="7D"), {"unit": "week"}),
    ]
    for scale, options in kinds:
        options |= {"out_of_scope": None, "returners": "rejoin", "recall": 5}
        panel = panel_of(long.assign(week=scale[long["week"]]), **options)
        rows = panel.split(spells.assign(begin=scale[12], end=scale[38]), begin="begin", end="end")
        assert rows[["start", "stop"]].to_numpy().tolist() == [[0, 8], [8, 18], [18, 26], [24, 26]]
    pairs = long.assign(y=months.year[long["week"]], m=months.month[long["week"]])
    rows = panel_of(pairs, time=("y", "m"), out_of_scope=None).split(
        spells.assign(begin=200101, end=200303), begin="begin", end="end"
    )
    assert rows["stop"].tolist() == [8, 18, 26, 26]
    for time, step in (({1: 10, 2: 20, 3: 30, 4: 40}, 1), (None, 10)):
        panel = panel_of(
            long_file().assign(wave=long_file()["wave"] * step),
            time=time,
            responded="week > 0",
        )
        assert panel.split(spells, begin="begin", end="end")["stop"].tolist() == [8, 18, 26, 26]


def test_a_value_that_first_appears_later_is_not_a_column_of_the_person():
    long = long_file().assign(
        cause=lambda d: d["dead"].where(d["dead"] == 1), school=lambda d: d["id"].where(d["wave"] == 1)
    )
    long.loc[1, "sex"] = "M"
    panel = panel_of(long)
    assert list(panel.persons.columns) == ["id", "school"] and panel.waves["cause"].isna().all()
    assert panel_of(long, fixed=["sex"]).persons["sex"].tolist() == list("FMFMFMF")


def test_a_column_that_fits_the_pattern_once():
    persons = wide_panel(wide_file(long_file(), "{name}{wave}").assign(x2=1), pattern="{name}{wave}").persons
    assert "x2" in persons.columns
    panel = wide_panel(wide_file(long_file()).assign(weight_1=2.0, bonus_3=5))
    assert "weight_1" in panel.persons.columns and "bonus_3" not in panel.waves.columns
    assert panel.waves["bonus"].notna().tolist() == (panel.waves["wave"] == 4).tolist()


def test_chosen_waves_leave_no_column_of_the_others():
    assert list(wide_panel(wide_file(long_file()), waves=[1, 2], out_of_scope=None).persons.columns) == [
        "id",
        "sex",
        "dead",
    ]


def test_empty_rows_that_pass_for_interviews_are_questioned():
    with pytest.warns(DataWarning, match="mostly empty.* responded="):
        panel_of(
            long_file().drop(columns=["sex", "dead"]).assign(hours=lambda d: d["pay"]),
            time=None,
            out_of_scope=None,
        )


def test_expressions_take_a_context():
    panel = panel_of(out_of_scope="dead == yes", context={"yes": 1})
    pd.testing.assert_frame_equal(panel.waves, panel_of().waves)


def test_a_death_as_the_event():
    long = long_file(["xxdd", "xxxx", "xx.."])
    with pytest.warns(DataWarning, match="give the death as last_wave="):
        panel_of(long).intervals("dead == 1")
    panel = panel_of(
        long, time=None, responded="week > 0 | dead == 1", out_of_scope=None, last_wave="dead == 1"
    )
    assert panel.intervals("dead == 1")[["left", "right", "wave"]].to_numpy().tolist() == [
        [1, 2, 3],
        [3, np.inf, 4],
        [1, np.inf, 3],
    ]
    assert panel.response()["lost"].tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2001", periods=4, freq="YS"),
        pd.period_range("2001", periods=4, freq="Y"),
        pd.Index(["w1", "w2", "w9", "w10"]),
    ],
)
def test_the_rows_and_the_dropout_model_share_any_labels(labels):
    long = long_file([pattern[:4] for pattern in random_patterns(0, returners=False)])
    weights = []
    for data in (long, long.assign(wave=labels[long["wave"] - 1])):
        panel = panel_of(data, returners="drop")
        rows = panel.split(
            {"id": panel.waves.query("dropout == 0")["id"].unique(), "begin": 12, "end": None},
            begin="begin",
            end="end",
        )
        weights.append(panel.dropout("dropout ~ 1").weights(rows)["weight"].tolist())
    assert weights[0] == weights[1] and min(weights[0]) > 1


def test_a_panel_survives_pickling():
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(panel_of())).waves, panel_of().waves)


def test_cohorts_with_their_own_ids_and_last_waves():
    long = pd.concat(
        [
            long_file(["xx.."] * 40).assign(cohort="a", last=2),
            long_file([".xxx", ".xx."] * 20).assign(cohort="b", last=4),
        ]
    )
    with pytest.raises(InputError, match=r"repeats a pair .* pass id=\['cohort', 'id'\]"):
        panel_of(long)
    with pytest.warns(DataWarning, match="All 40 people .* lost at wave 3.* last_wave="):
        panel_of(long, out_of_scope=None, id=["cohort", "id"])
    for last_wave in ("last", "wave == last"):
        panel = panel_of(long, out_of_scope=None, id=["cohort", "id"], last_wave=last_wave)
        assert panel.response()["lost"].tolist() == [0, 0, 0, 20]
    rows = panel.split({"cohort": ["b"], "id": 0, "begin": 22, "end": 35}, begin="begin", end="end")
    assert rows[[panel.id, "wave"]].to_numpy().tolist() == [["b-0", 3], ["b-0", 4]]


def test_a_varying_column_of_the_spells_gives_way_to_the_lagged_one():
    panel, spells = panel_of(), pd.DataFrame({"id": [0], "wave": 1, "begin": 12, "end": 38, "pay": 1})
    assert panel.split(spells, begin="begin", end="end")["pay"].tolist() == [1, 2, 3]
    with pytest.warns(DataWarning, match="their own 'pay'.* rename it"):
        panel.split(spells.assign(pay=4), begin="begin", end="end")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda w: w.rename(columns={"pay_2": "Pay2"}), {}, "'Pay2' miss pattern.* Rename them 'pay_2'"),
        (lambda w: w.assign(pay_7=1), {}, "'pay_7' belong to none of the waves"),
        (lambda w: w.assign(week_2=w["week_1"]), {}, "have the same 'week' as the one before"),
        (lambda w: w.assign(ok_1=1, ok_2=1, ok_3=0, ok_4=1), {"responded": "ok"}, "have no time"),
        (lambda w: w, {"out_of_scope": "dead == 2"}, "is never true"),
        (lambda w: w, {"out_of_scope": "dead %in% c(1, -5)"}, "missing= has turned -5"),
        (lambda w: w, {"responded": "week > 0 & !(pay %in% c(-5))"}, "missing= has turned -5"),
    ],
)
def test_doubtful_files_are_questioned(change, options, message):
    with pytest.warns(DataWarning, match=message):
        wide_panel(change(wide_file(long_file())), **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: pd.concat([d, d[5:6]]), {}, r"repeats a pair .* \(1, 2\)"),
        (
            lambda d: d.replace({"week": {30: 15}}),
            {},
            "out of order in 'week': id 0 at wave 3.* from 20 to 15",
        ),
        (lambda d: d, {"missing": None}, r"If -5 means no interview, pass missing=\[-5\]"),
        (lambda d: d, {"returners": "bridged"}, "Did you mean 'bridge'"),
        (lambda d: d, {"recall": 3}, "needs returners='rejoin'"),
        (lambda d: d, {"time": "weak"}, "Did you mean 'week'"),
        (lambda d: d, {"time": {1: 0, 2: 5}}, "no time for wave 3, 4"),
        (lambda d: d, {"time": [0, 1, 2, 3]}, "dict such as"),
        (lambda d: d, {"out_of_scope": "deed == 1"}, "In out_of_scope=.*dead"),
        (lambda d: d, {"out_of_scope": np.ones(28)}, "must be an R expression"),
        (lambda d: d, {"responded": "pay < 0"}, "No one has an interview"),
        (lambda d: d, {"unit": "week"}, "is for dates"),
        (lambda d: d.assign(last=3), {"last_wave": "last"}, "come after the person's last_wave"),
        (lambda d: d.assign(last=0), {"last_wave": "last"}, "not among the waves"),
        (lambda d: d.assign(dropout=0), {}, "adds columns named 'dropout'"),
        (lambda d: d[d["wave"] == 1], {}, "two or more waves"),
        (lambda d: d[:0], {}, "no rows"),
    ],
)
def test_a_bad_long_file_is_named(change, options, message):
    with pytest.raises(InputError, match=message):
        panel_of(change(long_file()), **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda w: pd.concat([w, w[:1]]), {}, "'id' repeats in 1 row"),
        (lambda w: w, {"pattern": "{name}"}, "must hold {name} and {wave}"),
        (lambda w: w, {"pattern": "{wave}_{name}"}, "Check pattern="),
        (lambda w: w, {"time": "week_1"}, "without their wave"),
        (lambda w: w, {"time": None}, "list them in waves="),
        (lambda w: w, {"waves": [0, 1, 2]}, "for wave 0"),
        (lambda w: w.assign(pay=1), {}, "'pay' names both"),
        (lambda w: w.assign(pay_2="low"), {}, "text in 'pay_2' but not in 'pay_1'"),
    ],
)
def test_a_bad_wide_file_is_named(change, options, message):
    with pytest.raises(InputError, match=message):
        wide_panel(change(wide_file(long_file())), **options)


@pytest.mark.parametrize(
    ("rule", "second", "last"),
    [
        ("drop", (0, np.inf, 2), (0, np.inf, 2)),
        ("bridge", (0, 30, 2), (20, np.inf, 4)),
        ("rejoin", (0, 30, 4), (20, np.inf, 4)),
    ],
)
def test_intervals_worked_by_hand(rule, second, last):
    long = long_file().assign(wed=lambda d: ((d["id"] < 2) & (d["wave"] > 2)) * 1.0)
    long.loc[1, "wed"] = np.nan
    rows = panel_of(long, returners=rule).intervals("wed == 1")
    assert list(rows[["left", "right", "wave"]].itertuples(index=False, name=None)) == [
        (0, 20, 3),
        second,
        (10, np.inf, 4 if rule == "rejoin" else 3),
        (10, np.inf, 2),
        (20, np.inf, 4),
        (0, np.inf, 2),
        last,
    ]
    assert rows["pay"].tolist() == [1, 101, 201, 301, 402, 501, 601]


@pytest.mark.parametrize("rule", RULES)
def test_intervals_of_people_who_were_never_at_risk_of_loss(rule):
    long = (
        long_file([*PATTERNS, "...x", ".xd."])
        .assign(wed=lambda d: d["wave"] == 4)
        .rename(columns={"wave": "year"})
    )
    panel = panel_of(long, wave="year", returners=rule)
    rows = panel.intervals("wed", origin=0)
    assert panel.dropout("dropout ~ 1").weights(rows)["weight"].tolist()[-2:] == [1, 1]
    assert rows["year"].tolist() == [1, 1, 1, 1, 2, 1, 1, 4, 2]


def test_an_event_before_entry_needs_an_origin():
    panel = panel_of(long_file().assign(wed=lambda d: d["id"] == 0, born=lambda d: -d["id"] - 20))
    with pytest.warns(DataWarning, match=r"1 person \(0\) had the event .* by their first interview"):
        assert len(panel.intervals("wed")) == 6
    assert panel.intervals("wed", origin="born")[["left", "right"]][:2].to_numpy().tolist() == [
        [0, 30],
        [62, np.inf],
    ]
    assert panel.intervals("wed", origin=0)["right"][0] == 10


def test_a_multi_state_history_keeps_one_clock():
    calendar = pd.DataFrame([[1] * 15 + [2] * 10 + [1] * 6]).add_prefix("m").assign(id=0)
    episodes = ip.episodes_from_states(
        calendar, id="id", states=r"m\d+", times=range(10, 41), labels={1: "job", 2: "none"}
    )
    rows = panel_of().split(episodes, begin="begin", end="end", event="exit", origin="entry")
    assert rows[["start", "stop", "state", "event", "wave"]].to_numpy().tolist() == [
        [0, 10, "job", "censored", 2],
        [10, 15, "job", "none", 3],
        [15, 20, "none", "censored", 3],
        [20, 25, "none", "job", 4],
        [25, 30, "job", "censored", 4],
    ]
    assert ip.check_rows("Surv(start, stop, event)", rows, id="id", state="state").empty


def test_with_no_returners_the_three_rules_give_one_fit():
    long, rng = long_file(random_patterns(1, returners=False) * 8), np.random.default_rng(0)
    long["x"] = rng.normal(size=len(long))
    spells = pd.DataFrame({"id": range(480), "begin": 10, "end": rng.integers(12, 70, 480)})
    tables = []
    for rule in RULES:
        panel = panel_of(long, returners=rule)
        with pytest.warns(DataWarning, match="known endings"):
            rows = panel.split(spells, begin="begin", end="end")
        fit = ip.KaplanMeier("Surv(start, stop, event) ~ 1").fit(rows, dropout=panel.dropout("dropout ~ x"))
        tables.append(fit.survival([15, 35]))
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], rtol=1e-9)


@pytest.mark.parametrize("rule", RULES)
def test_two_events_take_the_later_wave(rule):
    long = long_file().assign(
        a=lambda d: d["wave"] > 1 + d["id"] % 3, b=lambda d: d["wave"] > 2 + d["id"] % 2
    )
    panel = panel_of(long.query("id != 4"), returners=rule)
    both, singly = panel.intervals({"a": "a", "b": "b"}), {name: panel.intervals(name) for name in "ab"}
    for name, rows in singly.items():
        np.testing.assert_array_equal(both[[f"{name}_left", f"{name}_right"]], rows[["left", "right"]])
    assert both["wave"].equals(np.maximum(singly["a"]["wave"], singly["b"]["wave"]))
    with pytest.raises(InputError, match="a dict of them by name"):
        panel.intervals(["a", "b"])


def test_time_before_the_origin_is_left_out():
    panel = panel_of(long_file().assign(school=lambda d: d["id"].map({0: 22, 2: 12})))
    spells = {"id": [0, 0, 1, 2], "begin": [10, 18, 12, 14], "end": [18, 35, 30, 16]}
    with pytest.warns(DataWarning) as heard:
        rows = panel.split(spells, begin="begin", end="end", origin="school")
    assert rows[["id", "start", "stop", "event"]].to_numpy().tolist() == [
        [0, 0, 8, 0],
        [0, 8, 13, 1],
        [2, 2, 4, 1],
    ]
    unknown, early = (str(warning.message) for warning in heard)
    assert "origin is missing in 1 row (position 2)" in unknown and "over by then (1)" in early


def test_a_misspelt_column_is_named():
    wide = wide_file(long_file().rename(columns={"pay": "income"}))
    for slip in ("incme_3", "incoem_3", "incomes_3", "incone_3"):
        with pytest.warns(DataWarning, match=f"'{slip}' are read as .* lacks 'income_3'"):
            panel = wide_panel(wide.rename(columns={"income_3": slip}))
    assert "Missing at every interview of a wave: income (3)" in str(panel.summary())
    wide_panel(wide.rename(columns={"income_3": "outcome_3"}))


@pytest.mark.parametrize("rule", RULES)
def test_rows_record_their_rule_if_anyone_returns(rule):
    spells, times = {"id": [0], "begin": 12, "end": 38}, {"begin": "begin", "end": "end"}
    panel = panel_of(returners=rule)
    rows = ip.merge_changes(panel.split(spells, **times), {"id": [0], "t": 0, "z": 1}, id="id", time="t")
    assert rows.attrs == panel.intervals("week > 30").attrs == {"returners": rule}
    assert not panel_of(long_file(["xxxx", "xxd."]), returners=rule).split(spells, **times).attrs


def test_a_spell_repeated_at_every_wave_is_questioned():
    spells = long_file(["xxxx"]).assign(begin=12, end=38)[["id", "wave", "begin", "end"]]
    with pytest.warns(DataWarning, match="3 rows .* repeat an earlier one's 'id'"):
        panel_of().split(spells, begin="begin", end="end")
    assert (
        len(panel_of().split(spells.drop_duplicates(["id", "begin", "end"]), begin="begin", end="end")) == 3
    )


def test_an_undeclared_code_in_an_event_is_questioned():
    long = long_file(["xxxx", "xxd."]).assign(wed=[0, 0, -4, 1, 0, 0, 0, 0])
    with pytest.warns(DataWarning, match=r"'wed' is -4 at 1 interview.* missing=\[-5, -4\]"):
        assert panel_of(long).intervals("wed == 1")["left"][0] == 20
    assert panel_of(long, missing=[-5, -4]).intervals("wed == 1")["left"][0] == 10
    assert panel_of(long, missing={"week": [-5], "wed": []}).intervals("wed == 1")["left"][0] == 20


@pytest.mark.parametrize("dtype", ["bool", "Int64", "category", "bool[pyarrow]", "int64[pyarrow]"])
def test_an_indicator_may_have_any_type(dtype):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    panel = panel_of(long_file().astype({"dead": bool}).astype({"dead": dtype}), out_of_scope="dead")
    assert panel.response().equals(panel_of().response())
    spells = pd.DataFrame({"id": [0, 1], "b": 12, "e": 25, "ended": [True, False]}).astype({"ended": dtype})
    assert panel.split(spells, begin="b", end="e", event="ended")["event"].tolist() == [0, 1, 0]
    with pytest.warns(DataWarning, match="Pass event='ended'"):
        panel.split(spells, begin="b", end="e")


def test_a_second_cut_resets_every_outcome_of_the_first():
    spells = {"id": [0, 2], "begin": 12, "end": [27, 14], "ended": [True, False], "why": ["job", "none"]}
    rows = panel_of().split(spells, begin="begin", end="end", event=["ended", "why"], censored="none")
    rows = ip.merge_changes(rows, {"id": [0], "t": 12, "z": 1}, id="id", time="t", initial=0)
    assert rows["why"].tolist() == ["none", "none", "job", "none"]
    assert rows["ended"].tolist() == [False, False, True, False]
