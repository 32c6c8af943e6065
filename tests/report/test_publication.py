"""Tables for a paper: the numbers in them, and that each format reads back as it was meant."""

import io
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, DataWarning, InputError
from tests.subjects import BY_NAME, SUBJECTS, people

DATA = people()
AWKWARD = ["=1+1", "a|b_c $x$ <b>", "≥65 & \N{GREEK SMALL LETTER ALPHA}"]
LABELS = {"x": "Score", "region": ("Region", dict(enumerate(AWKWARD)))}


@pytest.fixture(scope="module")
def fit():
    return ip.CoxPH("Surv(time, event) ~ x + C(region, Treatment(1))").fit(DATA, weights="weight")


@pytest.fixture(scope="module")
def expected(fit):
    """The rows of the table, written out from the coefficients."""
    limits = np.exp(fit.conf_int().to_numpy())
    cells = [
        [f"{np.exp(b):.2f}", f"{low:.2f}, {high:.2f}", "<0.001" if p < 0.001 else f"{p:.3f}"]
        for b, (low, high), p in zip(fit.coef_, limits, fit.summary().table.p_value, strict=True)
    ]
    return [
        ["", "Hazard ratio", "95% CI", "p"],
        ["Score", *cells[0]],
        ["Region", "", "", ""],
        [AWKWARD[0], *cells[1]],
        [AWKWARD[1], "Reference", "", ""],
        [AWKWARD[2], *cells[2]],
    ]


def test_the_frame_has_ratios_and_the_reference_in_its_place(fit):
    summary = fit.summary()
    frame = summary.to_frame(exponentiate=True, reference_rows=True, labels=LABELS)
    assert frame.variable.tolist() == ["Score"] + ["Region"] * 3
    assert frame.level.tolist() == ["", *AWKWARD]
    assert frame.reference.tolist() == [False, False, True, False]
    assert frame.estimate.iloc[2] == 1
    assert frame.iloc[2][["std_error", "conf_low", "conf_high", "p_value"]].isna().all()
    ratios = frame.loc[fit.coef_.index]
    assert_allclose(ratios[["conf_low", "conf_high"]], np.exp(fit.conf_int()))
    assert_allclose(ratios[["estimate", "std_error"]].T, [np.exp(fit.coef_), np.exp(fit.coef_) * fit.se_])
    plain = summary.to_frame(exponentiate=False, reference_rows=False)
    assert_allclose(plain.estimate, fit.coef_)
    assert_allclose(summary.table.estimate, fit.coef_)


def test_intercepts_and_scales_are_not_ratios():
    summary = ip.AFT("Surv(time, event) ~ x").fit(DATA).summary()
    assert summary.to_frame().index.tolist() == ["x"]
    assert "Time ratio" in summary.to_markdown()
    assert summary.to_frame(exponentiate=False).index.tolist() == ["(Intercept)", "x", "Log(scale)"]
    linear = ip.AFT("Surv(time, event) ~ x", dist="gaussian").fit(DATA).summary()
    assert_allclose(linear.to_frame().estimate, linear.table.estimate)
    with pytest.raises(InputError, match="no meaning"):
        linear.to_frame(exponentiate=True)


def test_interactions_transforms_and_prefixes_are_labelled():
    labels = {"x": "Score", "group": "Arm", "groupb": "Treated", "rate1": "First event"}
    frame = ip.CoxPH("Surv(time, event) ~ exp(x) * group").fit(DATA).summary().to_frame(labels=labels)
    assert frame[["variable", "level"]].to_numpy().tolist() == [
        ["exp(Score)", ""],
        ["Arm", "a"],
        ["Arm", "Treated"],
        ["exp(Score) \N{MULTIPLICATION SIGN} Arm", "Treated"],
    ]
    two = BY_NAME["TriggeringModel"].fit(DATA).summary().to_frame(labels=labels)
    assert two.loc["rate1:groupa", ["variable", "reference"]].tolist() == ["First event: Arm", True]


def test_a_narrow_interval_stays_open_and_a_separated_term_has_none():
    data = DATA.assign(event=DATA.event * (DATA.group == "a"), x=DATA.x * 1000)
    with pytest.warns(ConvergenceWarning):
        fit = ip.CoxPH("Surv(time, event) ~ x + group").fit(data)
    lines = [[cell.strip() for cell in line.split("|")] for line in fit.summary().to_markdown().splitlines()]
    low, high = map(float, lines[4][3].split(","))
    assert_allclose([low, high], np.exp(fit.conf_int().loc["x"]), atol=(high - low) / 5)
    assert lines[7][3:5] == ["", ""]
    assert "Warning: " in lines[-1][0]


