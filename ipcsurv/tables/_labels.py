"""The user's names for variables and levels, from a dict or from a Stata or SPSS file."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.tables._value_labels import value_labels, variable_labels

# More value labels than this name people or places, and not the levels of a table.
_MOST_LEVELS = 100


class Part(NamedTuple):
    """One variable's share in a column of a design matrix.

    ``column`` is the data's column, if the variable uses just one, and ``plain`` says that the variable is
    that column, perhaps as a factor. It has a ``level`` if it is a dummy, and else perhaps a ``suffix``.
    """

    text: str
    column: str | None = None
    plain: bool = False
    level: str | None = None
    suffix: str = ""


class ColumnLabel(NamedTuple):
    """What a coefficient stands for. A ``reference`` level has a name of the same form, but no column."""

    name: str
    parts: tuple[Part, ...]
    reference: bool = False


@dataclass
class Labels:
    """Looks labels up, and notes whether any was of use.

    ``defaults`` came with the data, and rank lowest. ``spoken`` has the levels that are a file's value
    labels, and so need no variable's name beside them.
    """

    names: dict[str, str] = field(default_factory=dict)
    levels: dict[str, dict[str, str]] = field(default_factory=dict)
    defaults: dict[str, str] = field(default_factory=dict)
    spoken: dict[str, set[str]] = field(default_factory=dict)
    used: bool = False

    @staticmethod
    def is_source(given: Any) -> bool:
        """Say whether this gives labels by name, as a list of texts does not."""
        if isinstance(given, list | tuple):
            return any(map(Labels.is_source, given))
        if isinstance(given, str | os.PathLike):
            return os.fspath(given).lower().endswith(".dta")
        return isinstance(given, Mapping | pd.DataFrame) or not (np.iterable(given) or np.isscalar(given))

    @classmethod
    def read(cls, given: Any, defaults: Mapping[Any, str] | None = None) -> "Labels":
        labels, coded = cls(), []
        for key, text in (defaults or {}).items():
            name, _, code = _key(key).partition(" == ")
            if code:
                coded.append((name, code, text))
            else:
                labels.defaults[name] = text
        if isinstance(given, list | tuple):
            sources = [source for each in given for source in _sources(each)]
        else:
            sources = _sources(given)
        for source in sources:
            for key, value in source.items():
                labels._add(_key(key), value)
        for name, code, text in coded:
            labels.spoken.setdefault(name, set()).add(text)
            if code in labels.levels.get(name, ()):
                labels.levels[name].setdefault(text, labels.levels[name][code])
        return labels

    def _add(self, key: str, value: Any) -> None:
        if isinstance(value, Mapping):
            self.levels.setdefault(key, {}).update({_key(code): str(text) for code, text in value.items()})
        elif isinstance(value, str):
            self.names.update({key: value} if value else {})
        elif isinstance(value, tuple | list) and len(value) == 2:
            for each in value:
                self._add(key, each)
        elif value is not None:
            raise InputError(
                f"labels[{key!r}] must be text, a dict of its levels' labels, or a pair of the two, "
                f"not {value!r}."
            )

    def find(self, *keys: Any) -> str | None:
        """Return the label of the first of these names that has one."""
        found = next((self.names[k] for k in map(_key, keys) if k in self.names), None)
        self.used |= found is not None
        return found or next((self.defaults[k] for k in map(_key, keys) if k in self.defaults), None)

    @property
    def known(self) -> list[str]:
        """The names that have labels, longest first."""
        return sorted(
            {*self.names, *self.levels, *self.defaults, *self.spoken}, key=lambda name: (-len(name), name)
        )

    def inside(self, code: str) -> str:
        """Label the variables and levels in a piece of a formula, or in a hypothesis."""

        def word(found: re.Match[str]) -> str:
            return self.find(found[0], found[1] or found[0]) or self.joined(found[0]) or found[1] or found[0]

        return self.find(code) or re.sub(
            r"factor\(([\w.]+)\)(?![\w.])|(?:factor\([\w.]+\))?[\w.]+", word, code
        )

    def caption(self, text: str) -> str:
        """Label a legend's entry or an axis: names and states between commas or colons, and ``sex=M``."""
        if not (known := self.known):
            return text
        names = "|".join(map(re.escape, known))

        def pair(found: re.Match[str]) -> str:
            name, value = found[1] or found[2], found[3]
            alone = value in self.spoken.get(name, ())
            return self.level(value, name) or (value if alone else f"{self.name(name)}={value}")

        def piece(part: str) -> str:
            whole = None if part[:1].isdigit() else self.series(part) or self.joined(part)
            return whole or re.sub(rf"(?<![\w.])(?:(?:factor|C)\(({names})\)|({names}))=(.*)", pair, part)

        return self.find(text) or "".join(map(piece, re.split(r"(, |: )", text)))

    def name(self, text: Any) -> str:
        return self.find(text) or str(text)

    def variable(self, part: Part) -> str:
        """Label ``factor(sex)`` as its column, and put the column's label inside ``log(age)``."""
        if found := self.find(part.text):
            return found
        text = part.text[2:-1] if re.fullmatch(r"I\([^()]*\)", part.text) else part.text
        if part.column is None:
            return text
        found = self.find(part.column)
        if part.plain:
            return found or part.column
        return text if found is None else _replace_word(text, part.column, found)

    def level(self, value: Any, *variables: str | None) -> str | None:
        """Return the label of a variable's level, if it has one."""
        # A legend writes True where R writes TRUE.
        keys = [
            _key(value),
            {"True": "TRUE", "False": "FALSE"}.get(str(value)),
        ]
        for levels in (self.levels.get(variable or "", {}) for variable in variables):
            if (found := next((levels[key] for key in keys if key in levels), None)) is not None:
                self.used = True
                return found
        return None

    def level_under(self, variable: str, level: str) -> str:
        """Label a level when only its variable's text is known, with or without ``factor()``."""
        bare = re.sub(r"^(?:factor|as\.factor|C)\(([\w.]+)\)$", r"\1", variable)
        texts = dict.fromkeys([variable, bare, f"factor({bare})"])
        names = [level] if level == "(missing)" else [text + level for text in texts]
        return level and (self.level(level, *texts) or self.find(*names) or level)

    def series(self, value: Any) -> str | None:
        """Return the label of a state, a cause or a move."""
        return self.level(value, "state", "cause", "move") or self.find(value)

    def joined(self, text: str) -> str | None:
        """Label a level that is written together with its variable, as ``sex=M`` or ``factor(sex)M``."""
        for name in (*self.levels, *self.spoken):
            levels = {level: level for level in self.spoken.get(name, ())} | self.levels.get(name, {})
            for stem in (f"{name}=", f"factor({name})", f"C({name})", name):
                if text.startswith(stem) and (found := levels.get(text.removeprefix(stem))) is not None:
                    self.used |= name in self.levels
                    return found if stem.endswith("=") else f"{self.name(name)}: {found}"
        return None

    def level_of(self, part: Part) -> str:
        """Label a dummy's level, by its variable or by the name of its coefficient."""
        if part.level is None:
            return part.suffix
        column = part.column if part.plain else None
        return self.level(part.level, part.text, column) or self.find(part.text + part.level) or part.level

    def check_used(self, known: list[str]) -> None:
        if (self.names or self.levels) and not self.used:
            warn(
                f"None of the labels ({few([*self.names, *self.levels])}) names anything in the table, "
                f"which has {few(dict.fromkeys(known))}."
            )


