"""Delimited files as people save them, and fixed-width files with a Stata dictionary."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from ipcsurv.tables import variable_labels

CLEAN = (
    "id,pay,town,born\n1,1234.5,Zürich,2001-01-31\n2,,None,\n3,-0.25,Genève,1999-12-01\n4,7,Bern,2000-02-02\n"
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BESIDE = [folder / "shared/data/nsfg_2002_pregnancies.dat.gz" for folder in Path(__file__).parents[3:5]]
NSFG = next((path for path in BESIDE if path.exists()), None)


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.csv", dictionary=None, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        if dictionary is not None:
            (options.setdefault("dictionary", tmp_path / "a.dct")).write_text(dictionary, "utf-8")
        return ip.read(tmp_path / name, **options)

    return read


def test_a_clean_file(read):
    found = read(CLEAN)
    np.testing.assert_array_equal(found["pay"], [1234.5, np.nan, -0.25, 7])
    assert found["town"].tolist() == ["Zürich", "None", "Genève", "Bern"]
    assert found["born"].dt.day.tolist()[::2] == [31, 1]
    pd.testing.assert_frame_equal(read(CLEAN, columns=["town", "id"]), found[["town", "id"]])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        EUROPEAN,
        EUROPEAN.replace("1234", "1.234"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("1234.5", '"1234,5"').replace("-0.25", '"-0,25"'),
        "# Simulated, for a test, in 2020, by town\n# Pay is in francs\n" + CLEAN,
        "sep=;\n" + EUROPEAN,
        "Pay, by town\n\n" + CLEAN,
        "Pay in 2020;;;\n;;;\n" + EUROPEAN + ";;;\n",
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.rstrip(),
        CLEAN.replace("2,,", "2,.,"),
        CLEAN.replace("ü", "u\u0308"),
        CLEAN.replace("2001-01-31", "31/1/2001")
        .replace("1999-12-01", "1/12/1999")
        .replace("2000-02-02", "2/2/2000"),
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
    ids=lambda _: "",
)
def test_other_ways_to_save_it(read, content):
    pd.testing.assert_frame_equal(read(content), read(CLEAN))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN[:-15], "Line 5 .* has 3 fields.*cut off"),
        (CLEAN.replace("-0.25", "-0,25"), "Line 4 .* has 5 fields.*decimal comma"),
        (CLEAN.replace("2000-02", '"2000-02'), "quote that opens on line 5"),
        (CLEAN + "Total,1241.25,,\n", "Line 6 .*'Total'"),
        (CLEAN + "Simulated data,,,\n", "total or a note"),
        (CLEAN + CLEAN, "repeats the header"),
        (CLEAN.partition("\n")[2], "no header row"),
        (CLEAN.replace("born\n", "born\nNumber,Francs,,\n"), "second header row"),
        (CLEAN.replace("town", "pay"), "more than one column named 'pay'"),
        ("id;pay\n1;1.234\n2;12.000\n", "decimal mark or a thousands separator"),
        ("id,pay\n", "no rows"),
        ("<!DOCTYPE html>\n<p>Sign in</p>", "web page"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut off"),
    ],
    ids=lambda _: "",
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_what_has_two_readings_is_not_guessed(read):
    found = read('on,pay,why\n01/02/2024,0.5,"1,2"\n03/04/2024,1.5,"2,3"\n')
    assert found["on"].tolist() == ["01/02/2024", "03/04/2024"]
    assert found["why"].tolist() == ["1,2", "2,3"]
    with pytest.warns(DataWarning, match="not in UTF-8"):
        read("id,town\n1,Москва\n".encode("cp1251"))


def test_a_table_that_pandas_read_with_the_wrong_separator():
    with pytest.raises(InputError, match="wrong separator"):
        ip.KaplanMeier("Surv(t) ~ 1").fit({"id;t": ["1;2", "2;5"]})


def test_a_cut_within_the_last_value(read):
    with pytest.warns(DataWarning, match="may be cut off: line 10 ends in '10'"):
        read("id,weight\n" + "".join(f"{k},{1000 + k}\n" for k in range(9))[:-3])


def test_long_ids_with_a_gap_stay_distinct(read):
    assert read(f"id,x\n{2**60},1\n{2**60 + 1},2\n,3\n")["id"].nunique() == 2


INFILE = """infile dictionary using a.dat {
* A comment
  _column(1) str4 name %4s "Given name"
             byte age :agelbl %2f "Age, in "full" years"
  _skip(1)   float pay %5.2f
}"""
INFIX = "infix dictionary {\n 2 firstlineoffile\n 2 lines\n 1: str name 1-4 age 5-6\n 2: pay 1-5\n}"
FIXED = "Zoë 31 01250\nAl  -8 3.5  \nBo   .      \n    45 00007\n"


@pytest.mark.parametrize(
    "content", [FIXED, FIXED.encode("latin-1"), FIXED.replace("ë ", "ë"), FIXED.replace("\n", "\r\n")]
)
def test_fixed_width(read, content):
    found = read(content, "a.dat", INFILE)
    assert found["name"].fillna("").tolist() == ["Zoë", "Al", "Bo", ""]
    np.testing.assert_array_equal(found[["age", "pay"]].T, [[31, -8, np.nan, 45], [12.5, 3.5, np.nan, 0.07]])
    assert variable_labels(found) == {"name": "Given name", "age": 'Age, in "full" years'}
    assert list(read(content, "a.dat", INFILE, columns="pay")) == ["pay"]


def test_records_of_two_lines(read):
    found = read("Heading\nAl  31\n  125\nBo  45\n7\n", "a.dat", INFIX)
    assert found.to_dict("list") == {"name": ["Al", "Bo"], "age": [31, 45], "pay": [125, 7]}


@pytest.mark.parametrize(
    ("content", "dictionary", "message"),
    [
        (FIXED[:-3], INFILE, "cut off"),
        ("Heading\nAl  31\n  125\nBo  45\n", INFIX, "whole records"),
        (FIXED.replace("-8", "xx"), INFILE, "'age' should be a number in columns 5 to 6 .* line 2 has 'xx'"),
        ("Al  31\nBo  45\n", INFILE, "puts 'pay' past that"),
        (FIXED, INFILE[:-5], "not a whole Stata dictionary"),
        (FIXED, INFILE.replace("%5.2f", ""), "Line 5 of a.dct"),
        ("0131\n0245\n", None, "dictionary="),
    ],
)
def test_fixed_width_faults(read, content, dictionary, message):
    with pytest.raises(InputError, match=message):
        read(content, "a.dat", dictionary)


@pytest.mark.skipif(NSFG is None, reason="The survey is not here.")
def test_pregnancy_outcomes_in_the_national_survey_of_family_growth():
    pregnancies = ip.read(NSFG, dictionary=NSFG.with_name("nsfg_2002_pregnancies.dct"))
    design = ip.SurveyDesign(pregnancies, weights="finalwgt", strata="sest", psu="secu_p")
    fit = ip.CumulativeIncidence("Surv(prglngth, outcome) ~ 1", censored=6).fit(design=design)
    expected = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "files" / "nsfg.csv")
    assert pregnancies.shape == (13_593, 243)
    np.testing.assert_allclose(fit.incidence([8, 13, 39])[list(expected)], expected, rtol=1e-6, atol=1e-10)
