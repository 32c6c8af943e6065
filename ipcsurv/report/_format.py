"""Numbers and tables as text."""

import math
import numbers

import pandas as pd

Cells = list[list[str]]

_MAX_ROWS = 60


def p_text(p: float) -> str:
    """Write a p-value as R does."""
    if math.isnan(p):
        return "NA"
    return "<2e-16" if p < 2e-16 else f"{p:.1e}" if p < 1e-4 else f"{p:.4f}"


def number_column(values: list[float], digits: int = 4) -> list[str]:
    """Write numbers with one count of decimals, enough for ``digits`` figures in a typical one."""
    sizes = sorted(abs(v) for v in values if math.isfinite(v) and v != 0)
    whole = all(v == round(v) for v in sizes)
    typical = sizes[(len(sizes) - 1) // 2] if sizes else 1.0
    decimals = 0 if whole else min(max(digits - 1 - math.floor(math.log10(typical)), 0), 6)
    # A time such as 1095.75 was chosen or observed, and rounding would name another.
    decimals = next((d for d in range(decimals, 3) if all(v == round(v, d) for v in sizes)), decimals)

    def write(value: float) -> str:
        if not math.isfinite(value):
            return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
        if value != 0 and not 10.0 ** min(1 - decimals, 0) <= abs(value) < 10.0 ** min(11 - decimals, 9):
            return f"{value:.2g}" if abs(value) >= 1e-4 and abs(value) < 1 else f"{value:.2e}"
        return f"{value + 0.0:.{decimals}f}"

    return [write(value) for value in values]


def interval_texts(rows: list[list[float]]) -> list[str]:
    """Write each estimate with its two limits as ``1.25 [1.10, 1.42]``."""
    texts = number_column([value for row in rows for value in row], 3)
    written = [apart(row, texts[3 * k : 3 * k + 3]) for k, row in enumerate(rows)]
    return [row[0] if row[1:] == ["NA", "NA"] else "{} [{}, {}]".format(*row) for row in written]


def apart(values: list[float], texts: list[str]) -> list[str]:
    """Give more decimals to numbers that end in two limits, if rounding closed the interval."""
    low, high = values[-2:]
    if not 1e-9 * max(abs(low), abs(high), 1.0) < high - low < math.inf or float(texts[-2]) < float(
        texts[-1]
    ):
        return texts
    decimals = max(1 - math.floor(math.log10(high - low)), 0)
    return [f"{value:.{decimals}f}" for value in values]


def _column(name: object, values: pd.Series) -> list[str]:
    items = values.tolist()
    if values.dtype.kind == "f" or (items and all(_is_float(v) for v in items)):
        floats = [math.nan if pd.isna(v) else float(v) for v in items]
        is_p = str(name) == "p_value" or str(name).startswith("Pr(")
        return [p_text(v) for v in floats] if is_p else number_column(floats)
    return ["NA" if v is None or v is pd.NA or v != v else str(v) for v in items]


def _is_float(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)


def cells(table: pd.DataFrame, shorten: bool = True) -> tuple[Cells, list[bool]]:
    """Return a header row and body rows as text, and whether each column aligns left."""
    hidden = len(table) - _MAX_ROWS if shorten else 0
    labelled = not isinstance(table.index, pd.RangeIndex) or table.index.name is not None
    table = table.iloc[:_MAX_ROWS] if hidden > 0 else table
    columns, left = [], []
    for level in range(table.index.nlevels if labelled else 0):
        name = table.index.names[level]
        columns.append(
            ["" if name in (None, "term") else str(name), *map(str, table.index.get_level_values(level))]
        )
        left.append(True)
    for position, name in enumerate(table.columns):
        values = table.iloc[:, position]
        columns.append([str(name), *_column(name, values)])
        left.append(not labelled and values.dtype.kind not in "iuf")
    rows = [list(row) for row in zip(*columns, strict=True)]
    for position, name in enumerate(table.columns[:-1]):
        if str(name).startswith(("lower .", "conf_low")) and table.dtypes.iloc[position].kind == "f":
            at = len(columns) - table.shape[1] + position
            limits = table.iloc[:, position : position + 2].to_numpy(dtype=float).tolist()
            for row, pair in zip(rows[1:], limits, strict=True):
                row[at : at + 2] = apart(pair, row[at : at + 2])
    if hidden > 0:
        rows.append([f"({hidden:,} more in .table)"] + [""] * (len(columns) - 1))
    return rows, left


def text_table(table: pd.DataFrame) -> str:
    """Lay a table out in fixed-width text."""
    rows, left = cells(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(c.ljust(w) if flush else c.rjust(w) for c, w, flush in zip(row, widths, left, strict=True))
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)