def file_labels(*frames: Any) -> dict[str, str]:
    """Return the frames' variable labels, and their value labels under keys such as ``"sex == 1"``."""
    found = variable_labels(*frames)
    for frame in filter(lambda each: isinstance(each, pd.DataFrame), reversed(frames)):
        for name, texts in value_labels(frame).items():
            if len(texts) <= _MOST_LEVELS:
                found |= {f"{name} == {_key(code)}": str(text) for code, text in texts.items()}
    return found


def _replace_word(text: str, word: str, label: str) -> str:
    pattern = rf"`{re.escape(word)}`|(?<![\w.]){re.escape(word)}(?![\w.(])"
    return re.sub(pattern, lambda _: label, text)


def _key(value: Any) -> str:
    """Write a key as a formula writes a level, so that 1, 1.0 and "1" are the same."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    return (
        str(int(value))
        if isinstance(value, float | np.floating) and float(value).is_integer()
        else str(value)
    )


def _sources(given: Any) -> list[Mapping[Any, Any]]:
    if given is None:
        return []
    if isinstance(given, Mapping):
        return [given]
    if isinstance(given, str | os.PathLike) and os.fspath(given).lower().endswith(".dta"):
        with pd.read_stata(given, iterator=True) as reader:
            return _sources(reader)
    if hasattr(given, "variable_labels"):
        names, sets = given.variable_labels(), given.value_labels()
        # Stata names each set of value labels, and pandas keeps only privately which variable has which.
        chosen = zip(names, getattr(given, "_lbllist", names), strict=True)
        return [names, {name: sets[own] for name, own in chosen if own in sets}]
    if isinstance(given, pd.DataFrame) and (found := variable_labels(given)):
        return [found, given.attrs.get("variable_value_labels") or {}]
    held = given.attrs if isinstance(given, pd.DataFrame) else getattr(given, "__dict__", {})
    if "column_names_to_labels" in held:
        return [held["column_names_to_labels"], held.get("variable_value_labels") or {}]
    raise InputError(
        "labels must be a dict such as {'age': 'Age', 'sex': ('Sex', {1: 'Men', 2: 'Women'})}, the path of a "
        f".dta file, a frame from pandas.read_spss, or pyreadstat's metadata, not {type(given).__name__}."
    )
