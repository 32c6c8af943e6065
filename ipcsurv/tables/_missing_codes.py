"""An agency's codes for "no answer": reading those that are declared, and spotting those that are not."""

import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few, suggest
from ipcsurv._types import Bools, Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.tables._frames import as_written
from ipcsurv.tables._value_labels import Level, has_codes, stack_labelled, value_labels, written_code

_NINES = [10**digits - 1 - less for digits in range(2, 10) for less in range(4)]
_HIGH = np.array([*_NINES, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99])
_LOW = -np.array([*range(1, 10), 66, 77, 88, 777, 888, 7777, 8888, *_NINES], dtype=float)
_WORDS = frozenset(
    {".", "?", "na", "n/a", "nan", "missing", "unknown", "refused", "refusal", "no answer", "not asked"}
    | {"dk", "don't know", "do not know", "no data", "not stated", "non-interview"}
)
# How agencies label their codes, at the start of a label or after the code itself.
_NO_ANSWER = re.compile(
    r"[\W\d]*(?:(?:item |schedule )?not (?:applicable|asked|ascertained|stated|reported|known|answered)"
    r"|(?:does|did) not apply|(?:don.?t|do not|doesn.?t|does not) know|prefer not to|not in universe"
    r"|no (?:answer|data|response|information)\b|inap|refus|non-?(?:response|interview)|(?:in)?valid skip"
    r"|keine angabe|trifft nicht zu|wei(?:ß|ss) nicht|ne sait pas|sans objet|no (?:sabe|contesta|aplica)"
    r"|(?:missing|proxy(?: respondent)?|dk|rf|na|n/a|niu|iap|unknown)\s*(?:$|[/;,(]|or |by |data|value))",
    re.IGNORECASE,
)
# A code is a heap if it has this many rows, and this many times those of the values next to it.
_HEAP = 5
_EXACT = 2**53


@dataclass(frozen=True)
class Missing:
    """The codes that a user declared, for every column or by column.

    An empty list declares that a column has no codes, so that nothing in it is questioned.
    """

    everywhere: tuple[Any, ...] | None = None
    by_column: Mapping[Any, tuple[Any, ...]] | None = None

    @classmethod
    def of(cls, missing: Any, known: Iterable[Any]) -> "Missing":
        """Check the option ``missing``. A dict's keys must be among the ``known`` names."""
        if isinstance(missing, Missing):
            return missing
        if not isinstance(missing, Mapping):
            return cls(None if missing is None else _listed(missing))
        names = list(known)
        for name in missing:
            if name not in names:
                raise InputError(f"missing= lists {name!r}, which is not a column.{suggest(name, names)}")
        return cls(None, {name: _listed(codes) for name, codes in missing.items()})

    def codes(self, name: Any) -> tuple[Any, ...] | None:
        """Return a column's codes, or None if nothing was said of it."""
        return self.everywhere if self.by_column is None else self.by_column.get(name)

    def has_none(self, name: Any) -> bool:
        """Whether the user vouched that a column holds no codes."""
        return self.codes(name) == ()

    def blank(self, values: pd.Series, name: Any = None) -> pd.Series:
        """Return a column with its codes set to missing. ``name`` stands in for the column's own."""
        codes = self.codes(values.name if name is None else name)
        if not codes:
            return values
        if values.dtype == object and has_codes(values):
            values = stack_labelled([values]).set_axis(values.index)
        coded = is_coded(values, codes, its_own=self.by_column is not None)
        if not coded.any():
            return values
        if values.dtype.kind not in "iuf" and (restored := _numbers_among_labels(values, coded)) is not None:
            return restored
        if isinstance(values.dtype, pd.CategoricalDtype):
            return values.cat.remove_categories(list(values[coded].unique()))
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
            if values.max() <= _EXACT:
                return pd.Series(np.where(coded, np.nan, values), values.index, name=values.name, copy=False)
            values = values.convert_dtypes()
        return values.mask(coded)

    def blank_frame(self, frame: pd.DataFrame, spare: Collection[Any] = ()) -> pd.DataFrame:
        """Return a table with its codes set to missing, apart from the columns in ``spare``."""
        if not self.everywhere and not self.by_column:
            return frame
        columns = {name: values if name in spare else self.blank(values) for name, values in frame.items()}
        return pd.DataFrame(columns, copy=False)

    def remedy(self, name: Any, codes: Iterable[Any]) -> str:
        """Write the option that would declare these codes too."""
        listed = [*(self.codes(name) or ()), *codes]
        return f"missing={listed!r}" if self.by_column is None else f"missing={{{name!r}: {listed!r}, ...}}"


