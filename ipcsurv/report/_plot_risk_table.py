"""The table of numbers at risk. This module imports matplotlib, so import it only in order to draw."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from ipcsurv._types import Floats
from ipcsurv.report._style import LINE_POINTS, are_long

# The room, in points, that the tick labels and the axis label take.
_AXIS_POINTS = 40


class RiskTable(Artist):
    """Counts under the ticks. They are found when drawn, so they follow ``set_xlim`` and ``set_xticks``."""

    def __init__(
        self,
        ax: Axes,
        labels: Sequence[str],
        counts_at: Callable[[Floats], Floats],
        title: str,
        colours: Sequence[Any],
    ) -> None:
        super().__init__()
        self._ax, self._counts_at, self._title = ax, counts_at, title
        self._rows = list(zip(labels, colours, strict=True))
        # A long label goes above its counts: beside them it would squeeze the plot.
        self._stacked = are_long(labels)
        self._lines = 1 + len(labels) * (1 + self._stacked)
        self._first = sum(table._lines for table in ax.artists if isinstance(table, RiskTable))
        self._ticks: list[float] | None = None
        self._texts: list[Annotation] = []
        self.set_clip_on(False)
        self.set_gid("risk_table")

    def attach(self) -> None:
        """Join the axes, and take room from them if the figure has no layout engine to find it."""
        ax = self._ax
        ax.add_artist(self)
        if ax.figure.figure.get_layout_engine() is None:
            box, in_layout = ax.get_position(), ax.get_in_layout()
            needed = (LINE_POINTS * self._lines + 10) / 72 * ax.figure.dpi / ax.figure.bbox.height
            room = min(needed, 0.6 * box.height)
            ax.set_position((box.x0, box.y0 + room, box.width, box.height - room))
            ax.set_in_layout(in_layout)

    def get_children(self) -> list[Any]:
        low, high = sorted(self._ax.get_xlim())
        ticks = [float(tick) for tick in self._ax.get_xticks() if max(low, 0) <= tick <= high]
        if ticks != self._ticks:
            self._ticks, self._texts = ticks, self._write(ticks) if ticks else []
        return list(self._texts)

    def draw(self, renderer: Any) -> None:
        if self.get_visible():
            for text in self.get_children():
                text.draw(renderer)
        self.stale = False

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        boxes = [text.get_window_extent(renderer) for text in self.get_children()]
        return Bbox.union(boxes) if boxes else self._ax.bbox.frozen()

    def _write(self, ticks: list[float]) -> list[Annotation]:
        counts = self._counts_at(np.array(ticks))
        cells = [[_short(n, counts.max()) for n in row] for row in counts]
        clear = -3.0 * max(len(row[0]) for row in cells) - 4
        texts = [self._text(self._title, 0, weight="bold")]
        for position, ((label, colour), row) in enumerate(zip(self._rows, cells, strict=True), start=1):
            line = position * (1 + self._stacked)
            if self._stacked:
                texts.append(self._text(label, line - 1, color=colour))
            elif label:
                texts.append(self._text(label, line, shift=clear, ha="right", color=colour))
            style: dict[str, Any] = {"ha": "center"} | ({} if label else {"color": colour})
            texts += [self._text(cell, line, tick, **style) for tick, cell in zip(ticks, row, strict=True)]
        return texts

    def _text(
        self, text: str, line: int, time: float | None = None, shift: float = 0.0, **style: Any
    ) -> Annotation:
        written = Annotation(
            text,
            (time or 0.0, 0.0),
            (shift, -_AXIS_POINTS - LINE_POINTS * (self._first + line)),
            xycoords=self._ax.transAxes if time is None else self._ax.get_xaxis_transform(),
            textcoords="offset points",
            annotation_clip=False,
            va="top",
            size="small",
            **style,
        )
        written.set_figure(self._ax.figure)
        written.axes = self._ax
        return written


def _short(n: float, largest: float) -> str:
    """Write a count in full, unless the table runs to millions."""
    if largest < 999_999.5 or n < 999.5:
        return f"{n:,.0f}" if n >= 9.95 else f"{n:.2g}"
    size, unit = (1e9, "bn") if n >= 999.5e6 else (1e6, "M") if n >= 999.5e3 else (1e3, "k")
    return f"{n / size:.3g}{unit}" if n < 999.5e9 else f"{n:.2e}"
