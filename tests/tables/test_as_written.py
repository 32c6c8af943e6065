"""Values from Stata and SAS files compare as they were written, wherever they are read."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv._checks import check_points
from ipcsurv._single_precision import written_floats
from ipcsurv.exceptions import DataWarning
from ipcsurv.tables._frames import as_floats
from ipcsurv.tables._stata_sas import written_numbers

SAS_ZERO = 2.0**-260


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "Sparse[float32]"])
def test_float32_gives_back_the_decimals_that_it_stored(dtype):
    rng = np.random.default_rng(0)
    written = [float(f"{rng.integers(-999_999, 999_999)}e{rng.integers(-12, 1)}") for _ in range(2000)]
    written += [0.0, np.inf, np.nan, 2.0**40]
    np.testing.assert_array_equal(written_numbers(pd.Series(np.float32(written)).astype(dtype)), written)


def test_no_float32_leaves_its_own_rounding_interval():
    stored = np.random.default_rng(1).integers(0, 0x7F800000, 20_000, dtype=np.int32).view(np.float32)
    np.testing.assert_array_equal(written_numbers(pd.Series(stored)).astype(np.float32), stored)


def test_a_float32_time_is_found_by_its_decimal():
    data = {"t": np.float32([0.3, 0.7, 0.9, 1.1]), "e": [1, 1, 1, 0]}
    assert ip.KaplanMeier("Surv(t, e) ~ 1").fit(data).survival(0.3)["estimate"].item() == 0.75
    assert ip.KaplanMeier("Surv(t, e) ~ 1").fit(data, subset="t > 0.3").n_ == 3


def test_sas_zeros_and_bytes_in_spells():
    spells = {"b": [SAS_ZERO, 2], "e": [7.0, 4], "ended": [1, SAS_ZERO], "exit": [b"job", b"censored"]}
    rows = ip.split_spells(spells, begin="b", end="e", event="ended", interviews=[0, 5, 9])
    assert rows["event"].tolist() == [0, 1, 0]
    assert rows["exit"].tolist() == ["censored", "job", "censored"]
    calendar = {"id": [1], "s1": [1.0], "s2": [SAS_ZERO], "s3": [SAS_ZERO], "s4": [1.0]}
    found = ip.spells_from_states(calendar, id="id", states=r"s\d", state=0)
    assert (found["end"] - found["begin"]).tolist() == [2]


@pytest.mark.parametrize(
    ("stored", "written"),
    [
        ([SAS_ZERO, 1.0, 2.0], [0, 1, 2]),
        ([b"a", b"b", b"c"], ["a", "b", "c"]),
        (np.float16([0, 1, 2]), [0, 1, 2]),
        (np.array([0, 1, 2], ">f8"), [0, 1, 2]),
    ],
)
def test_keys_match_across_tables(stored, written):
    design = ip.SurveyDesign({"id": stored, "w": [1, 1, 2]}, id="id", weights="w")
    fit = ip.KaplanMeier("Surv(t) ~ 1").fit({"id": written, "t": [1, 2, 3]}, design=design)
    assert fit.survival(2)["estimate"].item() == pytest.approx(0.5)


def test_post_strata_in_bytes():
    design = ip.SurveyDesign({"town": [b"A", b"B", b"A"], "w": [1, 1, 1]}, weights="w")
    assert design.poststratify("~ town", {"A": 5, "B": 5}).weights.tolist() == [2.5, 5, 2.5]


@pytest.mark.parametrize(("term", "message"), [("age", "numbers as text"), ("as.numeric(age)", "position")])
def test_a_partly_labelled_number_warns(term, message):
    age = pd.Categorical([20, 35, 50, "refused"] * 5, categories=[20, 35, 50, "refused"])
    with pytest.warns(DataWarning, match=message):
        ip.CoxPH(f"Surv(t) ~ {term}").fit({"t": np.arange(20.0), "age": age})


@pytest.mark.parametrize("per_unit", [12, 24, 52, 7])
@pytest.mark.parametrize("origin", [0, 2000])
def test_float32_gives_back_a_calendars_fractions(per_unit, origin):
    written = (origin * per_unit + np.arange(1, 10 * per_unit)) / per_unit
    np.testing.assert_array_equal(written_numbers(pd.Series(np.float32(written))), written)


def test_a_copy_is_read_as_its_original_and_other_numbers_are_left_alone():
    stored = np.float32([0.3, 5 / 12, 2003.7, 0.5, 3])
    for copy in (stored.astype(float), stored.astype(object), [float(f"{x:.15g}") for x in stored]):
        assert as_floats(pd.Series(copy), "t").tolist() == [0.3, 5 / 12, 2003.7, 0.5, 3]
    others = np.r_[np.random.default_rng(0).normal(size=1000), np.nextafter(2, 0), 2.0**-30, 1e300]
    np.testing.assert_array_equal(written_numbers(pd.Series(others)), others)


def test_a_curve_at_its_own_float32_times():
    times = np.sort(np.random.default_rng(0).exponential(size=50)).astype("float32")
    found = ip.KaplanMeier("Surv(t) ~ 1").fit({"t": times}).survival(times)["estimate"]
    np.testing.assert_allclose(found, np.arange(49, -1, -1) / 50, atol=1e-12)


def test_an_event_at_an_interview_held_in_another_precision():
    spells = pd.DataFrame({"id": [1], "begin": [2001.0], "end": np.float32([2003.7])})
    seen = pd.DataFrame({"id": [1], "first": [2001.0], "last": spells.end.astype(float)})
    assert ip.split_spells(spells, begin="begin", end="end", id="id", interviews=seen).event.tolist() == [1]


@pytest.mark.parametrize("narrow", ["start", "stop"])
def test_days_as_years_in_columns_of_different_precision(narrow):
    rng = np.random.default_rng(0)
    start = rng.integers(0, 60, 300)
    days = pd.DataFrame({"start": start, "stop": start + rng.integers(1, 60, 300)})
    years = (days / 365.25).astype({narrow: "float32"})
    for left in ("Surv(start, stop, 1)", "Interval(start, stop)"):
        model = (ip.KaplanMeier if "Surv" in left else ip.Turnbull)(f"{left} ~ 1", variance=False)
        expected = model.fit(days).survival(days.stop).estimate
        np.testing.assert_allclose(model.fit(years).survival(years.stop).estimate, expected, atol=1e-6)


@pytest.mark.parametrize("per_unit", [365.25, 365, 30.4375])
def test_float32_gives_back_a_count_of_days(per_unit):
    written = np.arange(1, 3000) / per_unit
    np.testing.assert_array_equal(written_floats(np.float32(written)), written)
    # An argument has no other values to go by, and a column may have some of another kind.
    assert [written_floats(np.float32(value)) for value in written[::97]] == written[::97].tolist()
    mixed = np.r_[written, 0.3, 5 / 12, 1.23456]
    np.testing.assert_array_equal(written_floats(np.float32(mixed)), mixed)


@pytest.mark.parametrize("per_year", [12, 10])
def test_differences_of_float32_years(per_year):
    begin, length = np.random.default_rng(0).integers(1, 90, (2, 300))
    first, last = (np.float32(2001 + steps / per_year) for steps in (begin, begin + length))
    years = ip.KaplanMeier("Surv(t) ~ 1").fit({"t": last - first})
    expected = ip.KaplanMeier("Surv(t) ~ 1").fit({"t": length}).survival(length).estimate
    for times in (length / per_year, last - first):
        np.testing.assert_array_equal(years.survival(times).estimate, expected)


def test_a_time_is_read_the_same_whatever_else_is_asked():
    times = np.sort(np.random.default_rng(0).exponential(20, 1500).astype("float32"))
    mixed = np.r_[times, np.float32(np.arange(1, 300) / 365), np.float32(2003 + 7 / 12) - np.float32(2001)]
    assert check_points("times", mixed).tolist() == [check_points("times", time)[0] for time in mixed]
    km = ip.KaplanMeier("Surv(t) ~ 1", variance=False).fit({"t": times})
    np.testing.assert_allclose(km.survival(times)["estimate"], np.arange(1499, -1, -1) / 1500, atol=1e-12)
