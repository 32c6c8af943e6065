"""The effect of one column against a reference value, through splines and interactions."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_size, few
from ipcsurv._limits import MAX_EFFECTS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Spec
from ipcsurv.inference import value_text
from ipcsurv.regression._linear import tested_table
from ipcsurv.regression._regression_state import Covariates
from ipcsurv.regression._settings import Setting, columns_by_term
from ipcsurv.regression._wald import Wald
from ipcsurv.report import GREY, Curve, plot_curves, plot_forest, ratio_scale
from ipcsurv.tables import as_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAKEN = ("estimate", "std_error", "conf_low", "conf_high", "df", "p_value", "reference")


@dataclass(frozen=True)
class Effect:
    """A table of effects, with the names of its key columns."""

    table: pd.DataFrame
    variable: str
    by: list[str]
    is_categorical: bool


def effect(
    wald: Wald,
    covariates: Covariates,
    variable: Any,
    at: Any,
    reference: Any,
    by: Any,
    *,
    exponentiate: bool,
    band: str,
    blocks: Mapping[Any, Ints] | None = None,
    key: str = "move",
) -> Effect:
    """Carry out ``effect``. ``blocks`` gives the positions for each ``key``, if each has its own."""
    spec, data, weights = covariates.spec, covariates.data, wald.state.sample.weights
    own = Setting.of(variable, data, weights, spec)
    _check_has_effect(spec, own.name)
    if reference is not None:
        reference = own.one("reference", reference)
    else:
        reference = own.baseline_level(data) if own.is_categorical else float(own.quantiles(0.5))
    at = sorted({*own.grid(), reference}) if at is None and not own.is_categorical else at
    at = own.distinct if at is None else own.checked("at", at)
    axes = {**_subgroups(own, by, data), own: at}
    size = math.prod(map(len, axes.values()))
    check_size(
        "The table of effects", size * len(spec.names), MAX_EFFECTS, "Give fewer values in at= or by=."
    )
    grid = zip(*itertools.product(*axes.values()), strict=True)
    keys = pd.DataFrame(
        {setting.name: setting.column(values) for setting, values in zip(axes, grid, strict=True)}
    )

    rows = data.take(np.zeros(size, dtype=np.intp)).reset_index(drop=True).assign(**keys)
    references = own.column([reference] * size)
    (matrix, offset), (base, base_offset) = (
        _coded(spec, rows),
        _coded(spec, rows.assign(**{own.name: references})),
    )
    keys = keys.rename(columns=lambda name: f"{name}_group" if name in (*_TAKEN, key) else name)
    *groups, name = keys.columns
    keys["reference"] = references
    change = matrix - base
    if not blocks and (aliased := ~wald.regression.estimable[covariates.positions]).any():
        change[np.ix_(_identified(change, covariates, aliased.sum()), aliased)] = 0.0
    loadings = np.zeros((len(blocks or [None]), size, len(wald.regression.names)))
    for block, positions in zip(loadings, blocks.values() if blocks else [covariates.positions], strict=True):
        block[:, positions[positions >= 0]] = change[:, positions >= 0]
    if blocks:
        keys = pd.concat([keys.assign(**{key: label})[[key, *keys]] for label in blocks], ignore_index=True)
        groups.insert(0, key)
    shift = np.tile(offset - base_offset, len(loadings))
    table = tested_table(wald, keys, np.vstack(list(loadings)), shift, exponentiate, band=band, along=name)
    return Effect(table, name, groups, own.is_categorical)


def _identified(change: Floats, covariates: Covariates, n_aliased: int) -> Bools:
    """Mark the contrasts that the data determine whatever is made of the aliased coefficients.

    A spline in a domain, with its knots from the whole sample, often has a column too many.
    """
    means = covariates.means()
    cross = sum((new.matrix - means).T @ (new.matrix - means) for new in covariates.coded())
    lengths = np.sqrt(np.diag(cross))
    lengths[lengths <= 1e-9 * np.abs(means) * np.sqrt(len(covariates.rows))] = 1.0
    sizes, axes = np.linalg.eigh(cross / np.outer(lengths, lengths))
    free, scaled = axes[:, sizes < 1e-11], change / lengths
    # A column that only the strata explain leaves no trace here, and then nothing can be said.
    return (free.shape[1] == n_aliased) & (
        np.linalg.norm(scaled @ free, axis=1) <= 1e-7 * np.linalg.norm(scaled, axis=1)
    )


def _check_has_effect(spec: Spec, name: str) -> None:
    if name in spec.strata_columns:
        raise InputError(
            f"{name!r} is in strata(), so no one ratio describes it. Compare its levels with "
            f"standardize({name!r}), or give it as by= to see another effect within each stratum."
        )
    for node in spec.terms.variables:
        if node.text in spec.called("tt") and name in node.names():
            raise InputError(f"The effect of {name!r} changes with time in {node.text}. Use contrast().")


def _subgroups(own: Setting, by: Any, data: pd.DataFrame) -> dict[Setting, list[Any]]:
    """Return the values of each column in ``by``, and of any other that modifies the effect."""
    wanted = dict(by) if isinstance(by, Mapping) else dict.fromkeys(as_list(by))
    partners = [name for names in columns_by_term(own.spec) if own.name in names for name in names]
    found: dict[str, tuple[Setting, list[Any]]] = {}
    for name, values in [*wanted.items(), *((name, None) for name in partners if name != own.name)]:
        setting = Setting.of(name, data, own.weights, own.spec)
        if setting.name == own.name:
            raise InputError(f"by names {own.name!r} itself. Give its values as at=.")
        if setting.name not in found:
            found[setting.name] = (
                setting,
                setting.few_values() if values is None else setting.checked("by", values),
            )
    return dict(found.values())


def _coded(spec: Spec, rows: pd.DataFrame) -> tuple[Floats, Floats]:
    new = spec.transform(rows, need_strata=False)
    if not new.complete.all():
        raise InputError(
            f"The formula gives a missing value for {few(rows[~new.complete].to_dict('records')[:1])}. "
            "Choose values that its terms, such as log() or cut(), can take."
        )
    return new.matrix, np.zeros(len(rows)) if new.offset is None else new.offset


def joined(*words: Any) -> str:
    """Write a legend's entry from the user's label and a curve's own."""
    return ", ".join(str(word) for word in words if word not in (None, ""))


