"""Slips and awkward files that once gave a wrong number in silence, and the advice that each now gets."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, FormulaError, InputError
from ipcsurv.formula._frame import evaluate_mask, model_frame


@pytest.fixture
def spells():
    rng = np.random.default_rng(0)
    table = {"t": rng.exponential(5, 200), "e": rng.integers(0, 2, 200), "x": rng.uniform(20, 60, 200)}
    return pd.DataFrame(table)


@pytest.mark.parametrize("right", ["x + x:log(t)", "strata(t > 3)", "offset(log(t))", "copy"])
def test_the_response_time_on_the_right(spells, right):
    with pytest.warns(DataWarning, match=r"tt\(x\)"):
        model_frame(f"Surv(t, e) ~ {right}", spells.assign(copy=spells.t))


@pytest.mark.parametrize("formula", ["Surv(x, x + t, e) ~ x", "Surv(end - x, e) ~ x", "Surv(t) ~ cluster(t)"])
def test_the_time_of_entry_is_a_fair_covariate(spells, formula):
    assert len(model_frame(formula, spells.assign(end=spells.x + spells.t)).rows) == 200


def test_stop_is_a_fair_covariate_only_if_rows_are_cut_at_every_event():
    rows = pd.DataFrame(
        {"a": [0, 1, 0, 0, 1], "b": [1, 2, 1, 1, 2], "e": [0, 1, 1, 0, 0], "x": [1, 1, 2, 3, 3]}
    )
    assert model_frame("Surv(a, b, e) ~ x:b", rows).names == ["(Intercept)", "x:b"]
    with pytest.warns(DataWarning, match="made from the time"):
        model_frame("Surv(a, b, e) ~ x:b", rows.assign(a=0))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(),
        lambda x: x / x.max(),
        lambda x: pd.Series(x).rank(),
        lambda x: pd.qcut(x, 3, labels=False),
        lambda x: np.where(x > np.median(x), "high", "low"),
        np.cumsum,
    ],
)
def test_a_function_of_the_other_rows_is_refused_on_new_data(spells, function):
    frame = model_frame("~ f(x)", spells, context={"f": function})
    assert_allclose(frame.spec.transform(spells).matrix, frame.matrix())
    with pytest.raises(FormulaError, match="depends on the other rows"):
        frame.spec.transform(spells[:5])


def test_summaries_and_stateful_transforms_replay(spells):
    from formulaic.transforms import center

    context = {"mid": np.mean, "centre": center, "rnd": np.round}
    frame = model_frame("~ 0 + I(x - mid(x)) + centre(x) + rnd(x, 1)", spells, context=context)
    expected = np.column_stack([spells.x - spells.x.mean()] * 2 + [spells.x.round(1)])
    assert_allclose(frame.matrix(), expected)
    assert_allclose(frame.spec.transform(spells[:3]).matrix, expected[:3])


def test_a_code_beside_one_and_two():
    data = pd.DataFrame({"t": [1, 2, 3, 4, 5], "d": [9, 1, 2, 1, 2]})
    with pytest.raises(InputError, match=r"1 row \(position 0\)") as caught:
        ip.KaplanMeier("Surv(t, d) ~ 1").fit(data)
    advised = re.search('subset="(.*?)"', str(caught.value))[1]
    assert ip.KaplanMeier("Surv(t, d) ~ 1").fit(data, subset=advised).n_events_ == 2
    with pytest.raises(InputError, match=r"whole column decides.*d == 2"):
        ip.KaplanMeier("Surv(t, d) ~ 1").fit(data.assign(d=[0, 1, 2, 1, 2]), subset="d != 0")


@pytest.mark.parametrize(
    ("left", "read"),
    [
        ("Surv(t, e)", "e = 1"),
        ("Surv(t, two)", "two = 2"),
        ("Surv(t, dead)", "dead = TRUE"),
        ("Surv(t, two == 1)", "two == 1"),
        ("Surv(t)", "every row"),
        ("Interval(t, t + 1)", None),
    ],
)
def test_the_response_says_what_it_read(spells, left, read):
    data = spells.assign(two=spells.e + 1, dead=spells.e == 1)
    assert model_frame(f"{left} ~ 1", data).responses[0].event == read


def test_doubtful_causes(spells):
    def causes(values, **options):
        data = spells[:3].assign(exit=values)
        return model_frame("Surv(t, exit) ~ 1", data, multistate=True, **options).responses[0].event

    late = pd.Categorical(["job", "censored", "study"], ["job", "censored", "study"])
    assert causes(late, censored="censored") == "exit = job, study (censored: censored)"
    with pytest.warns(DataWarning, match="censored at 'job'"):
        causes(late)
    with pytest.warns(DataWarning, match="code '99'"):
        causes([0, 1, 99])
    with pytest.warns(DataWarning, match="'job' and 'job '"):
        causes(["none", "job", "job "], censored="none")


def test_a_comparison_that_misses_a_twin():
    data = pd.DataFrame({"sex": ["Female", "Male", "Male "]})
    with pytest.warns(DataWarning, match="'Male' and 'Male '"):
        evaluate_mask("sex == 'Male'", data)
    assert evaluate_mask("sex == 'Female'", data).sum() == 1
    assert evaluate_mask("sex %in% c('Male', 'Male ')", data).sum() == 2


def test_the_advice_on_codes_works(spells):
    data = spells.assign(x=spells.x.mask(spells.index < 7, -4))
    with pytest.warns(DataWarning, match="'x' is -4 in 7 rows") as caught:
        model_frame("~ ns(x, 2)", data)
    blank, keep = re.search(r"as in (.*)\. If not, write (.*)\.", str(caught[0].message)).groups()
    assert [len(model_frame(f"~ {term}", data).rows) for term in (blank, keep)] == [193, 200]
    assert len(model_frame("~ x", data, keep=data.x > 0).rows) == 193


def test_dates_written_as_numbers():
    data = pd.DataFrame({"begin": [200011, 200012], "end": [200103, 200207]})
    with pytest.warns(DataWarning, match="YYYYMM"):
        model_frame("Surv(end - begin) ~ 1", data)


@pytest.mark.parametrize(
    ("text", "advice"), [("12,5", "decimal=','"), ("refused", "errors='coerce'"), (" 3", r"to_numeric\.")]
)
def test_the_advice_on_text_suits_the_text(text, advice):
    with pytest.raises(InputError, match=advice):
        model_frame("Surv(t) ~ 1", pd.DataFrame({"t": ["1", text]}))


def test_a_number_with_a_missing_indicator():
    data = pd.DataFrame({"x": [1, np.nan, 5, -4, 6]})
    frame = model_frame("~ 0 + withNA(x, codes = -4)", data)
    assert frame.names == ["withNA(x, codes = -4)", "withNA(x, codes = -4)NA"]
    assert frame.matrix().T.tolist() == [[1, 4, 5, 4, 6], [0, 1, 0, 1, 0]]
    assert pickle.loads(pickle.dumps(frame.spec)).transform(data[1:2]).matrix.tolist() == [[4, 1]]
    whole = model_frame("~ 0 + withNA(x)", data, keep=data.x > 0)
    assert whole.names == ["withNA(x)"]
    assert whole.spec.transform(data[:2]).complete.tolist() == [True, False]
    with pytest.raises(FormulaError, match="addNA"):
        model_frame("~ withNA(factor(x))", data)


def coded(spells, name, code):
    """Add an age and an answer from 1 to 4, and put a code in 15 rows of one column."""
    data = spells.assign(age=18 + spells.index % 60, answer=1 + spells.index % 4)
    return data.assign(**{name: data[name].mask(data.index < 15, code)})


@pytest.mark.parametrize(
    ("formula", "name", "code", "role"),
    [
        ("Surv(t, e) ~ I(age > 50)", "age", -4, "a number"),
        ("Surv(t, e) ~ strata(age >= 50)", "age", 999, "a number"),
        ("Surv(t, e) ~ pmin(age, 70)", "age", 999, "a number"),
        ("Surv(t, e) ~ age", "age", 99, "a number"),
        ("Surv(t, e) ~ x", "x", 999.9, "a number"),
        ("Surv(t, e) ~ answer", "answer", 9, "a number"),
        ("Surv(t, e) ~ factor(answer)", "answer", -9, "the reference level"),
        ("Surv(t, e != 0) ~ 1", "e", -4, "an event"),
        ("Surv(t, e > 0) ~ 1", "e", 99, "an event"),
    ],
)
def test_codes_wherever_they_would_count(spells, formula, name, code, role):
    data = coded(spells, name, code)
    with pytest.warns(DataWarning, match=f"'{name}' is {code} in 15 rows.*counts as {role}") as caught:
        model_frame(formula, data)
    remedy = re.search(r"as in (ifelse.*?\))\. ", str(caught[0].message))[1]
    for advice, n in ((remedy, 185), (f"as.numeric({name})", 200)):
        assert len(model_frame(re.sub(rf"\b{name}\b", advice, formula), data).rows) == n


@pytest.mark.parametrize(
    ("formula", "name", "code"),
    [
        ("Surv(t, e) ~ I(age < 0)", "age", -4),
        ("Surv(t, e) ~ I(age >= 999)", "age", 999),
        ("Surv(t, e) ~ factor(answer)", "answer", 9),
        ("Surv(t, e == 1) ~ 1", "e", -4),
        ("Surv(t, e > 0) ~ 1", "e", -4),
    ],
)
def test_codes_that_the_formula_deals_with(spells, formula, name, code):
    assert len(model_frame(formula, coded(spells, name, code)).rows) == 200


def test_a_covariate_written_as_year_and_month(spells):
    with pytest.warns(DataWarning, match="'born' looks like dates written as YYYYMM"):
        model_frame(
            "Surv(t, e) ~ born", spells.assign(born=198_001 + spells.index % 12 + spells.index % 5 * 100)
        )


def test_one_accent_stored_in_two_ways(spells):
    town = pd.Series(["Montr\u00e9al", "Montre\u0301al"] * 100)
    with pytest.warns(DataWarning, match=r"normalize\('NFC'\)"):
        model_frame("Surv(t, e) ~ town", spells.assign(town=town))


@pytest.mark.parametrize(
    "formula", ["Surv(t, e) ~ x:log(days)", "Surv(t, e) ~ x:logged", "Surv((end - x) / 12, e) ~ end"]
)
def test_the_response_time_under_another_name(spells, formula):
    data = spells.assign(days=np.ceil(365 * spells.t), logged=np.log(spells.t), end=spells.x + spells.t)
    with pytest.warns(DataWarning, match=r"tt\(x\)"):
        model_frame(formula, data)


def test_the_number_of_an_episode_is_a_fair_covariate(spells):
    rows = ip.r.survSplit("Surv(t, e) ~ x", spells, cut=np.arange(1, 40) / 2, episode="part")
    assert "x:part" in model_frame("Surv(tstart, t, e) ~ x + x:part", rows).names


def test_a_function_that_fills_gaps_from_other_rows(spells):
    context = {"fill": lambda x: np.where(np.isnan(x), np.nanmean(x), x)}
    fit = ip.CoxPH("Surv(t, e) ~ fill(x)", context=context).fit(
        spells.assign(x=spells.x.mask(spells.index == 7))
    )
    with pytest.raises(FormulaError, match="depends on the other rows"):
        fit.predict({"x": [np.nan, 30]})


def test_text_that_says_censored_is_censored():
    def read(*exits):
        return model_frame("Surv(t, exit) ~ 1", pd.DataFrame({"t": 1, "exit": exits}), multistate=True)

    assert read("job", "censored", "study").responses[0].status.tolist() == [1, 0, 2]
    with pytest.raises(InputError, match="censored="):
        read("job", "censored", "censored by loss")
