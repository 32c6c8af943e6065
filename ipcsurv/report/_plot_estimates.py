"""Plots with one line an estimate: forest plots, and standard errors by engine."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.report._effects import Effects
from ipcsurv.report._figure_labels import figure_labels
from ipcsurv.report._format import interval_texts
from ipcsurv.report._notes import written_out
from ipcsurv.report._style import COLOURS, GREY, MARKERS, axes, legend_above, literal, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A ratio past 10,000 is usually infinite, and an axis that reached it would flatten the other effects.
_LARGEST_LOG_RATIO = np.log(1e4)
_LABEL_WIDTH = 30
_LETTER_POINTS = 4.7


def plot_effects(effects: Effects, ax: "Axes | None", label: object, reference_rows: bool | None) -> "Axes":
    """Draw a regression's covariates, or if it has none, whatever it estimated.

    With labels or reference rows it is laid out as the published table, and otherwise as the printed one.
    """
    table, labels = effects.table, figure_labels()
    reference_rows = bool(labels.known) if reference_rows is None else reference_rows
    estimated = set(table.index[table["estimate"].notna()])
    rows = [row for row in effects.rows(labels, True) if row[0] in estimated or (row[3] and reference_rows)]
    ratio = effects.ratio if any(name in estimated for name, *_ in rows) else None
    if not any(name in estimated for name, *_ in rows):
        rows = [row for row in effects.rows(labels, False) if row[0] in estimated]
    if not rows:
        raise InputError("The model has no coefficients to plot. Use plot_survival() for its curve.")
    table = table.reindex([name for name, *_ in rows])
    # A separated term has a standard error, but no interval.
    unbounded = table["conf_low"].isna() & table["std_error"].notna()
    table.loc[unbounded, ["conf_low", "conf_high"]] = -np.inf, np.inf
    names = [f"{variable}: {level}" if level else variable for _, variable, level, _ in rows]
    names = names if labels.known or reference_rows else list(table.index)
    reference = [row[3] for row in rows]
    return plot_forest(
        table, ax, ratio=ratio, level=effects.conf_level, label=label, names=names, reference=reference
    )


def plot_forest(
    table: pd.DataFrame,
    ax: "Axes | None",
    *,
    ratio: str | None,
    level: float,
    label: object = None,
    against: str = "",
    what: str = "Coefficient",
    names: Sequence[str] | None = None,
    reference: Sequence[bool] | None = None,
) -> "Axes":
    """Draw estimates and intervals, and list them beside the axes. With ``ratio``, they are exponentiated.

    A second call on the same axes adds its terms in another colour, and its numbers in another column.
    ``names`` label the rows in place of the index, and ``reference`` marks those of reference levels.
    """
    labels = _labels(table.index) if names is None else [literal(name, _LABEL_WIDTH) for name in names]
    base = np.zeros(len(table), dtype=bool) if reference is None else np.array(reference)
    ax = axes(ax, _size(labels, width=6.8))
    drawn = sum(line.get_gid() == "estimate" for line in ax.lines)
    earlier = [label.get_text() for label in ax.get_yticklabels()] if drawn else []
    places = _label_rows(ax, labels, earlier)
    rows = places + 0.2 * ((drawn + 1) // 2) * (-1) ** (drawn + 1)
    colour = COLOURS[drawn % len(COLOURS)]
    if base.any():
        hollow: dict[str, Any] = {"color": colour, "markerfacecolor": "white", "markersize": 5, "zorder": 3}
        ax.plot(np.full(base.sum(), float(bool(ratio))), rows[base], "s", gid="reference", **hollow)
    rows, values = rows[~base], table[["estimate", "conf_low", "conf_high"]].to_numpy()[~base].T
    kept = _within_reach(values, ratio is not None)
    estimate, low, high = np.exp(kept) if ratio else kept
    if not drawn:
        ax.axvline(1.0 if ratio else 0.0, color=GREY, linewidth=0.8, linestyle="--")
    ax.hlines(rows, low, high, color=colour, linewidth=1.8)
    estimate = np.where(kept[0] == values[0], estimate, np.nan)
    ax.plot(
        estimate,
        rows,
        "s",
        color=colour,
        markersize=5,
        gid="estimate",
        label=None if label is None else plain(label),
    )
    for arrow, ends, cut in (("<", low, values[1] < kept[1]), (">", high, values[2] > kept[2])):
        if cut.any():
            ax.plot(ends[cut], rows[cut], arrow, color=colour, gid="beyond")
    if ratio:
        ratio_scale(ax, "x")
    ax.set_xlabel(plain(f"{ratio or what}{against}, with {100 * level:g}% interval"))
    with np.errstate(over="ignore"):
        bounded = np.where(np.isinf(values), np.nan, values)
        texts = np.full(len(base), "Reference", dtype=object)
        texts[~base] = interval_texts((np.exp(bounded) if ratio else bounded).T.tolist())
    _list_numbers(ax, places, list(map(written_out, texts)), colour if drawn or label else None)
    if named := len(ax.get_legend_handles_labels()[1]):
        ax.legend(frameon=False, ncols=min(named, 3), loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return ax


def _within_reach(values: Floats, are_log_ratios: bool) -> Floats:
    """Cut wild intervals a little beyond the others."""
    if are_log_ratios:
        tame, room = values[np.abs(values) <= _LARGEST_LOG_RATIO], np.log(2)
    else:
        tame = values[:, ~np.isinf(values).any(axis=0)]
        tame = tame[np.isfinite(tame)]
        room = 0.2 * np.abs(tame).max(initial=0.0) or 1.0
    return np.clip(values, tame.min(initial=0.0) - room, tame.max(initial=0.0) + room)


def ratio_scale(ax: "Axes", which: str) -> None:
    """Make the ``"x"`` or ``"y"`` axis logarithmic, with ticks at round ratios."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

    (ax.set_xscale if which == "x" else ax.set_yscale)("log")
    axis, (low, high) = (ax.xaxis, ax.get_xlim()) if which == "x" else (ax.yaxis, ax.get_ylim())
    if high < 5 * low:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(StrMethodFormatter("{x:.8g}"))


