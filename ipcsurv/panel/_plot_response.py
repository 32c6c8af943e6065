"""The patterns of response: a line for each person, across the waves."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ipcsurv.panel._response import Participation
from ipcsurv.report import COLOURS, axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATES = {
    "Answered": COLOURS[0],
    "Came back": COLOURS[5],
    "Missed": COLOURS[4],
    "Lost": "#D9D9D9",
    "Out of scope": COLOURS[6],
}
_MAX_LINES, _MAX_TICKS = 2000, 20


def plot_response(
    taking_part: Participation, labels: pd.Index, ax: "Axes | None", title: str | None
) -> "Axes":
    """Colour each person's waves. Those before the entry, and those not asked of them, stay blank."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    seen, again = taking_part.seen, taking_part.seen_again
    missed = taking_part.entered & taking_part.asked & ~seen
    back = np.logical_or.accumulate(taking_part.returned, axis=1)
    gone = np.logical_or.accumulate(taking_part.outside & missed & ~again, axis=1)
    states = np.select([seen & ~back, seen, missed & again, missed & ~gone, missed], range(5), -1)
    first_miss = np.where(missed.any(axis=1), missed.argmax(axis=1), len(labels))
    keys = (*states.T[::-1], -first_miss, gone.sum(axis=1), -again.sum(axis=1), taking_part.entry)
    order = np.lexsort(keys)
    shown = states[order[np.linspace(0, len(order) - 1, min(len(order), _MAX_LINES)).astype(int)]]

    ax = axes(ax, (7.2, 4.4))
    ax.imshow(
        np.ma.masked_less(shown, 0),
        ListedColormap(list(_STATES.values())),
        vmin=-0.5,
        vmax=len(_STATES) - 0.5,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, len(labels) - 0.5, len(order), 0),
    )
    ticks = np.arange(0, len(labels), -(-len(labels) // _MAX_TICKS))
    texts = [plain(label) for label in labels[ticks].astype(str)]
    ax.set_xticks(ticks, texts, rotation=90 * (sum(map(len, texts)) > 45))
    ax.set(xlabel="Wave", ylabel="People")
    if title is not None:
        ax.set_title(plain(title))
    handles = [
        Patch(color=colour, label=name) for k, (name, colour) in enumerate(_STATES.items()) if k in states
    ]
    ax.legend(handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
    return ax
