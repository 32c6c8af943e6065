"""The standard figure of a set of curves: lines and bands, marks, medians and the numbers at risk."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few, suggest
from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Grouping
from ipcsurv.models.curves._risk_table import Counts
from ipcsurv.numerics import RiskSets
from ipcsurv.report import GREY, Curve, TestResult, add_risk_table, figure_labels, plain, plot_curves
from ipcsurv.tables import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VIEWS = {
    "survival": "Survival",
    "cumulative": "Share ended",
    "cumulative_hazard": "Cumulative hazard",
    "log-log": "log(\N{MINUS SIGN}log survival)",
}


@dataclass(frozen=True)
class Lines:
    """The lines of a figure: for each group, one for each of any ``series``, such as causes."""

    risk: RiskSets
    groups: Grouping
    series: Sequence[Any] = ()
    shown: Sequence[Any] = ()
    label: str | None = None
    labels: Any = None
    colors: Any = None
    since: float = 0.0

    def __post_init__(self) -> None:
        known = {str(key) for keys in (*self._group_keys(), *self._series_keys()) for key in keys}
        for name, given in (("labels", self.labels), ("colors", self.colors)):
            unknown = [key for key in given if str(key) not in known] if isinstance(given, Mapping) else []
            # The labels of a whole paper also name variables that are not in this figure.
            for key in unknown if name == "colors" else self._misspelt(unknown, known):
                hint = suggest(key, known)
                raise InputError(f"{name} names {key!r}, which is none of {few(sorted(known))}.{hint}")

    def _misspelt(self, unknown: list[Any], known: set[str]) -> list[Any]:
        """Return keys that differ from a line's name only in case, or all of them if none is of use."""
        if not unknown or not (self.groups.parts or self._several):
            return []
        usual = [*self.groups.labels, *map(str, self.series), "Time", "time"]
        if len(unknown) == len(self.labels) and all(isinstance(v, str) for v in self.labels.values()):
            labels = Labels.read(self.labels)
            if all(labels.caption(text) == text for text in usual):
                return unknown
        near = {name.lower() for name in known}
        return [key for key in unknown if str(key).lower() in near and key not in self.groups.parts]

    def _group_keys(self) -> list[tuple[Any, ...]]:
        """A group goes by its label, such as ``sex=M``, or by its level alone."""
        levels = self.groups.level_labels() or [()]
        return [
            (label, ", ".join(own))[: 1 + bool(own)]
            for label, own in zip(self.groups.labels, levels, strict=True)
        ]

    def _series_keys(self) -> list[tuple[Any, ...]]:
        return [(name,) for name in self.shown or self.series]

    def _chosen(self, name: str, keys: list[tuple[Any, ...]], takes_list: bool) -> list[Any]:
        given = getattr(self, name)
        if isinstance(given, Mapping):
            by_text = {str(k): v for k, v in given.items() if name == "colors" or isinstance(v, str)}
            return [next((by_text[str(k)] for k in own if str(k) in by_text), None) for own in keys]
        if given is None or not takes_list:
            return [None] * len(keys)
        values = [given] if isinstance(given, str) else list(given)
        if len(values) != len(keys):
            raise InputError(
                f"{name} has {count(len(values), 'entry', 'entries')}, but there are {len(keys)}: "
                f"{few([own[0] for own in keys])}. Give one for each, or a dict."
            )
        return values

    @property
    def _several(self) -> bool:
        return len(self._series_keys()) > 1

    def group_names(self) -> list[str]:
        chosen = self._chosen("labels", self._group_keys(), bool(self.groups.parts) or not self._several)
        usual = self.groups.labels if self.groups.parts else [""]
        return [old if new is None else str(new) for old, new in zip(usual, chosen, strict=True)]

    def cut(self, table: pd.DataFrame, origin: Floats | float) -> list[Curve]:
        """Cut a table of all event times into lines that span the follow-up.

        ``origin`` is the value at the time ``since``, or for each line its estimate and limits there.
        """
        series, shown = self.series or [None], list(self.shown or self.series) or [None]
        keys = self._series_keys() or [()]
        names = self._chosen("labels", keys, self._several and not self.groups.parts)
        by_series = self._chosen("colors", keys, self._several)
        by_group = self._chosen("colors", self._group_keys(), not self._several)
        values = table[["time", "estimate", "conf_low", "conf_high"]].to_numpy()
        sizes = np.repeat(np.maximum(np.diff(self.risk.bounds) - 1, 1), len(series))
        origins, groups, lines = np.broadcast_to(origin, (len(sizes), 3)), self.group_names(), []
        for position, part in enumerate(np.split(values, np.cumsum(sizes)[:-1])):
            group, own = position // len(series), series[position % len(series)]
            if own not in shown:
                continue
            k = shown.index(own)
            words = ["" if self.label is None else str(self.label), groups[group]]
            words += [
                str(figure_labels().series(own) or own if names[k] is None else names[k])
            ] * self._several
            ends = [self.since, *origins[position]], [self.risk.last_time[group], *part[-1, 1:]]
            curve = Curve(": ".join(filter(None, words)), *np.vstack([ends[0], part, ends[1]]).T)
            lines.append(replace(curve, colour=by_group[group] if by_series[k] is None else by_series[k]))
        return lines

    def smooth(self, table: pd.DataFrame) -> list[Curve]:
        """Cut a table that has as many times for each group into a line for each."""
        values = table[["time", "estimate", "conf_low", "conf_high"]].to_numpy()
        parts, colours = np.split(values, self.groups.n), self._chosen("colors", self._group_keys(), True)
        prefix = "" if self.label is None else str(self.label)
        return [
            replace(
                Curve(": ".join(filter(None, [prefix, name])), *part[part[:, 0].argsort()].T), colour=colour
            )
            for name, part, colour in zip(self.group_names(), parts, colours, strict=True)
        ]

    def draw(
        self, curves: list[Curve], ax: "Axes | None", tables: Mapping[str, Any], **options: Any
    ) -> "Axes":
        """Draw the curves, and beneath them the ``tables`` of ``Counts.beneath``."""
        n = self.groups.n
        ax = plot_curves(curves, ax, extra_lines=(n + 1) * len(tables), blocks=n, **options)
        colours = [line.get_color() for line in drawn(ax, curves)] if len(curves) == n else ["black"] * n
        for title, counts_at in tables.items():
            heading = title + ("" if self.label is None else f": {self.label}")
            add_risk_table(ax, self.group_names(), counts_at, heading, colours)
        return ax


