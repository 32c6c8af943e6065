"""Which column holds each variable in each wave, in a wide file or in one file for each wave."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import pandas as pd

from ipcsurv._checks import few, suggest
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._column_patterns import (
    Naming,
    Pattern,
    Reading,
    Variables,
    by_variable,
    possible_readings,
    settled_readings,
    tie_break,
)
from ipcsurv.panel._wave_labels import in_time_order, label_key

# Shorter names differ by one letter too often.
_SHORTEST_MISSPELT = 5
_WAVE_WORD = re.compile(r".*\d.*|base(line)?|first|final|last|exit|pre|post|fu|follow_?up", re.IGNORECASE)


@dataclass(frozen=True)
class WaveColumns:
    """The waves of a file, and its variables.

    ``unread`` lists the columns of waves that the user left out. ``doubtful`` gives the wave to which a
    column of the person may belong, as ``x2`` may under ``{name}{wave}``.
    """

    labels: pd.Index
    columns: Variables
    unread: tuple[Any, ...] = ()
    doubtful: dict[Any, int] = field(default_factory=dict)

    def spread(self) -> list[Any]:
        """Return the columns that belong to a wave. One asked at the first wave alone keeps its own name."""
        read = (
            column
            for name, found in self.columns.items()
            if list(found) != [0] or found[0] == name
            for column in found.values()
        )
        return [*read, *self.unread]


def wide_columns(
    columns: Sequence[Any],
    naming: Naming,
    listed: pd.Index | None,
    all_waves: bool,
    time_of: Callable[[dict[str, Any]], float],
) -> WaveColumns:
    """Find the waves of a wide file, unless they are ``listed``, and then its variables.

    Unless the user chose some of them, these are ``all_waves``, and a column of any other is questioned.
    ``time_of`` gives a wave's typical time, from its column of each anchor.
    """
    if not naming.patterns and not naming.names:
        raise InputError(
            "Say how the columns are named, with pattern='{name}_{wave}' or the like, or names=."
        )
    mapped = {column for own in naming.names.values() for column in own.values()}
    free = [column for column in columns if column not in mapped]
    anchored = _anchor_columns(free, naming)
    if listed is None:
        texts = _waves(free, naming, anchored, time_of)
        labels = pd.Index([int(text) for text in texts] if all(map(str.isdecimal, texts)) else texts)
    else:
        spelt = {label_key(text): text for text in anchored}
        labels, texts = listed, [spelt.get(label_key(label), str(label)) for label in listed]
    chosen = settled_readings(possible_readings(free, naming.patterns, dict(enumerate(texts))), naming)
    variables, sources = by_variable(chosen, naming)
    repeated = [name for name, found in variables.items() if len(found) > 1]
    taken = {column for name in repeated for column in variables[name].values()}
    loose = [column for column in free if column not in taken]
    others = _other_waves(loose, naming, repeated, texts, list(anchored))
    doubtful = {}
    for name in [name for name in variables if name not in repeated and name not in naming.used]:
        ((k, column),) = variables[name].items()
        if column in others or column in naming.used:
            del variables[name]
        elif name in columns or not sources[column].pattern.literal:
            del variables[name]
            doubtful[column] = k
    others = [c for c in others if not any(c in variables.get(name, {}).values() for name in naming.used)]
    read = {column for found in variables.values() for column in found.values()}
    read |= {*others, *naming.used}
    doubtful |= _naming_a_wave([column for column in loose if column not in read], texts)
    replaced = _add_mapped(variables, naming.mapped(labels, [set(columns)] * len(labels), all_waves))
    _check_filled(variables, labels, naming, columns)
    misnamed = _question_misnamed(loose, naming, variables, sources, texts)
    doubtful = {column: k for column, k in doubtful.items() if column not in misnamed}
    if others and all_waves:
        warn(
            f"The columns {few(others)} belong to none of the waves ({few(labels)}), so they are kept as "
            "columns of the person. Add the interview columns of their waves, or drop them."
        )
    unread = [*replaced, *(column for column in columns if column in mapped), *([] if all_waves else others)]
    return WaveColumns(labels, variables, tuple(unread), doubtful)


def file_columns(
    columns: Sequence[Sequence[Any]], labels: pd.Index, naming: Naming, all_waves: bool
) -> Variables:
    """Find the variables of one file for each wave. A column that fits no pattern keeps its own name."""
    mapped = naming.mapped(labels, [set(own) for own in columns], all_waves)
    n_files = Counter(column for own in columns for column in own)
    chosen, plain = [], Pattern("{name}")
    for k, (own, text) in enumerate(zip(columns, map(str, labels), strict=True)):
        given = {found[k] for found in mapped.values() if k in found}
        readings = possible_readings([c for c in own if n_files[c] == 1], naming.patterns, {k: text})
        chosen += [
            min(readings[column], key=tie_break)
            if column in readings
            else Reading(column, column, k, plain, "")
            for column in own
            if column not in given
        ]
    if naming.patterns and all(reading.pattern is plain for reading in chosen):
        raise InputError(
            f"No column fits {naming} with the waves {few(labels)}. The columns of the first file are "
            f"{few(columns[0])}. Key the files by the wave as the columns write it."
        )
    variables, _ = by_variable(chosen, naming)
    _add_mapped(variables, mapped)
    _question_unjoined(variables, labels)
    return variables


def _anchor_columns(columns: Sequence[Any], naming: Naming) -> dict[str, dict[str, Any]]:
    """Return the anchors' columns, by the text that stands where the wave should."""
    found: dict[str, dict[str, Any]] = {}
    for name in naming.anchors:
        for pattern in naming.patterns:
            matcher = pattern.matcher(re.escape(name), ".+")
            for match in filter(None, map(matcher.fullmatch, map(str, columns))):
                text = next((t for t in found if t.lower() == match["wave"].lower()), match["wave"])
                found.setdefault(text, {}).setdefault(name, match[0])
        for wave, column in naming.names.get(name, {}).items():
            text = next((t for t in found if label_key(t) == label_key(wave)), str(wave))
            found.setdefault(text, {})[name] = column
    others = _of_longer_names(list(found))
    return {text: own for text, own in found.items() if text not in others}


