"""Stacking a file with a column for each variable and wave into one with a row for each person and wave."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few, suggest
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._take import take
from ipcsurv.tables import Missing

# A step such as 02 to 98 is two-digit years running over a century.
_CENTURY_JUMP = 50
# Shorter names differ by one letter too often.
_SHORTEST_MISSPELT = 5


@dataclass(frozen=True)
class WaveColumns:
    """Which column of a wide file holds each variable in each wave, by the wave's position.

    ``unread`` lists the columns of the waves that the user left out.
    """

    labels: pd.Index
    columns: dict[str, dict[int, Any]]
    unread: tuple[Any, ...] = ()

    def spread(self) -> list[Any]:
        """Return the columns that belong to a wave. One asked at the first wave alone keeps its own name."""
        read = (name for found in self.columns.values() if list(found) != [0] for name in found.values())
        return [*read, *self.unread]

    def without_accidents(
        self, columns: Sequence[Any], pattern: str, named: Collection[str]
    ) -> "WaveColumns":
        """Drop the lone columns that may fit the pattern by chance, as ``x2`` does ``{name}{wave}``."""
        loose = re.search(r"[\W_]", pattern.replace("{name}", "").replace("{wave}", "")) is None
        kept = {
            stem: found
            for stem, found in self.columns.items()
            if len(found) > 1 or stem in named or not (loose or stem in columns)
        }
        return replace(self, columns=kept or self.columns)

    def stack(self, frame: pd.DataFrame, missing: Missing) -> pd.DataFrame:
        """Return the variables for everyone in the first wave, then the second, and so on."""
        stacked = {}
        for stem, found in self.columns.items():
            parts = {k: missing.blank(frame[name]) for k, name in found.items()}
            if missing.by_column is not None:
                parts = {k: missing.blank(part, stem) for k, part in parts.items()}
            filled = {k: part for k, part in parts.items() if part.notna().any()} or parts
            values = _join(stem, list(filled.values()))
            source = np.full((len(self.labels), len(frame)), -1)
            source[list(filled)] = np.arange(len(values)).reshape(len(filled), -1)
            stacked[stem] = take(values, source.ravel())
        return pd.DataFrame(stacked, copy=False)


def read_layout(
    columns: Sequence[Any], pattern: Any, stems: Sequence[str], listed: Any, all_waves: bool
) -> WaveColumns:
    """Find the waves, from those ``listed`` or the columns of the interview's ``stems``, and the variables.

    Unless the user chose some of them, these are ``all_waves``, and a column of any other is questioned.
    """
    if not isinstance(pattern, str) or pattern.count("{name}") != 1 or pattern.count("{wave}") != 1:
        raise InputError(
            "pattern must hold {name} and {wave} once each, as in '{name}_{wave}' for income_1998 "
            f"or 'r{{wave}}{{name}}' for r3income, but it is {pattern!r}."
        )
    if listed is None:
        texts = _waves_of(columns, pattern, stems)
        labels = pd.Index([int(text) for text in texts] if all(map(str.isdecimal, texts)) else texts)
        if not labels.is_unique:
            raise InputError(
                f"The interview columns name a wave twice: {few(texts)}. Rename or drop the copy."
            )
    else:
        labels, texts = listed, [str(label) for label in listed]
    digits = all(map(str.isdecimal, texts))
    position = {str(int(text)) if digits else text: k for k, text in enumerate(texts)}
    choices = "|".join(map(re.escape, sorted(position, key=len, reverse=True)))
    matcher = _matcher(pattern, ".+?", f"0*(?:{choices})" if digits else choices)
    found: dict[str, dict[int, Any]] = {}
    for name in columns:
        if match := matcher.fullmatch(str(name)):
            wave = str(int(match["wave"])) if digits else match["wave"]
            found.setdefault(match["name"], {})[position[wave]] = name
    if not found:
        raise InputError(
            f"No column fits pattern={pattern!r} with the waves {few(labels)}. The columns are "
            f"{few(columns)}."
        )
    filled = {k for waves in found.values() for k in waves}
    if empty := [label for k, label in enumerate(labels.tolist()) if k not in filled]:
        raise InputError(
            f"No column fits pattern={pattern!r} for wave {few(empty)}. Correct or remove that wave."
        )
    layout = WaveColumns(labels, {stem: dict(sorted(waves.items())) for stem, waves in found.items()})
    _question_misnamed(columns, pattern, layout, texts)
    others = _other_waves(columns, pattern, layout) if digits else []
    if others and all_waves:
        warn(
            f"The columns {few(others)} belong to none of the waves ({few(labels)}), so they are kept as "
            "columns of the person. Add the interview columns of their waves, or drop them."
        )
    return layout if all_waves else replace(layout, unread=tuple(others))


def _matcher(pattern: str, name: str, wave: str) -> re.Pattern[str]:
    fields = {"{name}": f"(?P<name>{name})", "{wave}": f"(?P<wave>{wave})"}
    return re.compile("".join(fields.get(p, re.escape(p)) for p in re.split(r"(\{name\}|\{wave\})", pattern)))


def _waves_of(columns: Sequence[Any], pattern: str, stems: Sequence[str]) -> list[str]:
    matchers = [_matcher(pattern, re.escape(stem), ".+") for stem in stems]
    matches = (matcher.fullmatch(str(name)) for name in columns for matcher in matchers)
    texts = list(dict.fromkeys(match["wave"] for match in matches if match))
    numbered = sorted(filter(str.isdecimal, texts), key=int)
    if len(numbered) > 1:
        wraps = int(numbered[-1]) < 100 and np.diff([int(text) for text in numbered]).max() >= _CENTURY_JUMP
        return sorted(numbered, key=lambda text: (wraps and int(text) < _CENTURY_JUMP, int(text)))
    if len(texts) < 2:
        example = pattern.replace("{name}", stems[0]) if stems else ""
        nearest = suggest(example.replace("{wave}", "1"), columns) or f" The columns are {few(columns)}."
        raise InputError(
            f"The waves are found from the columns named {example!r}, but {few(texts) or 'none'} is all that "
            f"fits. Check pattern=, and give time= and responded= names without their wave.{nearest}"
            if stems
            else "A wide file's waves are found from time= or responded=. Give one, or list them in waves=."
        )
    return texts


def _question_misnamed(columns: Sequence[Any], pattern: str, layout: WaveColumns, texts: list[str]) -> None:
    """A misnamed wave of a variable would leave that wave empty, and pass for a fixed column."""
    repeated = {stem: found for stem, found in layout.columns.items() if len(found) > 1}
    if not repeated:
        return
    used = {name for found in repeated.values() for name in found.values()}
    gaps = {
        _bare(name := pattern.replace("{name}", stem).replace("{wave}", text)): name
        for stem, found in repeated.items()
        for k, text in enumerate(texts)
        if k not in found
    }
    others = [name for name in columns if name not in used]
    misnamed = {name: gaps[_bare(name)] for name in others if _bare(name) in gaps}
    if misnamed:
        warn(
            f"The columns {few(misnamed)} miss pattern={pattern!r} by a letter's case or a separator, so "
            f"they are not read with the other waves. Rename them {few(misnamed.values())}."
        )
    # A variable with one wave, spelt almost as one that has all the waves but that.
    spellings: dict[tuple[int, str], str] = {}
    for stem, found in repeated.items():
        if len(found) == len(texts) - 1 and len(stem) >= _SHORTEST_MISSPELT:
            (k,) = set(range(len(texts))) - set(found)
            spellings |= dict.fromkeys(((k, form) for form in _less_a_letter(stem)), stem)
    misspelt = {
        name: pattern.replace("{name}", spellings[k, form]).replace("{wave}", texts[k])
        for stem, found in layout.columns.items()
        for k, name in found.items()
        if len(found) == 1 and name not in misnamed
        for form in _less_a_letter(stem)
        if (k, form) in spellings
    }
    if misspelt:
        warn(
            f"The columns {few(misspelt)} are read as variables of their own, though the file lacks "
            f"{few(misspelt.values())}. If they are misspelt, rename them so. If not, give them other names."
        )


def _less_a_letter(name: str) -> list[str]:
    """Two names that share one of these differ by a letter that is added, changed or moved."""
    return [name, *(name[:k] + name[k + 1 :] for k, letter in enumerate(name) if letter.isalpha())]


def _other_waves(columns: Sequence[Any], pattern: str, layout: WaveColumns) -> list[Any]:
    """Return the columns that give a known variable at a numbered wave which is not among the layout's."""
    stems = [stem for stem, found in layout.columns.items() if len(found) > 1]
    matcher = _matcher(pattern, "|".join(map(re.escape, stems)), r"\d+")
    taken = {name for found in layout.columns.values() for name in found.values()}
    return [name for name in columns if stems and name not in taken and matcher.fullmatch(str(name))]


def _bare(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name)).lower()


def _join(stem: str, parts: list[pd.Series]) -> pd.Series:
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        levels = parts[0].cat.categories.append([part.cat.categories for part in parts[1:]]).unique()
        parts = [part.cat.set_categories(levels, ordered=parts[0].cat.ordered) for part in parts]
    kinds: Mapping[bool, Any] = {_is_text(part): part.name for part in reversed(parts)}
    if len(kinds) > 1:
        raise InputError(
            f"{stem!r} holds text in {kinds[True]!r} but not in {kinds[False]!r}. If the text is a code for "
            "no answer, add it to missing=. If not, convert them to one type, or drop them."
        )
    return pd.concat(parts, ignore_index=True).rename(stem)


def _is_text(values: pd.Series) -> bool:
    present = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    return pd.api.types.infer_dtype(present, skipna=True) == "string"
