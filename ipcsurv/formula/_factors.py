"""Functions that make factors. Each remembers its levels, so that new data are coded like the fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ipcsurv._checks import few, suggest
from ipcsurv._limits import MAX_VECTOR
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._call import Site
from ipcsurv.formula._grouping import group_by
from ipcsurv.formula._syntax import quote
from ipcsurv.formula._values import (
    NEW_LEVEL,
    Factor,
    Logical,
    Value,
    as_factor,
    as_numbers,
    flag,
    is_missing,
    merged,
    objects,
    one_count,
    one_number,
    one_string,
    partly_labelled,
    strings,
    take,
    with_missing_level,
)


def _as_fitted(site: Site, found: Factor) -> Factor:
    template = site.remember(found.template)
    return found if site.fitting else found.aligned(template)


def _declared(x: Value) -> Factor:
    """Make a factor on purpose, which answers any doubt about text that looks like numbers."""
    result = as_factor(x)
    return replace(result, column=result.column if result.ordered else None, contrast=None)


def _elements(x: Value, role: str) -> list[object]:
    strings(x, role)
    result = as_factor(x)
    return result.levels[result.codes].tolist()


def _levels_meant(x: Factor, given: Value, role: str) -> list[object]:
    """Read a list of levels, in which a labelled column's may be given by their codes."""
    own = dict(zip(x.labels, x.levels.tolist(), strict=True)) if x.by_code else {}
    pairs = zip(strings(given, role), _elements(given, role), strict=True)
    by_code = {} if isinstance(given, Factor) else x.by_code
    return [own.get(by_code.get(label) or x.named(label), element) for label, element in pairs]


def level_at_code(x: Factor, number: Value, role: str) -> str | None:
    """Return the level that a number names as a code. R would take it as a position, so both must agree."""
    if not x.by_code or (label := x.by_code.get(one_string(number, role))) is None:
        return None
    position = one_number(number, role)
    if position in range(1, len(x.levels) + 1) and (other := x.labels[int(position) - 1]) != label:
        raise FormulaError(
            f"{role} = {position:g} may mean the level with that code, {label!r}, or as in R the level in "
            f"that position, {other!r}. Give the label, as in {role} = {quote(label)}."
        )
    return label


def factor(
    site: Site,
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    exclude: Value | None = None,
    ordered: Value | None = None,
) -> Factor:
    result = _declared(x).compact()
    if levels is not None:
        wanted = merged(np.arange(len(levels)), _levels_meant(_declared(x), levels, "levels"))
        if len(wanted.levels) < len(levels):
            raise FormulaError("levels has a repeated value.")
        table = result.positions_in(wanted.labels)
        codes = result.lookup(table, -1)
        left_out = [label for label, i in zip(result.labels, table, strict=True) if i < 0]
        if new := sorted(set(left_out) - site.remember(lambda: set(left_out), "left out")):
            raise FormulaError(
                f"The new data have a new level, {few(new)}. The fit has {few(wanted.labels)}. {NEW_LEVEL}"
            )
        site.warn_lost(
            (codes < 0) & (result.codes >= 0), f"the value ({few(left_out)}) is not among the levels"
        )
        result = replace(result, codes=codes, levels=wanted.levels, alphabetical=False)
    if exclude is not None:
        unwanted = [result.named(label) for label in as_factor(exclude).compact().labels]
        result = result.select(np.flatnonzero(result.positions_in(unwanted) < 0))
    if site.is_null("exclude"):
        result = with_missing_level(result)
    result = _as_fitted(site, result.compact() if not site.fitting else result)
    if labels is not None:
        result = _relabelled(result, _elements(labels, "labels"), site.remember(result.template))
    if ordered is not None:
        result = replace(result, ordered=flag(ordered, "ordered"), column=None)
    return result


def _relabelled(x: Factor, labels: list[object], fitted: Factor) -> Factor:
    n = len(fitted.levels)
    if len(x.levels) > n:
        raise FormulaError(f"The new data have a new level, {few(x.labels[n:])}. {NEW_LEVEL}")
    if len(labels) == 1 and n > 1:
        labels = [f"{labels[0]}{i + 1}" for i in range(n)]
    if len(labels) != n:
        raise FormulaError(f"There are {len(labels)} labels for {n} levels ({few(x.labels)}).")
    return merged(x.codes, labels, ordered=x.ordered, column=x.column, alphabetical=x.alphabetical)


def ordered(site: Site, x: Value, levels: Value | None = None, labels: Value | None = None) -> Factor:
    return factor(site, x, levels, labels, ordered=Logical(np.ones(1)))


def relevel(site: Site, x: Value, ref: Value) -> Factor:
    if not isinstance(x, Factor):
        raise FormulaError('x must be a factor or text. Write relevel(factor(x), ref = "2").')
    result = _as_fitted(site, as_factor(x))
    if isinstance(ref, Factor):
        label = result.named(one_string(ref, "ref"))
        if label not in result.labels:
            raise FormulaError(
                f"ref = {label!r} is not one of the levels {few(result.labels)}."
                f"{suggest(label, result.labels)}"
            )
        first = result.labels.index(label)
    elif (coded := level_at_code(result, ref, "ref")) is not None:
        first = result.labels.index(coded)
    else:
        first = one_count(ref, "ref, as a number, is a level's position, and", 1, len(result.levels)) - 1
        if site.fitting and str(first + 1) in result.labels and result.labels[first] != str(first + 1):
            warn(
                f"In {site.node.text}, the number is a position, as in R, so the reference level is "
                f'{result.labels[first]!r}. Write ref = "{first + 1}" for the level of that name.'
            )
    order = [first, *(i for i in range(len(result.levels)) if i != first)]
    return replace(result.select(order), ordered=False, column=None)