def _of_longer_names(texts: list[str]) -> set[str]:
    """``age_mom_1`` and ``age_mom_2`` are waves 1 and 2 of another variable, not more waves of ``age``."""
    families: dict[tuple[str, bool], set[str]] = {}
    for text in texts:
        for wave in texts:
            for rest, ends in ((text.removesuffix(wave), True), (text.removeprefix(wave), False)):
                if rest not in ("", text) and not rest.isdecimal() and (ends or not wave.isdecimal()):
                    families.setdefault((rest, ends), set()).add(text)
    return {text for family in families.values() if len(family) > 1 for text in family}


def _waves(
    columns: Sequence[Any],
    naming: Naming,
    anchored: dict[str, dict[str, Any]],
    time_of: Callable[[dict[str, Any]], float],
) -> list[str]:
    """Return the waves as the columns write them, in time order."""
    texts = list(anchored)
    if not naming.anchors:
        texts = list(dict.fromkeys(str(wave) for own in naming.names.values() for wave in own))
    if len(numbered := list(filter(str.isdecimal, texts))) > 1:
        _question_text_waves(columns, naming, anchored, numbered)
        texts = numbered
        short = sorted(text for text in texts if len(text) == 1)
        longer = set(texts) - set(short)
        if len(short) > 1 and longer and longer == {text[:-1] + wave for text in longer for wave in short}:
            raise InputError(
                f"The columns {few(column for text in sorted(longer) for column in anchored[text].values())} "
                f"may be later waves, or another variable at the waves {', '.join(short)}. List the waves in "
                "waves=[...]."
            )
    if len(texts) < 2:
        if not naming.anchors:
            raise InputError(
                "A wide file's waves are found from time= or responded=. Give one, or list them in waves=."
            )
        if not naming.patterns:
            raise InputError(f"names= must give the columns of {naming.anchors[0]!r} at two or more waves.")
        example = naming.patterns[0].write(naming.anchors[0], "{wave}")
        nearest = suggest(example.replace("{wave}", "1"), columns) or f" The columns are {few(columns)}."
        raise InputError(
            f"The waves are found from the columns named {example!r}, but {few(texts) or 'none'} is all that "
            f"fits. Check pattern=, and give time= and responded= names without their wave.{nearest}"
        )
    if len(set(map(label_key, texts))) < len(texts):
        raise InputError(f"The interview columns name a wave twice: {few(texts)}. Rename or drop the copy.")
    order = in_time_order(texts, lambda k: time_of(anchored.get(texts[k], {})))
    return [texts[k] for k in order]


