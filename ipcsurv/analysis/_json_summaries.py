"""Summaries and tests as JSON, and back. docs/saving.rst defines the format."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ipcsurv.analysis._fit_record import Estimates
from ipcsurv.analysis._json_tables import labels_in, read_table, read_value, write_table, write_value
from ipcsurv.analysis._saved_fit import SavedEstimates
from ipcsurv.exceptions import InputError
from ipcsurv.report import Cell, Effects, Row, Sheet, Summary, TestResult, relabelled
from ipcsurv.tables import ColumnLabel, Labels, Part

Stored = dict[str, Any]
_DIGITS = (None, 0, 1, 2, 3, 4)
_TEST = ("name", "statistic", "distribution", "df", "df_denominator", "p_value", "engine")
_TEST_DETAIL = ("estimate", "std_error", "table")
_PART = ("text", "column", "plain", "level", "suffix")


@dataclass(frozen=True)
class _SavedLayout:
    """A layout such as Table 1's, as it came out with no labels and each ``digits``."""

    table: pd.DataFrame
    sheets: Mapping[int | None, Sheet]

    def frame(self, table: pd.DataFrame, labels: Labels) -> pd.DataFrame:
        return relabelled(self.table, labels)

    def sheet(self, title: str, labels: Labels, digits: int | None) -> Sheet:
        if digits not in self.sheets:
            raise InputError(f"This saved table has at most {_DIGITS[-1]} decimals. Use to_frame() for more.")
        sheet, rows, variable = self.sheets[digits], [], ""
        for (first, *rest), kind in sheet.rows:
            variable = variable if kind == "indented" else first.text
            text = labels.level_under(variable, first.text) if kind == "indented" else labels.inside(variable)
            rows.append(Row([Cell(text, first.number), *rest], kind))
        return replace(sheet, title=title, header=list(map(labels.caption, sheet.header)), rows=rows)


def _write_sheet(sheet: Sheet, digits: int | None) -> Stored:
    rows = [
        {
            "kind": row.kind,
            "texts": [write_value(cell.text) for cell in row.cells],
            "numbers": [write_value(cell.number) for cell in row.cells],
        }
        for row in sheet.rows
    ]
    return {"digits": digits, "header": sheet.header, "left": sheet.left, "rows": rows, "notes": sheet.notes}


def _read_sheet(stored: Stored) -> Sheet:
    rows = [
        Row(
            [Cell(*map(read_value, pair)) for pair in zip(row["texts"], row["numbers"], strict=True)],
            row["kind"],
        )
        for row in stored["rows"]
    ]
    return Sheet("", stored["header"], stored["left"], rows, stored["notes"])


def _write_effects(effects: Effects) -> Stored:
    def column(label: ColumnLabel) -> Stored:
        parts = [{name: write_value(getattr(part, name)) for name in _PART} for part in label.parts]
        return {"name": label.name, "reference": bool(label.reference), "parts": parts}

    return {
        "table": write_table(effects.table),
        "ratio": effects.ratio,
        "level": float(effects.conf_level),
        "terms": {term: [int(j) for j in places] for term, places in effects.terms.items()},
        "coding": {term: list(map(column, labels)) for term, labels in effects.columns.items()},
        "facts": dict(effects.facts),
    }


def _read_effects(stored: Stored) -> Effects:
    def column(label: Stored) -> ColumnLabel:
        parts = tuple(Part(**{name: read_value(part[name]) for name in _PART}) for part in label["parts"])
        return ColumnLabel(label["name"], parts, label["reference"])

    columns = {term: list(map(column, labels)) for term, labels in stored["coding"].items()}
    table, level = read_table(stored["table"]), float(stored["level"])
    return Effects(table, stored["ratio"], level, dict(stored["terms"]), columns, dict(stored["facts"]))


def write_estimates(estimates: Estimates) -> Stored:
    kept = estimates.without_data()
    return _write_effects(kept.effects) | {
        "covariance": write_table(kept.covariance),
        "df": write_value(kept.df),
        "term_df": {term: write_value(df) for term, df in kept.term_df.items()},
    }


def read_estimates(stored: Stored) -> Estimates:
    effects, covariance = _read_effects(stored), read_table(stored["covariance"])
    if covariance.shape != (len(effects.table),) * 2:
        raise ValueError("a covariance matrix is not the size of its estimates")
    term_df = {term: float(read_value(df)) for term, df in stored["term_df"].items()}
    return Estimates(effects, covariance, float(read_value(stored["df"])), term_df)


def write_summary(summary: Summary) -> Stored:
    page = summary._page
    stored = {
        "title": page.title,
        "facts": {name: str(text) for name, text in page.facts.items()},
        "table": write_table(summary.table),
        "printed": {name: write_table(table) for name, table in page.tables.items()},
        "finding": page.finding,
        "notes": list(page.notes),
        "warnings": list(page.warnings),
        "level": write_value(page.conf_level),
        "labels": labels_in(page.labels, page.table, *map(str, page.facts.values())),
        "models": [{"key": write_value(key), **_write_effects(each)} for key, each in page.effects.items()],
    }
    if (layout := page.layout) is not None:
        sheets = [_write_sheet(layout.sheet("", Labels(), digits), digits) for digits in _DIGITS]
        stored["layout"] = {"table": write_table(layout.frame(page.table, Labels())), "sheets": sheets}
    # A summary that refuses its covariance or its test is saved without.
    with suppress(InputError):
        if (estimates := Estimates.of_summary(summary)) is not None:
            stored["estimates"] = write_estimates(estimates)
    with suppress(InputError):
        if hasattr(summary, "test"):
            stored["test"] = write_test(summary.test())
    return stored


def read_summary(stored: Stored) -> Summary:
    printed, layout = {name: read_table(table) for name, table in stored["printed"].items()}, None
    if "layout" in stored:
        sheets = {sheet["digits"]: _read_sheet(sheet) for sheet in stored["layout"]["sheets"]}
        layout = _SavedLayout(read_table(stored["layout"]["table"]), sheets)
    summary = (SavedEstimates if stored.keys() & {"estimates", "test"} else Summary)(
        stored["title"],
        read_table(stored["table"]),
        facts=stored["facts"],
        shown=printed.pop("", pd.DataFrame()),
        sections=printed,
        finding=stored["finding"],
        notes=stored["notes"],
        warnings=stored["warnings"],
        effects={read_value(each["key"]): _read_effects(each) for each in stored["models"]},
        layout=layout,
        conf_level=stored["level"],
        labels=stored["labels"],
    )
    if isinstance(summary, SavedEstimates):
        summary._estimates = read_estimates(stored["estimates"]) if "estimates" in stored else None
        summary._test = read_test(stored["test"]) if "test" in stored else None
    return summary


def write_test(test: TestResult) -> Stored:
    """Write a test. Whatever a kind of test adds to the printed line is kept as its remark."""
    usual = TestResult(**{name: getattr(test, name) for name in _TEST})._line()
    fields = {name: write_value(getattr(test, name)) for name in (*_TEST, *_TEST_DETAIL)}
    return fields | {"remark": test._line().removeprefix(usual)}


def read_test(stored: Stored) -> TestResult:
    fields = {name: read_value(stored[name]) for name in (*_TEST, *_TEST_DETAIL)}
    return TestResult(**fields, _remark=stored["remark"])
