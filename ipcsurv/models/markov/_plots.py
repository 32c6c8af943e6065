"""Drawing a chain's predictions, and setting them beside what was seen."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_count
from ipcsurv._types import Floats
from ipcsurv.inference import keyed
from ipcsurv.models.markov._chain import FittedChain
from ipcsurv.numerics import divide, sum_by
from ipcsurv.regression import joined
from ipcsurv.report import MARKERS, Curve, add_legend, plain, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_by_state(
    table: pd.DataFrame, groups: Sequence[str], shown: Sequence[Any], x: str, label: Any, **options: Any
) -> "Axes":
    """Draw a curve for each group and state. The table has its groups one after another."""
    curves, size = [], len(table) // len(groups)
    for g, group in enumerate(groups):
        part = table.iloc[g * size : (g + 1) * size]
        for state in shown:
            name = joined(label, group, state if len(shown) > 1 else None)
            curves.append(Curve.of(name, part[part["state"] == state], x))
    return plot_curves(curves, steps=False, blocks=len(groups), **options)


def observed_and_expected(chain: FittedChain, weights: Floats, counts: Floats, groups: int) -> pd.DataFrame:
    """Carry out ``observed_expected``."""
    rows, living, k = chain.rows, chain.states.living, len(chain.states.names)
    cuts = np.quantile(
        rows.start, np.linspace(0, 1, check_count("groups", groups, high=1000) + 1)[1:-1], method="lower"
    )
    _, band = np.unique(np.searchsorted(np.unique(cuts), rows.start), return_inverse=True)
    chances = chain.likelihood.chances(chain.coefficients.parameters)
    ended = np.eye(k + 1)[rows.targets][:, :k]
    survival, died = chances[:, living].sum(axis=1), ended[:, ~living].sum(axis=1)
    risk = chances[:, ~living].sum(axis=1)
    deaths = risk
    if rows.dated.any():
        # A death cuts its row short, so the chance of dying in the row is not known. The cumulative hazard up
        # to the death has the right mean. If that death has no date, take the hazard's own mean.
        hazard = -np.log(np.maximum(survival, 1e-300))
        deaths = np.where((died > 0) & ~rows.dated, 1 - divide(survival * hazard, risk), hazard)

    def mean(values: Floats, among: Floats | float = 1.0) -> Floats:
        totals = sum_by(
            band, np.column_stack([values, np.ones(len(band))]) * (weights * among)[:, None], band.max() + 1
        )
        return divide(totals[:, :-1], totals[:, -1:])

    # The states of the living are compared among those who showed one.
    shown, shares = ended[:, living].sum(axis=1), np.empty((2, band.max() + 1, k))
    expected = (
        divide(chances[:, living], survival[:, None]),
        divide(chances[:, ~living], risk[:, None]) * deaths[:, None],
    )
    for found, (alive, dead) in zip(shares, ((ended[:, living], ended[:, ~living]), expected), strict=True):
        found[:, ~living] = mean(dead)
        found[:, living] = mean(alive, shown) * (1 - found[:, ~living].sum(axis=1, keepdims=True))
    state, which = np.divmod(np.arange(shares[0].size), shares.shape[1])
    columns = {"state": chain.states.values(state), "start": mean(rows.start)[which, 0]}
    table = keyed(pd.DataFrame(), which, **columns, n=np.bincount(band, counts).astype(int)[which])
    return table.assign(observed=shares[0, which, state], expected=shares[1, which, state])


def plot_fit(table: pd.DataFrame, ax: "Axes | None", xlabel: str, label: Any) -> "Axes":
    """Draw the expected shares as lines, and the observed ones as points."""
    parts = list(table.groupby("state", sort=False))
    curves = [
        Curve(joined(label, state), part["start"].to_numpy(), part["expected"].to_numpy())
        for state, part in parts
    ]
    ax = plot_curves(curves, ax, ylabel="Share at the next interview", xlabel=xlabel, steps=False)
    for (_, part), line in zip(parts, ax.lines[-len(parts) :], strict=True):
        ax.plot(part["start"], part["observed"], MARKERS[0], color=line.get_color(), markersize=4.5)
    if plain("observed") not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], MARKERS[0], color="black", markersize=4.5, label="observed")
        ax.plot([], [], color="black", label="expected")
    add_legend(ax)
    return ax