def add_na(site: Site, x: Value, ifany: Value | None = None) -> Factor:
    # Empty levels are dropped later in any case, so ifany changes nothing.
    flag(ifany, "ifany")
    return _as_fitted(site, with_missing_level(_declared(x)))


def interaction(site: Site, *values: Value, drop: Value | None = None, sep: Value | None = None) -> Factor:
    flag(drop, "drop")
    if len({len(value) for value in values}) > 1:
        raise FormulaError("Every argument must have a value for each row.")
    rows = np.flatnonzero(~np.any([is_missing(value) for value in values], axis=0))
    # The first factor varies fastest.
    groups = group_by({str(i): as_factor(take(v, rows)) for i, v in enumerate(values[::-1])}, len(rows))
    joint = "." if sep is None else one_string(sep, "sep")
    labels = [joint.join(parts[::-1]) for parts in groups.level_labels()]
    codes = np.full(len(values[0]), -1)
    codes[rows] = groups.codes
    return _as_fitted(site, merged(codes, labels))


def cut(
    site: Site,
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value | None = None,
    right: Value | None = None,
    dig_lab: Value | None = None,
    ordered_result: Value | None = None,
) -> Value:
    numbers = as_numbers(x, "x")
    edges = site.remember(lambda: _edges(numbers, breaks))
    closed_right, closed_end = flag(right, "right", True), flag(include_lowest, "include.lowest")
    codes = np.searchsorted(edges, numbers, side="left" if closed_right else "right") - 1
    n = len(edges) - 1
    if closed_end:
        codes[numbers == edges[0 if closed_right else n]] = 0 if closed_right else n - 1
    codes[codes >= n] = -1
    site.warn_lost((codes < 0) & ~np.isnan(numbers), "the value is outside the breaks (see include.lowest)")
    if isinstance(labels, Logical) and not flag(labels, "labels"):
        return np.where(codes < 0, np.nan, codes + 1.0)
    if labels is None:
        digits = 3 if dig_lab is None else one_count(dig_lab, "dig.lab", 1, 15)
        names = list[object](_interval_labels(edges, digits, closed_right, closed_end))
    elif len(names := _elements(labels, "labels")) != n:
        raise FormulaError(f"There are {len(names)} labels for {n} intervals.")
    return merged(codes, names, ordered=flag(ordered_result, "ordered_result"))


def _edges(x: Floats, breaks: Value) -> Floats:
    if len(breaks) != 1:
        edges = np.sort(as_numbers(breaks, "breaks"))
        if len(edges) > MAX_VECTOR.most or len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
            raise FormulaError(f"breaks must be 2 to {MAX_VECTOR.most:,} distinct numbers, not {few(edges)}.")
        return edges
    n = one_count(breaks, "the number of intervals", 2, MAX_VECTOR.most)
    known = x[np.isfinite(x)]
    if not len(known) or known.min() == known.max():
        raise FormulaError("x must vary to be cut into equal intervals.")
    edges = np.linspace(known.min(), known.max(), n + 1)
    edges[[0, -1]] += np.array([-1, 1]) * np.ptp(known) / 1000
    return edges


def _interval_labels(edges: Floats, digits: int, closed_right: bool, closed_end: bool) -> list[str]:
    for shown in range(digits, 18):
        ends = [f"{edge + 0.0:.{shown}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    if ends[0] == "-Inf" and ends[-1] == "Inf":
        ends[-1] = " Inf"  # R pads it to the width of -Inf.
    opening, closing = "(]" if closed_right else "[)"
    labels = [f"{opening}{ends[i]},{ends[i + 1]}{closing}" for i in range(len(ends) - 1)]
    if closed_end:
        end = 0 if closed_right else -1
        labels[end] = f"[{labels[end][1:-1]}]"
    return labels


def as_numeric(site: Site, x: Value) -> Floats:
    if not isinstance(x, Factor) or x.file_codes is not None:
        return as_numbers(x, "x")
    parsed = pd.to_numeric(pd.Series(objects([label.strip() for label in x.labels])), errors="coerce")
    numbers = parsed.to_numpy(dtype=float)
    if x.text:
        result = x.lookup(numbers, np.nan)
        unread = few(label for label, number in zip(x.labels, numbers, strict=True) if np.isnan(number))
        site.warn_lost(np.isnan(result) & (x.codes >= 0), f"the text ({unread}) is not a number")
        return result
    n = site.remember(lambda: len(x.levels))
    if (x.codes >= n).any():
        raise FormulaError(f"The new data have a new level, {few(x.labels[n:])}. {NEW_LEVEL}")
    positions = np.arange(1.0, len(x.levels) + 1)
    if site.fitting and (
        partly_labelled(x) or (not np.isnan(numbers).any() and (numbers != positions).any())
    ):
        warn(
            f"{site.node.text} gives each level's position (1, 2, ...), as in R, and not its value "
            f"({few(x.labels)}). Write as.numeric(as.character(x)) for the values."
        )
    return x.lookup(positions, np.nan)
