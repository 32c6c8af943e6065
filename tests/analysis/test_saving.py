"""Saved results: what comes back, what is refused, and the files of format 1 that must always open."""

import datetime
import json
import os
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, DataWarning, InputError
from tests.fixtures.saved.make import FOLDER, numbers
from tests.subjects import BY_NAME, NEW, SUBJECTS, TIMES, design_of, dropout_of, people

DATA = people()
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
LABELS = {"x": "Score", "group": ("Arm", {"a": "First"}), "event": ("Ended", {1: "Yes"})}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.json"


@pytest.fixture
def reloaded(path):
    def reload(result):
        ip.save(result, path)
        json.loads(path.read_text(), parse_constant=pytest.fail)
        return ip.load(path)

    return reload


@pytest.fixture(scope="module")
def fit():
    return BY_NAME["CoxPH"].but(right="x + factor(region)").fit_survey(DATA)


def blank():
    return Figure().subplots()


@pytest.mark.parametrize("name", EXPECTED)
def test_the_files_of_format_1_open(name):
    result = ip.load(FOLDER / f"{name}.json")
    assert_allclose(numbers(name, result), EXPECTED[name], rtol=1e-9)
    if hasattr(result, "summary"):
        assert "|" in result.summary().to_markdown()


@pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)
def test_every_fit_comes_back_with_no_row_of_the_data(subject, reloaded, path):
    data = DATA.assign(id=DATA["id"] + 7_654_000).rename(index="person{}".format)
    fit = subject.fit(data)
    loaded, summary = reloaded(fit), fit.summary()
    assert "person1" not in path.read_text() and " 76540" not in path.read_text()
    assert (repr(loaded), loaded.summary().to_markdown()) == (repr(summary), summary.to_markdown())
    assert_frame_equal(loaded.summary().table, summary.table, rtol=1e-12)
    assert loaded.warnings_ == fit.warnings_
    if hasattr(fit, "wald_test"):
        assert_series_equal(loaded.se_, fit.se_, check_exact=True)
        assert_frame_equal(loaded.vcov(), fit.vcov(), check_exact=True)
    if subject.kind is not ip.DropoutModel:
        assert loaded.plot(blank()).lines
        assert loaded.n_ == fit.n_
    text = path.read_text()
    assert repr(pickle.loads(pickle.dumps(loaded))) == repr(loaded)
    ip.save(loaded, path)
    assert path.read_text() == text


def test_a_regression_gives_the_same_inference(fit, reloaded):
    loaded = reloaded(fit)
    for ask in (
        lambda f: f.conf_int(),
        lambda f: f.conf_int(0.8, exponentiate=True),
        lambda f: f.contrast({"a": "2 * x + 1", "b": "factor(region)"}, exponentiate=True),
        lambda f: f.anova(),
        lambda f: f.wald_test("x = 0.1, factor(region)1 = 0").summary().table,
        lambda f: f.summary().to_frame(labels=LABELS),
    ):
        assert_frame_equal(ask(loaded), ask(fit), rtol=1e-12)
    assert repr(loaded.wald_test("factor(region)")) == repr(fit.wald_test("factor(region)"))
    assert repr(ip.compare_fits([loaded])) == repr(ip.compare_fits([fit]))


def test_what_needs_the_data_is_refused_by_name(fit, reloaded):
    loaded = reloaded(fit)
    for ask, name in (
        (lambda: loaded.predict_survival(NEW), "predict_survival"),
        (lambda: loaded.residuals(), "residuals"),
        (lambda: loaded.vcov("naive"), "variance="),
        (lambda: loaded.summary(variance="naive"), "variance="),
        (lambda: loaded.anova(fit), "anova"),
    ):
        with pytest.raises(InputError, match=f"{name}.*none of the data"):
            ask()
    assert not hasattr(loaded, "predict")