def drawn(ax: "Axes", curves: Sequence[Curve]) -> list[Any]:
    """Return the lines that the last call drew for these curves."""
    return [line for line in ax.lines if line.get_gid() == "curve"][-len(curves) :]


def in_view(survival: Any, view: str) -> Any:
    """Carry survival to the scale of a view."""
    if view in ("survival", "cumulative"):
        return survival if view == "survival" else 1 - survival
    with np.errstate(divide="ignore", invalid="ignore"):
        values = -np.log(survival) if view == "cumulative_hazard" else np.log(-np.log(survival))
    return np.where(np.isfinite(values), values, np.nan)


def viewed(curve: Curve, view: str) -> Curve:
    """Return a survival curve as a falling or a rising view has it."""
    if view == "survival":
        return curve
    kept = curve.x > 0 if view == "log-log" else slice(None)
    estimate, low, high = (in_view(values, view)[kept] for values in (curve.estimate, curve.high, curve.low))
    return replace(curve, x=curve.x[kept], estimate=estimate, low=low, high=high)


def mark_censorings(ax: "Axes", curves: Sequence[Curve], counts: Counts, n_groups: int) -> None:
    """Put a tick on each curve wherever a row of its group is censored."""
    rows = counts.censored()
    stops, groups = counts.tally.stop[rows], counts.tally.groups[rows]
    for position, (curve, line) in enumerate(zip(curves, drawn(ax, curves), strict=True)):
        times = np.unique(stops[groups == position * n_groups // len(curves)])
        times = times[times >= curve.x.min(initial=np.inf)]
        heights = curve.estimate[np.searchsorted(curve.x, times, side="right") - 1]
        ax.plot(times, heights, "|", color=line.get_color(), markersize=7, gid="censored")


def mark_medians(ax: "Axes", medians: Floats, level: float) -> None:
    """Draw a line across to the last median, and down from each."""
    medians, (left, _), (bottom, _) = medians[np.isfinite(medians)], ax.get_xlim(), ax.get_ylim()
    style: dict[str, Any] = {
        "color": GREY,
        "linestyle": "--",
        "linewidth": 0.9,
        "gid": "median",
        "zorder": 1.5,
    }
    if len(medians):
        ax.plot([left, medians.max()], [level, level], scalex=False, scaley=False, **style)
    for median in medians:
        ax.plot([median, median], [bottom, level], scalex=False, scaley=False, **style)


def write_note(ax: "Axes", text: str) -> None:
    """Put a line, such as a test's p-value, at the head of the legend, which finds itself a clear place."""
    legend = ax.get_legend()
    if legend is None:
        ax.text(0.98, 0.98, plain(text), transform=ax.transAxes, ha="right", va="top", gid="note")
    else:
        legend.set_title(plain(text))
        legend.set_alignment("left")


def p_note(name: str, test: TestResult) -> str:
    """Write a test's p-value as journals do."""
    return f"{name} p " + (
        "< 0.001" if test.p_value < 0.001 else f"= {test.p_value:.{2 + (test.p_value < 0.1)}f}"
    )


def log_time(ax: "Axes") -> None:
    """Put time on a log scale, with plain numbers for its ticks."""
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    low, high = ax.get_xlim()
    if high < 1000 * low:
        ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))  # type: ignore[call-arg]
