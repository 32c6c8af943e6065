"""What every plot shares: axes, colours and labels."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ipcsurv.report._figure_labels import figure_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"
DASHES = ("-", "--", ":", "-.")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
#: The height of a line of the table of numbers at risk.
LINE_POINTS = 13
_LONG_LABEL = 16


def axes(ax: "Axes | None" = None, size: tuple[float, float] = (6.4, 4.2)) -> "Axes":
    """Return the user's axes untouched, or new ones in the house style."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    _, new = plt.subplots(figsize=size, layout="constrained")
    new.spines[["top", "right"]].set_visible(False)
    return new


def line_style(position: int) -> dict[str, Any]:
    """Return a colour, and a dash pattern that changes once the colours run out."""
    lap, colour = divmod(position, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": DASHES[lap % len(DASHES)]}


def legend_above(ax: "Axes", columns: int) -> None:
    """Put the legend in a strip added to the top of the axes, where it hides neither a point nor a title."""
    lines = -(-len(ax.get_legend_handles_labels()[1]) // columns)
    share = min((8 + 16 * lines) / (ax.bbox.height * 72 / ax.figure.dpi), 0.4)
    bottom, top = ax.get_ylim()
    raised = top + (top - bottom) * share / (1 - share)
    # The strip covers the reference lines that span the axes, but not the spines.
    ax.axhspan(top, raised, color=ax.get_facecolor(), linewidth=0, zorder=2.2)
    ax.set_ylim(bottom, raised)
    ax.legend(frameon=False, ncols=columns, loc="upper center", borderaxespad=0.1)


def plain(label: object, width: int | None = None) -> str:
    """Write a legend's entry or an axis's name, with the figure's labels in place of the data's names."""
    return literal(figure_labels().caption(str(label)), width)


def literal(text: str, width: int | None = None) -> str:
    """Keep a user's label as text: matplotlib reads ``$`` as mathematics, and hides a leading ``_``.

    With ``width``, a longer label is broken into lines between its words.
    """
    if width is not None and len(text) > width:
        text = textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def are_long(labels: Iterable[str]) -> bool:
    """Say whether some label is too long to stand in a margin."""
    return any(len(label) > _LONG_LABEL for label in labels)
