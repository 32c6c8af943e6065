"""The columns that say how a spell ended, which must read 'censored' on every earlier piece of it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, few, suggest
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._take import with_levels
from ipcsurv.tables import (
    Missing,
    as_list,
    as_written,
    code_of,
    column_name,
    find_level,
    has_codes,
    key_index,
    suspect_labels,
)

_RECORD = "censored"
_LABELS = ("censored", "Censored", "CENSORED")
_NOT_ENDED = re.compile(r"\s*(no?$|not\b|none|false|cens|alive|ongoing|running|still)", re.IGNORECASE)
# The usual names of a 0/1 outcome, each with its value for a spell that did not end.
_INDICATORS = {"ended": 0, "status": 0, "censored": 1}
USUAL_OUTCOMES = (*_INDICATORS, "event", "exit", "cause", "reason")
# With fewer spells of either kind, or more values, a column can match the outcome by chance or as an id.
_MIN_SPELLS, _MAX_CAUSES = 5, 20


@dataclass(frozen=True)
class Outcomes:
    """Whether each spell ended, and the censoring value of each outcome column, the main one first."""

    ended: Bools
    censored: dict[Any, Any]

    def record(self, rows: pd.DataFrame) -> None:
        """Note the outcome columns on the rows, in plain types, so that cutting them again resets all."""
        if self.censored:
            plain = (v.item() if isinstance(v, np.generic) else v for v in self.censored.values())
            rows.attrs[_RECORD] = dict(zip(self.censored, plain, strict=True))

    def with_recorded(self, rows: pd.DataFrame, others: list[Any]) -> "Outcomes":
        """Add the noted columns among ``others`` that still read as censored wherever a row is."""
        noted = {
            name: value
            for name, value in rows.attrs.get(_RECORD, {}).items()
            if name in others and set(rows[name][~self.ended].unique().tolist()) <= {value}
        }
        return Outcomes(self.ended, self.censored | noted)

    def reset(self, frame: pd.DataFrame, name: Any, spell: Ints, final: Bools) -> pd.Series:
        """Return a column's value on each piece: its own on a ``final`` one, else the censoring value."""
        values, value = as_written(frame[name]).take(spell).reset_index(drop=True), self.censored[name]
        if isinstance(values.dtype, pd.CategoricalDtype) and value not in values.cat.categories.tolist():
            values = with_levels(values, [value])
        levels = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
        if levels.dtype.kind == "b":
            value = bool(value)
        unset = values.isna().to_numpy() & ~self.ended[spell]
        return values.mask(~final | unset, value)


def read_outcomes(
    frame: pd.DataFrame,
    event: Any,
    censored: Any,
    running: Bools,
    unused: Bools | None = None,
    missing: Missing | None = None,
) -> Outcomes:
    """Check ``event`` and ``censored``. ``running`` marks the spells with no end, the ``unused`` included."""
    unused = np.zeros_like(running) if unused is None else unused
    names = [column_name(frame, name, "event", "the spells") for name in as_list(event)]
    columns = {name: as_written(frame[name]) for name in names}
    given = _given(columns, censored)
    if not names:
        _question_endings(frame, ~running)
        return Outcomes(~running, {})
    main = columns[names[0]]
    values = {names[0]: _censoring_value(main, given, running & ~unused)}
    unknown = main.isna().to_numpy() & ~running
    if unknown.any():
        raise InputError(
            f"event ({main.name!r}) is missing in {at_rows(unknown)}, where the spell has an end. "
            "Say whether each one ended or was censored there."
        )
    ended = main.notna().to_numpy() & ~main.isin([values[names[0]]]).to_numpy(dtype=bool)
    ended &= ~unused
    codes = [code for code in suspect_labels([0, *main[ended].unique()]) if str(code).lower() != "unknown"]
    if codes and missing is not None and not missing.has_none(main.name):
        codes = [int(code) if isinstance(code, np.number) else code for code in codes]
        warn(
            f"event ({main.name!r}) holds {few(codes)} in {at_rows(main.isin(codes).to_numpy())}, which "
            "counts as an ending. If it means no answer, recode those spells as censored or leave them "
            "out. If it is a cause, pass missing=[]."
        )
    if (ended & running).any():
        raise InputError(
            f"{main.name!r} says that the spell ended, but its end is missing, in {at_rows(ended & running)}."
            f" Fill in the end, or set {main.name!r} to {values[names[0]]!r} if the spell was still running."
        )
    for name in names[1:]:
        values[name] = _censoring_value(columns[name], given, ~ended & ~unused)
    return Outcomes(ended, values)


def _question_endings(frame: pd.DataFrame, has_end: Bools) -> None:
    """A censored spell may have an end too, as those made from a calendar do."""
    for name, values in frame.items():
        value = _INDICATORS.get(str(name).lower())
        if value is not None and (flags := as_indicator(values)) is not None:
            marks, option = flags == value, ", censored=1" * value
        elif values.dtype.kind in "OSU" and not isinstance(values.dtype, pd.PeriodDtype):
            marks, option = values.astype(object).isin(_LABELS).to_numpy(), ""
        else:
            continue
        if (doubtful := marks & has_end).any():
            warn(
                f"Without event=, every spell with an end counts as ended, but {name!r} seems to mark "
                f"{at_rows(doubtful)} as censored. Pass event={name!r}{option}, or if that is not what it "
                "means, drop or rename it."
            )
            return


