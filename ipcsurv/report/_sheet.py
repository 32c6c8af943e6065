"""A table laid out for publication, from which every format is written."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import pandas as pd

from ipcsurv.report._effects import FOLDED
from ipcsurv.report._format import apart, cells, number_column
from ipcsurv.report._notes import journal_p, written_out
from ipcsurv.tables import Labels

_REFERENCE = "Reference"
_SPELT_OUT = """at_least at_most at_risk lost retention effective_n median_weight max_weight capped tail_mass
intervals estimator distribution reference move odds_ratio weighted_events bandwidth
cells horizon converged out_of_scope returned joined interviewed"""
HEADINGS = {
    **dict.fromkeys(("std_error", "std.err"), "SE"),
    **dict.fromkeys(("n_events", "n_event", "n.event", "events"), "Events"),
    **dict.fromkeys(("n_risk", "n.risk"), "At risk"),
    **dict.fromkeys(("p_value", "Pr(>|z|)", "Pr(>|t|)"), "p"),
    **{name: name.capitalize() for name in ("estimate", "median", "survival", "incidence", "occupancy")},
    **{name: name.capitalize() for name in ("time", "start", "stop", "quantile", "cause", "state", "wave")},
    **{name: name.capitalize() for name in ("contrast", "statistic", "observed", "expected", "bias")},
    **{"term": "", "coef": "Coefficient", "se(coef)": "SE"},
    **{
        "exposure": "Time at risk",
        "fmi": "FMI",
        "df_denominator": "Denominator df",
    },
    **{"n_missing": "Missing", "n_censored": "Censored", "n_people": "People", "sd": "SD"},
    **{name: name.replace("_", " ").capitalize() for name in _SPELT_OUT.split()},
    **{"weighted_exposure": "Weighted time at risk", "n_weighted": "Weighted count", "deff": "Design effect"},
    **{"variable": "Variable", "level": "Level", "pearson": "Pearson's statistic"},
}
_ESTIMATE = re.compile(
    r"estimate|std.err(or)?|conf_(low|high)|(lower|upper) \.\d+|median|survival|incidence|occupancy"
)


class Cell(NamedTuple):
    """Text, and for a spreadsheet the number that it rounds."""

    text: str
    number: float | None = None


class Row(NamedTuple):
    """``heading`` opens a variable's levels, which are ``indented``. A ``ruled`` row has a line above it."""

    cells: list[Cell]
    kind: Literal["plain", "heading", "indented", "ruled"] = "plain"


@dataclass
class Sheet:
    """``left`` says which columns align left."""

    title: str
    header: list[str]
    left: list[bool]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)

    def without_exponents(self) -> "Sheet":
        """Return the sheet with its numbers as a journal prints them."""
        rows = [Row([Cell(written_out(c.text), c.number) for c in row.cells], row.kind) for row in self.rows]
        return Sheet(self.title, self.header, self.left, rows, list(map(written_out, self.notes)))

    @property
    def footnote(self) -> str:
        """The notes as one paragraph."""
        return " ".join(note if note.endswith((".", "?")) else f"{note}." for note in self.notes)


def plain_sheet(title: str, table: pd.DataFrame, shorten: bool = False) -> Sheet:
    """Lay out any table as a summary prints it. A row with no text becomes a rule."""
    texts, left = cells(table, shorten)
    lead = len(left) - table.shape[1]
    columns = [table.iloc[: len(texts), j].tolist() for j in range(table.shape[1])]
    rows, ruled = [], False
    for i, line in enumerate(texts[1:]):
        if any(line):
            values = [None] * lead + [column[i] for column in columns]
            found = [Cell(text, _finite(value)) for text, value in zip(line, values, strict=True)]
            rows.append(Row(found, "ruled" if ruled else "plain"))
        ruled = not any(line)
    return Sheet(title, texts[0], left, rows)


