"""Plots of dropout weights and of covariate balance."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.report import COLOURS, GREY, MARKERS, axes, legend_above, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_TICKS = 12
_LOG_SCALE_FROM = 30.0
# The usual rule of thumb for a standardised difference that matters.
_NEGLIGIBLE = 0.1


def plot_weights(
    waves: pd.Index, weights: list[Floats], cap: float | None, ax: "Axes | None", label: object
) -> "Axes":
    """Draw a box of weights for each wave."""
    ax, positions = axes(ax), np.arange(len(waves))
    drawn = sum(patch.get_gid() == "weights" for patch in ax.patches)
    colour, shared = COLOURS[drawn % len(COLOURS)], bool(drawn) or label is not None
    line = {"color": colour, "linewidth": 1.2}
    parts = ax.boxplot(
        weights,
        positions=positions + 0.28 * ((drawn + 1) // 2) * (-1) ** (drawn + 1),
        widths=0.22 if shared else 0.5,
        whis=(1, 99),
        manage_ticks=False,
        patch_artist=True,
        boxprops={"facecolor": colour + "33", "edgecolor": colour, "linewidth": 1.2},
        whiskerprops=line,
        capprops=line,
        medianprops=line | {"linewidth": 2.2},
        flierprops={"marker": "o", "markersize": 3, "markerfacecolor": colour, "markeredgewidth": 0},
    )
    parts["boxes"][0].set(gid="weights", label=None if label is None else plain(label))
    ax.axhline(1.0, color=GREY, linewidth=0.8, zorder=0)
    if cap is not None and any((values >= cap).any() for values in weights):
        ax.axhline(
            cap,
            color=colour if shared else COLOURS[1],
            linestyle="--",
            linewidth=1.2,
            label=f"Cap at {cap:g}",
        )
    if ax.get_legend_handles_labels()[1]:
        ax.margins(y=0.12)
        ax.legend(frameon=False, loc="upper left", borderaxespad=0.1)
    if max(values.max(initial=1.0) for values in weights) > _LOG_SCALE_FROM:
        ax.set_yscale("log")
    step = -(-len(waves) // _MAX_TICKS)
    labels = [f"{plain(w)}\nn = {len(v):,}" for w, v in zip(waves.astype(str), weights, strict=True)]
    ax.set_xticks(positions[::step], labels[::step] if len(waves) <= 7 else map(plain, waves[::step]))
    ax.set(xlim=(-0.6, len(waves) - 0.4), xlabel="Wave", ylabel="Dropout weight of those seen")
    return ax


def plot_balance(table: pd.DataFrame, ax: "Axes | None", label: object) -> "Axes":
    """Draw a line for each term and wave, from its difference before weighting to the one after."""
    term, terms = pd.factorize(table["term"])
    order = np.argsort(term, kind="stable")
    table, term = table.iloc[order], term[order]
    height = np.arange(len(table)) + term
    ax = axes(ax, (6.4, min(max(1.4 + 0.19 * (height[-1] + 1), 2.6), 30.0)))
    first = np.diff(term, prepend=-1) != 0
    labels = [
        f"{plain(terms[t])}, wave {plain(wave)}" if heads else plain(wave)
        for t, wave, heads in zip(term, table["wave"].astype(str), first, strict=True)
    ]
    before, after = table["smd_unweighted"], table["smd_weighted"]
    drawn = sum(line.get_gid() == "weighted" for line in ax.lines)
    if not drawn:
        ax.axvspan(-_NEGLIGIBLE, _NEGLIGIBLE, color=GREY, alpha=0.1, linewidth=0)
        ax.axvline(0.0, color=GREY, linewidth=0.8)
        ax.hlines(height, before, after, color=GREY, linewidth=0.7)
        ax.plot(before, height, "s", color=COLOURS[1], markerfacecolor="white", label="Unweighted")
    elif labels != [text.get_text() for text in ax.get_yticklabels()]:
        raise InputError("These axes show other terms or waves. Give both plots the same covariates=.")
    # The second colour and marker are the unweighted points'.
    style = (drawn + bool(drawn)) % len(COLOURS)
    name = "Weighted" if label is None else plain(label)
    ax.plot(after, height, MARKERS[style], color=COLOURS[style], label=name, gid="weighted")
    ax.set_yticks(height, labels, fontsize="small")
    ax.set(ylim=(height[-1] + 1, -1), xlabel="Standardised difference from the previous wave, weighted")
    legend_above(ax, 3)
    return ax