def is_coded(values: pd.Series, codes: Collection[Any], its_own: bool = False) -> Bools:
    """Mark the codes in a column. A code of -4 also matches the text "-4", as a CSV file may give it.

    In a labelled column, a code and its label each match. ``its_own`` says that the codes were declared
    for this very column.
    """
    if values.dtype.kind in "bm":
        return np.zeros(len(values), dtype=bool)
    numeric = [float(code) for code in codes if isinstance(code, numbers.Real)]
    if values.dtype.kind in "iuf":
        named = value_labels(values).get(values.name, {})
        numeric += [float(code) for code, label in named.items() if label in codes]
        return np.isin(as_written(values).to_numpy(float, na_value=np.nan), numeric)
    if values.dtype.kind == "M" and len(numeric) == len(codes):
        return np.zeros(len(values), dtype=bool)
    position, distinct = pd.factorize(as_written(values))
    labels = distinct.astype(object).tolist()
    spellings = {*codes, *(f"{code:.15g}{tail}" for code in numeric for tail in ("", ".0"))}
    found = [label in spellings or _behind(label) in spellings for label in labels]
    if isinstance(values.dtype, pd.CategoricalDtype) and numeric and len(numeric) == len(codes):
        bare = [label for label in labels if isinstance(label, str) and _behind(label) is None]
        _question_lost_codes([label for label in bare if _number(label) is None], codes, its_own)
    return np.array([*found, False])[position]


def _behind(label: Any) -> Any:
    """Return the other way in which a value may be declared: a label's code, or a date as text."""
    if isinstance(label, date | pd.Period):
        return str(label)[:10]
    return label.code if isinstance(label, Level) else written_code(label)


def _question_lost_codes(labels: list[str], codes: Collection[Any], its_own: bool) -> None:
    """``pandas.read_stata`` puts labels in place of codes, and then a declared code can match nothing."""
    if lost := [label for label in labels if _NO_ANSWER.match(label)] or labels * its_own:
        warn(
            f"missing= gives the codes {few(codes)}, but a column holds labels without their codes, so "
            f"{few(lost)} cannot be matched. Add the labels that mean no answer to missing=, or read the "
            "file with ipcsurv.read, which keeps the codes."
        )


def means_no_answer(level: Any) -> bool:
    """Whether a file's label, such as "Refused" or "Inapplicable", says that there was no answer."""
    return isinstance(level, Level) and _NO_ANSWER.match(level) is not None


def _numbers_among_labels(values: pd.Series, coded: Bools) -> pd.Series | None:
    """One "Refused" makes a reader take a whole quantity as text, or as a categorical. Undo that."""
    if all(_number(code) is not None for code in values[coded].unique()):
        return None
    position, labels = pd.factorize(values.mask(coded))
    labels = pd.Series(labels.astype(object), dtype=object)
    found = pd.to_numeric(labels, errors="coerce").to_numpy(dtype=float)
    # A leading zero or a great length marks an identifier.
    if not (np.abs(found) <= _EXACT).all() or labels.astype(str).str.match(r"0\d|True|False").any():
        return None
    return pd.Series(np.append(found, np.nan)[position], values.index, name=values.name)


def _listed(codes: Any) -> tuple[Any, ...]:
    listed = tuple(codes) if pd.api.types.is_list_like(codes) else (codes,)
    if not all(isinstance(code, str | numbers.Real) and not isinstance(code, bool) for code in listed):
        raise InputError(
            f"missing= must list numbers or text, as in missing=[-1, -2] or missing={{'income': [99]}}, "
            f"but it holds {few(listed)}."
        )
    return tuple(code.item() if isinstance(code, np.generic) else code for code in listed)