def test_effective_df_are_kept_for_terms_and_never_made_up(reloaded):
    fit = ip.CoxPH("Surv(time, event) ~ x + factor(region)", df="effective")
    loaded = reloaded(fit.fit(design=ip.SurveyDesign(DATA.assign(psu=DATA["id"] % 20), psu="psu")))
    for term in ("x", "factor(region)"):
        assert_allclose(loaded.wald_test(term).p_value, fit.wald_test(term).p_value)
    assert_frame_equal(loaded.contrast("3 * x"), fit.contrast("3 * x"))
    with pytest.raises(InputError, match="need the data"):
        loaded.contrast("x + factor(region)1")


def test_missing_and_infinite_coefficients_stay_untested(reloaded):
    data = DATA.assign(event=DATA.event * (DATA.group == "a"), twice=2 * DATA.x)
    with pytest.warns((ConvergenceWarning, DataWarning)):
        loaded = reloaded(ip.CoxPH("Surv(time, event) ~ x + twice + group").fit(data))
    assert loaded.conf_int(0.9)["conf_low"].isna().tolist() == [False, True, True]
    assert loaded.contrast(["x", "twice", "groupb"])["p_value"].isna().tolist() == [False, True, True]
    with pytest.warns(ConvergenceWarning):
        assert np.isnan(loaded.wald_test("group").p_value)


@pytest.mark.parametrize(
    ("name", "report"),
    [("KaplanMeier", "survival"), ("CumulativeIncidence", "incidence"), ("MultiState", "occupancy")],
)
def test_a_curve_is_read_at_any_time(name, report, reloaded):
    fit = BY_NAME[name].fit(DATA)
    loaded, times = reloaded(fit), [-1, *np.arange(0, 16, 0.5)]
    assert_frame_equal(loaded.table, getattr(fit, report)(), check_exact=True)
    assert_frame_equal(getattr(loaded, report)(times), getattr(fit, report)(times))


def test_saved_fits_and_tables_pool_as_live_ones(reloaded):
    files = [DATA.assign(group=np.random.default_rng(k).permutation(DATA.group)) for k in range(3)]
    for name, report in (("CoxPH", None), ("KaplanMeier", lambda fit: fit.survival(TIMES))):
        fits = [BY_NAME[name].but(df="effective").fit(file, design=design_of(file)) for file in files]
        pooled = ip.pool(fits, report)
        assert repr(reloaded(pooled)) == repr(pooled)
        given = fits if report is None else list(map(report, fits))
        assert_frame_equal(ip.pool(reloaded(given)).table, pooled.table)


def test_table_one_still_takes_labels_and_digits(reloaded):
    summary = ip.describe("~ x + group + factor(region)", DATA, by="event")
    loaded = reloaded(summary)
    assert loaded.to_markdown(labels=LABELS, digits=1) == summary.to_markdown(labels=LABELS, digits=1)
    assert_frame_equal(loaded.to_frame(labels=LABELS), summary.to_frame(labels=LABELS))


def test_a_sensitivity_analysis_plots_but_cannot_fit_again(reloaded):
    options = {"dropout": dropout_of(DATA), "outcome": "event", "odds_ratios": [0.5, 2]}
    result = ip.sensitivity(BY_NAME["CoxPH"].new(), DATA, **options)
    loaded = reloaded(result)
    assert_allclose(loaded.plot(blank()).lines[0].get_ydata(), result.table["estimate"][::2])
    with pytest.raises(InputError, match="tipping_point"):
        loaded.tipping_point()


