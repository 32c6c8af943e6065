"""The time order that labels such as 98, w10 or c imply, where only one reading is possible."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError

_NUMBERED = re.compile(r"(\D*)(\d{1,15})(\D*)")
_CENTURY = 100


def label_key(label: Any) -> int | str:
    """Return what 3, "3" and "03" share, or "a" and "A"."""
    text = str(label)
    return int(text) if text.isdecimal() else text.lower()


def running_on(numbers: Ints) -> Ints | None:
    """Return numbers that sort in time order: two-digit years such as 98 and 02 become 1998 and 2002.

    On a dial of 100 years, the panel lies outside the widest gap. None means that two gaps could be that.
    """
    distinct = np.unique(numbers)
    if len(distinct) < 2 or distinct[0] < 0 or distinct[-1] >= _CENTURY:
        return numbers
    gaps, around = np.diff(distinct), _CENTURY - np.ptp(distinct)
    if gaps.max() <= around * (2 if len(gaps) == 1 else 1):
        return numbers
    usual = np.sort(gaps)[:-1].max(initial=0)
    # One late wave, as at month 84 of a trial, is a year before the others only if it keeps their pace.
    if gaps.argmax() == len(gaps) - 1 and around > 2 and around not in gaps:
        return numbers if around > 2 * usual > 0 else None
    if gaps.max() < 2 * max(around, usual):
        return None
    return numbers + np.where(numbers > distinct[gaps.argmax()], 1900, 2000)


def calendar_years(labels: pd.Index) -> pd.Index:
    """Write out two-digit years that are in time order and pass a century. Other labels stay as they are."""
    if labels.dtype.kind not in "iu" or labels.min() < 0 or labels.max() >= _CENTURY:
        return labels
    falls = np.diff(labels.to_numpy(dtype=int), prepend=0) < -_CENTURY // 2
    return pd.Index(labels.to_numpy(dtype=int) + 1900 + _CENTURY * falls.cumsum()) if falls.any() else labels


def implied_times(texts: Sequence[str]) -> Ints | None:
    """Return numbers that sort as the labels do in time, or None if the labels leave that open."""
    parts = [match for text in texts if (match := _NUMBERED.fullmatch(text.lower()))]
    if len(parts) == len(texts) and len({(match[1], match[3]) for match in parts}) == 1:
        numbers = np.array([int(match[2]) for match in parts])
        return running_on(numbers) if all(len(match[2]) == 2 for match in parts) else numbers
    if (
        all(re.fullmatch("[a-z]+", text.lower()) for text in texts)
        and len({t[:-1].lower() for t in texts}) == 1
    ):
        letters = np.array([ord(text[-1].lower()) for text in texts])
        # s and f may be spring and fall.
        return letters if np.ptp(letters) < len(texts) else None
    return None


def in_time_order(texts: Sequence[str], typical_time: Callable[[int], float] | None) -> Ints:
    """Sort wave labels. Unless they are plain numbers, their ``typical_time`` decides, if known."""
    implied: Ints | Floats | None = implied_times(texts)
    plain = implied is not None and list(map(label_key, texts)) == implied.tolist()
    if not plain and typical_time is not None:
        times = np.array([typical_time(k) for k in range(len(texts))])
        implied = times if len(np.unique(times[~np.isnan(times)])) == len(texts) else implied
    if implied is None:
        raise unknown_order(texts)
    return np.argsort(implied, kind="stable")


def file_order(labels: pd.Index, time: Any, typical_time: Callable[[int], float] | None) -> Ints:
    """Sort the keys of a dict of files or of times. If nothing else tells, they are in the order given."""
    if isinstance(time, Mapping):
        times = pd.Series([time.get(label) for label in labels])
        if times.notna().all() and pd.api.types.infer_dtype(times) not in ("mixed", "mixed-integer"):
            return np.argsort(times.to_numpy(), kind="stable")
    if labels.inferred_type not in ("string", "integer", "mixed-integer"):
        return labels.argsort()
    texts = [f"{label:02}" if isinstance(label, int | np.integer) else label for label in labels]
    try:
        return in_time_order(texts, typical_time)
    except InputError:
        # Paths that were gathered from a folder come in alphabetical order.
        if texts == sorted(texts) and not isinstance(time, Mapping):
            raise
        return np.arange(len(labels))


def unknown_order(labels: Sequence[Any]) -> InputError:
    """Ask for the order of the waves."""
    return InputError(
        f"The time order of the waves ({few(labels)}) cannot be told from their labels. List them in order "
        "with waves=[...]."
    )
