"""One simulated survey, written by R's haven in each format (tests/fixtures/files/make.R)."""

import bz2
import gzip
import lzma
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from ipcsurv.files._labelled import labelled
from ipcsurv.tables import as_floats, variable_labels

pyreadstat = pytest.importorskip("pyreadstat")
FILES = Path(__file__).parents[1] / "fixtures" / "files"
LABELLED = ["people.dta", "people_12.dta", "people.sav", "people.zsav"]
each_format = pytest.mark.parametrize("name", [*LABELLED, "people.xpt", "people.sas7bdat.gz"])


@each_format
def test_values_dates_and_text_are_those_that_r_wrote(name):
    found, written = ip.read(FILES / name), pd.read_csv(FILES / "people.csv", keep_default_na=False)
    assert list(found) == list(written)
    for column in list(found)[:9]:
        np.testing.assert_array_equal(as_floats(found[column], column), pd.to_numeric(written[column]))
    assert found["town"].fillna("missing").tolist() == written["town"].replace("", "missing").tolist()
    for column in ("born", "seen"):
        np.testing.assert_array_equal(found[column], pd.to_datetime(written[column]))
    assert variable_labels(found)["educ"] == "Éducation"


@pytest.mark.parametrize("name", LABELLED)
def test_labelled_values_are_unordered_and_in_the_order_of_their_codes(name):
    people = ip.read(FILES / name)
    assert people["educ"].cat.categories.tolist() == ["Primary", "Lycée", "Degree"]
    assert people["trust"].cat.categories.tolist() == ["Not at all", "2", "3", "4", "Fully"]
    assert not people["educ"].cat.ordered
    assert people["age"].head(2).tolist() == [90, -8]
    fit = ip.CoxPH("Surv(weeks, outcome == 4) ~ educ + pay").fit(people)
    np.testing.assert_allclose(fit.coef_, pd.read_csv(FILES / "cox.csv")["coef"], rtol=1e-6)


@pytest.mark.parametrize(
    ("seen", "labels", "is_category"),
    [
        ([1, 2, -8], {1: "Yes", 2: "No", -8: "Refused"}, True),
        ([-8], {-8: "Inapplicable"}, False),
        ([0, 1, 2, 9], {9: "Don't know", 8: "Refused"}, False),
        ([0, 1, 2, 99], {98: "Ei osaa sanoa", 99: "Ei vastausta", -1: "Ohitettu"}, False),
        ([0, 1, 2, 3, 4], {0: "None", 4: "4 or more"}, False),
        ([1, 2, 3], {1: "One", 2: "Two", 3: "3 or more"}, True),
        (range(11), {0: "Left", 10: "Right"}, True),
        (range(18, 90), {18: "Youngest", 89: "Oldest"}, False),
        ([-2, -1, 0, 1, 2], {-2: "Much worse", 2: "Much better"}, True),
        (range(100), {code: f"Trade {code}" for code in range(85)}, True),
    ],
)
def test_a_quantity_stays_numeric(seen, labels, is_category):
    assert (labelled(pd.Series(seen, dtype=float), labels).dtype == "category") == is_category


def test_codes_that_share_a_label_stay_apart():
    assert labelled(pd.Series([1, 7]), {1: "Other", 7: "Other"}).tolist() == ["Other (1)", "Other (7)"]


@each_format
def test_only_the_columns_asked_for(name):
    found = ip.read(FILES / name, columns=["pay", "educ"])
    pd.testing.assert_frame_equal(found, ip.read(FILES / name)[["pay", "educ"]])
    with pytest.raises(InputError, match=r"no column 'Educ'\. Did you mean 'educ'"):
        ip.read(FILES / name, columns="Educ")


