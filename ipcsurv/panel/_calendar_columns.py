"""Picking a calendar's status columns, and reading their time order from their names."""

import re
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Ints
from ipcsurv._warn import warn
from ipcsurv.dropout import distinct_labels
from ipcsurv.exceptions import InputError
from ipcsurv.panel._wave_labels import running_on
from ipcsurv.tables import column_name

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_PART = re.compile(r"\d+|" + "|".join(f"{month[:3]}(?:{month[3:]})?" for month in _MONTHS))
_WAVE_FIRST = re.compile(r"(.*[\W_])?(w|wave|r|round|y|yr|year)[\W_]?\d+\D+\d+\D*")
_ABBREVIATIONS = [month[:3] for month in _MONTHS]


def status_columns(frame: pd.DataFrame, states: Any, id: Any, timed: bool) -> list[Any]:
    """Return the status columns in time order. If they are ``timed``, the user has given each one's time."""
    listed = not isinstance(states, str)
    if listed:
        names = [column_name(frame, name, "states") for name in distinct_labels(states, "states")]
    else:
        names = _matching(frame, states)
    if len(names) < 2 or id in names:
        raise InputError(
            f"states must pick two or more status columns, and not the id. It picks {few(names) or 'none'}."
            f" List them, or give a pattern that matches their whole names, such as 'emp[0-9]+'."
        )
    steps = _steps(names)
    if steps is None:
        if not listed and not (timed and len({_skeleton(name) for name in names}) == 1):
            raise InputError(
                f"The time order of the columns that states={states!r} picks ({few(names)}) cannot be told "
                "from their names. Narrow the pattern if some are not statuses, or list the columns in time "
                "order."
            )
        return names
    order, backwards = np.argsort(steps), (np.diff(steps) < 0).all()
    if listed and not backwards and (np.diff(steps) < 0).any():
        if names == sorted(names, key=str):
            raise InputError(
                f"The status columns are in alphabetical order ({few(names)}), not in the order of their "
                "numbers. List them in time order."
            )
        if not timed:
            fall = np.argmax(np.diff(steps) < 0)
            warn(
                f"states lists {names[fall + 1]!r} after {names[fall]!r}, against the order of their "
                "numbers. Correct the list, or if it is right, give each column's time in times=."
            )
        return names
    if not listed:
        if backwards and len(_parts(names[0])) == 1 and steps.max() < 1000:
            raise InputError(
                f"The columns that states={states!r} picks count down ({few(names)}), as a file with the "
                "newest first would, or one that counts months before the interview. List them in time order."
            )
        names, steps = [names[k] for k in order], steps[order]
    gaps = np.abs(np.diff(steps))
    if not timed and (gaps > gaps.min()).any():
        at = np.argmax(gaps > gaps.min())
        warn(
            f"The status columns skip from {names[at]!r} to {names[at + 1]!r}, but the k-th is taken as time "
            "k. Add the columns between, or give each column's time in times=."
        )
    return names


def _matching(frame: pd.DataFrame, states: str) -> list[Any]:
    """Return the columns that fit a regular expression, and question those that nearly do."""
    try:
        exact = {name for name in frame.columns if re.fullmatch(states, str(name))}
    except re.error as error:
        raise InputError(f"states={states!r} is not a regular expression: {error}.") from None
    taken, shapes = {str(name).lower() for name in exact}, {_skeleton(name) for name in exact if _parts(name)}
    alike = [name for name in frame.columns if str(name).lower() not in taken and _skeleton(name) in shapes]
    respelt = [name for name in alike if re.fullmatch(states, str(name), re.IGNORECASE)]
    if respelt:
        warn(
            f"The columns {few(respelt)} fit states={states!r} only in another letter case, and are read as "
            "statuses too. Spell the names alike, or list the status columns."
        )
    if others := [name for name in alike if name not in respelt]:
        warn(
            f"The columns {few(others)} are named like the statuses, but do not fit states={states!r} and "
            "are not read as such. Widen the pattern, or list the status columns."
        )
    return [name for name in frame.columns if name in exact or name in respelt]


def _skeleton(name: Any) -> str:
    return re.sub(r"[\W_]", "", _PART.sub("0", str(name).lower()))


def _parts(name: Any) -> list[str]:
    return _PART.findall(str(name).lower())


def _steps(names: list[Any]) -> Ints | None:
    """Count off the times that the names stand for, or return None unless there is just one way to."""
    parts = [_parts(name) for name in names]
    if len({_skeleton(name) for name in names}) > 1 or len(set(map(len, parts))) > 1:
        return None
    fields = [
        part for field in zip(*parts, strict=True) for part in _year_and_month(field) if len(set(part)) > 1
    ]
    if not 0 < len(fields) <= 3 or any(len(text) > 15 for field in fields for text in field):
        return None
    numbers = [_numbers(field) for field in fields]
    if any(values is None for values in numbers):
        return None
    readings, waved = [], len(fields) == 2 and _WAVE_FIRST.fullmatch(str(names[0]).lower())
    for order in permutations(range(len(fields))):
        # A year or a wave leads, and a month never does.
        if any(_is_year(fields[k]) for k in order[1:]) or (waved and order[0] and not _is_year(fields[1])):
            continue
        if len(fields) > 1 and not waved and _is_month(fields[order[0]]) and not _is_month(fields[order[1]]):
            if fields[order[0]][0].isdecimal() and numbers[order[1]].min() == 1:
                # Twelve waves of four months look just like twelve months of the years 01 to 04.
                return None if order[0] == 0 else _counted(numbers, False)
            continue
        readings.append(
            _counted([numbers[k] for k in order], _is_month(fields[order[-1]]) or _is_year(fields[order[0]]))
        )
    if len(readings) > 1:
        readings = [steps for steps in readings if (np.diff(steps) > 0).all()][:1]
    return readings[0] if readings and len(set(readings[0])) == len(names) else None


def _year_and_month(field: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Split numbers such as 201001, 012010 or 9801 in two."""
    width = len(field[0])
    if (
        width in (4, 6)
        and all(text.isdecimal() and len(text) == width for text in field)
        and not _is_year(field)
    ):
        for cut, month in ((width - 2, 1), (2, 0)):
            halves = [tuple(text[:cut] for text in field), tuple(text[cut:] for text in field)]
            if _is_month(halves[month]) or (width == 6 and _is_year(halves[1 - month])):
                return halves
    return [field]


def _numbers(field: tuple[str, ...]) -> Any:
    numbers = np.array(
        [int(text) if text.isdecimal() else _ABBREVIATIONS.index(text[:3]) + 1 for text in field]
    )
    return running_on(numbers) if all(len(text) == 2 for text in field) else numbers


def _is_year(field: tuple[str, ...]) -> bool:
    return all(re.fullmatch(r"(19|20)\d\d", text) for text in field)


def _is_month(field: tuple[str, ...]) -> bool:
    return not field[0].isdecimal() or {text.lstrip("0") for text in field} == set(map(str, range(1, 13)))


def _counted(numbers: list[Ints], yearly: bool) -> Ints:
    """Make one count of several, the slowest first. Years and waves may differ in their weeks or months."""
    steps = numbers[0]
    for values in numbers[1:]:
        distinct, position = np.unique(values, return_inverse=True)
        if yearly and distinct[-1] <= 12 and (distinct[-1] > 4 or np.diff(distinct).max() > 1):
            steps = steps * 12 + values
            continue
        groups, group = np.unique(steps, return_inverse=True)
        lengths = np.zeros(len(groups), dtype=int)
        np.maximum.at(lengths, group, position + 1)
        steps = (np.cumsum(lengths) - lengths)[group] + position
    return steps