def paper_sheet(
    title: str, table: pd.DataFrame, labels: Labels, digits: int | None, split: bool, conf_level: float | None
) -> Sheet:
    """Lay out any table under plain headings, with one column for an interval unless ``split``."""
    sheet, names = plain_sheet(title, relabelled(table, labels)), list(map(str, table.columns))
    lead = len(sheet.header) - len(names)
    sheet.header[:lead] = [HEADINGS.get(name, name) for name in sheet.header[:lead]]
    for row in sheet.rows:
        row.cells[:lead] = [Cell(labels.caption(c.text)) if "=" in c.text else c for c in row.cells[:lead]]
    for j, name in enumerate(names, lead):
        if sheet.header[j] == name:
            sheet.header[j] = HEADINGS.get(name, name)
        for cells_of_row in (row.cells for row in sheet.rows):
            number = cells_of_row[j].number
            if number is not None and (name == "p_value" or name.startswith("Pr(")):
                cells_of_row[j] = _p_cell(number)
            elif number is not None and name == "quantile":
                cells_of_row[j] = Cell(f"{number:g}", number)
            elif number is not None and digits is not None and _ESTIMATE.fullmatch(name):
                cells_of_row[j] = _rounded(number, digits)
    for j, name in reversed(list(enumerate(names[:-1], lead))):
        low = re.fullmatch(r"conf_low|lower (\.\d+)", name)
        if low and re.match("conf_high|upper ", names[j - lead + 1]):
            level = float(low[1]) if low[1] else conf_level
            if digits is None:
                own = [k for k, other in enumerate(names, lead) if _ESTIMATE.fullmatch(other)]
                _same_decimals([row.cells for row in sheet.rows], own)
            _join_limits(sheet, j, "CI" if level is None else f"{100 * level:g}% CI", split)
    return sheet


def _same_decimals(rows: list[list[Cell]], columns: list[int]) -> None:
    """Write the estimates, their errors and their limits with one count of decimals."""
    places = [(row, k) for row in rows for k in columns if row[k].number is not None]
    numbers = [row[k].number or 0.0 for row, k in places]
    for (row, k), text, number in zip(places, number_column(numbers, 3), numbers, strict=True):
        row[k] = Cell(text, number)


def _join_limits(sheet: Sheet, j: int, heading: str, split: bool) -> None:
    if split:
        sheet.header[j : j + 2] = f"{heading} lower", f"{heading} upper"
        return
    sheet.header[j : j + 2], sheet.left[j : j + 2] = [heading], [False]
    for row in sheet.rows:
        low, high = row.cells[j : j + 2]
        texts = [low.text, high.text]
        if low.number is not None and high.number is not None:
            texts = apart([low.number, high.number], texts)
        row.cells[j : j + 2] = [Cell("" if texts == ["NA", "NA"] else ", ".join(texts))]