def groups_of(table: pd.DataFrame, by: list[Any]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each group's part of a table, with a name such as ``sex=M``."""
    if not by:
        yield "", table
        return
    for key, part in table.groupby(by, sort=False, observed=True):
        yield joined(*(f"{name}={value_text(value)}" for name, value in zip(by, key, strict=True))), part


def plot_effect(
    effect: Effect, ax: "Axes | None", ratio: str | None, level: float, label: Any, conf_int: bool
) -> "Axes":
    """Draw a number's effect as a curve for each subgroup, and a factor's as a forest plot."""
    table, name = effect.table, effect.variable
    reference = value_text(table["reference"].iloc[0])
    if effect.is_categorical or table[name].nunique() < 3:
        others = table[table[name] != table["reference"]]
        others = others if len(others) else table
        values = others.set_index([*effect.by, name])[["estimate", "conf_low", "conf_high"]]
        if not conf_int:
            values = values.assign(conf_low=np.nan, conf_high=np.nan)
        with np.errstate(divide="ignore"):
            values = np.log(values) if ratio else values
        against = f" against {name}={reference}"
        return plot_forest(values, ax, ratio=ratio, level=level, label=label, against=against)
    curves = [Curve.of(joined(label, group), part, name) for group, part in groups_of(table, effect.by)]
    ylabel = f"{ratio or 'Difference'} against {name}={reference}"
    ax = plot_curves(curves, ax, ylabel=ylabel, xlabel=name, bands=conf_int, steps=False, probability=False)
    ax.axhline(1.0 if ratio else 0.0, color=GREY, linewidth=0.8, linestyle="--")
    if ratio:
        ratio_scale(ax, "y")
    return ax