def test_markdown(fit, expected):
    lines = fit.summary().to_markdown(labels=LABELS, notes=False, title="").splitlines()
    found = [
        [c.strip().replace("\\", "").removeprefix("&emsp;") for c in x[1:-1].split(" | ")] for x in lines
    ]
    assert [found[0], *found[2:]] == expected


def test_html(fit, expected):
    page = ElementTree.fromstring(fit.summary().to_html(labels=LABELS))
    assert [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")] == expected
    assert all("padding" in cell.get("style") for cell in page.iter("td"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(fit, expected, tmp_path):
    table = fit.summary().to_latex(labels=LABELS)
    assert " & ".join(expected[1]).replace("<", r"\textless{}") in table
    (tmp_path / "p.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "p.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


def test_excel_holds_numbers_as_numbers_and_labels_as_text(fit, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    fit.summary().to_excel(tmp_path / "t.xlsx", labels=LABELS | {"x": "Sco\x00re"}, notes=False, title="")
    page = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert [cell.value for cell in page["A"]] == [None, "Sco re", "Region", *AWKWARD]
    assert not any(cell.data_type == "f" for row in page.rows for cell in row)
    assert_allclose([cell.value for cell in page[2][1:4]], np.exp([fit.coef_.x, *fit.conf_int().loc["x"]]))
    assert page["B2"].number_format == "0.00"


def test_word(fit, expected):
    docx = pytest.importorskip("docx")
    fit.summary().to_docx(file := io.BytesIO(), labels=LABELS, title="Table 2")
    document = docx.Document(file)
    assert [[cell.text for cell in row.cells] for row in document.tables[0].rows] == expected
    assert document.paragraphs[0].text == "Table 2"
    assert "120 rows" in document.paragraphs[-1].text


def test_fits_side_by_side(fit, expected):
    summary = ip.compare_fits({"Crude": ip.CoxPH("Surv(time, event) ~ x").fit(DATA), "Full": fit})
    page = ElementTree.fromstring(summary.to_html(labels=LABELS))
    rows = [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")]
    assert rows[0] == ["", "Crude", "Full"]
    assert rows[3] == [AWKWARD[0], "", "{} ({})".format(*expected[3][1:3])]
    assert ["Rows", "120", "120"] in rows
    assert_allclose(summary.to_frame(reference_rows=False).loc["Full"].estimate, np.exp(fit.coef_))


def test_a_curves_groups_are_labelled():
    summary = ip.KaplanMeier("Surv(time, event) ~ factor(region)").fit(DATA).summary([2])
    frame = summary.to_frame(labels=LABELS)
    assert frame["Region"].tolist() == AWKWARD
    assert_allclose(frame.estimate, summary.table.estimate)


@pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)
def test_every_summary_exports(subject):
    docx, openpyxl = pytest.importorskip("docx"), pytest.importorskip("openpyxl")
    summary = (
        (subject if subject.kind is ip.DropoutModel else subject.but(variance=False)).fit(DATA).summary()
    )
    n_lines = summary.to_markdown(notes=False, title="").count("\n") - 1
    summary.to_excel(book := io.BytesIO(), notes=False, title="")
    summary.to_docx(document := io.BytesIO())
    assert (
        openpyxl.load_workbook(book).active.max_row == len(docx.Document(document).tables[0].rows) == n_lines
    )
    assert n_lines > len(summary.to_frame()) > 0


def test_labels_from_stata_and_spss_files(fit, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    names, values = {"x": "Score", "region": "Region"}, {"region": {0: "North", 1: "South", 2: "West"}}
    table, stata, spss = DATA[["x", "region"]], tmp_path / "a.dta", tmp_path / "a.sav"
    pyreadstat.write_dta(table, stata, column_labels=names, variable_value_labels=values)
    pyreadstat.write_sav(table, spss, column_labels=names, variable_value_labels=values)
    for source in (stata, pyreadstat.read_sav(spss)[1], pyreadstat.read_dta(stata)[1]):
        frame = fit.summary().to_frame(labels=[source, {"x": "Mine"}])
        assert frame.variable.tolist() == ["Mine"] + ["Region"] * 3
        assert frame.level.tolist() == ["", "North", "South", "West"]
    if (read := pd.read_spss(spss)).attrs:
        assert fit.summary().to_frame(labels=read).variable.iloc[0] == "Score"


def test_slips(fit, monkeypatch, tmp_path):
    summary = fit.summary()
    with pytest.warns(DataWarning, match="None of the labels"):
        summary.to_frame(labels={"X": "Score"})
    for call, message in [
        (lambda: summary.to_markdown(label={}), "Did you mean 'labels'"),
        (lambda: summary.to_markdown(labels=["a", "b"]), "must be a dict"),
        (lambda: summary.to_excel(tmp_path / "t.xls"), "table.xlsx"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match=r"ipcsurv\[word\]"):
        summary.to_docx(tmp_path / "t.docx")


def test_the_moves_of_a_multi_state_model_are_labelled():
    summary = BY_NAME["MultiStateCox"].fit(DATA).summary()
    frame = summary.to_frame(labels={"group": ("Group", {"a": "First"}), "(s0)": "Jobless", "1": "Job"})
    assert frame.loc["groupa_(s0):1", ["variable", "level", "reference"]].tolist() == [
        "Jobless \N{RIGHTWARDS ARROW} Job: Group",
        "First",
        True,
    ]


def test_any_table_is_published_with_one_column_for_its_interval():
    table = ip.CoxPH("Surv(time, event) ~ x", conf_level=0.9).fit(DATA).contrast("10 * x")
    summary = ip.Summary.from_table(table, "Ten units", conf_level=0.9)
    title, _, header, _, line = summary.to_markdown(digits=1, labels={"estimate": "Log ratio"}).splitlines()
    assert title == "**Ten units**"
    assert [cell.strip() for cell in header.split("|")[2:-1]] == ["Log ratio", "SE", "90% CI", "p"]
    assert f"{table.conf_low[0]:.1f}, {table.conf_high[0]:.1f} | <0.001 |" in line


def test_levels_written_with_their_variable_are_labelled():
    labels = {"group": ("Group", {"b": "Second"})}
    test = BY_NAME["KaplanMeier"].fit(DATA).logrank()
    assert test.summary().to_frame(labels=labels).index.tolist() == ["group=a", "Second"]
    terms = ip.Summary.from_table({"term": ["groupb", "factor(group)b", "groups"]}).to_frame(labels=labels)
    assert terms["term"].tolist() == ["Group: Second", "Group: Second", "groups"]


@pytest.mark.parametrize(("columns", "on_its_side"), [(3, False), (10, True)])
def test_a_wide_word_table_turns_the_page(tmp_path, columns, on_its_side):
    docx = pytest.importorskip("docx")
    table = {f"The estimate in group {k}": [123.456] for k in range(columns)}
    ip.Summary.from_table(table).to_docx(tmp_path / "t.docx")
    page = docx.Document(tmp_path / "t.docx").sections[0]
    assert (page.page_width > page.page_height) == on_its_side


def test_ratios_that_mean_nothing_are_not_published():
    data = DATA.assign(spared=(DATA.event == 0) & (DATA.id % 2 == 0))
    with pytest.warns(ip.exceptions.ConvergenceWarning):
        summary = ip.CoxPH("Surv(time, event) ~ ns(x, 3) + spared + C(group, contr.sum)").fit(data).summary()
    lines = [
        [cell.strip() for cell in line.split("|")[1:3]]
        for line in summary.to_markdown(notes=False, title="").splitlines()
    ]
    assert lines[2] == ["ns(x, 3)", "Spline"]
    assert ["&emsp;TRUE", "Not estimable"] in lines
    assert lines[-1][0] == "&emsp;a, against the mean of the levels"
    assert "Spline" not in summary.to_markdown(exponentiate=False)
    assert len(summary.to_frame(reference_rows=False)) == 5


def test_without_notes_the_title_stays(fit):
    summary = fit.summary()
    for text in (
        summary.to_markdown(notes=False),
        summary.to_html(notes=False),
        summary.to_latex(notes=False),
    ):
        assert "Cox proportional hazards model" in text
        assert "120 rows" not in text


@pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)
def test_notes_hold_no_code(subject):
    text = subject.fit_survey(DATA).summary().to_markdown()
    assert not re.search(r"\w=['\"]|\(\)|\[\w+\\?\]|\de-\d|~|Surv\(|KaplanMeier|CoxPH", text)
    assert "Standard errors" in text or "standard errors" in text


def test_pooled_compared_and_warned_tables_speak_to_a_reader():
    data = DATA.assign(event=DATA.event * (DATA.group == "a"))
    with pytest.warns(ConvergenceWarning):
        separated = ip.CoxPH("Surv(time, event) ~ group").fit(data)
    assert separated.summary().to_markdown().rstrip().endswith("it has no test or interval.")
    files = [DATA.assign(x=DATA.x + np.random.default_rng(k).normal(size=120)) for k in range(2)]
    fits = [BY_NAME["CoxPH"].fit_survey(file) for file in files]
    for summary in (ip.pool(fits).summary(), ip.compare_fits([fits[0], BY_NAME["AFT"].fit(DATA)])):
        text = summary.to_markdown()
        assert "adjusted for estimated dropout weights" in text
        assert not re.search(r"CoxPH|AFT|\bipc\b|impute about|~", text)


def test_small_numbers_are_written_out():
    table = pd.DataFrame({"estimate": [5.7e-06, 3.2e-12, 1.0]})
    cells = [line.strip("| ") for line in ip.Summary.from_table(table).to_markdown().splitlines()[2:4]]
    assert cells == ["0.0000057", "3.20 \N{MULTIPLICATION SIGN} 10⁻¹²"]


def test_a_dropout_model_has_a_column_for_each_wave():
    model = BY_NAME["DropoutModel"].fit(DATA)
    page = ElementTree.fromstring(model.summary().to_html(labels={"x": "Score"}, notes=False))
    rows = [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")]
    assert rows[0] == ["", "Wave 1", "Wave 2"]
    assert [cell.split()[0] for cell in rows[1]] == ["Score", *(f"{r:.2f}" for r in np.exp(model.coef_["x"]))]
    assert rows[-1] == ["Lost", *map(str, model.retention()["lost"])]


def test_every_test_exports_its_result(fit):
    small = ip.CoxPH("Surv(time, event) ~ x").fit(DATA, weights="weight")
    tests = fit.anova(small), fit.wald_test("x"), fit.ph_test(), BY_NAME["KaplanMeier"].fit(DATA).logrank()
    for test in tests:
        for text in (test.to_markdown(notes=False), test.to_latex(), test.to_html()):
            assert ("0.001" if test.p_value < 0.001 else f"{test.p_value:.3f}") in text
    assert tests[0].to_frame()["p_value"].item() == tests[0].p_value
    assert tests[1].to_markdown(labels=LABELS).startswith("**Wald test of Score = 0**")


def test_limits_of_ratios(fit):
    assert_allclose(fit.conf_int(0.9, exponentiate=True), np.exp(fit.conf_int(0.9)))
    with pytest.raises(InputError, match="no meaning"):
        ip.AFT("Surv(time, event) ~ x", dist="gaussian").fit(DATA).conf_int(exponentiate=True)


def test_a_reports_table_knows_its_level():
    table = ip.CoxPH("Surv(time, event) ~ x", conf_level=0.9).fit(DATA).contrast("x")
    assert "90% CI" in ip.Summary.from_table(table).to_markdown()


def test_a_files_labels_are_the_defaults_but_leave_a_frames_names_alone(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    names, values = {"x": "Score", "region": "Area"}, {"region": {0: "North", 1: "South", 2: "West"}}
    pyreadstat.write_dta(DATA, tmp_path / "a.dta", column_labels=names, variable_value_labels=values)
    data = ip.read(tmp_path / "a.dta")
    curve = ip.KaplanMeier("Surv(time, event) ~ region").fit(data)
    assert curve.summary([2]).to_frame().columns.equals(curve.summary([2]).table.columns)
    assert curve.summary([2]).to_frame(labels={}).columns[0] == "Area"
    lines = curve.plot(Figure().subplots(), labels={"region": {0: "Top"}}).lines
    assert [line.get_label() for line in lines] == ["Top", "South", "West"]
    ip.save(ip.CoxPH("Surv(time, event) ~ x + region").fit(data), tmp_path / "fit.json")
    frame = ip.load(tmp_path / "fit.json").summary().to_frame(labels={"region": {1: "Bottom"}})
    assert frame["variable"].tolist() == ["Score", "Area", "Area", "Area"]
    assert frame["level"].tolist() == ["", "North", "Bottom", "West"]


def test_a_dropout_models_formulas_are_told_in_words():
    model = ip.DropoutModel("lost ~ x + group", id="id", wave="wave", numerator="~ 1").fit(DATA)
    text = model.summary().to_markdown(labels=LABELS)
    assert "Modelled on Score, group (logit" in text
    assert "stabilised by a constant" in text
