"""Putting wave labels in time order, or refusing when their order cannot be known."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.tables import key_index, require_complete

_NUMBERED = re.compile(r"(\D*)(\d{1,15})(\D*)")
_CENTURY_JUMP = 50


@dataclass(frozen=True)
class WaveOrder:
    """The waves of a table in time order, and a rule that places other labels among them.

    The rule is a list of all ``known`` labels, or the text around a number (``template``), or else the
    labels' own values.
    """

    labels: pd.Index
    known: pd.Index | None = None
    template: tuple[str, str] | None = None

    def half_steps(self, waves: pd.Series) -> tuple[Ints, int]:
        """Place each row: 2k in the k-th wave, 2k - 1 in a wave just before it that the table lacks.

        Also count the labels that come before the table's first.
        """
        require_complete(waves, "The wave of the analysis rows")
        codes, found = pd.factorize(waves)
        labels = key_index(found)
        own, times = self._times(self.labels), self._times(labels)
        if isinstance(waves.dtype, pd.CategoricalDtype) and waves.dtype.ordered:
            times = self._place_by_categories(key_index(waves.dtype.categories), labels, times)
        if np.isnan(times).any():
            raise InputError(
                f"{waves.name!r} holds {few(labels[np.isnan(times)])} in the analysis rows, which cannot be "
                f"placed among the dropout table's waves ({few(self.labels)}). Use the same labels, of the "
                "same type, in both tables, or list every wave in order with DropoutModel(waves=[...])."
            )
        if len(labels) > 1 and times.max() < own[0]:
            self._refuse_distant_labels(waves.name, labels.sort_values(), own[0] - times.max(), own)
        position = np.searchsorted(own, times)
        exact = own[np.minimum(position, len(own) - 1)] == times
        return (2 * position - ~exact)[codes], int((times < own[0]).sum())

    def _times(self, labels: pd.Index) -> Floats:
        """Return numbers that sort as the labels do in time, with NaN for a label of another kind."""
        if self.known is not None:
            position = self.known.get_indexer(labels)
            return np.where(position < 0, np.nan, position)
        if self.template is not None:
            parts = [_NUMBERED.fullmatch(label) if isinstance(label, str) else None for label in labels]
            return np.array([float(m[2]) if m and (m[1], m[3]) == self.template else np.nan for m in parts])
        if _kind(labels) != _kind(self.labels):
            return np.full(len(labels), np.nan)
        return _values(labels)

    def _place_by_categories(self, categories: pd.Index, labels: pd.Index, times: Floats) -> Floats:
        """An ordered column says for itself which of its labels come before the table's first wave."""
        position = categories.get_indexer(self.labels)
        if self.known is None or position[0] < 0:
            return times
        if (np.diff(position[position >= 0]) < 0).any():
            raise InputError(
                f"The analysis rows order their waves as {few(categories)}, but the dropout table as "
                f"{few(self.labels)}. Give both the same order."
            )
        return np.where(np.isnan(times) & (categories.get_indexer(labels) < position[0]), -1.0, times)

    def _refuse_distant_labels(self, name: Any, labels: pd.Index, distance: float, own: Floats) -> None:
        """Waves 1 to 6 all come 'before' 1999, and would get weight one in silence."""
        if self.known is None and distance > 2 * np.diff(own).max(initial=1.0):
            raise InputError(
                f"Every {name!r} of the analysis rows ({few(labels)}) comes before the dropout table's waves "
                f"({few(self.labels)}), so no row would be weighted. Label the waves alike in both tables, "
                "for instance with split_spells(waves=[...])."
            )


def order_waves(waves: pd.Series, listed: Any = None) -> tuple[WaveOrder, Ints]:
    """Return the order of a column of wave labels, and each row's position in it."""
    require_complete(waves, "wave")
    codes, found = pd.factorize(waves)
    labels = key_index(found)
    if listed is not None:
        rule = WaveOrder(labels, known=distinct_labels(listed, "waves"))
    elif _kind(labels) == "text" and isinstance(waves.dtype, pd.CategoricalDtype) and waves.dtype.ordered:
        rule = WaveOrder(labels, known=key_index(waves.dtype.categories))
        _refuse_alphabetical(waves.name, key_index(waves.dtype.categories))
    elif _kind(labels) == "text":
        rule = WaveOrder(labels, template=_template(labels))
        if rule.template is None and len(labels) == 1:
            rule = WaveOrder(labels, known=labels)
        elif rule.template is None:
            raise InputError(
                f"The time order of the waves in {waves.name!r} ({few(labels)}) cannot be told from their "
                "labels. List them in order with waves=[...], or use numbers or an ordered categorical."
            )
    elif isinstance(waves.dtype, pd.CategoricalDtype) and waves.dtype.ordered:
        categories = key_index(waves.dtype.categories)
        rule = WaveOrder(labels, known=None if categories.is_monotonic_increasing else categories)
    else:
        rule = WaveOrder(labels)
    times = rule._times(labels)
    if not np.isfinite(times).all():
        remedy = "Correct these values." if listed is None else "Add them to waves=[...]."
        raise InputError(f"{waves.name!r} holds unknown waves: {few(labels[~np.isfinite(times)])}. {remedy}")
    order = np.argsort(times)
    return WaveOrder(labels[order], rule.known, rule.template), np.argsort(order)[codes]


def distinct_labels(values: Any, role: str) -> pd.Index:
    """Read an option that lists labels in time order."""
    if isinstance(values, set | frozenset) or not pd.api.types.is_list_like(values):
        raise InputError(f"{role} must be a list of labels in time order, not {values!r}.")
    labels = key_index(pd.Series(list(values)))
    if labels.hasnans or not labels.is_unique:
        raise InputError(f"{role} must list distinct labels, none missing, but it holds {few(labels)}.")
    return labels


def _kind(labels: pd.Index) -> str:
    if labels.dtype.kind in "biuf":
        return "number"
    return "date" if labels.inferred_type in ("datetime64", "datetime", "date", "period") else "text"


def _values(labels: pd.Index) -> Floats:
    if _kind(labels) == "number":
        return labels.to_numpy(dtype=float)
    dates = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else pd.DatetimeIndex(labels)
    return dates.tz_localize(None).to_numpy().astype("datetime64[s]").astype(float) / 86_400


def _template(labels: pd.Index) -> tuple[str, str] | None:
    """Return the text around the number in labels such as ``w2`` and ``w10``, if they all share it."""
    parts = [m for label in labels if isinstance(label, str) and (m := _NUMBERED.fullmatch(label))]
    if len(parts) < len(labels) or len({(m[1], m[3]) for m in parts}) != 1:
        return None
    steps = np.diff(sorted(int(m[2]) for m in parts))
    # A jump such as y01 to y98 is two-digit years running over a century.
    return (parts[0][1], parts[0][3]) if ((steps > 0) & (steps < _CENTURY_JUMP)).all() else None


def _refuse_alphabetical(name: Any, categories: pd.Index) -> None:
    """``ordered=True`` without a list of categories sorts w10 before w2."""
    template = _template(categories)
    if template is not None and categories.is_monotonic_increasing:
        times = WaveOrder(categories, template=template)._times(categories)
        if (np.diff(times) < 0).any():
            raise InputError(
                f"The categories of {name!r} are in alphabetical order ({few(categories)}), not in the order "
                "of their numbers. Reorder them, or list the waves in time order with waves=[...]."
            )