def suspect_codes(values: Floats) -> list[float]:
    """Return the usual codes (-1 to -9, 99, 9998, ...) that lie beyond a quantity's other values.

    They must also stand out: by a gap of half the others' range, as a heap, or as many negative values
    below a positive quantity.
    """
    values = values[np.isfinite(values)]
    if not len(values):
        return []
    if values.min() < -100 and values.min() not in _LOW and (inside := _heaps_below_zero(values)):
        return inside
    if values.max() in (8, 9) and (digits := _digits_past_a_scale(values)):
        return digits
    if not (values.min() in _LOW or values.max() in _HIGH):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    ordinary = np.flatnonzero(~np.isin(distinct, _LOW) & ~np.isin(distinct, _HIGH))
    if len(ordinary) < 2 or np.array_equal(distinct, -distinct[::-1]):
        return []
    first, last = ordinary[0], ordinary[-1]
    span, found = distinct[last] - distinct[first], []
    low, high = np.flatnonzero(distinct[:first] < 0), np.arange(last + 1, len(distinct))
    high = high[distinct[high] > 0]
    for beyond, near in ((low, ordinary[:_HEAP]), (high, ordinary[::-1][:_HEAP])):
        gaps = np.abs(distinct[beyond] - distinct[near[0]])
        heap = counts[beyond] >= _HEAP * counts[near].max()
        # One large value in a long tail may be 99 by chance.
        far = gaps > span * np.where((counts[beyond] > 1) | (distinct[beyond] < 0), 0.5, 2.0)
        if beyond is high and len(near) == _HEAP:
            # Ages run up to 79 and stop, and then 99 is as common as any.
            stride = np.ptp(distinct[near]) / (_HEAP - 1)
            far |= (gaps >= 10 * stride) & (counts[beyond] >= max(2 * _HEAP, counts[near].max()))
        # A scale passes through zero, or else reaches as far on both sides of it.
        if beyond is low and distinct[first] > 0 and distinct[last] > -distinct[0]:
            heap |= counts[beyond] >= 2 * _HEAP
        # A run such as -3, -2, -1 that leads up to the other values is part of the scale.
        if len(beyond) and gaps.min() <= 1 and not heap.any():
            far &= gaps > max(span, 10)
            found += distinct[beyond[far]].tolist()
        elif (heap | far).any():
            found += distinct[beyond].tolist()
    return [int(code) if code.is_integer() else code for code in found]


def _digits_past_a_scale(values: Floats) -> list[float]:
    """Answers such as 0/1 or 1 to 4 leave 8 and 9 free for "don't know" and "refused"."""
    if (values == 7).any():
        return []
    distinct, counts = np.unique(values, return_counts=True)
    coded = distinct >= 8
    scale = distinct[~coded]
    is_scale = len(scale) > 1 and scale[0] in (0, 1) and scale[-1] <= 5 and (np.diff(scale) == 1).all()
    if not is_scale or counts[coded].sum() < _HEAP or not np.isin(distinct[coded], (8, 9)).all():
        return []
    return [int(code) for code in distinct[coded]]


def _heaps_below_zero(values: Floats) -> list[float]:
    """An income may truly be negative, but is not -3 far more often than it is anything from 1 to 100."""
    small = values[(values < 0) & (values > -10)]
    if np.count_nonzero(small == np.rint(small)) < 2 * _HEAP:
        return []
    near = values[(np.abs(values) <= 100) & (values != 0)]
    distinct, counts = np.unique(near, return_counts=True)
    coded = np.isin(distinct, _LOW[:9])
    heap = coded & (counts >= max(2 * _HEAP, _HEAP * counts[~coded].max(initial=0)))
    return [int(code) for code in distinct[heap]]


def suspect_labels(labels: Iterable[Any]) -> list[Any]:
    """Return the labels of a category, such as -4, 99 or "Refused", that usually mean "no answer"."""
    numbered = {label: _number(label) for label in labels}
    small = [x for x in numbered.values() if x is not None and x not in _HIGH]
    apart = max(small, default=np.inf) < _HIGH[0] / 2
    return [
        label
        for label, x in numbered.items()
        if means_no_answer(label)
        or (str(label).strip().lower() in _WORDS if x is None else x in _LOW or (apart and x in _HIGH))
    ]


def _number(label: Any) -> float | None:
    if isinstance(label, str):
        return float(label) if label.strip().removeprefix("-").isdecimal() else None
    return float(label) if isinstance(label, numbers.Real) else None


def looks_like_year_month(values: Floats) -> str | None:
    """Return ``"YYYYMM"`` or ``"YYYYMMDD"`` if every number, codes aside, reads as such a date."""
    if not ((values >= 1800_01) & (values < np.inf)).any():
        return None
    values = values[np.isfinite(values) & (values > 0) & ~np.isin(values, _HIGH)]
    if not len(values) or (values != np.rint(values)).any():
        return None
    with_day = values.min() >= 1800_01_01
    months, days = np.divmod(values, 100) if with_day else (values, np.ones(1))
    years, months = np.divmod(months, 100)
    parts = ((years, 1800, 2199), (months, 1, 12), (days, 1, 31))
    if all(low <= part.min() and part.max() <= high for part, low, high in parts):
        return "YYYYMMDD" if with_day else "YYYYMM"
    return None
