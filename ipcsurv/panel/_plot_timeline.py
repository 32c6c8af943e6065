"""People's spells on the calendar, cut at the interviews."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.panel._clock import Clock
from ipcsurv.panel._spells import SpellColumns, Spells, read_spells
from ipcsurv.panel._split import cut
from ipcsurv.report import COLOURS, GREY, MARKERS, axes, legend_above, plain
from ipcsurv.tables import as_frame, as_written, column_name, key_index, match_keys

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_PEOPLE = 200
_MAX_WAVE_LABELS = 15


def plot_timeline(
    spells: Any,
    *,
    begin: str,
    end: str,
    interviews: Any,
    id: str,
    event: str | list[str] | None = None,
    censored: Any = None,
    waves: Any = None,
    people: Any = 15,
    ax: "Axes | None" = None,
    missing: Any = None,
    time_format: str | None = None,
    label: str | None = None,
) -> "Axes":
    """Draw people's spells on the calendar, cut at the interviews as :func:`split_spells` cuts them.

    Each bar is one analysis row, and its shade changes with the wave. A filled mark ends a spell, in a shape
    for each cause, and an open one censors it. Time outside the interviews is a thin grey line.

    Parameters
    ----------
    spells, begin, end, interviews, id, event, censored, waves, missing, time_format
        As for :func:`split_spells`.
    people : int or list
        How many people to draw, from the top of the table, or their ids. The limit is 200.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    label : str, optional
        The title.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ipcsurv as ip
    >>> panel = ip.datasets.jobless_panel()
    >>> ax = ip.plot_timeline(
    ...     panel.spells, begin="begin", end="end", event="ended", id="id", interviews=panel.interviews
    ... )
    """
    frame = as_frame(spells, "spells")
    ids = frame[column_name(frame, id, "id", "the spells")]
    chosen = _choose(ids, people)
    line = chosen.get_indexer(key_index(ids))
    read = read_spells(
        frame,
        SpellColumns(begin, end, event, censored),
        interviews=interviews,
        id=id,
        waves=waves,
        missing=missing,
        time_format=time_format,
    )
    ax = axes(ax, (7.2, max(1.6 + 0.22 * len(chosen), 2.6)))
    _draw_spells(ax, read, line, _endings(read.frame, read))
    _draw_interviews(ax, read, line)
    ax.set_yticks(np.arange(len(chosen)), [plain(label) for label in chosen])
    ax.set(ylim=(len(chosen) - 0.3, -1.5), ylabel=plain(ids.name), xlabel="Calendar time")
    if read.clock.kind != "numbers":
        _label_dates(ax)
    legend_above(ax, 4)
    if label is not None:
        ax.set_title(plain(label))
    return ax


def _label_dates(ax: "Axes") -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    ax.xaxis_date()
    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=9))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _positions(clock: Clock, times: Floats) -> Floats:
    """Turn the clock's numbers into positions on a matplotlib axis."""
    from matplotlib.dates import date2num

    return times if clock.kind == "numbers" else date2num(clock.to_dates(times))


def _choose(ids: pd.Series, people: Any) -> pd.Index:
    everyone = key_index(ids).unique()
    if not pd.api.types.is_list_like(people):
        return everyone[: check_count("people", people, high=_MAX_PEOPLE)]
    wanted = pd.Series(list(people), name=ids.name).drop_duplicates()
    check_count("The number of people", len(wanted), high=_MAX_PEOPLE)
    positions = match_keys(wanted, everyone, "people", "the spells")
    if (positions < 0).any():
        raise InputError(f"people lists {few(wanted[positions < 0])}, who have no spell. Leave them out.")
    return everyone[positions]


def _endings(frame: pd.DataFrame, spells: Spells) -> dict[str, Bools]:
    """Return the spells that ended in each way: by cause, if an event column tells a few apart."""
    ended = spells.outcomes.ended
    for name in spells.outcomes.censored:
        codes, causes = pd.factorize(as_written(frame[name]).where(ended))
        if 1 < len(causes) <= len(MARKERS) and (codes[ended] >= 0).all():
            labels = (f"{cause:g}" if isinstance(cause, float) else cause for cause in causes)
            return dict(sorted((f"Ended: {label}", codes == k) for k, label in enumerate(labels)))
    return {"Ended": ended}


def _draw_spells(ax: "Axes", spells: Spells, line: Ints, endings: dict[str, Bools]) -> None:
    on_axis = partial(_positions, spells.clock)
    pieces, shown = cut(spells), (line >= 0) & np.isfinite(spells.begin)
    closes = np.fmax(np.fmax.reduce(spells.schedule.times, axis=1)[spells.person], spells.begin)
    reach = np.where(np.isfinite(spells.end), spells.end, closes)
    ax.hlines(line[shown], on_axis(spells.begin[shown]), on_axis(reach[shown]), color=GREY, linewidth=1.0)
    height, drawn = line[pieces.spell], shown[pieces.spell]
    colours = np.array([COLOURS[0], COLOURS[5]])[pieces.wave[drawn] % 2].tolist()
    lower, upper = on_axis(pieces.lower[drawn]), on_axis(pieces.upper[drawn])
    ax.hlines(height[drawn], lower, upper, colors=colours, linewidth=5)
    last = drawn & (np.diff(pieces.spell, append=-1) != 0)
    ended = pieces.final & spells.outcomes.ended[pieces.spell]
    marks = [
        (last & ended & which[pieces.spell], marker, "black", label)
        for marker, (label, which) in zip(MARKERS, endings.items(), strict=False)
    ]
    for where, marker, fill, label in (*marks, (last & ~ended, "o", "white", "Censored")):
        at = on_axis(pieces.upper[where])
        ax.plot(at, height[where], marker, color="black", markerfacecolor=fill, ms=5.5, label=plain(label))


def _draw_interviews(ax: "Axes", spells: Spells, line: Ints) -> None:
    on_axis = partial(_positions, spells.clock)
    schedule = spells.schedule
    style: dict[str, Any] = {"color": COLOURS[1], "linewidth": 1.0, "label": "Interview", "zorder": 1}
    if schedule.ids is not None:
        height, spell = np.unique(line[line >= 0], return_index=True)
        times = schedule.times[spells.person[line >= 0][spell]]
        who, which = np.nonzero(~np.isnan(times))
        ax.vlines(on_axis(times[who, which]), height[who] - 0.36, height[who] + 0.36, **style)
        return
    times, across = on_axis(schedule.times[0]), ax.get_xaxis_transform()
    ax.vlines(times, 0, 1, transform=across, linestyle=":", **style)
    if 1 < len(schedule.labels) <= _MAX_WAVE_LABELS:
        prefix = "Wave " * (len(schedule.labels) <= 8 and schedule.labels.dtype.kind in "iu")
        for label, middle in zip(schedule.labels.astype(str), (times[1:] + times[:-1]) / 2, strict=True):
            ax.text(middle, -1, prefix + plain(label), ha="center", va="center", color=GREY)
