"""A labelled value answers to its code and to its label, or else the user is told."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, FormulaError, InputError
from ipcsurv.files._labelled import labelled
from ipcsurv.formula import evaluate_mask
from ipcsurv.tables import Missing, as_floats, as_frame, set_labels

RNG = np.random.default_rng(0)
CODES = pd.DataFrame(
    {
        "id": range(90),
        "t": RNG.exponential(size=90),
        "outcome": RNG.choice([0, 1, 4], 90),
        "died": RNG.choice([0, 1], 90),
        "educ": RNG.choice([10, 20, 30], 90),
        "job": RNG.choice([-8, 1, 2], 90),
    }
)
LABELS = {
    "outcome": {0: "Looking", 1: "Job", 4: "Died"},
    "died": {0: "No", 1: "Yes"},
    "educ": {10: "Primary", 20: "School", 30: "Degree"},
    "job": {-8: "Inapplicable", 1: "Employed", 2: "Idle"},
}
PEOPLE = CODES.assign(**{name: labelled(CODES[name], labels) for name, labels in LABELS.items()})


def with_other_levels(people):
    return people.assign(outcome=labelled(CODES["outcome"], LABELS["outcome"] | {5: "Moved"}))


@pytest.mark.parametrize(
    "handle",
    [
        lambda people: people[people["id"] >= 0].copy(),
        lambda people: CODES[["id"]].merge(people),
        lambda people: pd.concat([people[:40], people[40:]]),
        lambda people: pd.concat([people[:40], with_other_levels(people)[40:]]),
        lambda people: pd.concat([people[:40], CODES[40:]]),
        lambda people: pickle.loads(pickle.dumps(people)),
        lambda people: set_labels(
            people.assign(outcome=people["outcome"].cat.reorder_categories(["Job", "Died", "Looking"])),
            {},
            LABELS,
        ),
    ],
)
def test_conditions_survive_what_users_do_to_a_frame(handle):
    people = as_frame(handle(PEOPLE))
    for condition, codes in {
        "outcome == 4": [4],
        "outcome == 'Died'": [4],
        "4 != outcome": [0, 1],
        "outcome %in% c(0, 1)": [0, 1],
        "outcome %in% c('Job', 'Died')": [1, 4],
        "outcome >= 1": [1, 4],
        "as.numeric(outcome) == 4": [4],
    }.items():
        np.testing.assert_array_equal(evaluate_mask(condition, people, None), CODES["outcome"].isin(codes))
    for code in (-8, "Inapplicable"):
        np.testing.assert_array_equal(Missing((code,)).blank(people["job"]).isna(), CODES["job"] == -8)


def test_codes_that_are_lost_or_in_doubt_are_not_guessed():
    text = PEOPLE.assign(outcome=[str(label) for label in PEOPLE["outcome"]])
    recoded = PEOPLE.assign(outcome=labelled(CODES["outcome"], {0: "Died", 1: "Job", 4: "Moved"}))
    for people in (text, pd.concat([PEOPLE, recoded])):
        with pytest.raises(FormulaError, match="keeps the codes"):
            evaluate_mask("outcome == 4", people, None)
    with pytest.warns(DataWarning, match="no row has the value '1'"):
        evaluate_mask("x %in% c(1, 2)", pd.DataFrame({"x": ["Never", "2", "3", "Always"]}), None)
    with pytest.warns(DataWarning, match="no row has the code 3"):
        evaluate_mask("outcome == 3", PEOPLE, None)


@pytest.mark.parametrize(
    ("formula", "with_codes"),
    [
        ("Surv(t, died) ~ educ", "Surv(t, died) ~ factor(educ)"),
        ("Surv(t, outcome == 4) ~ as.numeric(educ)", "Surv(t, outcome == 4) ~ educ"),
        ("Surv(t) ~ relevel(educ, ref = 20)", "Surv(t) ~ relevel(factor(educ), ref = '20')"),
        ("Surv(t) ~ C(educ, Treatment(30))", None),
        ("Surv(t) ~ factor(educ, levels = c(30, 10, 20), labels = c('c', 'a', 'b'))", None),
        ("Surv(t) ~ factor(job, exclude = -8)", None),
    ],
)
def test_a_fit_is_that_of_the_codes(formula, with_codes):
    fit, expected = ip.CoxPH(formula).fit(PEOPLE), ip.CoxPH(with_codes or formula).fit(CODES)
    np.testing.assert_allclose(fit.coef_, expected.coef_)
    answered = CODES["job"] > 0
    np.testing.assert_allclose(fit.predict(CODES[answered]), expected.predict(CODES[answered]))


def test_causes_and_censoring_by_code():
    formula = "Surv(t, outcome) ~ died"
    for options in ({"cause": 4}, {"cause": 0, "censored": 1}):
        found, expected = (ip.FineGray(formula, **options).fit(data) for data in (PEOPLE, CODES))
        np.testing.assert_allclose(found.coef_, expected.coef_)
    curves = ip.CumulativeIncidence(formula).fit(PEOPLE)
    assert list(curves.causes_) == ["Job", "Died"]
    assert curves.gray_test(cause=4).p_value == curves.gray_test(cause="Died").p_value


def test_settings_and_plain_outcomes_by_code():
    fit = ip.CoxPH("Surv(t) ~ educ").fit(PEOPLE)
    assert fit.standardize("educ", at=[30, 10], times=1)["educ"].tolist() == ["Degree", "Primary"]
    model = ip.DropoutModel("died ~ t", id="id", wave="wave")
    found, expected = (model.fit(data.assign(wave=2)).summary().table for data in (PEOPLE, CODES))
    pd.testing.assert_frame_equal(found, expected)


def test_readings_that_may_be_wrong_are_questioned():
    with pytest.raises(InputError, match="Say which value is the event"):
        ip.KaplanMeier("Surv(t, job) ~ 1").fit(PEOPLE, subset="job > 0")
    with pytest.raises(FormulaError, match="may mean the level with that code"):
        ip.CoxPH("Surv(t) ~ relevel(job, ref = 2)").fit(PEOPLE)
    for model, message in (
        (ip.CumulativeIncidence("Surv(t, educ) ~ 1"), "no code 0"),
        (ip.CumulativeIncidence("Surv(t, job) ~ 1", censored=2), "counts as a cause"),
        (ip.KaplanMeier("Surv(t, job != 2) ~ 1"), "counts 'Inapplicable' as an event"),
        (ip.CoxPH("Surv(t) ~ job"), "counts as the reference level"),
        (ip.CoxPH("Surv(t) ~ I(job < 1.5)"), "compared by its code"),
    ):
        with pytest.warns(DataWarning, match=message):
            model.fit(PEOPLE)


def stata_file(frame, **options):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False, **options)
    return io.BytesIO(file.getvalue())


CALENDAR = pd.DataFrame({"id": [1], "m1": [1], "m2": [2], "m3": [2], "m4": [-8], "m5": [1]})


def ended(calendar, state="Idle", missing=(-8,)):
    return ip.spells_from_states(calendar, id="id", states="m[0-9]", state=state, missing=missing)["ended"][0]


def test_a_declared_code_that_has_a_label():
    months = list(CALENDAR)[1:]
    calendar = CALENDAR.assign(**{month: labelled(CALENDAR[month], LABELS["job"]) for month in months})
    assert ended(calendar) == 0

    def by_pandas(label):
        labels = dict.fromkeys(months, LABELS["job"] | {-8: label})
        return pd.read_stata(stata_file(CALENDAR, value_labels=labels))

    with pytest.warns(DataWarning, match="labels without their codes"):
        ended(by_pandas("Ohitettu"))
    assert (
        ended(by_pandas("Ohitettu"), missing=["Ohitettu"])
        == ended(by_pandas("[-8] Ohitettu"), "Idle", [-8, "."])
        == 0
    )


def test_read_spss_keeps_the_codes_within_reach(tmp_path):
    pytest.importorskip("pyreadstat").write_sav(CODES, tmp_path / "a.sav", variable_value_labels=LABELS)
    people = pd.read_spss(tmp_path / "a.sav")
    assert ip.KaplanMeier("Surv(t, outcome == 4) ~ 1").fit(people).n_events_ == (CODES["outcome"] == 4).sum()


def test_statas_tagged_values_are_missing():
    file = stata_file(pd.DataFrame({"t": [1, 2, 3], "pay": [np.nan, 5, 6]}))
    people = pd.read_stata(file, convert_missing=True)
    assert ip.KaplanMeier("Surv(t) ~ 1").fit(people, subset="pay > 0").n_ == 2


def test_rs_missing_value_is_an_ordinary_one():
    age = np.arange(5) + 0.5
    age.view("uint64")[0] = 0x7FF00000000007A2
    with np.errstate(all="raise"):
        np.testing.assert_array_equal(as_floats(pd.Series(age), "age") + 1, [np.nan, 2.5, 3.5, 4.5, 5.5])


def test_a_code_that_two_waves_word_differently():
    wordings = {1: LABELS["outcome"], 2: LABELS["outcome"] | {4: "Deceased"}}
    files = {k: CODES[["id", "t"]].assign(outcome=labelled(CODES["outcome"], v)) for k, v in wordings.items()}
    rows = ip.SurveyPanel.from_files(files, id="id").interviews
    with pytest.warns(DataWarning, match="one code.*'Deceased' and 'Died'"):
        evaluate_mask("outcome == 'Died'", rows, None)
    with pytest.warns(DataWarning, match="one code"):
        ip.GLM("t ~ outcome").fit(rows)
    assert len(ip.GLM("t ~ factor(as.numeric(outcome))").fit(rows).coef_) == 3
    for text in ("outcome == 4", "outcome %in% c('Died', 'Deceased')"):
        assert evaluate_mask(text, rows, None).sum() == 2 * (CODES["outcome"] == 4).sum()