def relabelled(table: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """Put labels in place of the names of columns, of a variable's levels, and of terms."""

    def values(name: object, items: pd.Series | pd.Index) -> pd.Series | pd.Index | list[object]:
        variable = _column_of(name)
        if items.dtype.kind == "f" and not labels.levels.keys() & {str(name), variable}:
            return items
        found = [
            labels.level(item, str(name), variable)
            or (labels.find(item) or labels.joined(item) if isinstance(item, str) else None)
            for item in items
        ]
        return [new or old for new, old in zip(found, items, strict=True)] if any(found) else items

    def heading(name: object) -> object:
        return labels.find(name, _column_of(name)) or name

    result = table.copy()
    if not labels.known:
        return result
    # A survey table's levels belong to the variable that stands beside them.
    paired = "variable" in table and "n" in table and table.columns.is_unique
    for position, name in enumerate(table.columns):
        if not paired or name not in ("term", "variable", "level"):
            result.isetitem(position, values(name, table.iloc[:, position]))
    if paired:
        result["variable"] = [labels.inside(str(text)) for text in table["variable"]]
    if paired and "level" in table:
        result["level"] = [
            labels.level_under(*map(str, pair)) for pair in table[["variable", "level"]].values
        ]
    if not isinstance(table.index, pd.RangeIndex):
        levels = [values(name, table.index.get_level_values(k)) for k, name in enumerate(table.index.names)]
        index = pd.MultiIndex.from_arrays(levels, names=[heading(name) for name in table.index.names])
        result.index = index if index.nlevels > 1 else index.get_level_values(0)
    return result.rename(columns=heading)


def _column_of(name: object) -> str:
    return re.sub(r"^(?:factor|as\.factor|C)\((\w[\w.]*)\)$", r"\1", str(name))


class ModelRows(NamedTuple):
    """A model's rows as ``Effects.frame`` gives them, with the headings of its estimate and its interval."""

    frame: pd.DataFrame
    estimate: str
    interval: str
    facts: Mapping[str, str]


def stacked_sheet(title: str, models: Mapping[str, ModelRows], digits: int, split: bool) -> Sheet:
    """Lay out one model, or several under their names. With ``split`` each limit has its own column."""
    first = next(iter(models.values()))
    limits = [f"{first.interval} {end}" for end in ("lower", "upper")] if split else [first.interval]
    header, rows = ["", first.estimate, *limits, "p"], []
    for name, model in models.items():
        body = list(_grouped(model.frame, [_numbers(row, digits, split) for row in model.frame.itertuples()]))
        if name:
            rows.append(Row([Cell(name), *[Cell("")] * (len(header) - 1)], "ruled"))
        rows += body
    return Sheet(title, header, [True] + [False] * (len(header) - 1), rows)


def side_by_side_sheet(title: str, models: Mapping[str, ModelRows], digits: int) -> Sheet:
    """Give each model a column of estimates with their intervals, and its facts below."""
    joined = pd.concat([model.frame for model in models.values()])
    joined = joined[~joined.index.duplicated()]
    joined = joined.iloc[pd.factorize(joined["variable"])[0].argsort(kind="stable")]
    columns = []
    for model in models.values():
        written = {row.Index: _numbers(row, digits, False) for row in model.frame.itertuples()}
        texts = {term: f"{a.text} ({b.text})" if b.text else a.text for term, (a, b, _) in written.items()}
        columns.append([Cell(texts.get(term, "")) for term in joined.index])
    rows = list(_grouped(joined, [list(line) for line in zip(*columns, strict=True)]))
    for k, fact in enumerate(dict.fromkeys(name for model in models.values() for name in model.facts)):
        line = [Cell(fact), *(Cell(model.facts.get(fact, "")) for model in models.values())]
        rows.append(Row(line, "plain" if k else "ruled"))
    return Sheet(title, ["", *models], [True] + [False] * len(models), rows)


def _grouped(frame: pd.DataFrame, numbers: list[list[Cell]]) -> Iterator[Row]:
    previous = None
    for variable, level, line in zip(frame["variable"], frame["level"], numbers, strict=True):
        if level and variable != previous:
            yield Row([Cell(variable), *[Cell("")] * len(line)], "heading")
        yield Row([Cell(level or variable), *line], "indented" if level else "plain")
        previous = variable


def _numbers(row: Any, digits: int, split: bool) -> list[Cell]:
    """Write an estimate, its limits and its p-value."""
    blank = [Cell("")] * (3 if split else 2)
    if row.reference:
        return [Cell(_REFERENCE), *blank]
    if row.Index.endswith(FOLDED):
        return [Cell("Spline"), *blank]
    # A separated term has a standard error, but no interval.
    if math.isnan(row.estimate) or (math.isnan(row.conf_low) and not math.isnan(row.std_error)):
        return [Cell("Not estimable"), *blank]
    width = row.conf_high - row.conf_low
    # A narrow interval gets more decimals, or 1.004 (1.001, 1.007) would read 1.00 (1.00, 1.01).
    needed = digits - 2 - math.floor(math.log10(0.3 * width)) if 0 < width < math.inf else digits
    places = max(digits, min(needed, 8))
    estimate, low, high = (_rounded(value, places) for value in (row.estimate, row.conf_low, row.conf_high))
    if math.isnan(width):
        return [estimate, *blank]
    p = _p_cell(row.p_value)
    return [estimate, low, high, p] if split else [estimate, Cell(f"{low.text}, {high.text}"), p]


def _p_cell(p: float) -> Cell:
    return Cell(journal_p(p), _finite(p))


def _rounded(value: float, places: int) -> Cell:
    if not math.isfinite(value):
        return Cell("" if math.isnan(value) else "Inf" if value > 0 else "-Inf")
    text = f"{value:.{places}f}"
    vanishes = value != 0 and float(text) == 0
    return Cell(f"{value:.1g}" if vanishes else f"{value:.2e}" if abs(value) >= 1e7 else text, value)


def _finite(value: object) -> float | None:
    return (
        value
        if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        else None
    )