def test_values_and_labels_come_back_exactly(reloaded):
    table = pd.DataFrame(
        {
            "estimate": [0.1 + 0.2, np.nan, np.inf, -np.inf, 5e-324],
            "single": np.float32([0.1, 1, 2, 3, np.nan]),
            "text": ["NaN", "é\n中", "", None, "=1"],
            "mixed": [1, "1", None, (2.5, np.inf), Decimal("1.10")],
            "factor": pd.Categorical([3, 1, None, 1, 3], [3, 2, 1], ordered=True),
            "cut": pd.cut([1, 2, 3, 4, 50], [0, 2, np.inf]),
            "nullable": pd.array([2**62 + 1, None, 2, 3, 4], "Int64"),
            "date": pd.to_datetime(["2020-01-01 10:00", None] * 2 + [None]).tz_localize("Europe/Oslo"),
            "day": [datetime.date(2020, 1, 2)] * 5,
            "gap": pd.to_timedelta([1, 2, 3, 4, None], unit="D"),
            "quarter": pd.period_range("2020Q1", periods=5, freq="Q"),
            7: [True, False] * 2 + [True],
        }
    )
    for each in (table, table.set_index(["factor", 7]), table.iloc[::-2], table.iloc[:0]):
        assert_frame_equal(reloaded({("a", 1): each})["a", 1], each, check_exact=True)


def test_peoples_rows_are_refused(fit, path):
    curve = BY_NAME["KaplanMeier"].fit(DATA)
    for rows in (
        DATA,
        {"fit": fit, "rows": DATA},
        design_of(DATA),
        fit.residuals(),
        fit.residuals().tolist(),
        fit.predict(DATA),
        DATA.join(fit.predict(DATA)),
        fit.predict_survival(DATA, 5),
        curve.pseudo_values(5),
        dropout_of(DATA).weights(),
    ):
        with pytest.raises(InputError, match=r"cannot be saved|Summary\.from_table"):
            ip.save(rows, path)
    assert not path.exists()
    ip.save([fit.predict(DATA[:2]), fit.vcov(), fit.coef_, curve.risk_table(), curve.vcov(TIMES)], path)


def test_a_failed_save_leaves_the_old_file(fit, path, monkeypatch):
    path.write_text("old")

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        ip.save(fit, path)
    with pytest.raises(InputError, match="not fitted"):
        ip.save([fit, ip.CoxPH("Surv(t) ~ x")], path)
    assert (path.read_text(), list(path.parent.iterdir())) == ("old", [path])


def test_damaged_and_later_files(path):
    text = (FOLDER / "regression.json").read_text()
    unsigned = "\n".join(line for line in text.splitlines() if '"sha256"' not in line)
    for content, message in (
        (text[: len(text) // 2], "not whole JSON"),
        ("", "not whole JSON"),
        ("[1]", "no format number"),
        (text.replace('"format": 1', '"format": 2'), "format 2, from a later release"),
        (text.replace('"n": 96', '"n": 97'), "checksum"),
        (unsigned.replace('"covariance"', '"other"'), "damaged.*lacks 'covariance'"),
        (unsigned.replace('"kind": "fit"', '"kind": "os.system"'), "no kind of result"),
    ):
        path.write_text(content)
        with pytest.raises(InputError, match=message):
            ip.load(path)
    path.write_bytes(pickle.dumps(1))
    with pytest.raises(InputError, match="is a pickle"):
        ip.load(path)
    with pytest.raises(InputError, match="path must be"):
        ip.save(path, ip.load(FOLDER / "test.json"))


def test_means_keep_their_covariance_and_a_crosstab_its_test(reloaded):
    files = [DATA.assign(x=DATA.x + np.random.default_rng(k).normal(size=len(DATA))) for k in range(2)]
    means = [ip.means("~ x + group", design=design_of(file), by="event") for file in files]
    crossed, gap = ip.crosstab("~ group + event", design=design_of(DATA)), "x[event=1] - x[event=0]"
    *loaded, table = reloaded([*means, crossed])
    assert_frame_equal(loaded[0].contrast(gap), means[0].contrast(gap))
    assert_frame_equal(ip.pool(loaded).contrast(gap), ip.pool(means, lambda m: m.contrast(gap)).table)
    assert repr(table.test()) == repr(crossed.test())
    assert table.to_markdown(labels=LABELS) == crossed.to_markdown(labels=LABELS)