@pytest.mark.parametrize(
    "name", ["people.dta", "people.sav", "people.zsav", "people.xpt", "people.sas7bdat.gz"]
)
def test_a_file_that_is_cut_off_is_refused(name, tmp_path):
    content = (FILES / name).read_bytes()
    content = gzip.decompress(content) if name.endswith(".gz") else content
    cut = tmp_path / name.removesuffix(".gz")
    for size in (0, 30, len(content) // 2, len(content) - 160, len(content) - 30):
        cut.write_bytes(content[:size])
        with pytest.raises(InputError, match="damaged or cut off"):
            ip.read(cut)


def test_an_old_stata_file_that_lost_its_labels(tmp_path):
    (tmp_path / "cut.dta").write_bytes((FILES / "people_12.dta").read_bytes()[:-200])
    with pytest.warns(DataWarning, match="may be cut off"):
        ip.read(tmp_path / "cut.dta")


@pytest.mark.parametrize("ending", [".gz", ".bz2", ".xz", ".zip"])
def test_compressed(ending, tmp_path):
    path, content = tmp_path / f"PEOPLE.DTA{ending}", (FILES / "people_12.dta").read_bytes()
    if ending == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("wave1/people.dta", content)
            archive.writestr("codebook.txt", "Notes")
    else:
        path.write_bytes({".gz": gzip, ".bz2": bz2, ".xz": lzma}[ending].compress(content))
    pd.testing.assert_frame_equal(ip.read(path), ip.read(FILES / "people.dta"))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cannot be unpacked"):
        ip.read(path)


@pytest.mark.parametrize(
    ("unit", "day"),
    [("td", "03-17"), ("tc", "03-17"), ("tw", "01-15"), ("tm", "03-01"), ("tq", "04-01"), ("th", "07-01")],
)
def test_statas_kinds_of_date_and_its_old_encoding(unit, day, tmp_path):
    written = pd.DataFrame({"on": pd.to_datetime([f"1955-{day}", None, f"2021-{day}"]), "at": "Malmö"})
    written.to_stata(tmp_path / "a.dta", convert_dates={"on": unit}, write_index=False, version=114)
    found = ip.read(tmp_path / "a.dta")
    np.testing.assert_array_equal(found["on"], written["on"])
    assert found["at"][0] == "Malmö"


def test_labelled_text_and_its_missing_values(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"sex": ["M", "F", "X", "M"], "t": [1, 2, 3, 4]}),
        tmp_path / "a.sav",
        variable_value_labels={"sex": {"M": "Man", "F": "Woman", "X": "Not given"}},
        missing_ranges={"sex": ["X"]},
    )
    people = ip.read(tmp_path / "a.sav")
    assert people["sex"].cat.codes.tolist() == [1, 0, -1, 1]
    assert ip.KaplanMeier("Surv(t) ~ 1").fit(people, subset="sex == 'M'").n_ == 2


def test_a_catalogue_labels_the_columns_that_have_its_formats(monkeypatch, tmp_path):
    """Only SAS writes catalogues, so what pyreadstat finds in one is stood in for."""
    found = SimpleNamespace(value_labels={"educf": {1.0: "Primary", 2.0: "School", 3.0: "Degree"}})
    read_data = pyreadstat.read_sas7bdat

    def with_format(*args, **options):
        frame, about = read_data(*args, **options)
        about.variable_to_label["educ"] = "EDUCF8."
        return frame, about

    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda path: (None, found))
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", with_format)
    (tmp_path / "formats.sas7bcat").write_bytes(b"formats")
    people = ip.read(FILES / "people.sas7bdat.gz", dictionary=tmp_path / "formats.sas7bcat")
    assert people["educ"].cat.categories.tolist() == ["Primary", "School", "Degree"]


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r"pip install 'ipcsurv\[files\]'"):
        ip.read(FILES / "people.dta")


def test_parquet_keeps_codes_and_labels(tmp_path):
    pytest.importorskip("pyarrow")
    people, path = ip.read(FILES / "people.dta"), tmp_path / "people.parquet"
    people.to_parquet(path)
    found = ip.read(path, columns=["trust", "outcome"])
    assert list(found) == ["trust", "outcome"]
    assert variable_labels(found) == {"outcome": "How it ended"}
    for name in found:
        np.testing.assert_array_equal(as_floats(found[name], name), as_floats(people[name], name))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged or cut off"):
        ip.read(path)


def test_variable_labels_reach_tables_and_plots():
    people = ip.read(FILES / "people.sav")
    design = ip.SurveyDesign(people, id="id")
    rows = pd.DataFrame({name: people[name].array for name in ("id", "weeks", "died")})
    for data, given in ((people[people["id"] > 2], {}), (rows, {"design": design})):
        fit = ip.CoxPH("Surv(weeks, died) ~ educ + log(pay)").fit(data, **given)
        assert set(fit.summary().to_frame()["variable"]) == {"Éducation", "log(Hourly pay)"}
        assert "Éducation" in " ".join(text.get_text() for text in fit.plot().get_yticklabels())
        table_one = ip.describe("~ educ", data, **given)
        assert "Éducation" in table_one.to_markdown() and "Éducation: Lycée" in str(table_one)
    assert ip.KaplanMeier("Surv(weeks, died) ~ 1").fit(people).plot().get_xlabel() == "Weeks without work"
    assert "Schooling" in fit.summary().to_markdown(labels={"educ": "Schooling"})