def _question_text_waves(
    columns: Sequence[Any], naming: Naming, anchored: dict[str, dict[str, Any]], numbered: list[str]
) -> None:
    """Beside ``date_1`` and ``date_2``, ``date_final`` is likely to be a wave, and ``date_birth`` is not."""
    if not (words := [text for text in anchored if text not in numbered]):
        return
    readings = possible_readings(columns, naming.patterns, dict(enumerate([*numbered, *words])))
    every = [reading for own in readings.values() for reading in own]
    n_waves = Counter(r.name.lower() for r in every if r.wave < len(numbered))
    for k, word in enumerate(words, len(numbered)):
        found = [r for r in every if r.wave == k and n_waves[r.name.lower()] > 1]
        shared = any(r.column not in anchored[word].values() for r in found)
        if shared or (_WAVE_WORD.fullmatch(word) and any(r.pattern.literal or word.isalpha() for r in found)):
            waves = sorted(map(int, numbered))
            warn(
                f"The columns {few(r.column for r in found)} fit {naming}, but {word!r} is not a number as "
                "the other waves are, so they are kept as columns of the person. If it is a wave, list all "
                f"the waves in time order, as in waves={[*waves, word]}. If not, pass waves={waves}."
            )


def _add_mapped(variables: Variables, mapped: Variables) -> list[Any]:
    """Put the columns of ``names`` among the variables, and return any that they replace."""
    replaced = []
    for name, found in mapped.items():
        own = variables.get(name, {})
        replaced += [own[k] for k in found if k in own]
        variables[name] = dict(sorted((own | found).items()))
    return replaced


def _check_filled(variables: Variables, labels: pd.Index, naming: Naming, columns: Sequence[Any]) -> None:
    if not variables:
        raise InputError(
            f"No column fits {naming} with the waves {few(labels)}. The columns are {few(columns)}."
        )
    filled = {k for found in variables.values() for k in found}
    if empty := [label for k, label in enumerate(labels.tolist()) if k not in filled]:
        raise InputError(f"No column fits {naming} for wave {few(empty)}. Correct or remove that wave.")


def _other_waves(
    columns: Sequence[Any], naming: Naming, repeated: list[Any], texts: list[str], anchored: list[str]
) -> list[Any]:
    """Return the columns of a wave that is not read: one that the anchors have, or a known variable's."""
    shapes = {_shape(text) for text in texts}
    unread = "|".join(re.escape(text) for text in anchored if text not in texts and _shape(text) in shapes)
    known, keys = "|".join(re.escape(str(name)) for name in repeated), set(map(label_key, texts))
    matchers = [p.matcher(known, shape) for p in naming.patterns for shape in shapes if known]
    matchers += [p.matcher(".+", unread) for p in naming.patterns if unread and p.literal]
    found = ((column, matcher.fullmatch(str(column))) for column in columns for matcher in matchers)
    return list(dict.fromkeys(c for c, match in found if match and label_key(match["wave"]) not in keys))


def _naming_a_wave(columns: Sequence[Any], texts: list[str]) -> dict[Any, int]:
    """Find the columns with a wave's number outside the pattern, as in ``pay.w3`` or ``pay98``."""
    position: dict[str, int] = {}
    for k, text in enumerate(texts):
        for number in re.findall(r"\d+", text)[-1:]:
            years = [number[2:]] if len(number) == 4 else [f"19{number}", f"20{number}"] * (len(number) == 2)
            position |= dict.fromkeys([number, *years], k)
    return {c: position[n] for c in columns for n in re.findall(r"\d+", str(c)) if n in position}