def with_unlisted(outcomes: Outcomes, frame: pd.DataFrame, others: list[Any]) -> Outcomes:
    """Add any column that reads "censored" on just the censored spells, and warn of others like it."""
    ended, values, suspects = outcomes.ended, dict(outcomes.censored), []
    enough = min(ended.sum(), (~ended).sum()) >= _MIN_SPELLS
    for name in others:
        column = as_written(frame[name])
        when_censored = column[~ended].unique()
        label = next((v for v in when_censored[:_MAX_CAUSES] if isinstance(v, str) and v in _LABELS), None)
        mirrors = len(when_censored) == 1 and not column[ended].isin(when_censored).any()
        if mirrors and label is not None:
            values[name] = label
        elif label is not None or (mirrors and enough and column.nunique() <= _MAX_CAUSES):
            suspects.append(name)
    if suspects:
        warn(
            f"{few(suspects)} seems to say how a spell ended, but is copied to every piece of the spell, so "
            "a model of it would count an ending more than once. Drop it, or pass event="
            f"{[*outcomes.censored, *suspects]!r}, with censored= for its value when the spell did not end."
        )
    return Outcomes(ended, values)


def with_copies(outcomes: Outcomes, frame: pd.DataFrame, others: list[Any]) -> Outcomes:
    """Add any column that repeats the main outcome, as the one from which ``split_spells`` made it does."""
    main, ended = next(iter(outcomes.censored)), outcomes.ended
    if min(ended.sum(), (~ended).sum()) < _MIN_SPELLS:
        return outcomes
    copies = [
        name for name in others if frame[name].dtype == frame[main].dtype and frame[name].equals(frame[main])
    ]
    return Outcomes(ended, outcomes.censored | dict.fromkeys(copies, outcomes.censored[main]))


def label_text(values: pd.Series) -> np.ndarray:
    """Return labels as text. A column with missing values holds its whole numbers as floats."""
    codes, found = pd.factorize(key_index(values), use_na_sentinel=False)
    text = [str(int(v)) if isinstance(v, float) and v.is_integer() else str(v) for v in found]
    return np.array(text, dtype=object)[codes]


def as_indicator(values: pd.Series) -> Floats | None:
    """Return a column of 0 and 1, or of truth values, as numbers with NaN. Any other gives None."""
    codes, distinct = pd.factorize(values)
    if len(distinct) > 2:
        return None
    found = [value if code_of(value) is None else code_of(value) for value in distinct.tolist()]
    return np.array([*found, np.nan], dtype=float)[codes] if set(found) <= {0, 1} else None


def holds_numbers(values: pd.Series) -> bool:
    """Whether a column holds numbers or truth values, in whatever type."""
    present = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values.dropna()
    return pd.api.types.infer_dtype(present) not in ("string", "mixed", "mixed-integer")


def _given(columns: dict[Any, pd.Series], censored: Any) -> dict[Any, Any]:
    """One value serves the columns of its kind, apart from a 0/1 indicator that has company."""
    if censored is None:
        return {}
    if isinstance(censored, Mapping):
        given = dict(censored)
    elif not pd.api.types.is_scalar(censored):
        raise InputError(f"censored must be one value or a dict of values by column, not {censored!r}.")
    else:
        alike = [
            name
            for name, values in columns.items()
            if holds_numbers(values) != isinstance(censored, str) or has_codes(values)
        ]
        causes = [name for name in alike if as_indicator(columns[name]) is None]
        given = dict.fromkeys(causes or alike, censored)
    if not given or not set(given) <= set(columns):
        raise InputError(
            f"censored={censored!r} does not fit the columns in event= ({few(columns) or 'none'}). "
            "List each outcome column there, and give a value of its type."
        )
    return given


def _censoring_value(values: pd.Series, given: dict[Any, Any], known_censored: Bools) -> Any:
    name, found = values.name, values.dropna().unique().tolist()
    numeric = holds_numbers(values)
    levels = values.cat.categories.tolist() if isinstance(values.dtype, pd.CategoricalDtype) else found
    if name not in given and has_codes(values) and (zero := find_level(0, levels)) != 0:
        return zero
    if name in given:
        value = find_level(given[name], levels)
        if has_codes(values) and value == 0:
            value = _LABELS[0]
        if numeric == isinstance(value, str) and found:
            raise InputError(f"censored={value!r} is not of the type of {name!r}, which holds {few(found)}.")
        if value not in found and value not in (0, "censored") and not values.hasnans:
            warn(f"No spell has {name!r} equal to censored={value!r}.{suggest(value, found)}")
        return value
    if numeric and (0 in found or set(found) <= {1} or values[known_censored].isna().any()):
        return 0
    when_censored = values[known_censored].dropna().unique().tolist()
    if len(when_censored) == 1:
        return when_censored[0]
    for label in _LABELS:
        if label in found:
            return label
    likely = min(found) if numeric else next((v for v in found if _NOT_ENDED.match(str(v))), None)
    example = "with censored=" if likely is None else f"as in censored={likely!r}"
    raise InputError(
        f"event ({name!r}) holds {few(found)}. Say which value means that a spell did not end, {example}. "
        f"If none of them does, pass censored={0 if numeric else 'censored'!r}."
    )
