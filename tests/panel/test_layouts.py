"""Which column is which variable at which time: read where one reading is possible, and else asked."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from ipcsurv.tables import variable_labels
from tests.panel.test_survey_panel import OPTIONS, long_file, panel_of, wide_file, wide_panel

USED = ["id", "dropout", "pay", "week"]
YEARS = ["97", "99", "01", "03"]


def same_waves(panel):
    pd.testing.assert_frame_equal(panel.waves[USED], panel_of().waves[USED], check_dtype=False)


def renamed(write):
    wide = wide_file(long_file())
    return wide.rename(columns={c: write(c[:-2], int(c[-1])) for c in wide.columns[2:]})


def files(labels=(1, 2, 3, 4), write="{name}"):
    long = long_file().query("week > 0 or dead == 1")
    return {
        label: part.drop(columns="wave").rename(
            columns=lambda name, label=label: write.format(name=name, wave=label)
        )
        for label, (_, part) in zip(labels, long.groupby("wave"), strict=True)
    }


@pytest.mark.parametrize("waves", [[1], [3, 4]])
@pytest.mark.parametrize("names", [["pay"], ["pay", "week", "dead"]])
def test_another_letter_case_is_read_and_told(names, waves):
    wide = renamed(lambda n, w: f"r{w}{n}".upper() if n in names and w in waves else f"r{w}{n}")
    with pytest.warns(DataWarning, match=r"'R.(PAY|WEEK).* differ in letter case"):
        same_waves(wide_panel(wide, pattern="r{wave}{name}"))


def test_two_spellings_in_one_wave_are_two_variables():
    same_waves(wide_panel(wide_file(long_file().assign(PAY=lambda d: -d["pay"]))))


def test_letter_case_in_a_long_file_and_in_values():
    long = long_file().assign(PAY=lambda d: d["pay"].where(d["wave"] == 2))
    with pytest.warns(DataWarning, match="'pay', 'PAY' differ only in letter case"):
        panel_of(long.assign(pay=long["pay"].mask(long["wave"] == 2)))
    with pytest.warns(DataWarning, match="'Died' and 'died'"):
        panel_of(
            long_file().assign(how=lambda d: np.where(d["dead"], np.where(d["id"] == 3, "died", "Died"), "")),
            out_of_scope="how == 'died'",
        )
    with pytest.warns(DataWarning, match="changes hold 'Z', and the rows 'z'"):
        ip.merge_changes(
            {"id": [1], "start": 0, "stop": 5, "event": 1, "z": 0},
            {"id": [1], "t": 0, "Z": 1},
            id="id",
            time="t",
        )


@pytest.mark.parametrize(
    "labels", [["w8", "w9", "w10", "w11"], list("abcd"), YEARS, ["y98", "y99", "y00", "y01"]]
)
def test_the_order_of_waves_is_read_from_their_labels(labels):
    wide = renamed(lambda n, w: f"{labels[w - 1]}_{n}").sort_index(axis=1, ascending=False)
    options = {"time": None, "responded": "week > 0"}
    same_waves(wide_panel(wide, pattern="{wave}_{name}", **options))
    same_waves(ip.SurveyPanel.from_files(dict(sorted(files(labels).items())), **OPTIONS | options))
    long = long_file().assign(wave=lambda d: np.array(labels)[d["wave"] - 1])[::-1].sort_values("id")
    same_waves(panel_of(long, **options))


@pytest.mark.parametrize("labels", [["68", "78", "88", "21"], ["winter", "spring", "summer", "fall"]])
def test_labels_with_no_clear_order_need_times_or_a_list(labels):
    wide, options = (
        renamed(lambda n, w: f"{n}_{labels[w - 1]}").sort_index(axis=1),
        {"time": None, "responded": "week > 0"},
    )
    with pytest.raises(InputError, match=r"cannot be told .* waves="):
        wide_panel(wide, **options)
    with pytest.raises(InputError, match=r"cannot be told .* waves="):
        ip.SurveyPanel.from_files(dict(sorted(files(labels).items())), **OPTIONS | options)
    same_waves(wide_panel(wide, waves=labels, **options))
    same_waves(wide_panel(wide))
    same_waves(ip.SurveyPanel.from_files(dict(sorted(files(labels).items())), **OPTIONS))


def test_two_digit_years_serve_as_times():
    long = long_file(["xxxx"]).assign(wave=[97, 99, 1, 3])
    rows = panel_of(long, time=None, out_of_scope=None).split(
        {"id": [0], "b": 1998, "e": 2002}, begin="b", end="e"
    )
    assert rows[["stop", "wave"]].to_numpy().tolist() == [[1, 99], [3, 1], [4, 3]]


def test_a_wave_with_a_text_label():
    wide = renamed(lambda n, w: f"{n}_{'final' if w == 4 else w}")
    with pytest.warns(DataWarning, match=r"waves=\[1, 2, 3, 'final'\]"):
        wide_panel(wide)
    panel = wide_panel(wide, waves=[1, 2, 3, "final"])
    same_waves(panel)
    assert panel.dropout("dropout ~ 1").coef_.index.tolist() == [2, 3, "final"]
    same_waves(wide_panel(wide_file(long_file()).assign(week_birth=0)))


def test_overlapping_names():
    wide = renamed(lambda n, w: f"{n}{w}")
    panel = wide_panel(
        wide.assign(**{f"{v}{w}": k + w for k, v in enumerate(["v1", "v10"]) for w in range(1, 5)}),
        pattern="{name}{wave}",
    )
    assert panel.interviews[["v1", "v10"]][:2].to_numpy().tolist() == [[1, 2], [2, 3]]
    long = pd.DataFrame({"id": [1]} | {f"{v}{w}": w for v in ("t", "x", "x1") for w in range(1, 13)})
    options = {"id": "id", "pattern": "{name}{wave}", "time": "t"}
    with pytest.raises(InputError, match="'x11' may be 'x1' at wave 1 or 'x' at wave 11"):
        ip.SurveyPanel.from_wide(long, **options)
    panel = ip.SurveyPanel.from_wide(long, names={"x1": {1: "x11", 2: "x12"}}, **options)
    assert panel.interviews["x1"].tolist() == list(range(1, 13))


@pytest.mark.parametrize(("pattern", "longer"), [("{name}_{wave}", "week_mom"), ("{wave}{name}", "lastweek")])
@pytest.mark.parametrize("labels", ["1234", "abcd"])
def test_a_name_that_holds_that_of_the_time(pattern, longer, labels):
    wide = renamed(lambda n, w: pattern.format(name=n, wave=labels[w - 1]))
    panel = wide_panel(
        wide.assign(**{pattern.format(name=longer, wave=w): k for k, w in enumerate(labels)}), pattern=pattern
    )
    same_waves(panel)
    assert panel.interviews[longer][:4].tolist() == [0, 1, 2, 3]
    with pytest.raises(InputError, match="may be later waves, or another variable"):
        wide_panel(
            renamed(lambda n, w: f"{n}{w}").assign(week11=1, week12=1, week13=1, week14=1),
            pattern="{name}{wave}",
        )


@pytest.mark.parametrize("form", ["pay.201{}", "pay_1{}", "w201{}pay"])
def test_a_variable_under_another_pattern_is_questioned(form):
    with pytest.warns(DataWarning, match="name a late wave"):
        wide_panel(renamed(lambda n, w: form.format(w) if n == "pay" else f"{n}_201{w}"))


@pytest.mark.parametrize("labels", [[0, 6, 12, 84], [0, 12, 24, 96], [68, 78, 88, 21], [99, 0, 1, 2]])
def test_the_times_tell_months_from_two_digit_years(labels):
    same_waves(panel_of(long_file().assign(wave=lambda d: np.array(labels)[d["wave"] - 1])))
    same_waves(wide_panel(renamed(lambda n, w: f"{n}_{labels[w - 1]:02}")))


def test_a_late_answer_is_not_offered_to_earlier_waves():
    answers = wide_file(long_file())["pay_3"]
    panel = wide_panel(renamed(lambda n, w: f"r{w}{n}").assign(r3educ=answers), pattern="r{wave}{name}")
    assert panel.waves.query("wave < 4").filter(like="educ").isna().all(axis=None)
    wide, loose = renamed(lambda n, w: f"{n}{w}").assign(educ3=answers), {"pattern": "{name}{wave}"}
    with pytest.warns(DataWarning, match="'educ3' name a late wave"):
        wide_panel(wide, **loose)
    assert (
        wide_panel(wide, names={"educ3": {3: "educ3"}}, **loose).waves.query("wave < 4")["educ3"].isna().all()
    )
    assert "educ3" in wide_panel(wide, fixed="educ3", **loose).persons
    lettered = renamed(lambda n, w: f"{'abcd'[w - 1]}_{n}").assign(d_educ=1)
    assert list(wide_panel(lettered, pattern="{wave}_{name}", waves=list("abc")).persons) == ["id", "sex"]


def test_several_patterns_and_a_map_of_names():
    wide = renamed(lambda n, w: {"week": f"H{w}week", "dead": f"dead{w}", "pay": f"V{81 * w}"}[n])
    names = {"pay": {w: f"V{81 * w}" for w in range(1, 5)}}
    panel = wide_panel(wide.assign(H1GH2=0, H2GH2=1), pattern=["{name}{wave}", "H{wave}{name}"], names=names)
    same_waves(panel)
    assert list(panel.persons) == ["id", "sex"] and "GH2" in panel.waves
    everything = {n: {w: f"{n}_{w}" for w in (4, 3, 2, 1)} for n in ("week", "dead", "pay")}
    same_waves(wide_panel(wide_file(long_file()), pattern=None, names=everything))
    with pytest.raises(InputError, match="'pay' at wave 1 as 'V18', which is not a column"):
        wide_panel(wide_file(long_file()), names={"pay": {1: "V18"}})
    with pytest.raises(InputError, match="wave 7, which is not among"):
        wide_panel(wide_file(long_file()), names={"pay": {7: "pay_1"}})


def test_one_file_for_each_wave(tmp_path):
    same_waves(ip.SurveyPanel.from_files(files(), **OPTIONS))
    lettered = files("abcd", "{wave}_{name}")
    same_waves(ip.SurveyPanel.from_files(lettered, pattern="{wave}_{name}", **OPTIONS))
    with pytest.warns(DataWarning, match=r"'a_week', 'b_week'.* give pattern="):
        ip.SurveyPanel.from_files(
            {k: f.rename(columns={f"{k}_id": "id"}) for k, f in lettered.items()}, id="id", returners="drop"
        )
    paths = {wave: tmp_path / f"{wave}.csv" for wave in range(1, 5)}
    for wave, frame in files().items():
        frame.assign(wave=wave).rename(columns={"id": "pid", "pay": "wage"} if wave == 3 else {}).to_csv(
            paths[wave], index=False
        )
    same_waves(ip.SurveyPanel.from_files(paths, names={"id": {3: "pid"}, "pay": {3: "wage"}}, **OPTIONS))
    with pytest.raises(InputError, match="not a column of the file of wave 3"):
        ip.SurveyPanel.from_files(paths, **OPTIONS)
    with pytest.raises(InputError, match=r"'id' repeats .* wave 2"):
        ip.SurveyPanel.from_files(files() | {2: pd.concat([files()[2]] * 2)}, **OPTIONS)


def test_labels_survive_from_the_files(tmp_path):
    pytest.importorskip("pyreadstat")
    paths = {wave: tmp_path / f"{wave}.dta" for wave in range(1, 5)}
    for wave, frame in files().items():
        frame.assign(job=(frame["id"] + wave) % 2 + 1).to_stata(
            paths[wave], write_index=False, variable_labels={"pay": f"Weekly pay, wave {wave}", "sex": "Sex"},
            value_labels={"dead": {0: "No", 1: "Died"}} | {"job": {-5: "Skip", 1: "Yes", 2: "No"}} if wave > 1
            else {},
        )  # fmt: skip
    panel = ip.SurveyPanel.from_files(paths, **OPTIONS)
    rows = panel.split({"id": [0], "b": 12, "e": 38}, begin="b", end="e")
    for table in (panel.waves, panel.interviews, panel.outcomes(), rows):
        assert variable_labels(table) == {"pay": "Weekly pay", "sex": "Sex"}
        assert [(level, level.code) for level in table["job"].cat.categories] == [("Yes", 1), ("No", 2)]
    assert variable_labels(panel.persons) == {"sex": "Sex"}
    for text in ("dead", "dead == 'Died'"):
        same_waves(ip.SurveyPanel.from_files(paths, **OPTIONS | {"out_of_scope": text}))
    episodes = ip.episodes_from_states(
        panel.interviews, id="id", states="job", time="wave", labels={1: "in", 2: "out"}
    )
    assert episodes["state"][:2].tolist() == ["out", "in"]
    spells = panel.outcomes()[["id", "job"]][:2].assign(b=12, e=38)
    cut = ip.split_spells(spells, begin="b", end="e", event="job", censored=2, interviews=[10, 20, 40])
    assert cut["event"].tolist() == ["No", "No", "No", "Yes"]


def test_an_exit_that_is_undone_is_questioned():
    with pytest.warns(DataWarning, match=r"id 1 at wave 2.* not_fielded='dead == 1'"):
        panel_of(long_file(["xxxx", "xdxx", "xxd."]))
    panel = panel_of(long_file(["xxxx", "xdxx", "xxd."]), not_fielded="dead == 1", returners="drop")
    assert panel.response()[["lost", "out_of_scope", "not_fielded"]].sum().tolist() == [0, 1, 1]


def test_a_retracted_event():
    panel = panel_of(long_file(["xxxx"]).assign(wed=[0, 1, 0, 1]), out_of_scope=None)
    with pytest.warns(DataWarning, match="true at one interview and false at a later one"):
        assert panel.intervals("wed")["right"][0] == 10
    assert panel.intervals("wed", retracted="keep")["right"][0] == 10
    assert panel.intervals("wed", retracted="ignore")[["left", "right"]].to_numpy().tolist() == [[20, 30]]


MONTHS = pd.period_range("1999-01", periods=24, freq="M")


def calendar(names):
    return pd.DataFrame({name: ["u" if 2 <= t < 14 else "e"] for t, name in enumerate(names)}).assign(id=1)


def spans(data, states="m.+", **options):
    return (
        ip.spells_from_states(data, id="id", states=states, state="u", **options)[["begin", "end"]]
        .to_numpy()
        .tolist()
    )


@pytest.mark.parametrize(
    "form", ["m%Y_%m", "m%m_%Y", "m%y%m", "m%m%y", "m%m%Y", "m%Y%m", "m_%b%y", "m_%B_%Y", "m%m_%y", None]
)
def test_a_calendar_is_put_in_order_by_its_names(form):
    names = MONTHS.strftime(form) if form else [f"m{t}" for t in range(1, 25)]
    assert spans(calendar(names).sort_index(axis=1)) == [[3, 15]]


def test_twelve_waves_are_not_taken_for_months():
    pairs = [(wave, month) for wave in range(1, 13) for month in range(1, 5)]
    assert spans(calendar([f"w{w}m{m}" for w, m in pairs]).sort_index(axis=1), "w.+") == [[3, 15]]
    with pytest.raises(InputError, match="cannot be told"):
        spans(calendar([f"m{w:02}_{m:02}" for w, m in pairs]))


def test_a_doubtful_calendar_is_questioned():
    data = calendar([f"m{t}" for t in range(1, 25)])
    with pytest.raises(InputError, match="count down"):
        spans(data.iloc[:, ::-1])
    with pytest.raises(InputError, match="cannot be told"):
        spans(data.assign(married=1))
    with pytest.warns(DataWarning, match=r"'M7' fit .* another letter case"):
        assert spans(data.rename(columns={"m7": "M7"})) == [[3, 15]]
    with pytest.warns(DataWarning, match="skip from 'm6' to 'm8'"):
        spans(data.drop(columns="m7"))
    with pytest.warns(DataWarning, match=r"'m10', 'm11'.* named like the statuses"):
        spans(data, "m[0-9]")
    with pytest.warns(DataWarning, match="lists 'm2' after 'm3'"):
        spans(data, ["m1", "m3", "m2", "m10"])
    with pytest.raises(InputError, match="two-digit years"):
        spans({"id": 1, "y": [98, 99, 0, 1], "s": list("euue")}, "s", time="y")


def test_a_whole_wave_with_another_separator():
    with pytest.warns(DataWarning) as said:
        wide_panel(renamed(lambda n, w: f"{n}{'.' if w == 3 else '_'}{w}"))
    assert any("by a separator" in str(each.message) and "'week_3'" in str(each.message) for each in said)
    same_waves(wide_panel(wide_file(long_file()).assign(**{f"week{k}": 0 for k in range(1, 9)})))