def _shape(text: str) -> str:
    """Return a regular expression for the labels that are like this one."""
    return "[a-z]" if len(text) == 1 and text.isalpha() else re.sub(r"\d+", r"\\d+", re.escape(text))


def _question_misnamed(
    others: Sequence[Any], naming: Naming, variables: Variables, sources: dict[Any, Reading], texts: list[str]
) -> Collection[Any]:
    """A misnamed wave of a variable would leave that wave empty, and pass for a fixed column."""
    gaps: dict[str, str] = {}
    # For a variable that has all the waves but one, the forms that a misspelling of it may share.
    spellings: dict[tuple[int, str], str] = {}
    for name, found in variables.items():
        pattern = next((sources[column].pattern for column in found.values() if column in sources), None)
        if pattern is None or len(found) < 2:
            continue
        lacking = {k: pattern.write(name, text) for k, text in enumerate(texts) if k not in found}
        gaps |= {_bare(column): column for column in lacking.values()}
        if len(lacking) == 1 and len(name) >= _SHORTEST_MISSPELT:
            spellings |= {(k, form): column for k, column in lacking.items() for form in _less_a_letter(name)}
    misnamed = {column: gaps[_bare(column)] for column in others if _bare(column) in gaps}
    misnamed |= _unfound_waves(others, naming, texts)
    if misnamed:
        warn(
            f"The columns {few(misnamed)} miss {naming} by a separator, so they are not read with the other "
            f"waves. Rename them {few(misnamed.values())}."
        )
    misspelt = {
        column: spellings[reading.wave, form]
        for column in others
        if (reading := sources.get(column)) and column not in misnamed and reading.name not in naming.names
        for form in _less_a_letter(reading.name)
        if (reading.wave, form) in spellings
    }
    if misspelt:
        warn(
            f"The columns {few(misspelt)} are read as variables of their own, though the file lacks "
            f"{few(misspelt.values())}. If they are misspelt, rename them so. If not, give them other names."
        )
    return misnamed


def _unfound_waves(columns: Sequence[Any], naming: Naming, texts: list[str]) -> dict[Any, str]:
    """Respell the anchors that miss the pattern by a separator, and so hide a whole wave."""
    found: dict[Any, str] = {}
    digits = "|".join(rf"\d{{{len(text)}}}" for text in texts if text.isdecimal())
    for name, pattern in product(naming.anchors, naming.patterns if digits else ()):
        before, after = map(_bare, pattern.write(name, "{wave}").split("{wave}"))
        matches = ((column, re.fullmatch(f"{before}({digits}){after}", _bare(column))) for column in columns)
        waves = {c: m[1] for c, m in matches if m and str(c).lower() != pattern.write(name, m[1]).lower()}
        # Columns that also have a known wave are a family of their own, as a calendar's months are.
        if set(waves.values()).isdisjoint(texts):
            found |= {column: pattern.write(name, wave) for column, wave in waves.items()}
    return found


def _question_unjoined(variables: Variables, labels: pd.Index) -> None:
    """Files whose columns carry the wave, as ``a_age`` and ``b_age`` do, need a pattern."""
    alike: dict[str, dict[int, Any]] = {}
    for name, found in variables.items():
        if len(found) == 1:
            (k,), text = found, str(name).lower()
            marks = re.finditer(rf"{re.escape(str(labels[k]).lower())}|^[a-z](?=_)", text)
            for mark in marks:
                alike.setdefault(f"{text[: mark.start()]}#{text[mark.end() :]}", {})[k] = name
    if family := next((found for found in alike.values() if len(found) == len(labels)), None):
        warn(
            f"The columns {few(family.values())} are each in one file, and are read as different variables. "
            "If they are one, give pattern=, such as '{wave}_{name}' for a_age, or list them in names=."
        )


def _less_a_letter(name: str) -> list[str]:
    """Two names that share one of these differ by a letter that is added, changed or moved."""
    return [name, *(name[:k] + name[k + 1 :] for k, letter in enumerate(name) if letter.isalpha())]


def _bare(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name)).lower()
