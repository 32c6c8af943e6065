"""Patterns such as ``"r{wave}{name}"``, which read a column's name as a variable at a wave."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from ipcsurv._checks import few, suggest
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._wave_labels import label_key

#: Each variable's column, by the position of the wave.
Variables = dict[Any, dict[int, Any]]


@dataclass(frozen=True)
class Pattern:
    """A way of naming columns, such as ``"r{wave}{name}"``."""

    text: str

    @classmethod
    def listed(cls, pattern: Any) -> list["Pattern"]:
        """Check the option ``pattern``."""
        texts = [] if pattern is None else list(pattern) if isinstance(pattern, list | tuple) else [pattern]
        for text in texts:
            if not isinstance(text, str) or text.count("{name}") != 1 or text.count("{wave}") != 1:
                raise InputError(
                    "pattern must hold {name} and {wave} once each, as in '{name}_{wave}' for income_1998 "
                    f"or 'r{{wave}}{{name}}' for r3income, but it is {text!r}."
                )
        return [cls(text) for text in texts]

    @cached_property
    def literal(self) -> str:
        """The text around the name and the wave. The less there is, the more columns fit by chance."""
        return self.write("", "")

    def write(self, name: Any, wave: Any) -> str:
        return self.text.replace("{name}", str(name)).replace("{wave}", str(wave))

    def matcher(self, name: str, wave: str) -> re.Pattern[str]:
        """Put two regular expressions in the pattern. It matches in any letter case."""
        fields = {"{name}": f"(?P<name>{name})", "{wave}": f"(?P<wave>{wave})"}
        parts = re.split(r"(\{name\}|\{wave\})", self.text)
        return re.compile("".join(fields.get(part, re.escape(part)) for part in parts), re.IGNORECASE)


class Reading(NamedTuple):
    """A column taken as a variable at a wave. The wave may be ``padded`` with a zero, as in ``pay01``."""

    column: Any
    name: str
    wave: int
    pattern: Pattern
    text: str
    padded: bool = False


@dataclass(frozen=True)
class Naming:
    """The options ``pattern`` and ``names``. ``anchors`` are the variables that say who was interviewed, and
    ``used`` all that the options mention."""

    patterns: list[Pattern]
    names: Mapping[Any, Mapping[Any, Any]]
    anchors: Sequence[str]
    used: Collection[Any]

    @classmethod
    def of(cls, pattern: Any, names: Any, anchors: Sequence[str], used: Collection[Any]) -> "Naming":
        names = {} if names is None else names
        if not isinstance(names, Mapping) or not all(isinstance(own, Mapping) for own in names.values()):
            raise InputError(
                "names must give each variable's column by wave, as in "
                f"names={{'income': {{1968: 'V81', 1969: 'V529'}}}}, not {names!r}."
            )
        return cls(Pattern.listed(pattern), names, anchors, {*used, *anchors, *names})

    def __str__(self) -> str:
        texts = [pattern.text for pattern in self.patterns]
        return f"pattern={texts[0] if len(texts) == 1 else texts!r}" if texts else "names="

    def mapped(self, labels: pd.Index, columns: Sequence[Collection[Any]], all_waves: bool) -> Variables:
        """Check ``names`` against the ``columns`` that each wave has."""
        position = {label_key(label): k for k, label in enumerate(labels)}
        found: Variables = {}
        for name, own in self.names.items():
            for wave, column in own.items():
                k = position.get(label_key(wave))
                if k is None and all_waves:
                    raise InputError(
                        f"names= gives {name!r} at wave {wave!r}, which is not among the waves "
                        f"({few(labels)}). Correct it, or list the waves to read in waves=[...]."
                    )
                if k is not None and column not in columns[k]:
                    raise InputError(
                        f"names= gives {name!r} at wave {wave!r} as {column!r}, which is not a column."
                        + suggest(column, columns[k])
                    )
                if k is not None:
                    found.setdefault(name, {})[k] = column
        return found


def possible_readings(
    columns: Sequence[Any], patterns: list[Pattern], texts: Mapping[int, str]
) -> dict[Any, list[Reading]]:
    """Return every way in which each column fits, for the columns that do."""
    found: dict[Any, list[Reading]] = {}
    names = list(map(str, columns))
    for pattern in patterns:
        for k, text in texts.items():
            spellings = [text]
            if text.isdecimal():
                spellings = list(dict.fromkeys([text, *(f"{int(text):0{width}}" for width in (1, 2, 3))]))
            for spelling in spellings:
                matches = map(pattern.matcher(".+", re.escape(spelling)).fullmatch, names)
                for column, match in zip(columns, matches, strict=True):
                    if match:
                        reading = Reading(column, match["name"], k, pattern, spelling, spelling != text)
                        found.setdefault(column, []).append(reading)
    return {column: found[column] for column in columns if column in found}


def tie_break(reading: Reading) -> tuple[Any, ...]:
    """``pay01`` is ``pay`` rather than ``pay0``, but ``v101`` is ``v10`` rather than ``v1``."""
    has_digit = reading.name[0].isdigit() or reading.name[-1].isdigit()
    return -len(reading.pattern.literal), has_digit, reading.padded, -len(reading.text)


def settled_readings(readings: dict[Any, list[Reading]], naming: Naming) -> Iterator[Reading]:
    """Settle the columns that fit in several ways, as ``x11`` does with eleven waves, by the others."""
    exact = {(r.name, r.wave) for own in readings.values() for r in own if not r.padded}
    readings = {
        column: [r for r in own if not (r.padded and (r.name, r.wave) in exact)] or own
        for column, own in readings.items()
    }
    n_waves = Counter(r.name for own in readings.values() for r in own)
    certain = {(own[0].name, own[0].wave) for own in readings.values() if len(own) == 1}
    known = {name for name, _ in certain} | set(naming.used)
    for column, own in readings.items():
        likely = [r for r in own if r.name in known and (len(own) == 1 or (r.name, r.wave) not in certain)]
        if len({(r.name, r.wave) for r in likely}) > 1:
            one, other = likely[:2]
            raise InputError(
                f"Under {naming}, the column {column!r} may be {one.name!r} at wave {one.text} or "
                f"{other.name!r} at wave {other.text}. Say which, as in "
                f"names={{{one.name!r}: {{{label_key(one.text)!r}: {column!r}}}}}, or rename it."
            )
        yield min(likely or own, key=lambda r: (-len(r.pattern.literal), -n_waves[r.name], tie_break(r)))


def by_variable(chosen: Any, naming: Naming) -> tuple[Variables, dict[Any, Reading]]:
    """Gather the readings by variable. Names in another letter case join, unless they share a wave."""
    groups: dict[str, list[Reading]] = {}
    for reading in chosen:
        groups.setdefault(str(reading.name).lower(), []).append(reading)
    used = {str(name).lower(): name for name in naming.used}
    variables: Variables = {}
    sources, respelt = {}, {}
    for key, group in groups.items():
        joined = len({r.wave for r in group}) == len(group)
        spellings = Counter(r.name for r in group)
        usual = used[key] if used.get(key) in spellings else spellings.most_common(1)[0][0]
        for r in sorted(group, key=lambda r: r.wave):
            name = usual if joined else r.name
            if (earlier := variables.setdefault(name, {}).setdefault(r.wave, r.column)) != r.column:
                raise InputError(
                    f"The columns {earlier!r} and {r.column!r} are both read as {name!r} in one wave. Drop "
                    "or rename one, or give it a name of its own in names=."
                )
            sources[r.column] = r
            if r.pattern.write(name, r.text) != str(r.column):
                respelt[r.column] = name
    if respelt:
        warn(
            f"The columns {few(respelt)} differ in letter case from the pattern or from other waves, and are "
            f"read as {few(dict.fromkeys(respelt.values()))}. If that is right, spell the names alike, as "
            "rename(columns=str.lower) does. If not, give them other names."
        )
    return variables, sources