def _list_numbers(ax: "Axes", rows: Floats, texts: list[str], colour: str | None) -> None:
    """Write a column of numbers to the right of the axes, and of any earlier columns."""
    earlier: list[Any] = [text for text in ax.texts if text.get_gid() == "numbers"]
    left = max((text.xyann[0] + _LETTER_POINTS * len(text.get_text()) for text in earlier), default=0) + 8
    style: dict[str, Any] = {"va": "center", "size": "small", "gid": "numbers", "color": colour}
    for row, text in zip(rows, texts, strict=True):
        ax.annotate(text, (1.0, row), (left, 0), ax.get_yaxis_transform(), "offset points", **style)


def plot_standard_errors(table: pd.DataFrame, ax: "Axes | None", label: object = None) -> "Axes":
    """Draw each engine's standard errors as a ratio to the first engine's."""
    errors, labels = table.drop(columns="estimate"), _labels(table.index)
    ax = axes(ax, _size([*labels, ""], width=5.8))
    rows = _label_rows(ax, labels)
    for row in rows[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.08, linewidth=0)
    ax.axvline(1.0, color=GREY, linewidth=0.8, linestyle="--")
    # Without a least width, a difference of 1% would look as large as one of 50%.
    ax.update_datalim([(0.95, 0), (1.05, 0)])
    for position, name in enumerate(errors):
        nudge = 0.7 * (position + 0.5) / errors.shape[1] - 0.35
        ax.plot(
            errors[name] / errors.iloc[:, 0],
            rows + nudge,
            MARKERS[position % len(MARKERS)],
            color=COLOURS[position % len(COLOURS)],
            label=plain(name if label is None else f"{label}, {name}"),
        )
    ax.set_xlabel(f"Standard error, relative to {plain(errors.columns[0])}")
    legend_above(ax, min(errors.shape[1], 4))
    return ax


def _labels(index: pd.Index) -> list[str]:
    keys = index if index.nlevels > 1 else [(key,) for key in index]
    return [plain(", ".join(map(entry, index.names, key)), _LABEL_WIDTH) for key in keys]


def entry(name: object, value: object) -> str:
    """Write a key's value for a legend or an axis."""
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return figure_labels().joined(text) or text if name in (None, "term") else f"{name}={text}"


def _size(labels: list[str], width: float) -> tuple[float, float]:
    """Return a figure's size, with room for the labels beside a plot of about ``width``."""
    lines = [label.split("\n") for label in labels]
    longest = max((len(line) for label in lines for line in label), default=0)
    tallest = max(map(len, lines), default=1)
    return width + 0.05 * min(longest, 80), min(1.3 + max(0.36, 0.19 * tallest) * len(labels), 30)


def _label_rows(ax: "Axes", labels: list[str], earlier: Sequence[str] = ()) -> Floats:
    """Label a row for each estimate, sharing those of an earlier plot, and return their heights."""
    names = [*earlier, *(label for label in labels if label not in earlier)]
    ax.set_yticks(np.arange(len(names)), names)
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    return np.array([names.index(label) for label in labels] if earlier else range(len(labels)), dtype=float)
